"""A step's readings, taken one after another. With p scalar updates, no matrix is inverted."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.conditioning import Conditional, condition
from jaxqgsf._model.cells import Bounds
from jaxqgsf._xla import loops

_State = TypeVar("_State")


class Output(NamedTuple):
    """z = row @ x + v, where v has variance `noise` and covariance `coupling` with x."""

    row: Float[Array, " d"]
    noise: Float[Array, ""]
    coupling: Float[Array, " d"] | None
    cell: Bounds

    def given(self, parents: Components) -> Conditional:
        return condition(parents, self.row, self.noise, self.coupling)


class Reading(NamedTuple):
    """One reading. `sensor` is a one-hot mask of its sensor, and `extra` is the caller's own."""

    output: Output
    sensor: Bool[Array, " p"]
    extra: PyTree = None


class Split(NamedTuple):
    """The children that one reading makes of a mixture."""

    children: Children
    log_likelihood: Float[Array, ""]
    impossible: Bool[Array, ""]

    def is_used(self, cell: Bounds) -> Bool[Array, ""]:
        """False for a reading that is missing, or is surely an outlier.

        Merging the outlier's children would lose their parents' shape.
        """
        if cell.outlier is None:
            return cell.seen
        chance = cell.outlier.share_of(self.log_likelihood)
        return cell.seen & (chance < 1 - epsilon(chance) ** 0.75)


class Absorbed(NamedTuple):
    """What absorbing one reading gave, or what each gave, on a first axis."""

    log_likelihood: Float[Array, ""]
    impossible: Bool[Array, ""]
    surprise: Float[Array, ""] | None = None
    tape: PyTree = None

    def correction(self, belief: Belief, tape: PyTree = None) -> Correction:
        """The correction of the whole step, from the results of all its readings."""
        faults = {"impossible": self.impossible.any(0)}
        surprise = None if self.surprise is None else self.surprise.sum()
        return Correction(belief, self.log_likelihood.sum(), faults, None, surprise, tape)


def absorb_in_turn(
    absorb: Callable[[_State, Reading], tuple[_State, Absorbed]],
    state: _State,
    readings: Reading,
    choose: Callable[[_State, Bool[Array, " p"]], Int[Array, ""]] | None = None,
    grows: bool = False,
) -> tuple[_State, Absorbed]:
    """The state after all readings, and their outcomes on a first axis.

    They come in their own order, unless `choose` picks the next of those that are waiting. A state
    that `grows` has its loop unrolled.
    """

    def step(carry: tuple[_State, Array | None], reading: Reading) -> tuple[PyTree, Absorbed]:
        state, waiting = carry
        if choose is not None and waiting is not None:
            reading = taken(readings, choose(state, waiting))
            waiting &= ~reading.sensor
        state, (log_likelihood, impossible, *rest) = absorb(state, reading)
        seen = reading.output.cell.seen
        outcome = jnp.where(seen, log_likelihood, 0), reading.sensor & seen & impossible
        return (state, waiting), Absorbed(*outcome, *rest)

    p = len(readings.sensor)
    carry = state, choose and jnp.ones(p, bool)
    if grows:
        (state, _), outcomes = linalg.unrolled(step, carry, (taken(readings, k) for k in range(p)))
    else:
        (state, _), outcomes = loops.scan(step, carry, readings)
    return state, outcomes


def taken(every: _State, k: Int[Array, ""] | int) -> _State:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, k, 0, False), every)


def with_noises(belief: Components, step: Step) -> tuple[Components, Reading]:
    """The readings, stacked. Correlated noises join the state, where readings inform them."""
    C, R, (p, n) = step.C, step.R, step.C.shape
    sensors = jnp.eye(p, dtype=bool)
    if step.independent:
        return belief, Reading(Output(C, linalg.diagonal(R), None, step.bounds), sensors)

    # The first noise is used at once, so only the others need carrying.
    outputs = Output(
        jnp.concatenate([C, jnp.eye(p, p - 1, -1, C.dtype)], axis=1),
        jnp.where(sensors[0], R[0, 0], 0),
        jnp.where(sensors[0][:, None], jnp.pad(R[:1, 1:], ((0, 0), (n, 0))), 0),
        step.bounds,
    )
    covs = jnp.pad(belief.covs, ((0, p - 1), (0, p - 1), (0, 0)))
    covs += jnp.pad(R[1:, 1:], ((n, 0), (n, 0)))[..., None]
    means = jnp.pad(belief.means, ((0, p - 1), (0, 0)))
    return Components(belief.weights, means, covs), Reading(outputs, sensors)


def unless_unread(used: Bool[Array, ""], corrected: Components, old: Components) -> Components:
    """The corrected mixture in the shape of the old one, or that one if the reading is unused."""

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(used, new, old.reshape(new.shape)).reshape(old.shape)

    weights, means, covs = map(choose, corrected, old)
    return Components(weights, means, linalg.upper_half(covs))
