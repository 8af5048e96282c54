"""The one door to the kernel compiler, which the library must be able to do without.

The compiler is in `primitive.py` and what that imports. It alone uses JAX's internals, and it is
loaded only from here. If it is switched off or cannot be loaded, a kernel is its plain body.
"""

import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import PyTree

from jaxqgsf._xla.fallback import log_fallback

_SWITCH = "JAXQGSF_KERNELS"
# The compiler counts on habits of XLA that are no promises, and that docs/kernels.md lists.
_OLDEST_JAXLIB, _NEWEST_JAXLIB = (0, 10), (0, 12)

_Out = TypeVar("_Out")


def _is_switched_on() -> bool:
    given = os.environ.get(_SWITCH) or "1"
    on, off = ("1", "true", "on", "yes"), ("0", "false", "off", "no")
    if given.lower() not in on + off:
        raise ValueError(f"the environment variable {_SWITCH} must be 0 or 1; got {given!r}")
    return given.lower() in on


def _load() -> Callable[[Callable[[], PyTree]], PyTree] | tuple[str, int]:
    """The compiler, or else why there is none and the level at which to log that."""
    if not _is_switched_on():
        return f"{_SWITCH} turns the kernel compiler off", logging.INFO
    try:
        from jaxlib.version import __version__, __version_info__

        if not _OLDEST_JAXLIB <= __version_info__[:2] <= _NEWEST_JAXLIB:
            return f"the kernel compiler is not tested with jaxlib {__version__}", logging.WARNING
        from jaxqgsf._xla.primitive import as_kernel
    except (ImportError, AttributeError) as error:
        return f"the kernel compiler needs a part of JAX that has moved ({error})", logging.WARNING
    return as_kernel


# Settled once, before anything is traced, so that no cache holds a program of the other kind.
_COMPILER = _load()
HAS_COMPILER = callable(_COMPILER)

# Vectors of 512 bits take a fifth or more off a step where the CPU has them. XLA would use 256.
CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if HAS_COMPILER else {}
"""For whole programs of our own. One that may be inside a caller's `jit` can have no options."""


def kernel(body: Callable[[], _Out]) -> _Out:
    """Return `body()`, which takes its arrays from its closure, computed as one kernel."""
    if isinstance(_COMPILER, tuple):
        # Here and not on import, by when a program has seldom set its logging up.
        log_fallback(*_COMPILER)
        return body()
    return _COMPILER(body)
