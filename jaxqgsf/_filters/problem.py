"""A model with its method and data. It is built cheaply outside `jit`, and validated inside."""

import dataclasses
from collections.abc import Sized
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxqgsf._arrays import (
    AnyArray,
    Numbers,
    cast,
    host_floats,
    host_readings,
    is_real,
    is_traced,
    with_fields,
)
from jaxqgsf._estimate.detectors.levels import infer_quantizer
from jaxqgsf._filters.method import Method, Traits
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, is_bad_input, message
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.cells import Bounds, Cells
from jaxqgsf._model.edges import check_edges
from jaxqgsf._model.functions import Function
from jaxqgsf._model.model import Model, sizes, varying_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.series import as_inputs, as_series
from jaxqgsf._model.state_space import StateSpace, count_inputs, state_space
from jaxqgsf._model.times import Clock
from jaxqgsf._model.uniform import UniformQuantizer
from jaxqgsf._xla.boundary import awaited


class Given(NamedTuple):
    """What a step takes, or all steps on a first axis.

    `varying` has the model's arrays that vary in time, and `extra` is a verb's own.
    """

    y: Float[Array, "*T p"] | Cells | Bounds
    u: Float[Array, "*T m"] | None
    varying: dict[str, Array]
    extra: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """One run's inputs. `independent` says whether R is diagonal, or is None if R is traced.

    `clock` has the times of a continuous-time model, for a run that may go on from another. `usual`
    is the A and Q of an average step, where earlier calls had others than this one. In a block of a
    log, `count` is the number of steps that are not padding. A closed loop has a `policy`, and a
    `cost` to score its steps by.
    """

    model: StateSpace
    method: Method
    y: Float[Numbers, "T p"] | Cells | Bounds
    u: Float[Numbers, "T m"] | None
    start: FilterState | None
    independent: bool | None = dataclasses.field(metadata={"static": True})
    clock: Clock | None = None
    usual: dict[str, Array] | None = None
    policy: Function | None = None
    cost: Function | None = None
    count: Int[Numbers, ""] | None = None

    @property
    def steps(self) -> int:
        return jax.tree.leaves(self.y)[0].shape[0]

    @property
    def traits(self) -> Traits:
        return self.method._traits(self.model)

    def given(self, extras: PyTree = None) -> Given:
        return Given(self.y, self.u, varying_arrays(self.model), extras)

    def replace(self, **changes: object) -> "Problem":
        return with_fields(self, **changes)


def make_problem(
    model: AnyModel | StateSpace,
    y: Numbers,
    u: Numbers,
    method: object,
    start: object = None,
    *,
    timed: bool = False,
) -> Problem:
    """This runs on every call, so it does only what cannot wait for tracing.

    A `timed` run goes on from its start over the true gap, and leaves its own time for the next.
    """
    y = _readings(y)
    u, clock = None if u is None else host_floats(u, "u"), _clock(model) if timed else None
    model = state_space(model, count_inputs(u))
    if not isinstance(method, Method):
        hint = f"; write {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"method must be a method, such as GSF(); got {method!r}{hint}")
    if not isinstance(start, FilterState | None):
        raise TypeError(f"start must be a result's `final`; got {type(start).__name__}")
    independent = model.p == 1
    if not independent:
        independent = None if is_traced(model.R) else bool(is_diagonal(np.asarray(model.R)))
    if start is None:
        check_edges(model.quantizer, model.p, y)
    return Problem(model, method, y, u, start, independent, clock)


def _clock(model: object) -> Clock | None:
    """A model that was cut from a longer one has true intervals, but not its own first time."""
    if not isinstance(model, Model) or (clock := model._clock) is None:
        return None
    return clock if jnp.shape(model.A)[:-2] == (clock.steps,) else None


def _readings(y: Numbers) -> AnyArray | Cells:
    try:
        return y if isinstance(y, Cells) else host_readings(y, "y")
    except (ValueError, TypeError):
        items = y if isinstance(y, list | tuple) else []
        parts = [x.lower if isinstance(x, Cells) else x for x in items]
        lengths = {len(x) for x in parts if isinstance(x, Sized) and not isinstance(x, str)}
        if len(lengths) < 2:
            raise
        raise ValueError(
            f"y must be one series, but its items have lengths from {min(lengths)} to "
            f"{max(lengths)}; take several series one at a time, or pad them with NaN to one "
            "length and use jax.vmap"
        ) from None


def is_diagonal(R: Float[AnyArray, "*T p p"]) -> Bool[ArrayLike, ""]:
    if isinstance(R, np.ndarray):
        return np.count_nonzero(R) == np.count_nonzero(R.diagonal(0, -2, -1))
    return ((R == 0) | linalg.identity(R.T).T.astype(bool)).all()


def in_shape(problem: Problem) -> Problem:
    """The problem with its shapes checked, and with y and u as (T, p) and (T, m)."""
    model, lengths = problem.model, sizes(problem.model)
    n, p = lengths["n"], lengths["p"]
    y = jax.tree.map(lambda x: as_series(x, "y", p, "outputs"), problem.y)
    u, _ = as_inputs(model, problem.u, jax.tree.leaves(y)[0].shape[0], bool(problem.policy))
    if problem.start is not None and (shape := problem.start.mixture.means.shape)[1:] != (n,):
        raise ValueError(f"start must hold one mixture of {n} states; its means are {shape}")
    return problem.replace(y=y, u=u)


def validated(problem: Problem) -> Problem:
    """`in_shape`, and with one precision throughout."""
    problem = in_shape(problem.replace(model=problem.model.checked()))
    model, y = problem.model, problem.y
    # Half precision is only a way to store readings, and asks for no precision of its own.
    first = jax.tree.leaves(y)[0]
    dtype = model.dtype(problem.u, first if is_real(first) else first.astype(float))
    y = y if isinstance(y, Cells | Bounds) else model.quantizer._restored(jnp.asarray(y))
    # The method casts its own arrays, and times keep all the digits that JAX has.
    kept = {"method": problem.method, "clock": problem.clock}
    uniform = cast(problem.replace(y=y, method=None, clock=None), dtype).replace(**kept)
    if problem.start is None or (last := problem.start.last_reading) is None:
        return uniform
    times = last.time.astype(float), last.first_time.astype(float)
    return eqx.tree_at(
        lambda x: (x.start.last_reading.time, x.start.last_reading.first_time), uniform, times
    )


def raise_for_bad_input(problem: Problem, status: Status) -> None:
    """Under a transformation the status is not known yet, and `ok` reports it instead."""
    code = status.code
    if isinstance(code, Tracer) or not np.count_nonzero(awaited(code)) or not is_bad_input(status):
        return
    if not is_traced(problem):
        problem.model.checked()
        row = int(status.step) - (0 if problem.start is None else int(problem.start.steps))
        if status.reason == "reading" and row >= 0:
            channel = int(status.channel)
            cause = bad_reading(problem.model.quantizer, problem.y, row, channel)
            raise ValueError(f"y, row {row}, channel {channel}: {cause}")
        if status.reason == "u" and row >= 0:
            raise ValueError(
                f"u must be finite; row {row} is not (NaN is allowed only in an "
                "input that acts through D alone, on readings that are missing)"
            )
    raise ValueError(str(status) if int(status.step) >= 0 else message(status))


def bad_reading(quantizer: Quantizer, y: Numbers, row: int, channel: int) -> str:
    columns = [np.reshape(x, (len(x), -1))[:, channel] for x in jax.tree.leaves(y)]
    if isinstance(y, Cells):
        lower, upper = (float(column[row]) for column in columns)
        return f"lower {lower:g} and upper {upper:g} are no cell; both are NaN in a missing one"
    text = f"{float(columns[0][row]):g} is not a reading that the quantizer gives"
    if (
        not isinstance(quantizer, UniformQuantizer)
        or quantizer._rows()
        or jnp.isinf(columns[0][row])
    ):
        return text + "; check its levels, and give a missing reading as NaN"
    step, offset, _, _ = infer_quantizer(np.asarray(host_floats(columns[0], "y")))
    hint = f" (the readings suggest step = {step}, offset = {offset})" if step else ""
    return f"{text}; check its step, offset and limits{hint}"


def raise_for_failure(problem: Problem, status: Status) -> None:
    """For results that have no `ok` of their own to carry a numerical failure."""
    raise_for_bad_input(problem, status)
    if not is_traced(status) and not status.ok:
        raise FloatingPointError(f"the filter failed {status}")
