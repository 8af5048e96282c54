"""The log-likelihood of a batch of logs, and its gradient for the parameters, a block at a time.

Three programs share the work: from the parameters to the model and the first carry; through a
block and back; and back from those to the parameters. Only the second is large, and it depends
neither on the logs' length nor on how the parameters make the model.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxqgsf._arrays import cast
from jaxqgsf._filters.blocks import Blocks, no_gradient, run_block_and_back
from jaxqgsf._filters.method import Method, Step
from jaxqgsf._filters.problem import Problem, is_diagonal, raise_for_bad_input, validated
from jaxqgsf._filters.scan import Carry, Recorder, first_carry, last_status, taped
from jaxqgsf._filters.sequences import (
    each_sequence,
    inputs_of,
    intervals_of_each,
    make_batch,
    raise_for_any_failure,
    raise_for_each,
)
from jaxqgsf._filters.status import DERIVATIVE, REASONS, Status
from jaxqgsf._fitting.maximise import Objective
from jaxqgsf._fitting.parameters import Parameters
from jaxqgsf._model.continuous import check_rates, discretize, transition
from jaxqgsf._model.model import Model, check_values, replace, with_arrays
from jaxqgsf._model.nonlinear import AnyModel, check_model, for_inputs
from jaxqgsf._model.series import varying_arrays
from jaxqgsf._xla.boundary import program
from jaxqgsf._xla.kernel import kernel

Prepare = Callable[[Any], AnyModel] | None


class _Maker(eqx.Module):
    """From the search's numbers to the model to filter. `inputs` is m, for a nonlinear one."""

    moved: Parameters
    prepare: Prepare
    inputs: int | None = None

    def given(self, theta: Any) -> AnyModel:
        model = self.moved.model(theta)
        return model if self.prepare is None else self.prepare(model)


def make_objective(
    moved: Parameters, prepare: Prepare, y: Any, u: Any, times: Any, method: Method
) -> Objective:
    """Raises for bad input, and if the filter fails where the search starts."""
    start = moved.start()
    maker = _Maker(moved, prepare)
    if times is not None:
        jax.eval_shape(lambda x: check_rates(check_model(maker.given(x))), start)
    if u is not None:
        p = jax.eval_shape(lambda x: jnp.atleast_2d(check_model(maker.given(x)).R), start).shape[-1]
        maker = _Maker(moved, prepare, inputs_of(y, u, p))
    model = _model(maker, start)
    check_values(model)
    problem = make_batch(model, y, u, method)
    shape = jax.tree.leaves(problem.y)[0].shape[:2]
    if not shape[1]:
        raise ValueError("y has no readings to fit")
    # R has a faster path if it stays diagonal. A trial move shows that, and each step checks it.
    elsewhere = np.asarray(_model(maker, _nudged(start)).R)
    problem = dataclasses.replace(
        problem, independent=bool(problem.independent and is_diagonal(elsewhere))
    )
    intervals = None if times is None else intervals_of_each(times, y, problem.model)
    call = _weighted(maker, problem, intervals, method)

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
    if model._curves and not np.isfinite(evaluate(start, np.ones(shape))[1]).all():
        raise ValueError(DERIVATIVE)
    noisy = steps.dtype != np.float64 or method._has_jumps(problem.model)
    return Objective(evaluate, value, shape, noisy)


def _nudged(theta: np.ndarray) -> np.ndarray:
    return theta + 1e-3 * (1 + np.abs(theta)) * np.random.default_rng(0).uniform(0.5, 1, len(theta))


class _Ends(eqx.Module):
    """All that comes before the first block and after the last.

    `summary` has one step of each log, or all steps if the model varies in time. `usual` is each
    log's average interval.
    """

    maker: _Maker
    summary: Problem
    usual: Float[Array, " sequences"] | None
    method: Method

    def each(self, function: Callable[..., Any], model: Model, *others: Any) -> Any:
        def one(problem: Problem, dt: Array | None, *others: Any) -> Any:
            own = model if dt is None else discretize(model, dt.astype(model.A.dtype))
            return function(validated(dataclasses.replace(problem, model=own)), *others)

        return each_sequence(one, self.summary, self.usual, *others)

    def start(self, theta: Float[Any, " P"]) -> tuple[Model, Carry]:
        model = _model(self.maker, theta)
        return model, self.each(lambda x: kernel(lambda: first_carry(x, self.method, False)), model)


def _weighted(
    maker: _Maker, problem: Problem, intervals: Any, method: Method
) -> Callable[[np.ndarray, Any], tuple[Float[np.ndarray, "sequences T"], Array, Status]]:
    """From theta and the steps' weights to their log-likelihoods, the gradient and the statuses.

    Without weights, the gradient is zero.
    """
    y, u, dt = jax.tree.map(
        lambda x: np.asarray(x).swapaxes(0, 1), (problem.y, problem.u, intervals)
    )
    sequences, steps = jax.tree.leaves(problem.y)[0].shape[:2]
    rows = slice(None if varying_arrays(problem.model) else 1)
    first = jax.tree.map(lambda x: x[:, rows], (problem.y, problem.u))
    summary = dataclasses.replace(problem, y=first[0], u=first[1], count=np.int32(steps))
    ends = _Ends(maker, summary, None if dt is None else dt.mean(0), method)
    # `eqx.filter_jit` would take the functions from the arrays anew at every call.
    arrays, rest = eqx.partition(ends, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    arrays, fixed = jax.device_put(arrays), (structure, tuple(leaves))
    free = _moving_leaves(lambda theta: _model(maker, theta), maker.moved.start())
    step = functools.partial(_block, free, method)

    def call(theta: np.ndarray, weights: Any) -> tuple[np.ndarray, Array, Status]:
        theta, back = theta.astype(float), weights is not None
        weights = weights.T if back else np.zeros((steps, sequences))
        model, carry = _start(fixed, arrays, theta)
        constant = with_arrays(model, dict.fromkeys(varying_arrays(model)))
        later = no_gradient(carry.belief), no_gradient(constant)
        blocks = Blocks(dataclasses.replace(problem, model=model, y=y, u=u), method)
        numbers = taped(blocks.problem, carry) + 4 * sequences * model.A.shape[-1] ** 2
        carry, (belief, constant), (found, varying) = blocks.there_and_back(
            step, carry, later, numbers, (dt, weights), back
        )
        gradient, statuses = _finish(
            fixed, arrays, theta, with_arrays(constant, varying), belief, carry
        )
        valid = not np.asarray(statuses.code).any()
        valid = valid and (not problem.independent or is_diagonal(np.asarray(model.R)))
        return (found if valid else np.full_like(found, np.nan)).T, gradient, statuses

    return call


@eqx.filter_jit
def _model(maker: _Maker, theta: Any) -> Model:
    return replace(for_inputs(maker.given(theta), maker.inputs))


def _moving_leaves(function: Callable[[Array], Any], theta: np.ndarray) -> tuple[bool, ...]:
    """Which leaves of the result depend on theta. The others need no gradient."""
    moving: list[bool] = []
    probe = jax.custom_jvp(lambda *leaves: jnp.zeros(()))

    def note(primals: Any, tangents: Any) -> Any:
        moving.extend(not isinstance(x, SymbolicZero) for x in tangents[1:])
        return probe(*primals), jnp.zeros(())

    probe.defjvp(note, symbolic_zeros=True)
    jax.eval_shape(jax.grad(lambda x: probe(x, *jax.tree.leaves(function(x)))), theta)
    return tuple(moving)


@program(0)
def _start(fixed: Any, arrays: _Ends, theta: Any) -> tuple[Model, Carry]:
    return eqx.combine(arrays, jax.tree.unflatten(*fixed)).start(theta)


@program(0)
def _finish(
    fixed: Any, arrays: _Ends, theta: Any, for_model: Model, for_belief: Any, last: Carry
) -> tuple[Float[Array, " P"], Status]:
    ends = eqx.combine(arrays, jax.tree.unflatten(*fixed))

    def paired(theta: Array) -> tuple[Array, Model]:
        model, carry = ends.start(theta)
        values = eqx.filter((model, carry.belief), eqx.is_inexact_array)
        # By leaves, since a function that closes over theta is another at each tracing.
        pairs = zip(*map(jax.tree.leaves, (values, (for_model, for_belief))), strict=True)
        return jnp.asarray(sum((x * y).sum() for x, y in pairs)), model

    gradient, model = jax.grad(paired, has_aux=True)(theta)
    return gradient, ends.each(lambda *x: kernel(lambda: last_status(*x)), model, last)


class _Discretizing(Recorder):
    """For a model that holds rates, if `extra` is the step's interval."""

    def step(self, step: Step, extra: Array | None) -> Step:
        if extra is None:
            return step
        moved = transition(step.A, step.drift, step.Q, extra.astype(step.A.dtype)[None])
        A, drift, Q = (x[0] for x in moved)
        return step._replace(system=step.system._replace(A=A, drift=drift, Q=Q))


@program(0)
def _block(
    free: tuple[bool, ...],
    method: Method,
    block: Problem,
    extras: Any,
    carry: Carry,
    later: Any,
    back: Array,
) -> tuple[Carry, Any, Any]:
    """`later` has the gradients for the beliefs, and so far for the model's constant arrays."""
    mask = jax.tree.unflatten(jax.tree.structure(block.model), free)

    def one(problem: Problem, dt: Any, weights: Array, carry: Carry, belief: Any) -> Any:
        carry, rows, pullback = run_block_and_back(
            validated(problem), method, _Discretizing(), dt, carry, (mask, False)
        )
        belief, (model, _) = pullback(belief, cast(weights, rows.log_likelihood.dtype), back)
        return carry, belief, rows.log_likelihood, model

    y, u, extras = jax.tree.map(lambda x: x.swapaxes(0, 1), (block.y, block.u, extras))
    batch = dataclasses.replace(block, y=y, u=u)
    carry, belief, found, each = each_sequence(one, batch, *extras, carry, later[0])

    def summed(like: Array, rows: Array | None) -> Array:
        axes = () if rows is None else tuple(range(rows.ndim - like.ndim))
        return jnp.zeros_like(like) if rows is None else rows.sum(axes).astype(like.dtype)

    model = jax.tree.map(summed, eqx.filter(block.model, eqx.is_inexact_array), each)
    varying = varying_arrays(model)
    constant = jax.tree.map(jnp.add, later[1], with_arrays(model, dict.fromkeys(varying)))
    return carry, (belief, constant), (found.T, varying)
