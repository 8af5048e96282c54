"""Simulate many runs, filter each with several methods, and score them against the truth."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxqgsf._arrays import MOST_RESULT_NUMBERS, Numbers, check_count, check_size
from jaxqgsf._control.loop import Cost, Policy
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method
from jaxqgsf._model.model import sizes
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._monte_carlo.checkpoint import FinishedRuns, first_fingerprint, write_chunk
from jaxqgsf._monte_carlo.chunks import (
    STEPS_IN_A_CHUNK,
    cores,
    in_parallel,
    is_cpu,
    runs_in_memory,
    width_of,
)
from jaxqgsf._monte_carlo.identity import as_it_began, terms_of
from jaxqgsf._monte_carlo.processes import agreement
from jaxqgsf._monte_carlo.scores import MonteCarloResult
from jaxqgsf._monte_carlo.study import make_study
from jaxqgsf._progress import progress_bar
from jaxqgsf._storage.output import PathLike

# With several chunks for each core, no core waits long for the last one.
_CHUNKS_PER_CORE = 8


def monte_carlo(
    key: PRNGKeyArray | int,
    model: AnyModel,
    u: Numbers | Callable[[PRNGKeyArray], Array] = None,
    *,
    runs: int,
    steps: int | None = None,
    methods: Method | Sequence[Method] | Mapping[str, Method] = DEFAULT,
    level: float = 0.95,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    policy: Policy | None = None,
    cost: Cost | None = None,
) -> MonteCarloResult:
    """Simulate many runs, filter each with every method, and score them against the true states.

    It uses every core, device and process that JAX has. Run i depends on the key and i alone:
    `split(fold_in(key, i), 3)` are its keys for `simulate`, `u` and the method.

    Args:
        key: A JAX key, or a seed.
        model: The system, both to simulate and to filter with.
        u: (T, m), the inputs of all runs; or a JAX function from a key to one run's own.
        runs: How many to simulate.
        steps: T, if neither `u` nor an array that varies in time sets it.
        methods: One method, a list of methods of different classes, or a dict that names them.
        level: The probability of the credible intervals whose coverage is scored.
        chunk: About how many runs go at a time. It does not change the results.
        checkpoint: A folder to write each finished chunk to. The same call resumes from it, and
            may ask for more runs.
        progress: Whether to show a bar; by default, one appears after two seconds.
        policy: `policy(mean, cov)` returns the input, as for `simulate`. Each method then closes a
            loop of its own, and all meet the same noises.
        cost: `cost(x, mean, u)` returns a number for each step, whose mean is a further score.

    Returns:
        Each method's scores for each run. A run that fails is listed there, and does not raise.

    Raises:
        ValueError: If a setting is wrong, `checkpoint` holds another study, or the processes of a
            job were given different ones. The message names what differs.
        TypeError: Under `jit` or `vmap`.

    Example:
        ```python
        study = qg.monte_carlo(0, model, runs=8, steps=100, methods=qg.KalmanFilter())
        print(study)  # a table of means and standard errors
        ```
    """
    devices = jax.local_devices()
    with agreement() as terms:
        # A run's number is an int32.
        check_count(runs, "runs", most=2**31 - 1)
        study = make_study(key, model, u, steps, methods, level, policy, cost)
        n = sizes(model)["n"]
        size = runs * len(study.names) * (2 * n + 2)
        check_size(size, MOST_RESULT_NUMBERS, "scores", "lower runs")
        finished = FinishedRuns(list(study.names), runs, n, level, cost is not None)
        fingerprint = ""
        if checkpoint is not None:
            study, fingerprint, earlier = as_it_began(study, first_fingerprint(checkpoint))
            finished.read(checkpoint, fingerprint, earlier)
        if jax.process_count() > 1:
            # The kind of device sets `width`, and with it each process's share of the runs.
            terms |= terms_of(study) | {"runs": str(runs), "devices": devices[0].platform}

    on_cpu = is_cpu(devices[0])
    workers = devices * cores() if on_cpu and len(devices) == 1 else devices
    width = width_of(study) if on_cpu else 1
    # Runs are dealt out by number, since the processes may see different checkpoint files.
    todo = np.flatnonzero(np.arange(runs) // width % jax.process_count() == jax.process_index())
    own, todo = len(todo), todo[~finished.done[todo]]
    if chunk is None and not on_cpu:
        chunk = max(1, min(runs_in_memory(study, devices[0]), -(-own // len(workers))))
    elif chunk is None:
        chunk = max(
            1, min(STEPS_IN_A_CHUNK // study.steps, -(-own // (_CHUNKS_PER_CORE * len(workers))))
        )
    chunk = min(check_count(chunk, "chunk"), max(own, 1))

    with progress_bar(progress, total=own, initial=own - len(todo), unit=" runs") as bar:
        total, count = 0.0, 0
        for numbers, part in in_parallel(study, todo, chunk, width, workers):
            if checkpoint is not None:
                write_chunk(checkpoint, fingerprint, numbers, part)
            finished.add(numbers, part)
            mse = part[study.names[0]].mse
            total, count = total + np.nansum(mse), count + np.isfinite(mse).sum()
            bar.set_postfix_str(f"MSE {total / count if count else np.nan:.5g}", refresh=False)
            bar.update(len(numbers))
    if jax.process_count() > 1:
        finished.share()
    return finished.in_order()
