"""The log-likelihood of a batch of logs, and its gradient for the parameters.

Three programs share the work. The first makes the model and the first carry from theta. The second
goes along the logs and back. The third takes the gradient on from the model to theta. Only the
second is large, and it depends neither on the logs' length nor on how theta makes the model.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._arrays import Numbers
from jaxqgsf._filters.blocks import InBlocks
from jaxqgsf._filters.driver import Sweep
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, is_diagonal, raise_for_bad_input, validated
from jaxqgsf._filters.recursion import Carry, advance, first_carry, gradient_size, last_status
from jaxqgsf._filters.sequences import (
    each_sequence,
    inputs_of,
    intervals_of_each,
    make_batch,
    raise_for_any_failure,
    raise_for_each,
)
from jaxqgsf._filters.status import DERIVATIVE, REASONS, Status
from jaxqgsf._filters.step import Step
from jaxqgsf._fitting.maximise import Objective
from jaxqgsf._fitting.parameters import Parameters
from jaxqgsf._model.continuous import check_rates, over_interval, system_over
from jaxqgsf._model.model import check_values, varying_arrays, with_arrays
from jaxqgsf._model.nonlinear import AnyModel, check_model
from jaxqgsf._model.state_space import StateSpace, state_space
from jaxqgsf._xla.boundary import Partitioned, partitioned_program, program
from jaxqgsf._xla.kernel import kernel

Prepare = Callable[[Any], AnyModel] | None
_Theta = Float[Any, " P"]


class _ModelMaker(eqx.Module):
    """The function from theta to the model to filter.

    `inputs` is m, which a nonlinear model needs. A `timed` model holds continuous-time rates.
    """

    parameters: Parameters
    prepare: Prepare
    timed: bool
    inputs: int | None = None

    def given(self, theta: _Theta) -> AnyModel:
        model = self.parameters.model(theta)
        model = check_model(model if self.prepare is None else self.prepare(model))
        if self.timed:
            check_rates(model)
        return model

    def __call__(self, theta: _Theta) -> StateSpace:
        return state_space(self.given(theta), self.inputs).checked()


def make_objective(
    parameters: Parameters, prepare: Prepare, y: Numbers, u: Numbers, times: Numbers, method: Method
) -> Objective:
    """The function to maximise. This raises for bad input, or if the filter fails at the start."""
    start, maker = parameters.start(), _ModelMaker(parameters, prepare, times is not None)
    if u is not None:
        p = jax.eval_shape(lambda x: jnp.atleast_2d(maker.given(x).R), start).shape[-1]
        maker = _ModelMaker(parameters, prepare, times is not None, inputs_of(y, u, p))
    model, free = _model(maker, start)
    check_values(model)
    problem = make_batch(model, y, u, method)
    shape = jax.tree.leaves(problem.y)[0].shape[:2]
    if not shape[1]:
        raise ValueError("y has no readings to fit")
    # A diagonal R has a faster path. A trial shows whether it stays so, and each call checks that.
    elsewhere = np.asarray(_model(maker, _nudged(start))[0].R)
    problem = problem.replace(independent=bool(problem.independent and is_diagonal(elsewhere)))
    intervals = None if times is None else intervals_of_each(times, y, problem.model)
    call = _weighted(maker, problem, intervals, _Gradient(tuple(np.flatnonzero(free).tolist())))

    def evaluate(theta: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        steps, gradient, _ = call(theta, weights)
        return float((steps.astype(float) * weights).sum()), np.asarray(gradient, float)

    def value(theta: np.ndarray) -> float:
        return float(call(theta, None)[0].astype(float).sum())

    steps, _, statuses = call(start, None)
    raise_for_any_failure(problem, statuses)
    if problem.u is not None and np.isnan(problem.u).any():
        # An entry of B or D that starts at zero may be free, and would then need the missing input.
        statuses = call(_nudged(start), None)[2]
        if "u" in (REASONS[code] for code in np.asarray(statuses.code)):
            raise_for_each(raise_for_bad_input, problem, statuses)
    if not model.is_linear and not np.isfinite(evaluate(start, np.ones(shape))[1]).all():
        raise ValueError(DERIVATIVE)
    return Objective(evaluate, value, shape, steps.dtype != np.float64 or problem.traits.has_jumps)


def _nudged(theta: np.ndarray) -> np.ndarray:
    """A nearby point at which no free entry is zero, and no two changes cancel."""
    return theta + 1e-3 * (1 + np.abs(theta)) * np.random.default_rng(0).uniform(0.5, 1, len(theta))


@partitioned_program
def _model(maker: _ModelMaker, theta: _Theta) -> tuple[StateSpace, Bool[Array, " leaves"]]:
    """The model, and which of its leaves depend on theta. The others need no gradient."""
    moving: list[bool] = []
    probe = jax.custom_jvp(lambda *leaves: jnp.zeros(()))

    def note(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        moving.extend(not isinstance(x, SymbolicZero) for x in tangents[1:])
        return probe(*primals), jnp.zeros(())

    probe.defjvp(note, symbolic_zeros=True)
    jax.eval_shape(jax.grad(lambda x: probe(x, *jax.tree.leaves(maker(x)))), theta)
    return maker(theta), jnp.array(moving)


class _Slopes(NamedTuple):
    """The gradient for a belief, and the sum so far for each free leaf that is constant in time."""

    belief: PyTree
    constant: list[Array | None]


class _Gradient(Sweep):
    """The log-likelihood's gradient for the leaves of the model whose indices are in `free`.

    JAX cannot differentiate a loop that stops at a block's last real step. So the tape is each
    step's pullback. The extras are the step's interval, if the model holds rates, and its weight.
    """

    free: tuple[int, ...] = eqx.field(static=True)

    def forward(self, problem: Problem, carry: Carry, given: Given) -> tuple[Carry, Array, PyTree]:
        belief, rest = eqx.partition(carry.belief, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(with_arrays(problem.model, given.varying))

        def step(belief: PyTree, values: list[Array]) -> tuple[PyTree, tuple[Carry, Array]]:
            moved = dict(zip(self.free, values, strict=True))
            model = structure.unflatten(moved.get(k, x) for k, x in enumerate(leaves))
            own = given._replace(varying={name: getattr(model, name) for name in given.varying})
            start = carry._replace(belief=eqx.combine(belief, rest))
            change = functools.partial(_discretized, given.extra[0])
            end, update = advance(problem.replace(model=model), start, own, change)
            log_likelihood = update.log_likelihood
            following = eqx.filter(end.belief, eqx.is_inexact_array)
            return (following, log_likelihood), (end, log_likelihood)

        # A block's tape has room for a few beliefs a step, so a larger step is recomputed.
        lean = step if problem.traits.stores_little else jax.checkpoint(step, prevent_cse=False)
        values = [leaves[k] for k in self.free]
        _, pullback, (end, log_likelihood) = jax.vjp(lean, belief, values, has_aux=True)
        return end, log_likelihood, pullback

    def start_backward(self, problem: Problem, carry: Carry) -> _Slopes:
        """Nothing depends on the belief after the last step."""
        varying = set(map(id, varying_arrays(problem.model).values()))
        leaves = map(jax.tree.leaves(problem.model).__getitem__, self.free)
        constant = [None if id(x) in varying else x for x in leaves]
        belief = eqx.filter(carry.belief, eqx.is_inexact_array)
        return jax.tree.map(jnp.zeros_like, _Slopes(belief, constant))

    def backward(
        self, problem: Problem, later: _Slopes, given: Given, tape: PyTree
    ) -> tuple[_Slopes, list[Array | None]]:
        belief, slopes = tape((later.belief, given.extra[1].astype(problem.model.R.dtype)))
        pairs = list(zip(later.constant, slopes, strict=True))
        constant = [None if total is None else total + own for total, own in pairs]
        return _Slopes(belief, constant), [own if total is None else None for total, own in pairs]


def _discretized(dt: Float[Array, ""] | None, step: Step) -> Step:
    return step if dt is None else step._replace(system=system_over(step.system, dt))


class _Ends(eqx.Module):
    """The work before the first step and after the last.

    `summary` has one step of each log, or all steps if the model varies in time. `usual` is each
    log's average interval.
    """

    maker: _ModelMaker
    summary: Problem
    usual: Float[Array, " sequences"] | None
    free: tuple[int, ...] = eqx.field(static=True)

    def each(self, function: Callable[..., PyTree], model: StateSpace, *others: PyTree) -> PyTree:
        """`function(problem, *others)` for each log, with this model."""

        def one(problem: Problem, dt: Array | None, *others: PyTree) -> PyTree:
            own = model if dt is None else over_interval(model, dt.astype(model.R.dtype))
            checked = validated(problem.replace(model=own))
            return kernel(lambda: function(checked, *others))

        return each_sequence(one, self.summary, self.usual, *others)

    def start(self, theta: _Theta) -> tuple[StateSpace, Carry]:
        model = self.maker(theta)
        return model, self.each(first_carry, model)._replace(surprise=None)


def _weighted(
    maker: _ModelMaker, problem: Problem, intervals: np.ndarray | None, sweep: _Gradient
) -> Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, Array, Status]]:
    """A function of theta and of a weight for each step.

    It returns the steps' log-likelihoods, the gradient of their weighted sum, and each log's
    status. Without weights it only goes forwards, and the gradient is zero.
    """
    given = problem.y, problem.u, intervals
    y, u, dt = jax.tree.map(lambda x: np.asarray(x).swapaxes(0, 1), given)
    sequences, steps = jax.tree.leaves(problem.y)[0].shape[:2]
    rows = slice(None if varying_arrays(problem.model) else 1)
    first = jax.tree.map(lambda x: x[:, rows], given[:2])
    summary = problem.replace(model=None, y=first[0], u=first[1], count=np.int32(steps))
    ends = _Ends(maker, summary, None if dt is None else dt.mean(0), sweep.free)
    # Taking its modules apart at every call would cost as much as filtering a short log.
    flat = jax.device_put(Partitioned.of(ends))

    @functools.lru_cache(1)
    def start_at(theta: bytes) -> tuple[StateSpace, Carry]:
        """The standard errors take many gradients at one theta."""
        return _start(flat, np.frombuffer(theta))

    def call(theta: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, Array, Status]:
        theta, back = theta.astype(float), weights is not None
        extras = dt, np.zeros((steps, sequences)) if weights is None else weights.T
        model, carry = start_at(theta.tobytes())
        numbers = gradient_size(model, carry.belief) + 4 * sequences * model.n**2
        driver = InBlocks(problem.replace(model=model, y=y, u=u))
        last, values, first, varying = driver.forward_backward(sweep, carry, extras, numbers, back)
        slopes = [
            rows.sum(1) if total is None else total.sum(0)
            for total, rows in zip(first.constant, varying, strict=True)
        ]
        gradient, statuses = _finish(flat, theta, (slopes, first.belief), last)
        valid = not np.asarray(statuses.code).any()
        valid = valid and (not problem.independent or is_diagonal(np.asarray(model.R)))
        return (values if valid else np.full_like(values, np.nan)).T, gradient, statuses

    return call


@program()
def _start(flat: Partitioned, theta: _Theta) -> tuple[StateSpace, Carry]:
    return flat.joined().start(theta)


@program()
def _finish(flat: Partitioned, theta: _Theta, slopes: PyTree, last: Carry) -> tuple[_Theta, Status]:
    """The gradient for theta, from those for the model's free leaves and the first belief."""
    ends: _Ends = flat.joined()

    def paired(theta: Array) -> tuple[Array, StateSpace]:
        model, carry = ends.start(theta)
        leaves = jax.tree.leaves(model)
        values = [leaves[k] for k in ends.free], eqx.filter(carry.belief, eqx.is_inexact_array)
        pairs = zip(jax.tree.leaves(values), jax.tree.leaves(slopes), strict=True)
        return jnp.asarray(sum((x * y).sum() for x, y in pairs)), model

    gradient, model = jax.grad(paired, has_aux=True)(theta)
    return gradient, ends.each(last_status, model, last)
