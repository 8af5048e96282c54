"""The bootstrap particle filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt

from jaxqgsf._arrays import MOST_POINTS, MOST_WORKING_NUMBERS, as_key, check_count, check_size
from jaxqgsf._filters.baselines.likelihood import (
    correlated_log_likelihood,
    independent_log_likelihood,
    product_rule,
)
from jaxqgsf._filters.method import Correction, Method, NativeMethod, Prediction, Traits
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components, reweigh
from jaxqgsf._gaussian.mixture import draw
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.threefry import threefry

# Quadrature nodes for each particle under a dense R. More are more accurate, and slower.
_NODES = 16
_START, _INTEGRATE = range(2)


class ParticleFilter(NativeMethod):
    r"""The bootstrap filter, with systematic resampling at every step and the exact likelihood.

    Each particle moves as the model does, and is weighted by the probability of the reading's
    cell $\mathcal{J}$ (equation 10 of the paper):

    $$w^i \propto \int_{\mathcal{J}} \mathcal{N}(z; C x^i + D u, R) \, dz.$$

    For a `NonlinearModel`, the mean is its `output` at the particle.

    For a dense R, that is a quadrature with two outputs, and with more an unbiased estimate, which
    leaves the filter exact in the limit. Its mixtures are the weighted particles, with no
    covariance. `ok` does not show whether there were enough of them, and `fit` cannot use it.

    Args:
        particles: Their number, at most ten million.
        key: A JAX key, or a seed; by default, seed 0. `monte_carlo` gives each run its own.

    Raises:
        ValueError: If `particles` is not a whole number within its limits.
        TypeError: If `key` is neither a key nor a seed.

    Example:
        ```python
        assert qg.filter(model, y, method=qg.ParticleFilter(500, key=1)).ok
        ```
    """

    particles: int = eqx.field(default=1000, static=True)
    key: PRNGKeyArray | int | None = eqx.field(
        default=None, converter=lambda key: None if key is None else as_key(key)
    )

    _differentiable = False

    def __check_init__(self) -> None:
        check_count(self.particles, "particles", most=MOST_POINTS)

    def _traits(self, model: StateSpace) -> Traits:
        return Traits(
            takes_functions=True,
            weighs_outliers=True,
            after_a_surprise="recentre",
            gains_from_diagonal_R=True,
        )

    def _own_key(self) -> PRNGKeyArray:
        return as_key(0 if self.key is None else self.key)

    def _words(self) -> UInt[Array, " 2"]:
        return jax.random.key_data(self._own_key())[-2:]

    def _key(self, use: int, index: Array | int = 0) -> PRNGKeyArray:
        # Counted from the first step of all, so that a run taken up again draws the same numbers.
        return jax.random.fold_in(self._own_key(), 2 * index + use)

    def _start(self, prior: Components, model: StateSpace | None) -> Components:
        n, count = len(prior.means), self.particles
        check_size(count * n * n, MOST_WORKING_NUMBERS, "the particles", "use fewer")
        if len(prior.weights) == count:
            noise = jax.random.normal(self._key(_START), (n, count), prior.means.dtype)
            points = prior.means + linalg.apply_each(linalg.factor(prior.covs).root, noise)
            return Components.points(prior.weights, points)
        points = draw(self._key(_START), prior, count)
        return Components.points(jnp.full(count, 1 / count, points.dtype), points)

    def _correct(self, belief: Belief, step: Step) -> Correction:
        belief = belief.components()
        # A user's function stays out of the kernel, which a network's products would undo.
        sensed = step.system.h and step.system.sensed(belief.means)

        def weigh() -> tuple[Array, Array, Array]:
            z = step.system.sensed(belief.means) if sensed is None else sensed
            logs = self._log_likelihoods(z, step)
            if sensed is not None:
                logs = jnp.where((jnp.isfinite(z) | ~step.seen[:, None]).all(0), logs, jnp.nan)
            return reweigh(belief.weights, -logs)

        weights, log_likelihood, impossible = kernel(weigh)
        log_likelihood = jnp.where(step.bounds.seen.any(), log_likelihood, 0)
        faults = {"impossible": impossible}
        return Correction(belief._replace(weights=weights), log_likelihood, faults)

    def _log_likelihoods(self, z: Float[Array, "p N"], step: Step) -> Float[Array, " N"]:
        R = step.system.R
        if step.independent:
            return independent_log_likelihood(z, linalg.diagonal(R), step.bounds)
        if len(z) == 2:
            return correlated_log_likelihood(z, R, step.bounds, product_rule(1, _NODES, z))
        shape = len(z) - 1, _NODES // 4, self.particles
        nodes = jax.random.uniform(self._key(_INTEGRATE, step.number), shape, z.dtype)
        rule = nodes, jnp.full(shape[1], 1 / shape[1], z.dtype)
        return correlated_log_likelihood(z, R, step.bounds, rule)

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        belief = belief.components()
        (n, count), dtype, system = belief.means.shape, belief.means.dtype, step.system
        words = self._words()

        def draw_noise() -> tuple[Array, Array]:
            positions = lax.iota(jnp.uint32, n * count).reshape(n, count)
            # float32 is far finer than the filter's own noise.
            white = 2**0.5 * lax.erf_inv(2 * uniform(words, step.number, positions) - 1)
            phase = uniform(words, step.number, jnp.uint32(n * count))
            return white.astype(dtype), phase.astype(dtype)

        noise, phase = kernel(draw_noise)
        chosen = resample(belief.weights, phase)
        # By their positions in the flat array, since XLA would transpose it there and back.
        chosen = chosen[None] + count * jnp.arange(n, dtype=chosen.dtype)[:, None]
        parents = belief.means.ravel().at[chosen].get(mode="promise_in_bounds")

        moved = system.f and system.next_state(parents)
        covs = system.noise and system.noise_at(parents)

        def move() -> Array:
            points = system.next_state(parents) if moved is None else moved
            if covs is not None:
                return points + linalg.apply_each(linalg.factor(covs).root, noise)
            return points + linalg.apply(linalg.factor(system.Q).root, noise)

        predicted = Components.points(jnp.full(count, 1 / count, dtype), kernel(move))
        return Prediction(predicted, system)


def with_key(method: Method, key: PRNGKeyArray) -> Method:
    """The method with another key, if it draws random numbers."""
    return type(method)(method.particles, key) if isinstance(method, ParticleFilter) else method


def uniform(key: UInt[Array, " 2"], step: Int[Array, ""], positions: Array) -> Array:
    """Uniform numbers in (0, 1) from JAX's generator, which is many times faster inside a kernel.

    The first half of its counter is the step's number plus one. `jax.random` leaves that at zero,
    so these numbers are not drawn by any other use of the key.
    """
    counter = (step + 1).astype(jnp.uint32), positions
    first, second = threefry(key, *jnp.broadcast_arrays(*counter))
    return (((first ^ second) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2**-23


def resample(weights: Float[Array, " N"], phase: Float[Array, ""]) -> Int[Array, " N"]:
    """Systematic resampling without a search: mark where each particle's copies end, and count."""
    count = len(weights)
    running = jnp.cumsum(lax.stop_gradient(weights))
    ends = jnp.ceil(running / running[-1] * count - phase).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
