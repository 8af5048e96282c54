"""All that a compiled program depends on, beside its function and its arguments."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import time
from pathlib import Path

import jax
import jaxlib.version
import numpy as np
from jax._src.config import trace_context, trace_context_names
from jax._src.lib import xla_client  # pyright: ignore[reportPrivateImportUsage]
from jax.extend.backend import get_compile_options

from jaxqgsf._xla.description import Describer, UndescribableError, digest
from jaxqgsf._xla.kernel import HAS_COMPILER

_PACKAGE = Path(__file__).parents[1]
# A setting counts unless it is known to be about logs or about JAX's own cache. The names are taken
# now, since tracing may import modules that add more, which a process that only loads would lack.
_HARMLESS = ("_cache", "jax_log", "_log_modules", "traceback")
_SETTINGS = sorted(x for x in jax.config.values if not any(word in x for word in _HARMLESS))
# Outside any transformation there are no named axes, and our own code reads no user's context.
_OTHER_CONTEXTS = ("axis_env_state", "user_context")


def environment() -> str:
    """A digest. It raises an `UndescribableError` under a mesh, or on a device of one's choice."""
    if is_source_newer():
        raise UndescribableError("the package's files have changed since it was imported")
    values = jax.config.values
    contexts = zip(trace_context_names(), trace_context(), strict=True)
    settings = [values[x] for x in _SETTINGS], [x for x in contexts if x[0] not in _OTHER_CONTEXTS]
    # XLA reads its flags once, so those in force may no longer be those in the variable.
    flags = os.environ.get("XLA_FLAGS"), get_compile_options(1, 1).SerializeAsString().hex()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    devices = jax.device_count(), jax.local_devices()[0].id, cores
    return digest([_installation(), Describer().describe(settings), flags, devices, HAS_COMPILER])


def is_source_newer() -> bool:
    """After an edit or an upgrade, the code that is running is no longer that in the files."""
    try:
        changes = [t for x in map(Path.stat, _sources()) for t in (x.st_mtime, x.st_ctime)]
    except OSError:
        return True
    imported = sys.modules["jaxqgsf"]._IMPORTED_AT
    # Times far ahead come from a wrong clock where the package was built.
    return not changes or any(imported <= t <= time.time() + 60 for t in changes)


@functools.cache
def _sources() -> list[Path]:
    """There are none if the package runs from an archive or from bytecode."""
    if Path(__file__).suffix != ".py":
        return []
    walk = os.walk(_PACKAGE)
    return [Path(at, x) for at, _, names in walk for x in names if x.endswith((".py", ".json"))]


@functools.cache
def _installation() -> str:
    import equinox
    import scipy

    source = sorted(
        (path.relative_to(_PACKAGE).as_posix(), hashlib.sha256(path.read_bytes()).hexdigest())
        for path in _sources()
    )
    versions = [x.__version__ for x in (jax, jaxlib.version, np, scipy, equinox)]
    build = getattr(jaxlib.version, "_git_hash", None), sys.version
    return digest([source, versions, build, _processor()])


def _processor() -> list[object]:
    """Machine code that was made for one CPU may crash another, as with a shared home folder."""
    lines = []
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        first = iter(lambda: file.readline().strip(), "")
        lines = [x for x in first if x.startswith(("model", "flags", "Features", "CPU part"))]
    features = sys.modules["numpy._core._multiarray_umath"].__cpu_features__
    topology = xla_client.get_topology_for_devices(jax.local_devices()[:1]).fingerprint()
    return [platform.system(), platform.machine(), lines, features, topology]
