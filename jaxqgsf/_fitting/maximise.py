"""Maximum likelihood with no learning rate, and with the curvature at the end.

Parameters of a state-space model differ in size by many orders and are strongly correlated. So the
search runs in rounds, each in coordinates in which the information matrix is about the identity.
That matrix is estimated by the outer product of the steps' scores, which costs no second
derivative and no second compilation: a sum of the steps' log-likelihoods with random signs has a
gradient with just that covariance.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxqgsf._fitting.ascent import Point, ascend
from jaxqgsf._fitting.uncertainty import (
    Directions,
    Matrix,
    Uncertainty,
    Vector,
    directions_at,
    may_have_ridge,
)

# Beyond this many parameters there is no full information matrix, and so no standard error.
_MOST_WITH_CURVATURE = 200
# Once the logarithm of a noise has moved this far, a round's coordinates no longer suit.
_STRIDE = 1.5
# A generous size for the jumps in one step's log-likelihood.
_JUMP = 0.01
# The share of the tolerance at which a round ends, since it has only a rough curvature.
_NEAR = 0.02
# Across a plateau, in a parameter's sizes. A size that was guessed on the plateau is far too large.
_PROBES = (3, 6, 11, *(side * 2.0**k for k in range(-5, 4) for side in (1, -1)))


@dataclasses.dataclass(frozen=True)
class Objective:
    """`evaluate(theta, weights)` is a weighted sum of the steps' log-likelihoods, and its gradient.

    `value` is the plain sum alone, which costs less. It is NaN where theta gives no valid model. A
    `noisy` objective has small jumps, from float32 or from the method's choices. Its gradient then
    tells more than a difference of values does.
    """

    evaluate: Callable[[Vector, np.ndarray], tuple[float, Vector]]
    value: Callable[[Vector], float]
    shape: tuple[int, ...]
    noisy: bool

    @property
    def tolerance(self) -> float:
        """What a Newton step may still gain at a point that counts as the maximum."""
        return 2e-2 if self.noisy else 1e-3

    @property
    def jump(self) -> float:
        return self.noisy * _JUMP * float(np.prod(self.shape)) ** 0.5

    def __call__(self, theta: Vector) -> tuple[float, Vector]:
        return self.evaluate(theta, np.ones(self.shape))

    def gradient(self, theta: Vector, weights: np.ndarray) -> Vector:
        """NaN where theta gives no valid model."""
        value, gradient = self.evaluate(theta, weights)
        return gradient if np.isfinite(value) else np.full_like(gradient, np.nan)


@dataclasses.dataclass(frozen=True)
class Maximum:
    theta: Vector
    history: list[float]
    converged: bool
    uncertainty: Uncertainty | None


def maximise(
    objective: Objective,
    start: Vector,
    unitless: Bool[np.ndarray, " P"],
    iterations: int,
    report: Callable[[float], None],
) -> Maximum:
    """`unitless` marks the noises' parameters."""
    random = np.random.default_rng(0)
    full = len(start) <= _MOST_WITH_CURVATURE

    def signs() -> np.ndarray:
        return random.choice([-1.0, 1.0], objective.shape)

    def scores(theta: Vector) -> Float[np.ndarray, "S P"]:
        probes = 2 * len(theta) + 2 if full else 16
        return (
            np.array([objective.evaluate(theta, signs())[1] for _ in range(probes)]) / probes**0.5
        )

    def measure(theta: Vector, basis: Matrix, sizes: Vector) -> tuple[Matrix, Directions | None]:
        reach = np.where(unitless, 0.3, 0.03 * sizes)
        if may_have_ridge(sample, sizes):
            directions = directions_at(objective.gradient, theta, sizes, reach, signs)
            if directions.ridge.any():
                basis = sizes[:, None] * directions.vectors / np.hypot(directions.scores, 1)
                return directions.corrected(_curvature(objective, theta, basis, reach)), directions
        return _curvature(objective, theta, basis, reach), None

    theta, history = start, [objective.value(start)]

    def record(value: float) -> None:
        history.append(value)
        report(value)

    sample, curvature = scores(theta), None
    units = _units(start, unitless, (sample**2).sum(0) / np.prod(objective.shape))
    # The noises wait for a round. Otherwise they swell to cover the misfit of a rough start, or
    # collapse, before the dynamics have moved.
    moving = ~unitless if 0 < unitless.sum() < len(start) else np.ones(len(start), bool)
    while True:
        sizes = np.where(unitless, 1, np.maximum(np.abs(theta), units))
        if full:
            information = sample.T @ sample if curvature is None else curvature
            basis = np.eye(len(theta))[:, moving] @ _whitening(
                information[moving][:, moving], sizes[moving]
            )
        else:
            basis = moving / np.sqrt((sample**2).sum(0) + sizes**-2)
        before, informed = history[-1], curvature is not None
        most = min(iterations + 1 - len(history), 20 + 3 * len(theta))
        theta, settled = _round(objective, theta, before, basis, unitless, most, record)
        spent = len(history) > iterations
        last = spent or history[-1] - before < 0.1 * objective.tolerance
        if not moving.all():
            moving, sample = np.ones_like(moving), scores(theta)
        elif full and (settled or last):
            curvature, directions = measure(theta, basis, sizes)
            cov, gain = _newton(objective, curvature, objective(theta)[1], sizes)
            if gain >= objective.tolerance and not (spent or (last and informed)):
                continue
            value, further = _off_plateau(objective, theta, max(history), cov, sizes)
            if further is None or spent:
                level = np.abs(np.diag(curvature)) * sizes**2 < 1
                if level.any():
                    # The probes have measured what a slope along these could only promise.
                    slopes = np.where(level, 0, objective(theta)[1])
                    gain = min(gain, _newton(objective, curvature, slopes, sizes)[1])
                converged = bool(gain < objective.tolerance and further is None)
                level = _undetermined(objective, theta, history[-1], cov, sizes)
                return Maximum(theta, history, converged, Uncertainty.of(cov, directions, level))
            record(value)
            theta, sample, curvature = further, scores(further), None
        elif last:
            converged = bool(0.5 * np.sum((basis * objective(theta)[1]) ** 2) < objective.tolerance)
            return Maximum(theta, history, converged, None)
        else:
            sample, curvature = scores(theta), None


def _units(start: Vector, unitless: np.ndarray, information: Vector) -> Vector:
    """A large change in each: its own size, or what a single step could tell if that is more."""
    noticeable = 1 / np.sqrt(np.where(information > 0, information, 1))
    own = np.abs(start)
    return np.where(unitless, 1, np.where(own > 0, np.clip(noticeable, own, 100 * own), noticeable))


def _whitening(information: Matrix, sizes: Vector) -> Matrix:
    """Steps of one standard error, but none much larger than the parameters themselves."""
    values, vectors = np.linalg.eigh(information * np.outer(sizes, sizes))
    return sizes[:, None] * vectors / np.sqrt(np.abs(values) + 1)


def _round(
    objective: Objective,
    origin: Vector,
    level: float,
    basis: Float[np.ndarray, "P F"] | Vector,
    unitless: np.ndarray,
    iterations: int,
    record: Callable[[float], None],
) -> tuple[Vector, bool]:
    """One round of the search. Returns the best point, and whether that seems to be the top."""

    def move_by(x: Vector) -> Vector:
        return basis @ x if basis.ndim == 2 else basis * x

    def evaluate(x: Vector) -> tuple[float, Vector]:
        if np.abs(move_by(x)[unitless]).max(initial=0) > 2 * _STRIDE:
            return np.nan, x
        value, gradient = objective(origin + move_by(x))
        return value, gradient @ basis if basis.ndim == 2 else gradient * basis

    zero, near = np.zeros(basis.shape[-1]), _NEAR * objective.tolerance
    best = last = Point(zero, level, evaluate(zero)[1])
    for point in ascend(evaluate, last, least_gain=near / 10, jump=objective.jump):
        best = point if point.value > best.value else best
        if point.x is not last.x:
            record(best.value)
            iterations -= 1
        last, far = point, np.abs(move_by(point.x)[unitless]).max(initial=0) > _STRIDE
        if far or not iterations or point.promise < near:
            break
    # The highest value may be that of a jump, well short of where the slopes put the top.
    if iterations and (best.slope + last.slope) @ (last.x - best.x) > objective.tolerance:
        record((best := last).value)
    return origin + move_by(best.x), last.promise < near and last.value - level < 10


def _curvature(objective: Objective, theta: Vector, basis: Matrix, reach: Vector) -> Matrix:
    """Minus the Hessian, from differences of the gradient over a fraction of a standard error.

    A noisy objective needs long steps, but none that moves a parameter by more than its `reach`.
    """
    columns = []
    for direction in basis.T:
        longest = min(0.3, 1 / np.abs(direction / reach).max())
        step, column = longest if objective.noisy else 0.01, np.zeros(len(theta))
        for _ in range(4):
            (up, ahead), (down, behind) = (objective(theta + s * direction) for s in (step, -step))
            if np.isfinite(up + down + ahead.sum() + behind.sum()):
                column = (behind - ahead) @ basis / (2 * step)
                break
            step /= 10
        columns.append(column)
    inverse = np.linalg.inv(basis)
    curvature = inverse.T @ (0.5 * (np.array(columns) + np.array(columns).T)) @ inverse
    if not objective.noisy:
        return curvature
    scale = np.outer(reach, reach)
    return _without_noise(curvature * scale, 2 * objective.tolerance) / scale


def _without_noise(curvature: Matrix, faint: float) -> Matrix:
    """A faint rise cannot be told from a plateau, nor does a plateau bend other parameters."""
    own = np.diag(curvature)
    level, positive = np.abs(own) < faint, np.maximum(own, 0)
    impossible = (level[:, None] | level[None]) & (curvature**2 > np.outer(positive, positive))
    values, vectors = np.linalg.eigh(
        np.where(impossible & (np.abs(curvature) < faint), 0, curvature)
    )
    return (vectors * np.where(values > -faint, np.maximum(values, 0), values)) @ vectors.T


def _newton(
    objective: Objective, curvature: Matrix, gradient: Vector, sizes: Vector
) -> tuple[Matrix, float]:
    """The covariance, and what there is still to gain. At a saddle, everything is."""
    values, vectors = np.linalg.eigh(curvature * np.outer(sizes, sizes))
    vectors = sizes[:, None] * vectors
    # Along a flat direction, count what a step as large as the parameters would gain.
    step = vectors @ (gradient @ vectors / (np.abs(values) + (0.1 if objective.noisy else 0.01)))
    rounding = 1e-9 * np.abs(values).max()
    cov = (vectors / np.maximum(values, 0.1 if objective.noisy else 1e-4)) @ vectors.T
    gain = float(gradient @ step) / 2 if values.min() > -0.25 - rounding else np.inf
    return cov, gain


def _off_plateau(
    objective: Objective, theta: Vector, value: float, cov: Matrix, sizes: Vector
) -> tuple[float, Vector | None]:
    """A higher point far along a flat direction, if there is one.

    The logarithm of a variance that has collapsed has no slope left, even if it should grow again.
    """
    # Among so many probes, one would be higher by a jump alone.
    best, higher = value + objective.tolerance * (5 if objective.noisy else 1), None
    for j in np.flatnonzero(np.diag(cov) > (0.5 * sizes) ** 2):
        for distance in _PROBES:
            trial = theta + distance * sizes[j] * (np.arange(len(theta)) == j)
            if (height := objective.value(trial)) > best:
                best, higher = height, trial
    return best, higher


def _undetermined(
    objective: Objective, theta: Vector, value: float, cov: Matrix, sizes: Vector
) -> Bool[np.ndarray, " P"]:
    """Those whose error dwarfs them, or along which the likelihood stays level on one side."""
    errors = np.sqrt(np.diag(cov))
    undetermined = errors > 2 * sizes

    def is_level(step: Vector) -> bool:
        # Two standard errors away, a quadratic would have fallen by 2, and have a slope of -2.
        high = objective.value(theta + 2 * step) > value - (0.5 if objective.noisy else 0.1)
        return high and float(objective(theta + 2 * step)[1] @ step) > -1

    for j in np.flatnonzero(~undetermined):
        # A long step along its correlations can take the others out of range, so try it alone too.
        alone = [errors * (np.arange(len(theta)) == j)] * bool(errors[j] > 0.5 * sizes[j])
        steps = [cov[j] / errors[j], *alone]
        undetermined[j] = any(is_level(side * step) for step in steps for side in (1, -1))
    return undetermined
