"""A model with its data: taken in quickly outside `jit`, and put in order inside it."""

import dataclasses
from collections.abc import Sized
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from jaxqgsf._arrays import Numbers, cast, host_floats, host_readings, is_real, is_traced
from jaxqgsf._estimate.detectors.levels import infer_quantizer
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, is_bad_input, message
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.edges import check_edges
from jaxqgsf._model.model import Model, check_values, has_its_axes, replace, sizes, with_clock
from jaxqgsf._model.nonlinear import AnyModel, as_model
from jaxqgsf._model.series import as_inputs, as_series, working_dtype
from jaxqgsf._model.uniform import UniformQuantizer
from jaxqgsf._xla.boundary import awaited


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """`independent` says whether R is diagonal, and is None if that is not known while tracing.

    `usual` is the A and Q of an average step, where earlier calls had others than this one. In a
    block of a log, `count` is the number of steps that are not padding.
    """

    model: Model
    y: Float[Any, "T p"] | Cells
    u: Float[Any, "T m"] | None
    start: FilterState | None
    independent: bool | None = dataclasses.field(metadata={"static": True})
    usual: dict[str, Array] | None = None
    count: Int[Any, ""] | None = None

    @property
    def steps(self) -> int:
        return jax.tree.leaves(self.y)[0].shape[0]


def make_problem(
    model: AnyModel, y: Numbers, u: Numbers, method: Any, start: Any = None
) -> Problem:
    """This runs on every call, so it does only what cannot wait for tracing."""
    model = as_model(model, u)
    if not isinstance(method, Method):
        hint = f"; write {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"method must be a method, such as GSF(); got {method!r}{hint}")
    if not isinstance(start, FilterState | None):
        raise TypeError(f"start must be a result's `final`; got {type(start).__name__}")
    R = host_floats(model.R, "R")
    if R.ndim < 2 or R.shape[-1] == 1:
        independent = True
    else:
        independent = None if isinstance(R, Tracer) else bool(is_diagonal(np.asarray(R)))
    y, u = _readings(y), None if u is None else host_floats(u, "u")
    if start is None:
        check_edges(model.quantizer, R.shape[-1] if R.ndim else 1, y)
    return Problem(with_clock(model, None), y, u, start, independent)


def _readings(y: Numbers) -> Any:
    try:
        return y if isinstance(y, Cells) else host_readings(y, "y")
    except (ValueError, TypeError):
        parts = (
            [x.lower if isinstance(x, Cells) else x for x in y]
            if isinstance(y, list | tuple)
            else []
        )
        lengths = {len(x) for x in parts if isinstance(x, Sized) and not isinstance(x, str)}
        if len(lengths) < 2:
            raise
        raise ValueError(
            f"y must be one series, but its items have lengths from {min(lengths)} to "
            f"{max(lengths)}; take several series one at a time, or pad them with NaN to one "
            "length and use jax.vmap"
        ) from None


def is_diagonal(R: Any) -> Any:
    if isinstance(R, np.ndarray):
        return np.count_nonzero(R) == np.count_nonzero(R.diagonal(0, -2, -1))
    return ((R == 0) | linalg.identity(R.T).T.astype(bool)).all()


def in_shape(problem: Problem) -> Problem:
    """With shapes checked, and time as the first of two axes."""
    model = problem.model if has_its_axes(problem.model) else replace(problem.model)
    lengths = sizes(model)
    n, p = lengths["n"], lengths["p"]
    y = jax.tree.map(lambda x: as_series(x, "y", p, "outputs"), problem.y)
    u, _ = as_inputs(model, problem.u, jax.tree.leaves(y)[0].shape[0])
    if problem.start is not None and (shape := problem.start.mixture.means.shape)[1:] != (n,):
        raise ValueError(f"start must hold one mixture of {n} states; its means are {shape}")
    return dataclasses.replace(problem, model=model, y=y, u=u)


def validated(problem: Problem) -> Problem:
    """`in_shape`, and with one precision throughout."""
    # `eqx.tree_at` and `jax.tree.map` go round the model's constructor.
    problem = in_shape(dataclasses.replace(problem, model=replace(problem.model)))
    model, y, u = problem.model, problem.y, problem.u
    # Half precision is only a way to store readings, and asks for no precision of its own.
    dtype = working_dtype(
        model, u, *(x if is_real(x) else x.astype(float) for x in jax.tree.leaves(y))
    )
    y = y if isinstance(y, Cells) else model.quantizer._restored(jnp.asarray(y))
    found = cast(dataclasses.replace(problem, y=y), dtype)
    if problem.start is None or (last := problem.start.last_reading) is None:
        return found
    # Times keep all the digits that JAX has, whatever the run's precision.
    times = last.time.astype(float), last.first_time.astype(float)
    return eqx.tree_at(
        lambda x: (x.start.last_reading.time, x.start.last_reading.first_time), found, times
    )


def raise_for_bad_input(problem: Problem, status: Status) -> None:
    """Under a transformation the status is not known yet, and `ok` reports it instead."""
    code = status.code
    if isinstance(code, Tracer) or not np.count_nonzero(awaited(code)):
        return
    if not is_bad_input(status):
        return
    if not is_traced(problem):
        check_values(replace(problem.model))
        row = int(status.step) - (0 if problem.start is None else int(problem.start.steps))
        if status.reason == "reading" and row >= 0:
            channel = int(status.channel)
            raise ValueError(
                f"y, row {row}, channel {channel}: {bad_reading(problem, row, channel)}"
            )
        if status.reason == "u" and row >= 0:
            raise ValueError(
                f"u must be finite; row {row} is not (NaN is allowed only in an "
                "input that acts through D alone, on readings that are missing)"
            )
    raise ValueError(str(status) if int(status.step) >= 0 else message(status))


def bad_reading(problem: Problem, row: int, channel: int) -> str:
    columns = [np.reshape(x, (len(x), -1))[:, channel] for x in jax.tree.leaves(problem.y)]
    if isinstance(problem.y, Cells):
        lower, upper = (float(column[row]) for column in columns)
        return f"lower {lower:g} and upper {upper:g} are no cell; both are NaN in a missing one"
    text = f"{float(columns[0][row]):g} is not a reading that the quantizer gives"
    quantizer = problem.model.quantizer
    if not isinstance(quantizer, UniformQuantizer) or jnp.isinf(columns[0][row]):
        return text + "; check its levels, and give a missing reading as NaN"
    step, offset, _, _ = infer_quantizer(np.asarray(host_floats(columns[0], "y")))
    found = f" (the readings suggest step = {step}, offset = {offset})" if step else ""
    return f"{text}; check its step, offset and limits{found}"


def raise_for_failure(problem: Problem, status: Status) -> None:
    """For results that have no `ok` of their own to carry a numerical failure."""
    raise_for_bad_input(problem, status)
    if not is_traced(status) and not status.ok:
        raise FloatingPointError(f"the filter failed {status}")
