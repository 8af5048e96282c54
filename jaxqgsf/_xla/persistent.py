"""`jax.jit`, with its programs kept on disk for later processes.

A jitted function is a dispatcher in C++, which calls back into Python when it meets new shapes or
settings, and is told which executable to run for them from then on. This is the same dispatcher,
so a call costs the same, but its callback looks on disk before it lets JAX compile.

A program is kept under one of two keys:

- A description of its function and arguments, if all of them are ours. Loading it then takes no
  tracing, and the entry says how to rebuild the results.
- Otherwise, the text of the lowered program, which leaves only XLA's share of the work to save.

All this rests on JAX's internals. So an entry is written only if what we would tell the dispatcher
on loading it is just what JAX has told it, and on any other surprise the function is a plain `jit`.
"""

import functools
import logging
import math
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import config, core, util
from jax._src.interpreters import pxla
from jax._src.lib import _jax  # pyright: ignore[reportPrivateImportUsage]
from jax._src.tree_util import dispatch_registry
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxqgsf._storage.programs import program_folder, read_program, write_program
from jaxqgsf._xla.collector import without_garbage_collection
from jaxqgsf._xla.description import Describer, UndescribableError, as_bytes, digest, from_bytes
from jaxqgsf._xla.environment import environment, is_source_newer

# A function from `jax.jit`, with the private members that JAX's types leave out.
_Jitted = Any
# The executable, and how the dispatcher is to hand it arguments and wrap its results.
_Dispatch = pxla.MeshExecutableFastpathData
# An array's shape and dtype, and whether that is weak.
_Type = tuple[tuple[int, ...], DTypeLike, bool]
_NOT_RUN = object()
_log = logging.getLogger("jaxqgsf")


class _Interface(NamedTuple):
    """What one must know to call an executable. `used` is False for a leaf that JAX has dropped."""

    used: tuple[bool, ...]
    results: Hashable
    types: tuple[_Type, ...]
    runs_at_once: bool


def persistent(jitted: _Jitted, static: Sequence[int], settings: object) -> Callable[..., PyTree]:
    """`jitted`, which `jax.jit` made with these static arguments and further settings."""
    through_jax = jitted._cache_miss

    @without_garbage_collection()
    def on_miss(*arguments: PyTree) -> tuple[PyTree, _Dispatch | None, bool]:
        call = _Call.of(jitted, static, arguments)
        if call is None:
            return through_jax(*arguments)
        known = _known(jitted, call.signature)
        if not known:
            known.append(call.load(settings))
        if known[0] and (results := _run(known[0], static, arguments)) is not _NOT_RUN:
            return results, known[0], False
        if call.key is None:
            return through_jax(*arguments)
        # JAX's own cache may share the folder, and need not keep a second copy.
        with config.persistent_cache_min_compile_time_secs(math.inf):
            outcome = through_jax(*arguments)
        call.store(outcome[1])
        return outcome

    dispatcher = functools.wraps(jitted._fun)(_dispatcher(jitted._fun, on_miss, static))
    # With these it has `lower` and `eval_shape`, and `debug_nans` can run it again.
    vars(dispatcher).update(vars(jitted))
    return dispatcher


def pinned(function: _Jitted, *arguments: object) -> Callable[..., PyTree] | None:
    """The program that a `persistent` function runs for these arguments, once it has run it.

    It takes only arguments of the same shapes, and ignores the settings of the calling thread.
    """
    dispatch, static = function._cache_miss(*arguments)[1], function._jit_info.static_argnums
    if dispatch is None or _run(dispatch, static, arguments) is _NOT_RUN:
        return None
    return lambda *others: _run(dispatch, static, others)


def cached_like_a_trace(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A cache that knows JAX's settings, and that `jax.clear_caches` empties."""
    return util.cache()(function)


@cached_like_a_trace
def _known(jitted: object, signature: object) -> list[_Dispatch | None]:
    """A place for what the disk had. The dispatcher asks again if an array is NumPy's, or JAX's."""
    return []


class _Call:
    """A call from Python that the dispatcher has not met before. `key` is set if it is wanted."""

    def __init__(
        self, jitted: _Jitted, arguments: Sequence[object], signature: object, folder: Path
    ) -> None:
        self._jitted, self._arguments, self._folder = jitted, arguments, folder
        self._describer, self.signature = Describer(), signature
        self.key: str | None = None
        self._interface: _Interface | None = None
        self._header: bytes | None = None

    @classmethod
    def of(
        cls, jitted: _Jitted, static: Sequence[int], arguments: Sequence[object]
    ) -> "_Call | None":
        """None unless it is eager, on the first CPU, and there is a folder."""
        if not core.trace_state_clean() or config.debug_nans.value or config.debug_infs.value:
            return None
        leaves, structure = jax.tree.flatten(
            [x for i, x in enumerate(arguments) if i not in static]
        )
        if any(getattr(x, "committed", False) or not core.valid_jaxtype(x) for x in leaves):
            return None
        types = [jax.typeof(x) for x in leaves]
        if jax.default_backend() != "cpu" or any(type(x) is not core.ShapedArray for x in types):
            return None
        folder = program_folder(
            config.enable_compilation_cache.value, config.compilation_cache_dir.value
        )
        fixed = tuple((i, x) for i, x in enumerate(arguments) if i in static)
        return folder and cls(jitted, arguments, (fixed, structure, _types(types)), folder)

    def load(self, settings: object) -> _Dispatch | None:
        """The program from the disk. If there is none, this settles the key to `store` it under."""
        describe, surroundings = self._describer.describe, _attempt(environment)
        if surroundings is None:
            return None
        whole = self._jitted._fun, settings, self.signature
        described = _attempt(lambda: digest([surroundings, describe(whole)]))
        if described and (dispatch := _attempt(self._read, described, None)):
            return dispatch
        # An error here is the caller's. JAX keeps the trace and the lowering for when it compiles.
        lowered = self._jitted.lower(*self._arguments)
        self._interface = _attempt(_interface_of, lowered)
        if self._interface is None:
            return None
        self._header = described and _attempt(self._as_header, self._interface)
        if self._header:
            self.key = described
            return None
        # The text does not show the compiler's options.
        self.key = digest([surroundings, repr(settings), lowered.as_text()])
        return _attempt(self._read, self.key, self._interface)

    def store(self, given: _Dispatch | None) -> None:
        """`given` is what JAX has told the dispatcher."""
        if given and self._interface and not is_source_newer():
            _attempt(self._write, given, self._interface)

    def _as_header(self, interface: _Interface) -> bytes:
        """Our describer must not see the results, since that of a later process will not have."""
        header = as_bytes(Describer().describe(tuple(interface)))
        if self._describer.rebuild(from_bytes(header)) != tuple(interface):
            raise UndescribableError("the results would not be rebuilt as they are")
        return header

    def _write(self, given: _Dispatch, interface: _Interface) -> None:
        executable = given.xla_executable
        if _dispatch(executable, interface) != given:
            raise UndescribableError("JAX calls this program in a way of its own")
        code = executable.client.serialize_executable(executable)
        if b"python_cpu_callback" in code:
            raise UndescribableError("the program calls back into Python")
        write_program(self._folder, self._entry(self.key), (self._header or b"") + b"\n" + code)

    def _read(self, key: str, interface: _Interface | None) -> _Dispatch | None:
        content = read_program(self._folder, self._entry(key))
        if content is None:
            return None
        header, _, code = content.partition(b"\n")
        interface = interface or _Interface(*self._describer.rebuild(from_bytes(header)))
        if b"lapack_" in code:
            # Lowering would have done this. Without it the process crashes.
            from jaxlib.cpu import _lapack  # pyright: ignore[reportAttributeAccessIssue]

            _lapack.initialize()
        device = jax.local_devices()[0]
        # See `at_once`: it is having a callback that counts, and this one is never called.
        callbacks = [lambda: None] * interface.runs_at_once
        executable = device.client.deserialize_executable(
            code, _jax.DeviceList((device,)), None, callbacks
        )
        _log.debug("Loaded %s from %s", self._entry(key), self._folder)
        return _dispatch(executable, interface)

    def _entry(self, key: str | None) -> str:
        return f"{self._jitted.__name__.strip('_<>')}-{key}"


def _attempt(action: Callable[..., PyTree], *arguments: object) -> Any:
    """Its result, or None. No fault of the cache may stop a call that JAX alone could make."""
    try:
        return action(*arguments)
    except Exception as error:
        _log.debug("The cache of programs gave up a step: %r", error)
        return None


def _types(avals: Sequence[core.ShapedArray]) -> tuple[_Type, ...]:
    return tuple((x.shape, x.dtype, x.weak_type) for x in avals)


def _interface_of(lowered: Any) -> _Interface | None:
    """None for a program with side effects, a device of its own, or constants held outside it."""
    facts = lowered._lowering.compile_args
    unusual = ("ordered_effects", "unordered_effects", "mut", "committed")
    if lowered._lowering.const_args or any(facts[x] for x in unusual):
        return None
    used = tuple(i in facts["kept_var_idx"] for i in range(lowered.in_tree.num_leaves))
    types = _types(facts["global_out_avals"])
    return _Interface(used, lowered.out_tree, types, bool(facts["host_callbacks"]))


def _dispatch(executable: Any, interface: _Interface) -> _Dispatch:
    def stand_in(shape: tuple[int, ...], dtype: Any, weak: bool) -> object:
        aval = core.ShapedArray(shape, dtype, weak)
        if isinstance(dtype, np.dtype):
            return aval
        bits = core.physical_aval(aval)
        zeros = jax.device_put(np.zeros(bits.shape, bits.dtype))
        return jax.random.wrap_key_data(zeros, dtype=dtype)

    # To the dispatcher, a random key is a node that holds an array of bits.
    results = jax.tree.unflatten(interface.results, [stand_in(*x) for x in interface.types])
    leaves, structure = dispatch_registry.flatten(results, None)
    here, inputs = jax.sharding.SingleDeviceSharding(jax.local_devices()[0]), sum(interface.used)
    return _Dispatch(
        xla_executable=executable,
        out_pytree_def=structure,
        in_shardings=[here] * inputs,
        out_shardings=[here] * len(leaves),
        out_avals=[getattr(x, "aval", x) for x in leaves],
        out_committed=[False] * len(leaves),
        kept_var_bitvec=list(interface.used),
        in_device_local_layouts=[None] * inputs,
        const_args=[],
    )


def _dispatcher(
    plain: Callable[..., PyTree], on_miss: Callable[..., PyTree], static: Sequence[int]
) -> Any:
    """It calls `plain` only under `disable_jit`."""
    name, keys = getattr(plain, "__name__", "program"), pxla.JitGlobalCppCacheKeys()
    return _jax.pjit(name, plain, on_miss, static, (), keys, dispatch_registry, pxla.cc_shard_arg)


def _run(dispatch: _Dispatch, static: Sequence[int], arguments: Sequence[object]) -> PyTree:
    """A dispatcher's first call only tells it what to run. It may refuse unusual arguments."""
    once = _dispatcher(lambda *_: _NOT_RUN, lambda *_: (_NOT_RUN, dispatch, False), static)
    once(*arguments)
    return once(*arguments)
