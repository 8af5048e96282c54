"""Simulate many runs, filter each with several methods, and score them against the truth."""

import dataclasses
import functools
import hashlib
import os
import queue
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxqgsf._arrays import MOST_RESULT_NUMBERS, Numbers, as_key, check_count, check_size, is_traced
from jaxqgsf._describe.model import Model, check_values, replace, sizes
from jaxqgsf._describe.simulation import simulate
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method, Step
from jaxqgsf._filters.problem import Problem, pose, settled
from jaxqgsf._filters.scan import Watch, belief_size, run
from jaxqgsf._filters.status import Status, record
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.components import Components
from jaxqgsf._output import PathLike
from jaxqgsf._tasks.ledger import Ledger, write_chunk
from jaxqgsf._tasks.progress import progress_bar
from jaxqgsf._tasks.scores import METRICS, MonteCarloResult, Scores
from jaxqgsf._xla.translate import WIDTH

_STEPS_IN_A_CHUNK = 100_000
# Filters that carry no more numbers than this are faster on CPU when runs go side by side.
_SMALL_BELIEF = 256
# A program for CPU has room for a multiple of this many runs.
_SLOTS = 1024


def monte_carlo(
    key: PRNGKeyArray | int,
    model: Model,
    u: Numbers | Callable[[PRNGKeyArray], Array] = None,
    *,
    runs: int,
    steps: int | None = None,
    methods: Method | Sequence[Method] | Mapping[str, Method] = DEFAULT,
    level: float = 0.95,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """Score `methods` on the same simulated `runs`, on every core, device and process of JAX's.

    `key` may be a seed. `u` is one input sequence for all runs, or a function from a key to a
    run's own. Run i depends on the key and i alone: `split(fold_in(key, i), 3)` are its keys for
    `simulate`, `u` and the method. Runs go `chunk` at a time, and each chunk is written to the
    folder `checkpoint`, from which the same call later resumes.
    """
    check_count(runs, "runs", most=2**31 - 1)
    study = make_study(key, model, u, steps, methods, level)
    n = sizes(model)["n"]
    check_size(runs * len(study.names) * (2 * n + 2), MOST_RESULT_NUMBERS, "scores", "lower runs")
    ledger = Ledger(list(study.names), runs, n, level)
    fingerprint = "" if checkpoint is None else _fingerprint(study)
    if checkpoint is not None:
        ledger.read(checkpoint, fingerprint)

    # A process's runs are set by their numbers, since each may have found other files.
    todo = np.arange(jax.process_index(), runs, jax.process_count())
    own, todo = len(todo), todo[~ledger.done[todo]]
    devices = jax.local_devices()
    workers = devices * _cores() if len(devices) == 1 and devices[0].platform == "cpu" else devices
    if chunk is None:
        chunk = max(1, min(_STEPS_IN_A_CHUNK // study.steps, -(-own // (8 * len(workers)))))
    chunk = min(check_count(chunk, "chunk"), max(own, 1))

    with progress_bar(progress, total=own, initial=own - len(todo), unit=" runs") as bar:
        total, count = 0.0, 0
        for numbers, part in _in_parallel(study, todo, chunk, workers):
            if checkpoint is not None:
                write_chunk(checkpoint, fingerprint, numbers, part)
            ledger.add(numbers, part)
            mse = part[study.names[0]].mse
            total, count = total + np.nansum(mse), count + np.isfinite(mse).sum()
            bar.set_postfix_str(f"MSE {total / count if count else np.nan:.5g}", refresh=False)
            bar.update(len(numbers))
    if jax.process_count() > 1:
        ledger.share()
    return ledger.finished()


class Study(eqx.Module):
    key: PRNGKeyArray
    problem: Problem
    methods: tuple[Method, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    draw_inputs: Callable[[PRNGKeyArray], Array] | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    level: float = eqx.field(static=True)


def make_study(
    key: Any, model: Model, u: Any, steps: int | None, methods: Any, level: float
) -> Study:
    if is_traced((key, model, u)):
        raise TypeError("monte_carlo compiles and batches by itself; call it outside jit and vmap")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1; got {level}")
    key = as_key(key)
    named = _named(methods)
    draw_inputs: Any = u if callable(u) else None
    problems = [pose(model, (), None if callable(u) else u, method) for method in named.values()]
    check_values(replace(model))
    if problems[0].u is not None and not np.isfinite(problems[0].u).all():
        raise ValueError("u must be finite")

    def trial() -> Array:
        return simulate(key, model, u(key) if callable(u) else u, steps=steps)[0]

    steps = check_count(len(jax.eval_shape(trial)), "steps")
    return Study(key, problems[0], tuple(named.values()), tuple(named), draw_inputs, steps, level)


def _named(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = {str(name): method for name, method in methods.items()}
    else:
        listed = list(methods) if isinstance(methods, Sequence) else [methods]
        named = {type(method).__name__: method for method in listed}
        if len(named) < len(listed):
            raise ValueError("two methods are of one kind; give methods as a dict, to name them")
    if not named:
        raise ValueError("methods is empty")
    return named


class _Scoring(Watch):
    level: float = eqx.field(static=True)

    def report(self, step: Step, predicted: Components, filtered: Components, extra: Array) -> Any:
        mean, cov = filtered.moments()
        error, factor = extra - mean, linalg.factor(cov)
        are_points = filtered.covs.shape[-1] < len(filtered.weights)
        return (
            error**2,
            (linalg.apply(factor.whitener, error) ** 2).sum(),
            # The truth is within the interval if its own rank is; no quantile need be found.
            (jnp.abs(filtered.cdf(extra) - 0.5) <= self.level / 2).astype(error.dtype),
            factor.log_density(error) if are_points else filtered.log_density(extra),
        )


def _score_run(study: Study, number: Int[Array, ""]) -> list[tuple[Any, Status]]:
    simulating, driving, filtering = jax.random.split(jax.random.fold_in(study.key, number), 3)
    u = study.problem.u if study.draw_inputs is None else study.draw_inputs(driving)
    states, y = simulate(simulating, study.problem.model, u, steps=study.steps)
    problem = settled(dataclasses.replace(study.problem, y=y, u=u))

    def score(method: Method) -> tuple[Any, Status]:
        found = run(problem, method._with_key(filtering), _Scoring(study.level), states)
        scores: list[Float[Array, " *n"]] = [x.mean(0) for x in found.reports]
        lost = ~jnp.isfinite(sum(x.sum() for x in scores) + y.sum())
        return scores, record(found.final.status, {"overflow": lost})

    return [score(method) for method in study.methods]


def _abreast(study: Study) -> int:
    """How many runs a core takes at once. It sets the last bits: `runs` and `chunk` have no say."""
    small = all(
        belief_size(replace(study.problem.model), method) <= _SMALL_BELIEF
        and method._gains_from_batching()
        for method in study.methods
    )
    return WIDTH if small and WIDTH * study.steps <= _STEPS_IN_A_CHUNK else 1


@functools.partial(jax.jit, static_argnums=3)
def score_chunk(
    study: Study, numbers: Int[Array, " slots"], count: Int[Array, ""], abreast: int
) -> list[tuple[Any, Status]]:
    """Score the first `count` runs, `abreast` at a time. The rows after those are padding.

    `count` is not static, so that chunks of any size share a program, and with it their last bits.
    """
    one = functools.partial(_score_run, study)

    @jax.jit
    def score(some: Int[Array, " abreast"]) -> Any:
        return jax.vmap(one)(some) if abreast > 1 else jax.tree.map(lambda x: x[None], one(some[0]))

    def add(turn: Array, found: Any) -> Any:
        new = score(lax.dynamic_slice_in_dim(numbers, turn * abreast, abreast))
        write = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=turn * abreast, axis=0
        )
        return jax.tree.map(write, found, new)

    shapes = score.eval_shape(numbers[:abreast])
    blank = jax.tree.map(lambda x: jnp.zeros((len(numbers), *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-count // abreast), add, blank)


def _cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_parallel(
    study: Study, todo: np.ndarray, chunk: int, workers: Sequence[Any]
) -> Iterator[tuple[np.ndarray, MonteCarloResult]]:
    """A thread for each worker, since a device runs the calls of one thread one after another."""
    if not len(todo):
        return
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    # On CPU a chunk has one core, and taking a few runs at a time keeps them in cache.
    on_cpu = workers[0].platform == "cpu"
    size, abreast = (chunk + -chunk % _SLOTS, _abreast(study)) if on_cpu else (chunk, chunk)
    programs = {}
    for device in workers[: -(-len(todo) // chunk)]:
        if device not in programs:
            placed = jax.device_put((study, np.zeros(size, np.int32), np.int32(0)), device)
            program = score_chunk.lower(*placed, abreast).compile()
            programs[device] = functools.partial(program, placed[0])
        free.put(device)
    double = bool(jax.config.read("jax_enable_x64"))

    def work(numbers: np.ndarray) -> tuple[np.ndarray, MonteCarloResult]:
        device = free.get()
        try:
            with jax.enable_x64(double):
                given = np.resize(numbers, size).astype(np.int32), np.int32(len(numbers))
                found = jax.device_get(programs[device](*jax.device_put(given, device)))
        finally:
            free.put(device)
        scores = [_scores(numbers, *each) for each in found]
        return numbers, MonteCarloResult(dict(zip(study.names, scores, strict=True)), study.level)

    with ThreadPoolExecutor(len(workers)) as pool:
        running: set[Any] = set()
        for at in range(0, len(todo), chunk):
            running.add(pool.submit(work, todo[at : at + chunk]))
            if len(running) > len(workers):
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (x.result() for x in done)
        yield from (x.result() for x in running)


def _scores(numbers: np.ndarray, values: list[np.ndarray], status: Status) -> Scores:
    rows = {name: np.array(x[: len(numbers)]) for name, x in zip(METRICS, values, strict=True)}
    failed = {}
    for i in np.flatnonzero(np.asarray(status.code)[: len(numbers)]):
        failed[int(numbers[i])] = str(jax.tree.map(lambda x, i=i: x[i], status))
        for x in rows.values():
            x[i] = np.nan
    return Scores(**rows, failed=failed)


def _fingerprint(study: Study) -> str:
    """Of all that the results depend on. Functions are known by what they give in the first run."""
    settings = [study.names, study.steps, study.level]
    for method in study.methods:
        changed = {
            field.name: value
            for field in dataclasses.fields(method)
            if field.metadata.get("static")
            and (value := getattr(method, field.name)) != field.default
        }
        settings.append((type(method).__name__, sorted(changed.items())))
    u = study.problem.u if study.draw_inputs is None else study.draw_inputs(study.key)
    trial = simulate(study.key, study.problem.model, u, steps=study.steps)[1]
    methods = [method._with_key(study.key) for method in study.methods]
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves((study.key, study.problem.model, methods)):
        is_key = jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    for x in jax.tree.leaves((u, trial)):
        # Rounded, since the last bits may differ from one machine to another.
        digest.update((np.array(x, np.float32).view(np.uint32) >> 12).tobytes())
    return digest.hexdigest()
