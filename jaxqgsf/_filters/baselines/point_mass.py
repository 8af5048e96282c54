"""The point-mass filter: the exact answer for one or two states, to the accuracy of a grid.

The grid follows the prediction, and is laid along its Cholesky axes. Prediction multiplies
characteristic functions, so A and Q may be singular, and on a lattice that transform factorises
into one matrix product. Point `a * side + b` is `origin + a * axes[:, 0] + b * axes[:, 1]`; with
one state the two axes are parallel, the first `side` times as long.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float

from jaxqgsf._arrays import check_count
from jaxqgsf._filters.baselines.likelihood import (
    correlated_log_likelihood,
    independent_log_likelihood,
    product_rule,
)
from jaxqgsf._filters.method import Correction, NativeMethod, Prediction, Traits
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components, reweigh
from jaxqgsf._gaussian.mixture import normalised
from jaxqgsf._gaussian.stencil import StateFunction, evaluated, where_defined
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System
from jaxqgsf._model.unwrapping import wrapped_difference

# The most points along each of two states. A prediction's work grows as its fourth power.
_MOST_SIDE = 384
# A grid integrates a cell's edge well if the noise blurs it by this many spacings.
_BLUR = 0.7
# A step fails if that blur adds this share of an output's variance, or this much mass is off grid.
_TOLERANCE = 2e-3


class GridFilter(NativeMethod):
    r"""The point-mass filter: the exact answer for one or two states, to check other methods by.

    It evaluates Bayes' recursion, equations 8 and 9 of the paper, on a grid that follows the
    prediction:

    $$
    \begin{aligned}
    p(x_t \mid y_{0:t}) &\propto p(y_t \mid x_t) \, p(x_t \mid y_{0:t-1}), \\
    p(x_{t+1} \mid y_{0:t}) &= \int p(x_{t+1} \mid x_t) \, p(x_t \mid y_{0:t}) \, dx_t.
    \end{aligned}
    $$

    The model may be nonlinear. Where the grid is too coarse or too short for a reading, `ok` is
    False. Its mixtures are the weighted points. A dense R may have up to three outputs, and Q may
    not depend on the state.

    Args:
        points: The number along each state: by default 4,096 for one state and 128 for two. It
            is at least 16, and for two states at most 384.
        reach: The grid ends where the density has fallen as a Gaussian's does at this many
            deviations.

    Raises:
        ValueError: If a setting is out of range or, when it runs, the model has too many states.

    Example:
        ```python
        exact = qg.filter(model, y, method=qg.GridFilter())
        assert np.allclose(qg.filter(model, y).mean, exact.mean, atol=0.01)
        ```
    """

    points: int | None = eqx.field(default=None, static=True)
    reach: float = eqx.field(default=7.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.points is not None:
            check_count(self.points, "points", least=16, most=_MOST_SIDE**2)
        if not 0 < self.reach < math.inf:
            raise ValueError(f"reach must be positive and finite; got {self.reach}")

    def _traits(self, model: StateSpace) -> Traits:
        return Traits(takes_functions=True, weighs_outliers=True, gains_from_diagonal_R=True)

    def _side(self, n: int) -> int:
        if n > 2:
            raise ValueError(f"GridFilter takes one or two states; the model has {n}")
        if n == 1:
            return math.isqrt((self.points or 4096) - 1) + 1
        return check_count(self.points or 128, "points, for two states,", most=_MOST_SIDE)

    def _start(self, prior: Components, model: StateSpace | None) -> Components:
        if model and model.noise and model.noise.reads_state:
            raise ValueError(
                "GridFilter convolves with one Q for all its points, so Q(x, u) may depend on u "
                "alone; use GSF() or ParticleFilter"
            )
        n = len(prior.means)
        side = self._side(n)
        if len(prior.weights) == side**2:
            return Components.points(prior.weights, prior.means)
        mean, cov = normalised(prior).moments()
        factor = linalg.factor(cov)
        white = self._box(jnp.full(n, -self.reach, mean.dtype), jnp.full(n, self.reach, mean.dtype))
        whitened = prior.mapped(
            factor.whitener, -linalg.apply(factor.whitener, mean), _flat(factor)
        )
        weights = jax.nn.softmax(jax.vmap(whitened.log_density, 1)(white))
        return Components.points(weights, mean[:, None] + linalg.apply(factor.root, white))

    def _box(self, low: Float[Array, " n"], high: Float[Array, " n"]) -> Float[Array, "n N"]:
        shape = self._shape(len(low))
        fractions = jnp.asarray(np.indices(shape).reshape(len(low), -1) / shape[0], low.dtype)
        return low[:, None] + (high - low)[:, None] * fractions

    def _shape(self, n: int) -> tuple[int, ...]:
        return (self._side(n) ** (2 // n),) * n

    def _axes(self, belief: Components) -> Float[Array, "n 2"]:
        side, points = self._side(len(belief.means)), belief.means
        return (points[:, [(side - 1) * side, side - 1]] - points[:, :1]) / (side - 1)

    def _correct(self, belief: Belief, step: Step) -> Correction:
        (p, n), bounds, belief = step.C.shape, step.bounds, belief.components()
        if step.system.h is None:
            z = linalg.apply(step.system.C, belief.means)
            spacing = jnp.abs(linalg.apply(step.system.C, self._axes(belief)[:, -n:])).max(1)
        else:
            belief, z = _through(Partial(_read, step.system.h, bounds.seen), belief)
            spacing = self._spacing(belief.weights, z, n, bounds.period)
        added = jnp.maximum((_BLUR * spacing) ** 2 - linalg.diagonal(step.system.R), 0)
        R = step.system.R + jnp.diag(lax.stop_gradient(added))
        if step.independent:
            logs = independent_log_likelihood(z, linalg.diagonal(R), bounds)
        elif p <= 3:
            rule = product_rule(p - 1, 48 // p, z)
            logs = correlated_log_likelihood(z, R, bounds, rule)
        else:
            raise ValueError(
                "GridFilter takes up to three outputs unless R is known to be diagonal"
            )
        weights, log_likelihood, impossible = reweigh(belief.weights, -logs)

        spread = (weights[None] * (z - (weights[None] * z).sum(1, keepdims=True)) ** 2).sum(1)
        # What the reading would have made of the least weight that the grid can hold, everywhere.
        floor = max(math.exp(-0.5 * self.reach**2), 100 * epsilon(z)) * belief.weights.max()
        lost = floor * jnp.where(belief.weights > floor, 0, jnp.exp(logs - log_likelihood)).sum()
        faults = {
            "impossible": impossible,
            "coarse grid": bounds.seen & (added > _TOLERANCE * spread) & (log_likelihood < -1e-4),
            "off grid": lost > (_TOLERANCE if z.dtype == jnp.float64 else 0.1),
        }
        log_likelihood = jnp.where(bounds.seen.any(), log_likelihood, 0)
        return Correction(belief._replace(weights=weights), log_likelihood, faults)

    def _spacing(
        self, weights: Array, z: Float[Array, "p N"], n: int, period: Float[Array, " p"] | None
    ) -> Float[Array, " p"]:
        """By how much the outputs differ between neighbours, where the belief has its weight."""
        weights, z = lax.stop_gradient((weights.reshape(self._shape(n)), z.T))
        z, squares = z.reshape(*weights.shape, -1), []
        for axis in range(n):
            own, along = (jnp.moveaxis(x, axis, 0) for x in (weights, z))
            shares = jnp.minimum(own[1:], own[:-1])[..., None]
            moves = along[1:] - along[:-1]
            moves = moves if period is None else wrapped_difference(moves, period[(None,) * n])
            squares.append((shares * moves**2).sum(range(n)))
        return jnp.sqrt(jnp.stack(squares).max(0))

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        # A gradient works this out again: its tables are far larger than the belief.
        convolve = jax.checkpoint(self._convolve, prevent_cse=False)
        return Prediction(convolve(belief.components(), step.system), step.system)

    def _convolve(
        self, belief: Components, system: System, factors: Float[Array, " N"] | float = 1.0
    ) -> Components:
        """`factors` multiply the weights, once the new grid has been laid out."""
        n = len(belief.means)
        if system.f is None:
            A, moved = system.A, system.predict(belief)
        else:
            A = lax.stop_gradient(system.regressed(belief).A)
            belief, values = _through(system.f, belief)
            moved = Components(belief.weights, values + system.drift[:, None], system.Q[..., None])
        mean, cov = moved.moments()
        factor = linalg.factor(cov)
        points = linalg.apply(factor.whitener, moved.means - mean[:, None])
        noise = linalg.congruence(factor.whitener, system.Q) + _flat(factor)
        low, high = self._extent(*lax.stop_gradient((belief.weights, points, noise)))

        shape = self._shape(n)
        harmonics = [np.fft.fftfreq(shape[0])] * (n - 1) + [np.fft.rfftfreq(shape[0])]
        scales = 2 * np.pi * shape[0] / (high - low)
        frequencies = [scales[i] * jnp.asarray(k, low.dtype) for i, k in enumerate(harmonics)]
        axes = linalg.apply(factor.whitener, linalg.apply(A, self._axes(belief)))
        weights = belief.weights * factors
        if system.f is None:
            spectrum = _lattice_transform(weights, points[:, 0] - low, axes, frequencies)
        else:
            spectrum = _scattered_transform(weights, points - low[:, None], frequencies)

        omega = jnp.stack(jnp.meshgrid(*frequencies, indexing="ij"))
        # Beyond the old grid's own limit lie only copies of its spectrum.
        resolved = (jnp.abs(linalg.apply(axes.T[-n:], omega)) <= np.pi).all(0)
        blur = jnp.exp(-0.5 * (omega * linalg.apply(noise, omega)).sum(0))
        density = jnp.fft.irfftn(jnp.where(resolved, blur, 0) * spectrum, shape).ravel()
        # The negative values show how much of the small positive ones is ripple.
        density = jnp.where(density > -2 * density.min(), density, 0)
        grid = mean[:, None] + linalg.apply(factor.root, self._box(low, high))
        return Components.points(density / density.sum(), grid)

    def _extent(self, weights: Array, points: Array, noise: Array) -> tuple[Array, Array]:
        """Where each point, spread by the noise, falls below the grid's least density."""
        height = self.reach**2 + 2 * jnp.log(weights / weights.max())
        margin = jnp.sqrt(jnp.maximum(linalg.diagonal(noise)[:, None] * height[None], 0))
        counts = (height > 0)[None]
        low = jnp.where(counts, points - margin, jnp.inf).min(1)
        high = jnp.where(counts, points + margin, -jnp.inf).max(1)
        return low - 0.02 * (high - low), high + 0.02 * (high - low)


def _flat(factor: linalg.Factor) -> Float[Array, "n n"]:
    """Unit variance along the axes that have none. The grid has no length there, so any will do."""
    return jnp.diag(~factor.positive).astype(factor.root.dtype)


def _through(function: StateFunction, belief: Components) -> tuple[Components, Float[Array, "e N"]]:
    """The belief less the few points where the function is undefined, and the function's values."""
    values, defined = evaluated(function, belief.means[:, None])
    return belief._replace(weights=where_defined(belief.weights, defined)), values[:, 0]


def _read(function: StateFunction, seen: Bool[Array, " p"], x: Array) -> Array:
    return jnp.where(linalg.lift(seen, x.ndim), function(x), 0)


def _scattered_transform(
    weights: Float[Array, " N"], points: Float[Array, "n N"], frequencies: list[Array]
) -> Complex[Array, "*F"]:
    """`_lattice_transform`, for points that a function has moved off their lattice."""
    count = len(frequencies[0])
    if len(points) == 1:
        # Each frequency is the sum of a coarse one and a fine one.
        side = math.isqrt(count) + 1
        parts = [frequencies[0][::side], frequencies[0][:side]]
        return _scattered_transform(weights, jnp.tile(points, (2, 1)), parts).ravel()[:count]
    first, second = (
        jnp.exp(-1j * linalg.outer(omega, x)) for omega, x in zip(frequencies, points, strict=True)
    )
    return linalg.einsum("aN,bN->ab", first, second * weights[None])


def _lattice_transform(
    weights: Float[Array, " N"],
    origin: Float[Array, " n"],
    axes: Float[Array, "n 2"],
    frequencies: list[Array],
) -> Complex[Array, "*F"]:
    """The sum of weights * exp(-i omega . point), for omega on the product of `frequencies`."""
    side = math.isqrt(len(weights))

    def waves(positions: Float[Array, "n S"]) -> Complex[Array, "*F S"]:
        each = [
            jnp.exp(-1j * linalg.outer(omega, x))
            for omega, x in zip(frequencies, positions, strict=True)
        ]
        return each[0] if len(each) == 1 else each[0][:, None] * each[1][None]

    steps = jnp.arange(side, dtype=weights.dtype)
    slow = waves(origin[:, None] + linalg.outer(axes[:, 0], steps))
    fast = waves(linalg.outer(axes[:, 1], steps))
    table = weights.reshape(side, side)
    real, imaginary = (linalg.einsum("...b,ab->...a", x, table) for x in (fast.real, fast.imag))
    return (slow * lax.complex(real, imaginary)).sum(-1)
