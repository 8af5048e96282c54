"""The errors of a fit, where the likelihood may be flat in some directions.

A symmetry, such as a rotation of the state, leaves a ridge that is level but bent. A straight line
falls off it, so the Hessian shows a curvature that is not there. The steps' scores do not: along
the ridge each of them is zero, wherever the search has stopped and whichever components have been
merged. But the scores are also zero for a parameter that a single step determines, such as the
initial mean. So a direction in which they are small is judged by the Hessian only if that stands
out from its own sampling noise, and otherwise by the scores.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " P"]
Matrix = Float[np.ndarray, "P P"]
Gradient = Callable[[Vector, np.ndarray], Vector]
"""From theta and the steps' weights to the gradient of their weighted log-likelihood."""

# With less information than this, in the parameters' sizes, a direction is flat.
_FLAT = 0.1
# A quantity is undetermined if the flat directions move it by this many times its other error.
_DWARFS = 10
# Or if it has this correlation with a parameter that is undetermined.
_FOLLOWS = 0.99
_NOISE_PROBES = 12


class Directions(NamedTuple):
    """The eigenvectors of the scores' outer product, in units of the parameters' `sizes`.

    `scores` are the roots of its eigenvalues. Along a `ridge`, they stand in for the Hessian.
    """

    sizes: Vector
    vectors: Matrix
    scores: Vector
    ridge: Bool[np.ndarray, " P"]

    def corrected(self, curvature: Matrix) -> Matrix:
        scale, V = np.outer(self.sizes, self.sizes), self.vectors
        either = self.ridge[:, None] | self.ridge[None]
        turned = np.where(either, np.diag(self.scores**2), V.T @ (curvature * scale) @ V)
        return V @ turned @ V.T / scale


def may_have_ridge(sample: Float[np.ndarray, "S P"], sizes: Vector) -> bool:
    """The outer products of the rows of `sample` add up to the information."""
    finite = np.isfinite(sample).all()
    return bool(finite and _is_weak(np.linalg.svd(sample * sizes, compute_uv=False)).any())


def _is_weak(scores: Vector) -> Bool[np.ndarray, " P"]:
    """A bend gives a false curvature of at most about the largest score."""
    return scores**2 < 1 + scores.max()


def directions_at(
    gradient: Gradient, theta: Vector, sizes: Vector, reach: Vector, signs: Callable[[], np.ndarray]
) -> Directions:
    """`signs` draws one for each step. No trial moves a parameter by more than its `reach`."""
    weights = [signs() for _ in range(_NOISE_PROBES)]
    others = (signs() for _ in range(4 * len(theta) + 4))
    sample = np.array([gradient(theta, x) for each in (weights, others) for x in each])
    _, scores, rows = np.linalg.svd(sample * sizes / len(sample) ** 0.5, full_matrices=False)

    def is_ridge(direction: Vector) -> bool:
        step = noise = np.nan
        # The other way, or a shorter one, if the first gives no valid model.
        for step in np.array([1, -1, 0.03, -0.03]) / np.abs(direction / reach).max():
            moved = np.array([gradient(theta + step * direction, x) for x in weights])
            noise = np.mean(((moved - sample[: len(moved)]) @ direction / step) ** 2) ** 0.5
            if np.isfinite(noise):
                break
        # So short a step leaves a bent ridge by a twentieth of a standard error.
        step = abs(step) / max(1, abs(step) * (10 * noise) ** 0.5)
        ones = np.ones_like(weights[0])
        ahead, behind = (gradient(theta + s * direction, ones) for s in (step, -step))
        # A false curvature is the noise times the distance from the top, in standard errors.
        return not abs((behind - ahead) @ direction) / (2 * step) > _FLAT + noise / 2

    ridge = [weak and is_ridge(sizes * x) for weak, x in zip(_is_weak(scores), rows, strict=True)]
    return Directions(sizes, rows.T, scores, np.array(ridge))


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """Of theta. In `cov`, a flat direction has a deviation of several times the parameters' sizes.

    `flat` has those directions, each as long as its scores allow, and `rest` is the covariance
    without them. `level` marks parameters that were found to be undetermined in another way.
    """

    cov: Matrix
    rest: Matrix
    flat: Float[np.ndarray, "P K"]
    level: Bool[np.ndarray, " P"]

    @classmethod
    def of(cls, cov: Matrix, directions: Directions | None, level: np.ndarray) -> "Uncertainty":
        if directions is None:
            return cls(cov, cov, cov[:, :0], level)
        sizes, vectors, scores, ridge = directions
        flat = ridge & (scores**2 < _FLAT)
        # Rounding tilts a direction towards the others in proportion to the score that it leaves.
        lengths = 1 / np.maximum(scores[flat], 1e-6 + 1e-9 * scores.max())
        across = (sizes[:, None] * vectors[:, ~flat]) @ (vectors[:, ~flat].T / sizes)
        return cls(cov, across @ cov @ across.T, sizes[:, None] * vectors[:, flat] * lengths, level)

    def errors(self, slopes: Float[np.ndarray, "K P"]) -> Float[np.ndarray, " K"]:
        """The standard errors of quantities with these gradients, infinite if undetermined."""
        variances, rest = (np.abs((slopes @ x * slopes).sum(1)) for x in (self.cov, self.rest))
        shares = ((slopes @ self.flat) ** 2).sum(1) > _DWARFS**2 * rest
        bound = _FOLLOWS**2 * np.outer(variances, np.diag(self.cov)[self.level])
        follows = ((slopes @ self.cov[:, self.level]) ** 2 > bound).any(1)
        return np.where(shares | follows, np.inf, np.sqrt(variances))
