import gc

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of small objects, and little garbage.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="session")
def own_compilation_cache(tmp_path_factory):
    """Commands that tests start leave the user's cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def leave_compiled_programs_out_of_garbage_collection():
    """JAX's caches grow with each test, and Python would walk through them again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def optimise_only_where_it_pays(request):
    """Most tests compile for seconds and run for microseconds. The others are marked."""
    marked = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not marked)


def pytest_make_parametrize_id(val):
    """Keep bytes out of tests' names, on which workers must agree: gzip's hold the time of day."""
    return "bytes" if isinstance(val, bytes) else None
