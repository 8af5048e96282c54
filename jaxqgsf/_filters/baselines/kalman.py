"""Baselines that carry one Gaussian: Kalman's filter, and two ways to let it see the quantizer.

None of them has a true probability for a quantized reading. Each reports its Gaussian density at
the reading times the cell's width, which is the midpoint rule for that probability.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxqgsf._filters.method import Method, Prediction, Traits
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.mixture import Mixture
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System


class KalmanFilter(Method):
    r"""Kalman's filter, with quantization taken as added noise.

    The reading is its cell's centre $c$, and a cell of width $\Delta$ adds a variance of
    $\Delta^2 / 12$:

    $$
    K = P C^\top \left( C P C^\top + R + \operatorname{diag}(\Delta^2 / 12) \right)^{-1}, \qquad
    \hat{x} \leftarrow \hat{x} + K (c - C \hat{x} - D u).
    $$

    It is exact with no quantizer, and good while the step is smaller than the noise. A saturated
    reading is taken at face value. The likelihood is its Gaussian density times the cell's width.
    For a `NonlinearModel` it is the extended Kalman filter, with Jacobians from JAX.

    Example:
        ```python
        assert qg.filter(model, y, method=qg.KalmanFilter()).ok
        ```
    """

    def correct(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        innovation = step.bounds.centre - linalg.apply(step.C, _moments(belief)[0])
        return _kalman_update(belief, step, innovation, step.R + _rounding_noise(step))


class QKF(Method):
    r"""The quantized Kalman filter: Kalman's gain and covariance, with a quantized innovation.

    $$
    K = P C^\top (C P C^\top + R)^{-1}, \qquad
    \hat{x} \leftarrow \hat{x} + K \left( y - q(C \hat{x} + D u) \right).
    $$

    Its covariance takes no account of the quantizer, so it is too small. It calls the quantizer,
    so it takes no `Cells`, and `fit` cannot use it.

    Example:
        ```python
        assert qg.filter(model, y, method=qg.QKF()).ok
        ```
    """

    _differentiable = False

    def correct(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        y, quantizer = _readings(step, "QKF")
        z = linalg.apply(step.C, _moments(belief)[0]) + step.system.bias
        return _kalman_update(belief, step, y - quantizer.quantize(z), step.R)


class UKF(Method):
    r"""The unscented Kalman filter: sigma points of x and the noise v, through the quantizer.

    The 2 (n + p) + 1 points lie at the mean and $\alpha \sqrt{n + p + \kappa}$ deviations to
    either side of it. Their readings give the moments for the update

    $$\hat{x} \leftarrow \hat{x} + P_{xy} P_{yy}^{-1} (y - \hat{y}).$$

    If all the points fall in one cell it learns nothing, and if their readings happen to lie on a
    line its variance collapses to zero. It calls the quantizer, so it takes no `Cells`, and `fit`
    cannot use it. Nonlinear dynamics go through sigma points too.

    Args:
        alpha: The scale of the points' spread.
        beta: What is added to the central point's weight in a covariance; 2 suits a Gaussian.
        kappa: Above -(n + p). By default it is 3 - (n + p), or 0 if that is negative, so that no
            weight is.

    Example:
        ```python
        assert qg.filter(model, y, method=qg.UKF()).ok
        ```
    """

    alpha: float = eqx.field(default=1.0, static=True)
    beta: float = eqx.field(default=2.0, static=True)
    kappa: float | None = eqx.field(default=None, static=True)

    _differentiable = False

    def _traits(self, model: StateSpace) -> Traits:
        return Traits(takes_functions=True)

    def _sigma_points(
        self, root: Float[Array, "n d"]
    ) -> tuple[Float[Array, "n 2*d+1"], float, Array]:
        """The points' offsets from the mean, their squared radius, and their covariance weights."""
        d = root.shape[1]
        spread = self.alpha**2 * (d + (max(3 - d, 0) if self.kappa is None else self.kappa))
        if not spread > 0:
            raise ValueError(f"UKF needs alpha != 0 and kappa > {-d}, which is -(n + p)")
        central = 2 - d / spread - self.alpha**2 + self.beta
        weights = jnp.where(jnp.arange(2 * d + 1) == 0, central, 0.5 / spread).astype(root.dtype)
        return spread**0.5 * jnp.concatenate([0 * root[:, :1], root, -root], 1), spread, weights

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        return super()._predict(belief, step._replace(system=self._linearised(step.system, belief)))

    def _linearised(self, system: System, filtered: Belief) -> System:
        """The system with the linear dynamics that give the sigma points' moments."""
        if system.f is None:
            return system
        mean, cov = filtered.moments()
        # The same points as for the readings, so that one kappa does for both.
        dx, spread, weights = self._sigma_points(_with_noises(cov, len(system.R)))
        value, dy = _unscented(system.f(mean[:, None] + dx), spread)
        both = jnp.concatenate([dx, dy])
        moments = jnp.concatenate([mean, value]), linalg.apply(both, (both * weights[None]).T)
        return system.with_mean_noise(mean, cov).with_moments(*moments)

    def correct(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        y, quantizer = _readings(step, "UKF")
        system, seen = step.system, step.bounds.seen
        mean, cov = _moments(belief)
        p, n = system.C.shape
        dx, spread, weights = self._sigma_points(_with_noises(cov, p))
        dv = self._sigma_points(jnp.pad(linalg.factor(system.R).root, ((0, 0), (n, 0))))[0]
        # As one stencil, so that the points of an angle are unwrapped together.
        z = system.output((mean[:, None] + dx)[..., None])[..., 0] + dv
        readings = quantizer.quantize(z.T).T
        if system.h is not None:
            readings = jnp.where(seen[:, None], readings + 0 * z, 0)
        expected, dy = _unscented(readings, spread)
        weighted = (dy * weights[None]).T
        y_cov, cross = linalg.apply(dy, weighted), linalg.apply(dx, weighted)

        innovation = jnp.where(seen, y - expected, 0)
        gain = _gain(cross, _factor_seen(y_cov, seen))
        left = linalg.symmetrize(cov - linalg.apply(gain, cross.T))
        # Readings on a line leave a variance of zero, which rounding would move to either side.
        lost = linalg.diagonal(left) <= 16 * epsilon(cov) * linalg.diagonal(cov)
        filtered = _gaussian(mean + linalg.apply(gain, innovation), linalg.restricted(left, ~lost))
        widened = _factor_seen(y_cov + _rounding_noise(step), seen)
        return filtered, _log_probability(widened, innovation, step)


def _with_noises(cov: Float[Array, "n n"], p: int) -> Float[Array, "n n+p"]:
    return jnp.pad(linalg.factor(cov).root, ((0, 0), (0, p)))


def _unscented(values: Float[Array, "e points"], spread: float) -> tuple[Array, Array]:
    """The mean of the sigma points' values, and their deviations from it."""
    # Measured from the centre's value, points that share a cell have no spread at all.
    moves = values - values[:, :1]
    shift = moves.sum(1) / (2 * spread)
    return values[:, 0] + shift, moves - shift[:, None]


def _readings(step: Step, name: str) -> tuple[Array, Quantizer]:
    if step.y is None or step.quantizer is None:
        raise ValueError(f"{name} calls the quantizer, so it needs readings, not Cells or silence")
    return jnp.where(step.bounds.seen, step.y, 0), step.quantizer


def _rounding_noise(step: Step) -> Float[Array, "p p"]:
    return linalg.identity(step.R) * (step.bounds.span**2 / 12)[None]


def _factor_seen(cov: Float[Array, "p p"], seen: Bool[Array, " p"]) -> linalg.Factor:
    return linalg.factor(linalg.restricted(cov, seen))


def _gain(cross: Float[Array, "n p"], factor: linalg.Factor) -> Float[Array, "n p"]:
    return linalg.apply(linalg.apply(cross, factor.whitener.T), factor.whitener)


def _log_probability(factor: linalg.Factor, innovation: Array, step: Step) -> Array:
    widths = jnp.where(step.bounds.seen & (step.bounds.span > 0), step.bounds.span, 1)
    return factor.log_density(innovation) + jnp.log(widths).sum()


def _kalman_update(
    belief: Mixture, step: Step, innovation: Float[Array, " p"], noise: Float[Array, "p p"]
) -> tuple[Mixture, Float[Array, ""]]:
    C, seen, (mean, cov) = step.C, step.seen, _moments(belief)
    innovation = jnp.where(seen, innovation, 0)
    factor = _factor_seen(linalg.congruence(C, cov) + noise, seen)
    gain = _gain(linalg.apply(C, cov).T, factor)
    kept = linalg.identity(cov) - linalg.apply(gain, C)
    cov = linalg.congruence(kept, cov) + linalg.congruence(gain, noise)
    filtered = _gaussian(mean + linalg.apply(gain, innovation), cov)
    return filtered, _log_probability(factor, innovation, step)


def _moments(belief: Mixture) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    if belief.capacity == 1:
        return belief.means[0], belief.covs[0]
    return belief.mean(), belief.cov()


def _gaussian(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Mixture:
    return Mixture(jnp.ones(1, mean.dtype), mean[None], cov[None])
