"""A study's runs, a chunk at a time, on every core or device of one process."""

import functools
import inspect
import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxqgsf._filters.recursion import belief_size
from jaxqgsf._filters.status import Status
from jaxqgsf._model.model import sizes
from jaxqgsf._monte_carlo.scores import METRICS, MonteCarloResult, Scores
from jaxqgsf._monte_carlo.study import RunScores, Study, score_run
from jaxqgsf._xla.boundary import for_threads, kept
from jaxqgsf._xla.kernel import CPU_OPTIONS
from jaxqgsf._xla.sizes import WIDTH

# This many steps hide the cost of a call, and are few enough that checkpoints come often.
STEPS_IN_A_CHUNK = 100_000
# A filter whose belief has at most this many numbers is faster on CPU when runs are batched.
# A larger one fills the vector registers with a single run.
_SMALL_BELIEF = 256
# A CPU program has room for a multiple of this many runs, so that most chunk sizes share one.
_SLOTS = 1024
# The bytes that an accelerator is taken to have, if it does not report them.
_USUAL_MEMORY = 2**32
# The estimate of a run's memory is rough, so only this share of the free memory is planned on.
_SHARE_OF_MEMORY = 0.5
# A step splits each component into many, so its working arrays are about this many beliefs.
_CHILDREN = 32
# More runs than this would keep no device any busier, and would leave checkpoints far apart.
_MOST_IN_FLIGHT = 2**16

# Type checkers take `jax.Device` for a variable, not a class.
Device = Any
# The numbers of some runs, and their scores.
Chunk = tuple[np.ndarray, MonteCarloResult]


def width_of(study: Study) -> int:
    """How many runs a core takes at once.

    A run's rounding errors depend on the width and on the run's place in its batch. So the width
    does not depend on `runs` or `chunk`, and run i is always in place `i % width`.
    """
    small = all(
        belief_size(study.problem.model, method) <= _SMALL_BELIEF
        and method._traits(study.problem.model).gains_from_batching
        for method in study.methods
    )
    return WIDTH if small and WIDTH * study.steps <= STEPS_IN_A_CHUNK else 1


@functools.partial(jax.jit, static_argnums=3)
def score_chunk(
    study: Study, numbers: Int[Array, " slots"], count: Int[Array, ""], batch: int
) -> RunScores:
    """Score the first `count` runs, `batch` at a time. The rows after those are padding.

    `count` is not static, so that chunks of any size share a program, and so round alike.
    """
    one = functools.partial(score_run, study)

    @jax.jit
    def score(some: Int[Array, " batch"]) -> RunScores:
        return jax.vmap(one)(some) if batch > 1 else jax.tree.map(lambda x: x[None], one(some[0]))

    def add(i: Array, scores: RunScores) -> RunScores:
        new = score(lax.dynamic_slice_in_dim(numbers, i * batch, batch))
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * batch, axis=0)
        return jax.tree.map(write, scores, new)

    shapes = score.eval_shape(numbers[:batch])
    blank = jax.tree.map(lambda x: jnp.zeros((len(numbers), *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-count // batch), add, blank)


_kept_score_chunk = kept(3, compiler_options=CPU_OPTIONS)(inspect.unwrap(score_chunk))


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def runs_in_memory(study: Study, device: Device) -> int:
    """How many runs an accelerator should take at once: a power of 2 that fits in its memory."""
    figures = device.memory_stats() or {}
    free = figures.get("bytes_limit", _USUAL_MEMORY) - figures.get("bytes_in_use", 0)
    model = study.problem.model
    n, p, beliefs = model.n, model.p, [belief_size(model, method) for method in study.methods]
    m = sizes(model).get("m", 0)
    # Each step keeps its noises, state, readings and inputs, and each method's scores.
    per_step = 3 * (n + p) + m + len(beliefs) * (2 * n + 2)
    numbers = study.steps * per_step + _CHILDREN * max(beliefs)
    fitting = int(_SHARE_OF_MEMORY * free / (numbers * model.R.dtype.itemsize))
    return min(2 ** max(fitting.bit_length() - 1, 0), _MOST_IN_FLIGHT)


def in_parallel(
    study: Study, todo: np.ndarray, chunk: int, width: int, workers: Sequence[Device]
) -> Iterator[Chunk]:
    """Score the runs in `todo`, and yield each chunk as it finishes.

    Each worker has its own thread, since a device runs the calls of one thread one after another.
    """
    if not len(todo):
        return
    free: queue.SimpleQueue[_Scorer] = queue.SimpleQueue()
    chunk += -chunk % width
    chunks = np.split(todo, np.searchsorted(todo, _firsts(todo, width)[:: chunk // width][1:]))
    scorer_for = functools.cache(lambda device: _Scorer(study, device, chunk, width))
    for device in workers[: len(chunks)]:
        free.put(scorer_for(device))
    # `jax.enable_x64` holds for one thread only.
    double = bool(jax.config.read("jax_enable_x64"))

    def work(numbers: np.ndarray) -> Chunk:
        taken = (_firsts(numbers, width)[:, None] + np.arange(width)).ravel()
        scorer = free.get()
        try:
            with jax.enable_x64(double):
                scored = scorer(taken)
        finally:
            free.put(scorer)
        rows = np.searchsorted(taken, numbers)
        scores = [_scores(numbers, *each) for each in jax.tree.map(lambda x: x[rows], scored)]
        return numbers, MonteCarloResult(dict(zip(study.names, scores, strict=True)), study.level)

    with ThreadPoolExecutor(len(workers)) as pool:
        running: set[Future[Chunk]] = set()
        for numbers in chunks:
            running.add(pool.submit(work, numbers))
            if len(running) > len(workers):
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (x.result() for x in done)
        yield from (x.result() for x in as_completed(running))


class _Scorer:
    """`score_chunk`, compiled for one device. If memory runs out there, the batch is halved."""

    def __init__(self, study: Study, device: Device, chunk: int, width: int) -> None:
        self._study, self._device, self._chunk = study, device, chunk
        # On CPU a chunk has one core, and taking a few runs at a time keeps them in cache.
        self._on_cpu = is_cpu(device)
        self._batch = width if self._on_cpu else min(chunk, runs_in_memory(study, device))
        self._program = None
        self._retrying(lambda _: [])

    def __call__(self, numbers: np.ndarray) -> RunScores:
        def score(program: Callable[..., RunScores]) -> RunScores:
            given = np.resize(numbers, self._slots()).astype(np.int32), np.int32(len(numbers))
            return jax.device_get(program(*jax.device_put(given, self._device)))

        return self._retrying(score)

    def _slots(self) -> int:
        return self._chunk + -self._chunk % (_SLOTS if self._on_cpu else self._batch)

    def _compile(self) -> Callable[..., RunScores]:
        given = self._study, np.zeros(self._slots(), np.int32), np.int32(0)
        placed = jax.device_put(given, self._device)
        is_default = self._on_cpu and self._device == jax.local_devices()[0]
        if is_default and (program := for_threads(_kept_score_chunk, *given, self._batch)):
            return lambda *x: program(placed[0], *x, self._batch)
        options = CPU_OPTIONS if self._on_cpu else None
        return functools.partial(
            score_chunk.lower(*placed, self._batch).compile(options), placed[0]
        )

    def _retrying(self, use: Callable[[Callable[..., RunScores]], RunScores]) -> RunScores:
        """Compile the program if need be and use it, with a smaller batch after each failure."""
        while True:
            try:
                self._program = self._program or self._compile()
                return use(self._program)
            except jax.errors.JaxRuntimeError as error:
                if self._on_cpu or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if self._batch == 1:
                    raise MemoryError(
                        f"one run does not fit on {self._device}; lower steps or capacity"
                    ) from error
                self._batch, self._program = -(-self._batch // 2), None


def is_cpu(device: Device) -> bool:
    return device.platform == "cpu"


def _firsts(numbers: np.ndarray, width: int) -> np.ndarray:
    """The first run of each batch of `width` that holds any of these runs."""
    return np.unique(numbers // width) * width


def _scores(numbers: np.ndarray, values: list[np.ndarray], status: Status) -> Scores:
    rows = dict(zip((*METRICS, "cost"), values, strict=False))
    failed = {}
    for i in np.flatnonzero(status.code):
        failed[int(numbers[i])] = str(jax.tree.map(lambda x, i=i: x[i], status))
        for x in rows.values():
            x[i] = np.nan
    return Scores(**rows, failed=failed)
