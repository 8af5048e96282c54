"""The fully adapted Rao-Blackwellised particle filter: a reference for a model of any size.

Given the outputs z, unquantized, the state is Gaussian, with a covariance that does not depend on
them. So only the outputs are sampled, and every particle is a Kalman filter's mean.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqgsf._arrays import MOST_WORKING_NUMBERS, check_size
from jaxqgsf._filters.baselines.likelihood import draw_within
from jaxqgsf._filters.baselines.particle import ParticleFilter, resample, uniform
from jaxqgsf._filters.gsf.readings import Absorbed, Output, Reading, absorb_in_turn, with_noises
from jaxqgsf._filters.method import Correction, Prediction
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.arithmetic import at_most, fast_log, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components, reweigh
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._xla.kernel import kernel

# 2**32 over the golden ratio. Its multiples are evenly spread, however few are taken in a row.
_GOLDEN = 2654435769
# Particles whose z are within this many deviations of each other are sorted in random order.
_DITHER = 0.02


class RaoBlackwellFilter(ParticleFilter):
    """A particle filter that samples only the outputs: exact in the limit, for any linear model.

    Each particle is a mean $m_i$, and all share one covariance $P$. For each output in turn, with
    $s^2 = c P c' + r$, particles are weighed by the probability of the cell under $N(c m_i, s^2)$
    and resampled. Each then draws z from that Gaussian within the cell, and takes Kalman's update:

    $$m_i \\leftarrow m_i + P c' (z_i - c m_i) / s^2, \\qquad P \\leftarrow P - P c' c P / s^2.$$

    Use it to check `GSF()` where the grid cannot go, as `diagnose(particles=...)` does. It takes
    any quantizer and a dense R. It has no gradient, and `ok` does not show whether there were
    enough particles: compare two keys.

    Attributes:
        particles: The first argument: their number. The error falls as its square root.
        key: The second: a key or a seed, 0 by default.

    Raises:
        ValueError: If `particles` is not a whole number from 1 to 10,000,000.

    Example:
        ```python
        reference = qg.filter(model, y, method=qg.RaoBlackwellFilter(5000, key=1))
        assert abs(reference.mean - qg.filter(model, y).mean).max() < 0.05
        ```
    """

    def _start(self, prior: Components, model: StateSpace | None) -> Components:
        if model and not model.is_linear:
            raise ValueError("RaoBlackwellFilter needs a linear model; use ParticleFilter")
        n, count = len(prior.means), self.particles
        check_size(count * n * n, MOST_WORKING_NUMBERS, "the particles", "use fewer")
        if len(prior.weights) == 1:
            means = jnp.broadcast_to(prior.means, (n, count))
            return Components(jnp.full(count, 1 / count, means.dtype), means, prior.covs)
        points = super()._start(prior, model)
        if len(prior.weights) != count:
            return points
        # Where an earlier run stopped, the covariances are all one.
        own = prior._replace(covs=prior.covs[..., :1])
        same = (prior.covs == own.covs).all()
        return Components(*(jnp.where(same, *x) for x in zip(own, points, strict=True)))

    def _correct(self, belief: Belief, step: Step) -> Correction:
        (p, n), words, count = step.C.shape, self._words(), self.particles + 2

        def absorb(joint: Components, reading: Reading) -> tuple[Components, Absorbed]:
            positions = count * reading.extra + lax.iota(jnp.uint32, count)
            random = kernel(lambda: uniform(words, step.number, positions))
            return _absorb(joint, reading.output, random)

        joint, readings = with_noises(belief.components(), step)
        numbered = readings._replace(extra=jnp.arange(p, dtype=jnp.uint32))
        joint, outcomes = absorb_in_turn(absorb, joint, numbered)
        return outcomes.correction(joint.leading(n))

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        return Prediction(kernel(lambda: step.system.predict(belief)), step.system)


def _absorb(
    belief: Components, output: Output, random: Float[Array, " N+2"]
) -> tuple[Components, Absorbed]:
    cell, (d, count), dtype = output.cell, belief.means.shape, belief.means.dtype
    phases = random[count:]

    def weigh() -> tuple:
        # The first particle gives what all share.
        first = output.given(Components(*(x[..., :1] for x in belief)))
        z = (output.row[:, None] * belief.means).sum(0)
        exact = cell.truncate(z, first.inverse_sd)
        mass = exact.mass * jnp.where(cell.width > 0, 1, first.inverse_sd)
        # Ties are broken at random. In one order, two outputs' draws would go together.
        keys = _sort_keys(z + _DITHER * first.sd * random[:count].astype(dtype))
        if cell.outlier is not None:
            logs = cell.outlier.mixed(fast_log(mass) - exact.exponent)[0]
            return first, keys, *reweigh(belief.weights, -logs)
        return first, keys, *reweigh(belief.weights * mass, exact.exponent)

    first, keys, weights, log_likelihood, impossible = kernel(weigh)
    order = lax.sort(keys, is_stable=False) & (2 ** (count - 1).bit_length() - 1)
    chosen = resample(weights.at[order].get(mode="promise_in_bounds"), phases[0].astype(dtype))
    chosen = order.at[chosen].get(mode="promise_in_bounds")
    chosen = jnp.where(cell.seen, chosen, jnp.arange(count, dtype=chosen.dtype))
    # By their positions in the flat array, since XLA would transpose it there and back.
    chosen = chosen[None] + count * jnp.arange(d, dtype=chosen.dtype)[:, None]
    parents = belief.means.ravel().at[chosen].get(mode="promise_in_bounds")

    def move() -> Components:
        # Particles with about the same z are neighbours, so they get evenly spread quantiles.
        sequence = (lax.iota(jnp.uint32, count) * jnp.uint32(_GOLDEN) >> 9).astype(jnp.int32)
        sequence += (phases[1] * 2**23).astype(jnp.int32)
        quantiles = ((sequence & (2**23 - 1)).astype(dtype) + 0.5) * 2**-23
        z = (output.row[:, None] * parents).sum(0)
        drawn = jnp.where(cell.seen, draw_within(cell, z, first.inverse_sd, quantiles), 0)
        return Components(
            jnp.where(cell.seen, 1 / count, belief.weights),
            parents + first.directions * drawn[None],
            jnp.where(cell.seen, first.residuals, belief.covs),
        )

    return kernel(move), Absorbed(log_likelihood, impossible)


def _sort_keys(z: Float[Array, " N"]) -> Int[Array, " N"]:
    """z, rounded, above the particle's index: XLA sorts one array of integers far the fastest."""
    z, bits = lax.stop_gradient(z), (len(z) - 1).bit_length()
    share = (z - z.min()) / (z.max() - z.min() + tiny(z))
    level = jnp.where(share > 0, at_most(share, 1) * 2 ** (30 - bits), 0).astype(jnp.int32)
    return level * 2**bits + lax.iota(jnp.int32, len(z))
