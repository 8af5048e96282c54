"""The errors of a fit, where the likelihood may be flat in some directions.

A symmetry, such as a rotation of the state, leaves a ridge along which the likelihood is constant.
The ridge is curved, so a straight line falls off it, and the Hessian shows a false curvature.

A step's score is the gradient of its log-likelihood. Along the ridge every score is zero, wherever
the search has stopped and whichever components have been merged. But the scores are also zero for
a parameter that a single step determines, such as the initial mean. So a direction with small
scores is judged by the Hessian if that stands out from its sampling noise, and else by the scores.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " P"]
Matrix = Float[np.ndarray, "P P"]
Gradient = Callable[[Vector, np.ndarray], Vector]
"""From theta and the steps' weights to the gradient of their weighted log-likelihood."""

# With less information than this, a standard error is over three times the parameters' sizes.
_FLAT = 0.1
# A quantity is undetermined if the flat directions move it by this many times its other error,
_FLAT_ERROR_RATIO = 10
# or if it has this correlation with a parameter that is undetermined.
_CORRELATED = 0.99
# So many random probes measure the Hessian's sampling noise to about 20%.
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
        """The curvature, with the scores' information in place of its own along the ridges."""
        scale, V = np.outer(self.sizes, self.sizes), self.vectors
        either = self.ridge[:, None] | self.ridge[None]
        rotated = np.where(either, np.diag(self.scores**2), V.T @ (curvature * scale) @ V)
        return V @ rotated @ V.T / scale


def may_have_ridge(sample: Float[np.ndarray, "S P"], sizes: Vector) -> bool:
    """The outer products of the rows of `sample` add up to the information."""
    finite = np.isfinite(sample).all()
    return bool(finite and _is_weak(np.linalg.svd(sample * sizes, compute_uv=False)).any())


def _is_weak(scores: Vector) -> Bool[np.ndarray, " P"]:
    """Which could be on a ridge, whose false curvature is at most about the largest score."""
    return scores**2 < 1 + scores.max()


def directions_at(
    gradient: Gradient, theta: Vector, sizes: Vector, reach: Vector, signs: Callable[[], np.ndarray]
) -> Directions:
    """Estimate the scores' directions from gradients whose steps are weighted by random `signs`.

    No trial moves a parameter by more than its `reach`.
    """
    weights = [signs() for _ in range(_NOISE_PROBES)]
    others = (signs() for _ in range(4 * len(theta) + 4))
    sample = np.array([gradient(theta, x) for each in (weights, others) for x in each])
    _, scores, rows = np.linalg.svd(sample * sizes / len(sample) ** 0.5, full_matrices=False)

    def is_ridge(direction: Vector) -> bool:
        step = noise = np.nan
        # If a step gives no valid model, try the opposite one, and then shorter ones.
        for step in np.array([1, -1, 0.03, -0.03]) / np.abs(direction / reach).max():
            moved = np.array([gradient(theta + step * direction, x) for x in weights])
            noise = np.mean(((moved - sample[: len(moved)]) @ direction / step) ** 2) ** 0.5
            if np.isfinite(noise):
                break
        # So short a step leaves a curved ridge by a twentieth of a standard error.
        step = abs(step) / max(1, abs(step) * (10 * noise) ** 0.5)
        ones = np.ones_like(weights[0])
        ahead, behind = (gradient(theta + s * direction, ones) for s in (step, -step))
        # A false curvature is the noise times the distance from the top, in standard errors.
        return not abs((behind - ahead) @ direction) / (2 * step) > _FLAT + noise / 2

    ridge = [weak and is_ridge(sizes * x) for weak, x in zip(_is_weak(scores), rows, strict=True)]
    return Directions(sizes, rows.T, scores, np.array(ridge))


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of theta.

    In `cov`, a flat direction has a deviation of several times the parameters' sizes. `flat` has
    those directions, each as long as its scores allow, and `rest` is the covariance without them.
    `undetermined` marks the parameters that the search itself has shown to be so.
    """

    cov: Matrix
    rest: Matrix
    flat: Float[np.ndarray, "P K"]
    undetermined: Bool[np.ndarray, " P"]

    @classmethod
    def of(cls, cov: Matrix, directions: Directions | None, undetermined: np.ndarray) -> Self:
        if directions is None:
            return cls(cov, cov, cov[:, :0], undetermined)
        sizes, vectors, scores, ridge = directions
        flat = ridge & (scores**2 < _FLAT)
        # Rounding tilts a direction towards the others in proportion to the score that it leaves.
        lengths = 1 / np.maximum(scores[flat], 1e-6 + 1e-9 * scores.max())
        across = (sizes[:, None] * vectors[:, ~flat]) @ (vectors[:, ~flat].T / sizes)
        along = sizes[:, None] * vectors[:, flat] * lengths
        return cls(cov, across @ cov @ across.T, along, undetermined)

    def errors(self, slopes: Float[np.ndarray, "K P"]) -> Float[np.ndarray, " K"]:
        """The standard errors of quantities with these gradients, infinite if undetermined."""
        variances, rest = (np.abs((slopes @ x * slopes).sum(1)) for x in (self.cov, self.rest))
        is_flat = ((slopes @ self.flat) ** 2).sum(1) > _FLAT_ERROR_RATIO**2 * rest
        bound = _CORRELATED**2 * np.outer(variances, np.diag(self.cov)[self.undetermined])
        is_correlated = ((slopes @ self.cov[:, self.undetermined]) ** 2 > bound).any(1)
        return np.where(is_flat | is_correlated, np.inf, np.sqrt(variances))
