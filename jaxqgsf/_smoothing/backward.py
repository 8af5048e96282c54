"""A step of the filter taken backwards, for each kind of belief but the bank."""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.gsf.tape import ReadingTape
from jaxqgsf._filters.recursion import Update
from jaxqgsf._filters.screening import outlier_probability
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, divide
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import Merge
from jaxqgsf._gaussian.mixture import normalised
from jaxqgsf._gaussian.reversal import smoothed_before
from jaxqgsf._gaussian.unmerge import MergeTape, gathered, unmerge, with_moments
from jaxqgsf._xla import loops


class SmoothedStep(NamedTuple):
    """What the whole log says of one step's state.

    `mixture` is None if it would take time, and is not to be kept. `outliers` is each reading's
    probability of being one, and `depth` is as in `Unmerged`, if the backward pass can tell.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    mixture: Components | None
    outliers: Float[Array, " p"] | None = None
    depth: Float[Array, ""] | None = None


class SmoothedReadings(NamedTuple):
    """Each reading's smoothed outlier probability and `depth`, from undoing its merge."""

    outliers: Float[Array, "*readings p"] | None
    depth: Float[Array, " *readings"]

    def smoothed_step(self, mean: Array, cov: Array, mixture: Components | None) -> SmoothedStep:
        outliers = None if self.outliers is None else self.outliers.sum(0)
        return SmoothedStep(mean, cov, mixture, outliers, self.depth.max())


class BackwardPass(eqx.Module):
    """A way to smooth. `later` is the smoothed counterpart of a prediction, in any form."""

    keeps_mixtures: bool = eqx.field(static=True)

    @abc.abstractmethod
    def tape(self, update: Update) -> PyTree:
        """What `back` needs of a step that has been filtered."""

    @abc.abstractmethod
    def last(self, predicted: PyTree) -> PyTree:
        """The value of `later` beyond the end of the log, where there are no more readings."""

    @abc.abstractmethod
    def back(
        self, later: PyTree, tape: PyTree, floor: Float[Array, " n"]
    ) -> tuple[PyTree, SmoothedStep]:
        """Undo a step's prediction and correction. A variance below `floor` counts as zero."""

    def moves(self, predicted: PyTree, rows: Float[Array, "p n"]) -> Float[Array, "n p"]:
        """The covariance of the state, in the coordinates of `later`, with `rows @ x`."""
        return linalg.apply(predicted.moments()[1], rows.T)

    def widened(self, later: PyTree, shift: Float[Array, " n"], cov: Float[Array, "n n"]) -> PyTree:
        """`later` with an independent Gaussian added to the state."""
        return later._replace(means=later.means + shift[:, None], covs=later.covs + cov[..., None])


class _Linear(NamedTuple):
    """The tape of a linear prediction from this filtered mixture."""

    filtered: Components
    A: Float[Array, "n n"]
    drift: Float[Array, " n"]
    Q: Float[Array, "n n"]

    def back(self, later: Components, floor: Float[Array, " n"]) -> Components:
        predicted = linalg.apply(self.A, self.filtered.means) + self.drift[:, None]
        return smoothed_before(self.filtered, predicted, self.A, self.Q, later, floor)


class _InPieces(NamedTuple):
    """A prediction through nonlinear dynamics, in the notation of `Pieces`, and its merge."""

    means: Float[Array, "n P"]
    roots: Float[Array, "n n P"]
    slopes: Float[Array, "n n P"]
    noise: Float[Array, "n n P"]
    moved: Components
    bins: Array
    merged: Components

    def back(self, later: Components, floor: Float[Array, " n"]) -> Components:
        merge = MergeTape.of(Merge(Children.unsplit(self.moved), self.bins, self.merged))
        moved = with_moments(unmerge(merge, later, floor).parents, *later.moments(), floor)
        standard = Components(moved.weights, 0 * self.means, linalg.identity(self.roots))
        e = smoothed_before(standard, self.moved.means, self.slopes, self.noise, moved, floor)
        means = self.means + linalg.apply_each(self.roots, e.means)
        pieces = Components(e.weights, means, linalg.sandwich(self.roots, e.covs))
        return gathered(pieces, len(later.weights))


class MixturePass(BackwardPass):
    """For the Gaussian sum filter with a single mixture, whose components `later` has too."""

    def tape(self, update: Update) -> PyTree:
        step, tape = update.step, update.correction.tape
        if update.prediction_tape is None:
            return tape, _Linear(update.filtered.components(), step.A, step.drift, step.Q)
        pieces, (children, bins, merged) = update.prediction_tape
        linear = pieces.x.means, pieces.roots, pieces.slopes, pieces.leftover + step.Q[..., None]
        moved = Components(children.weights, children.centres, children.residuals)
        return tape, _InPieces(*linear, moved, bins, merged)

    def last(self, predicted: Components) -> Components:
        return predicted

    def back(
        self, later: Components, tape: PyTree, floor: Array
    ) -> tuple[Components, SmoothedStep]:
        (readings, joint), prediction = tape
        smoothed = start = prediction.back(later, floor)
        n = len(floor)
        if joint is not None:
            # The sensors' noises follow the state by their regression on it.
            states = jnp.eye(n, len(joint.means), dtype=floor.dtype)
            start = smoothed_before(joint, joint.means[:n], states, 0 * states[:, :n], start, floor)
            floor = jnp.concatenate([floor, jnp.full(len(joint.means) - n, floor.max())])
        back = functools.partial(undo_reading, floor=floor)
        earlier, undone = loops.scan(back, start, readings, reverse=True)
        return earlier.leading(n), undone.smoothed_step(*smoothed.moments(), mixture=smoothed)


def undo_reading(
    smoothed: Components, reading: ReadingTape, floor: Float[Array, " d"]
) -> tuple[Components, SmoothedReadings]:
    """Undo one split and merge."""
    pieces, weights, depth = unmerge(reading.merge, smoothed, floor)
    parents = with_moments(gathered(pieces, len(smoothed.weights)), *smoothed.moments(), floor)
    parents = jax.tree.map(functools.partial(jnp.where, reading.used), parents, smoothed)
    depth = jnp.where(reading.used, depth, 0)
    if reading.outliers is None:
        return parents, SmoothedReadings(None, depth)
    parts = weights.reshape(reading.outliers.shape[1], -1).sum(1)
    outliers = divide(jnp.where(reading.outliers, parts[None], 0).sum(1), parts.sum())
    return parents, SmoothedReadings(outliers, depth)


class MomentPass(BackwardPass):
    """Rauch, Tung and Striebel's recursion on the filtered moments, for any method."""

    def tape(self, update: Update) -> PyTree:
        filtered = update.filtered
        system = update.step.system.regressed(filtered)
        gaussian = Components.single(*filtered.moments())
        kept = filtered.components() if self.keeps_mixtures else None
        return _Linear(gaussian, system.A, system.drift, system.Q), kept

    def last(self, predicted: Belief) -> Components:
        # With no weight, it leaves the last filtered moments as they are.
        gaussian = Components.single(*predicted.moments())
        return gaussian._replace(weights=0 * gaussian.weights)

    def back(
        self, later: Components, tape: PyTree, floor: Array
    ) -> tuple[Components, SmoothedStep]:
        prediction, kept = tape
        smoothed = prediction.back(later, floor)._replace(weights=jnp.ones_like(later.weights))
        mean, cov = smoothed.moments()
        mixture = None if kept is None else with_moments(kept, mean, cov, floor)
        return smoothed, SmoothedStep(mean, cov, mixture)


class GridPass(BackwardPass):
    """The backward recursion of a hidden Markov model.

    `later` is the likelihood of the later readings at each point. The prediction is linear in the
    weights, so its transpose carries that back.
    """

    method: GridFilter

    def tape(self, update: Update) -> PyTree:
        return update.predicted.components().weights, update.filtered, update.step

    def last(self, predicted: Components) -> Float[Array, " N"]:
        return jnp.ones_like(predicted.weights)

    def back(self, later: Array, tape: PyTree, floor: Array) -> tuple[Array, SmoothedStep]:
        predicted, filtered, step = tape

        def likelihood(factors: Float[Array, " N"]) -> Float[Array, ""]:
            return (later * self.method._convolve(filtered, step.system, factors).weights).sum()

        change = jax.grad(likelihood)(loops.varying_like(jnp.ones_like(later), later))
        smoothed = normalised(filtered._replace(weights=at_least(filtered.weights + change, 0)))

        def over(weights: Array) -> Array:
            live = weights > 0
            return jnp.where(live, divide(smoothed.weights, jnp.where(live, weights, 1)), 0)

        outliers = None
        if step.screening is not None:
            others = normalised(filtered._replace(weights=predicted * over(filtered.weights)))
            log_likelihood = self.method._correct(others, step).log_likelihood
            outliers = outlier_probability(step, others, self.method, log_likelihood)
        mean, cov = smoothed.moments()
        return over(predicted), SmoothedStep(mean, cov, smoothed, outliers)

    def widened(self, later: PyTree, shift: Array, cov: Array) -> PyTree:
        return later
