import gc
import os

import jax
import jaxlib.version
import pytest

# The level of the library's own programs. LLVM's higher ones take a fifth longer to compile.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1 " + os.environ.get("XLA_FLAGS", "")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tests count compilations and patch the library, so this process keeps no programs on disk.
jax.config.update("jax_enable_compilation_cache", False)
for variable in ("JAXQGSF_CACHE", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
    os.environ.pop(variable, None)
# Tracing makes millions of small objects, and little garbage.
gc.set_threshold(100_000)

# JAX's caches do not know whether a program was optimised, but they do know this context.
OPTIMISED = jax.make_user_context()
# From `pytest --durations=0`. The files that are not named follow.
LONGEST_FIRST = (
    "filters/test_setups.py",
    "filters/test_lattice.py",
    "test_docs.py",
    "filters/test_contract.py",
    "filters/test_nonlinear.py",
    "filters/test_gradients.py",
    "tasks/test_fitting.py",
    "cli/test_process.py",
    "tasks/test_surprises.py",
    "filters/test_pitfalls.py",
    "filters/test_gsf.py",
    "monte_carlo/test_monte_carlo.py",
    "cli/test_commands.py",
    "filters/test_precision.py",
    "tasks/test_smoothing.py",
    "test_docstrings.py",
    "test_experiments.py",
    "filters/test_pieces.py",
)


@pytest.fixture(autouse=True, scope="session")
def older_emitters_where_nothing_is_optimised():
    """They compile small programs much sooner. XLA's flag for them would hold for all tests."""
    if jaxlib.version.__version_info__ >= (0, 11):
        return
    from jax._src import compiler

    usual = compiler.get_compile_options

    def options(*arguments, **settings):
        result = usual(*arguments, **settings)
        if jax.config.read("jax_disable_most_optimizations"):
            result.env_option_overrides += [("xla_cpu_use_fusion_emitters", False)]
        return result

    compiler.get_compile_options = options


@pytest.fixture(autouse=True, scope="session")
def own_compilation_cache(tmp_path_factory):
    """Processes that tests start share a cache, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def leave_compiled_programs_out_of_garbage_collection():
    """JAX's caches grow with each test, and Python would walk through them again and again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Most tests compile for seconds and run for microseconds. The others are marked.

    A hook runs before any fixture does, whatever its scope.
    """
    optimised = item.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
    with OPTIMISED(optimised):
        return (yield)


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs_now_and_then():
    """All of them together would take 10 GB, and more mappings than Linux allows a process."""
    yield
    if len(jax.devices()[0].client.live_executables()) > 300:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order, so that neither is left alone with a long one."""
    place = {name: k for k, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda x: place.get(x.nodeid.split("::")[0].removeprefix("tests/"), len(place)))


def pytest_make_parametrize_id(val):
    """Keep bytes out of tests' names, on which workers must agree: gzip's hold the time of day."""
    return "bytes" if isinstance(val, bytes) else None
