"""How the tests' programs are compiled."""

import contextlib

import jax
import jaxlib.version

# JAX's caches do not know whether a program was optimised, but they do know this context.
_OPTIMISED = jax.make_user_context()


@contextlib.contextmanager
def optimised(wanted=True):
    """LLVM's optimisations make a program half as dear again to compile, and several times faster.

    They are for a test with the mark of this name, or for a reference that runs for seconds.
    """
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    try:
        with _OPTIMISED(wanted):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def use_older_emitters_where_nothing_is_optimised():
    """They compile small programs much sooner. XLA's flag for them would hold for all programs."""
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
