"""A step of a bank taken backwards, in the coordinates e of `_gaussian/bank.py`.

The smoothed mean and covariance of e go back by Rauch, Tung and Striebel's recursion, and each
group's mixture goes back through its own merges. They meet twice. Before a reading is undone, its
group's mixture is tilted and mapped to have the moments of e, which know of all the other groups.
And after a prediction is undone, e is given what each mixture found beyond the Gaussian recursion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxqgsf._filters.gsf.readings import taken
from jaxqgsf._filters.gsf.tape import BankTape
from jaxqgsf._filters.recursion import Update
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._gaussian.bank import Bank, remainder
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.reversal import smoothed_before
from jaxqgsf._gaussian.unmerge import stretch, tilted, with_moments
from jaxqgsf._smoothing.backward import BackwardPass, SmoothedReadings, SmoothedStep, undo_reading
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel

# Newton and Schulz's steps for a square root. These settle eigenvalues a thousand times apart.
_ROOT_STEPS = 12


class _Gaussian(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]

    def along(self, axes: Float[Array, "d e"]) -> "_Gaussian":
        return _Gaussian(linalg.apply(axes.T, self.mean), linalg.congruence(axes.T, self.cov))

    def moved(
        self, axes: Float[Array, "d e"], matrix: Float[Array, "e e"], shift: Float[Array, " e"]
    ) -> "_Gaussian":
        """The Gaussian with its coordinates t along orthonormal axes made `matrix @ t + shift`."""

        def mapped(x: Array) -> Array:
            own = linalg.apply(axes.T, x)
            across = x - linalg.apply(axes, own) if len(axes) > len(matrix) else 0
            return across + linalg.apply(axes, linalg.apply(matrix, own))

        mean = mapped(self.mean) + linalg.apply(axes, shift)
        return _Gaussian(mean, linalg.symmetrize(mapped(mapped(self.cov).T)))

    def before(self, A: Float[Array, "d d"], Q: Float[Array, "d d"]) -> "_Gaussian":
        """The smoothed e, where this is the smoothed A e + N(0, Q), and both were standard."""
        kept = remainder(A.T)
        cov = linalg.apply(kept, kept) + linalg.congruence(A.T, Q + self.cov)
        return _Gaussian(linalg.apply(A.T, self.mean), cov)


class _Group(NamedTuple):
    """A group's smoothed mixture, and what the Gaussian recursion gives in its place."""

    shape: Components
    gaussian: _Gaussian


class _BankCarry(NamedTuple):
    """`groups` has a first axis of groups."""

    e: _Gaussian
    groups: _Group


class BankPass(BackwardPass):
    def tape(self, update: Update) -> PyTree:
        step, filtered = update.step, update.filtered.bank
        assert filtered is not None
        moved, factor = filtered.ahead(step.A, step.Q)
        A, Q = linalg.apply(factor.whitener, moved), linalg.congruence(factor.whitener, step.Q)
        return update.correction.tape, filtered._replace(shapes=None), A, Q

    def last(self, predicted: Bank) -> _BankCarry:
        standard = _Gaussian(0 * predicted.mean, linalg.identity(predicted.root))
        moments = _Gaussian(*jax.vmap(Components.moments)(predicted.shapes))
        return _BankCarry(standard, _Group(predicted.shapes, moments))

    def back(
        self, later: _BankCarry, tape: PyTree, floor: Array
    ) -> tuple[_BankCarry, SmoothedStep]:
        readings, bank, A, Q = tape
        e, groups = kernel(lambda: later.e.before(A, Q)), later.groups
        e = kernel(lambda: loops.scan(_beyond_gaussian, e, (groups, bank.loadings))[0])
        mean = bank.mean + linalg.apply(bank.root, e.mean)
        cov = linalg.tidied(linalg.congruence(bank.root, e.cov))
        mixture = None
        if self.keeps_mixtures:
            whole = _smoothed_bank(bank, e, groups.shape).components()
            mixture = with_moments(whole, mean, cov, floor)
        start = _BankCarry(e, groups)
        earlier, undone = kernel(lambda: loops.scan(_undo_reading, start, readings, reverse=True))
        return earlier, undone.smoothed_step(mean, cov, mixture)

    def moves(self, predicted: Bank, rows: Float[Array, "p n"]) -> Float[Array, "n p"]:
        return linalg.apply(rows, predicted.root).T

    def widened(self, later: _BankCarry, shift: Array, cov: Array) -> _BankCarry:
        return later._replace(e=_Gaussian(later.e.mean + shift, later.e.cov + cov))


def _beyond_gaussian(e: _Gaussian, given: tuple[_Group, Array]) -> tuple[_Gaussian, None]:
    """Add to e what one group's mixture found beyond the Gaussian recursion."""
    (shape, gaussian), axes = given
    (mean, cov), own = shape.moments(), linalg.apply(axes.T, e.mean)
    matrix = _transport(gaussian.cov, cov)
    moved = e.moved(axes, matrix, mean - gaussian.mean + own - linalg.apply(matrix, own))
    # A group with no sensors has axes that are not orthonormal, and its first component alone.
    return jax.tree.map(lambda *x: jnp.where(shape.weights[0] < 1, *x), moved, e), None


def _undo_reading(later: _BankCarry, tape: BankTape) -> tuple[_BankCarry, SmoothedReadings]:
    """Undo one reading."""
    e, groups = later

    def onto_the_axes() -> Components:
        shape, target = taken(groups.shape, tape.group), e.along(tape.axes)
        if len(groups.shape.weights) > 1:
            # What the other groups know is a likelihood, which reweighs the components. If they
            # were only moved, they would lose it within a few steps back.
            shape = tilted(shape, *target, jnp.full_like(floor, rounding))
        return _mapped_onto(shape, target, tape.root, tape.mean)

    def before() -> _Group:
        A, Q = tape.loadings, remainder(tape.loadings)
        predicted = linalg.apply(A, tape.shape.means)
        shape = smoothed_before(tape.shape, predicted, A, Q, parents, floor)
        return _Group(shape, _Gaussian(*parents.moments()).before(A, Q))

    # As the filter judges it, in the prediction's own deviations.
    rounding = (8 * epsilon(e.cov)) ** 2
    floor = rounding * (1 + tape.mean**2)
    smoothed = kernel(onto_the_axes)
    parents, undone = kernel(lambda: undo_reading(smoothed, tape.reading, floor))
    groups = jax.tree.map(
        lambda x, own: lax.dynamic_update_index_in_dim(x, own, tape.group, 0),
        groups,
        kernel(before),
    )
    return _BankCarry(e.moved(tape.axes, tape.root, tape.mean), groups), undone


def _mapped_onto(
    shape: Components, target: _Gaussian, matrix: Float[Array, "d d"], shift: Float[Array, " d"]
) -> Components:
    """`matrix @ s + shift`, where s has the mixture's shape and the target's moments."""
    mean, cov = shape.moments()
    centred = shape._replace(means=shape.means - mean[:, None])
    whole = linalg.apply(matrix, _transport(cov, target.cov))
    return centred.mapped(whole, linalg.apply(matrix, target.mean) + shift, 0 * cov)


def _smoothed_bank(bank: Bank, e: _Gaussian, shapes: Components) -> Bank:
    root = linalg.factor(e.cov).root

    def view(_: None, given: tuple[Array, Components]) -> tuple[None, tuple[Array, Components]]:
        axes, shape = given
        target = e.along(axes)
        own = linalg.factor(target.cov)
        shape = _mapped_onto(shape, target, own.whitener, -linalg.apply(own.whitener, target.mean))
        filler = jnp.where(own.positive[None], 0, linalg.identity(target.cov))
        loadings = linalg.apply(linalg.apply(root.T, axes), own.whitener.T)
        return None, (loadings, shape._replace(covs=shape.covs + filler[..., None]))

    loadings, shapes = loops.scan(view, None, (bank.loadings, shapes))[1]
    mean = bank.mean + linalg.apply(bank.root, e.mean)
    return Bank(mean, linalg.apply(bank.root, root), loadings, shapes, bank.groups)


def _transport(cov: Float[Array, "d d"], target: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A map from one covariance to the other that does not rotate: the root of their ratio.

    A triangular one would rotate a mixture's shape into directions that belong to other groups.
    """
    own, eye = linalg.factor(cov), linalg.identity(cov)
    half = linalg.apply(own.whitener, linalg.factor(target).root)
    ratio = linalg.apply(half, half.T) + jnp.where(own.positive[None], 0, eye)
    size = linalg.diagonal(ratio).sum() + tiny(ratio)

    def refine(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change = 1.5 * eye - 0.5 * linalg.apply(pair[1], pair[0])
        return (linalg.apply(pair[0], change), linalg.apply(change, pair[1])), None

    rough = loops.scan(refine, (ratio / size, eye), length=_ROOT_STEPS)[0][0] * jnp.sqrt(size)
    root = linalg.apply(stretch(linalg.apply(rough, rough.T), ratio), rough)
    return eye + linalg.apply(linalg.apply(own.root, root - eye), own.whitener)
