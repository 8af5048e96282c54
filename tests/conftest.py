import gc
import os
import tempfile

import jax
import pytest

from tests.compiling import optimised, use_older_emitters_where_nothing_is_optimised

# The level of the library's own programs. LLVM's higher ones take a fifth longer to compile.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1 " + os.environ.get("XLA_FLAGS", "")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", None)
for variable in ("JAXQGSF_CACHE", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
    os.environ.pop(variable, None)
# Tracing makes millions of small objects, and little garbage.
gc.set_threshold(100_000)

# From `pytest --durations=0`. The files that are not named follow.
LONGEST_FIRST = (
    "filters/test_lattice.py",
    "filters/test_nonlinear.py",
    "test_docs.py",
    "filters/test_contract.py",
    "filters/test_setups.py",
    "monte_carlo/test_monte_carlo.py",
    "filters/test_gsf.py",
    "filters/test_pitfalls.py",
    "cli/test_process.py",
    "filters/test_precision.py",
    "estimate/test_estimation.py",
    "smoothing/test_smoothing.py",
    "filters/test_gradients.py",
    "fitting/test_fitting.py",
    "cli/test_commands.py",
    "smoothing/test_surprises.py",
    "test_docstrings.py",
    "filters/test_blocks.py",
    "test_experiments.py",
    "filters/test_glitches.py",
    "filters/test_angles.py",
    "filters/test_slow.py",
    "filters/test_pieces.py",
)


def pytest_configure(config):
    """All workers, and the processes that they start, share a new cache and leave the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxqgsf-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
    use_older_emitters_where_nothing_is_optimised()


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Modules draw their logs as they are imported, with the programs of an unmarked test."""
    with optimised(False):
        return (yield)


@pytest.fixture
def monkeypatch(monkeypatch, tmp_path_factory):
    """A patched library gets a cache of its own, since a program's key does not show a patch."""
    usual = monkeypatch.setattr

    def apart(*arguments, **settings):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("patched")))
        usual(*arguments, **settings)

    monkeypatch.setattr = apart
    return monkeypatch


@pytest.fixture(autouse=True)
def leave_compiled_programs_out_of_garbage_collection():
    """JAX's caches grow with each test, and Python would walk through them again and again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Most tests compile for seconds and run for microseconds. The others are marked.

    A hook runs before any fixture does, whatever its scope.
    """
    with optimised(item.get_closest_marker("optimised") is not None):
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
