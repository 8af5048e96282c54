"""One log or many of unequal length, as one batch."""

from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxqgsf._arrays import AnyArray, Numbers, host_floats, is_traced
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_failure
from jaxqgsf._filters.status import Status
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.model import sizes
from jaxqgsf._model.nonlinear import AnyModel, check_model
from jaxqgsf._model.sensors import missing_reading
from jaxqgsf._model.series import as_inputs, as_series
from jaxqgsf._model.state_space import StateSpace, count_inputs, state_space
from jaxqgsf._model.times import as_times, intervals_of


def make_batch(model: AnyModel | StateSpace, y: Numbers, u: Numbers, method: Method) -> Problem:
    """A problem whose y and u have a leading axis of sequences, padded with missing readings.

    Many sequences come as a 3-D array, or as a list of arrays with a matching list for `u`.
    """
    p = sizes(model if isinstance(model, StateSpace) else check_model(model))["p"]
    model = state_space(model, inputs_of(y, u, p))
    if not _is_many(y, p):
        y, u = [y], [u]
    elif u is None:
        u = [None] * len(y)
    if len(y) != len(u) or not len(y):
        raise ValueError(f"y has {len(y)} sequences and u has {len(u)}; give a u for each y")
    if len({isinstance(x, Cells) for x in y}) > 1:
        raise ValueError("give every sequence as Cells, or none")

    def checked(y: Numbers, u: Numbers) -> tuple[AnyArray | Cells, AnyArray | None]:
        given = make_problem(model, y, u, method)
        y = jax.tree.map(
            lambda x: as_series(x if is_traced(x) else np.asarray(x), "y", p, "outputs"), given.y
        )
        return y, as_inputs(model, given.u, len(jax.tree.leaves(y)[0]))[0]

    readings, inputs = zip(*map(checked, y, u), strict=True)
    if len({x.dtype for x in jax.tree.leaves(readings)}) > 1 and not isinstance(y[0], Cells):
        # Stacking would hide the type in which each was rounded.
        readings = [model.quantizer._restored(jnp.asarray(x)) for x in readings]
    # A function need not be defined for an input of zero.
    u = _stacked(inputs, 0.0 if model.is_linear else None)
    y = _stacked(readings, np.nan if isinstance(y[0], Cells) else missing_reading(model.quantizer))
    return make_problem(model, (), None, method).replace(y=y, u=u)


def inputs_of(y: Numbers, u: Numbers, p: int) -> int | None:
    """The number of inputs, for one sequence or many."""
    first = u[0] if u is not None and _is_many(y, p) and len(u) else u
    return count_inputs(first)


def is_list_of_series(y: Numbers, model: AnyModel) -> bool:
    """A list of one is left to be a single series, or to be refused as a transposed one."""
    if not isinstance(y, list | tuple) or not y or np.isscalar(y[0]):
        return False
    single_row = len(y) == 1 and not isinstance(y[0], Cells) and np.ndim(y[0]) < 2
    return not single_row and _is_many(y, sizes(model)["p"])


def _is_many(y: Numbers, p: int) -> bool:
    if isinstance(y, Cells):
        return False
    if not isinstance(y, list | tuple) or not y:
        return np.ndim(y) == 3
    if isinstance(y[0], Cells):
        return True
    ranks = {host_floats(x, "y").ndim for x in y if not np.isscalar(x) and x is not None}
    # With one output, 1-D items are sequences unless they are its rows, of one number each.
    return 2 in ranks or (p == 1 and 1 in ranks and {np.size(x) for x in y} != {1})


def _stacked(sequences: Sequence[PyTree], filler: float | None) -> PyTree:
    """The sequences padded to one length and stacked. With no `filler`, last rows are repeated."""
    xp: ModuleType = jnp if is_traced(sequences) else np

    def stack(*parts: AnyArray) -> AnyArray:
        most = max(map(len, parts))
        return xp.stack([filled(x, ((0, most - len(x)), (0, 0))) for x in parts])

    def filled(x: AnyArray, pad: tuple[tuple[int, int], ...]) -> AnyArray:
        if filler is None and len(x):
            return xp.pad(x, pad, mode="edge")
        return xp.pad(x, pad, constant_values=filler or 0)

    return jax.tree.map(stack, *sequences)


def each_sequence(function: Callable[..., PyTree], problem: Problem, *others: PyTree) -> PyTree:
    """`function(problem, *others)` for each sequence, which is the first axis of `others` too."""

    def one(y: PyTree, u: Array | None, *others: PyTree) -> PyTree:
        return function(problem.replace(y=y, u=u), *others)

    given = problem.y, problem.u, *others
    if len(jax.tree.leaves(problem.y)[0]) > 1:
        return jax.vmap(one)(*given)
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], given)))


def raise_for_each(
    check: Callable[[Problem, Status], None], problem: Problem, statuses: Status
) -> None:
    """Let `check` raise for each sequence that failed, and name the sequence."""
    if is_traced(statuses):
        return
    for i in np.flatnonzero(np.asarray(statuses.code)):
        y, u, status = jax.tree.map(lambda x, i=i: x[i], (problem.y, problem.u, statuses))
        try:
            check(problem.replace(y=y, u=u), status)
        except (ValueError, FloatingPointError) as error:
            if len(statuses.code) > 1:
                raise type(error)(f"sequence {i}: {error}") from None
            raise


def raise_for_any_failure(problem: Problem, statuses: Status) -> None:
    raise_for_each(raise_for_failure, problem, statuses)


def intervals_of_each(
    times: Numbers, y: Numbers, model: StateSpace
) -> Float[np.ndarray, "sequences T"]:
    """From one array of times for all the sequences in `y`, or one each. Padding takes no time."""
    readings = y if _is_many(y, model.p) else [y]
    listed = isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    if not (listed or np.ndim(times) == 2):
        times = [times] * len(readings)
    if len(times) != len(readings):
        raise ValueError(
            f"y has {len(readings)} sequences and times has {len(times)}; give times for each"
        )
    intervals = []
    for i, (own, series) in enumerate(zip(times, readings, strict=True)):
        try:
            intervals.append(np.asarray(intervals_of(as_times(own)))[:, None])
            steps = len(series.lower if isinstance(series, Cells) else series)
            if len(own) != steps:
                raise ValueError(f"times has {len(own)} steps, but y has {steps}")
        except ValueError as error:
            raise ValueError(f"sequence {i}: {error}" if len(times) > 1 else str(error)) from None
    return _stacked(intervals, 0.0)[..., 0]
