"""Training an indicator: EM on uniform samples, as in the paper, and refinement by gradient."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxqgsf._arrays import as_key, check_count, is_traced
from jaxqgsf._indicator.indicator import MOST_INDICATOR_COMPONENTS, Indicator
from jaxqgsf._xla.boundary import kept

# A bin must be far narrower than any component. Drawing samples in blocks bounds the memory.
_BINS = 4096
_SAMPLES_AT_ONCE = 2**16


def train_indicator(
    key: PRNGKeyArray | int, components: int = 20, *, samples: int = 10**7, iterations: int = 1000
) -> Indicator:
    r"""Train an indicator as the paper does: by EM, on samples of the uniform distribution.

    That distribution's density is the indicator of [0, 1], so EM maximises

    $$
    \sum_{i=1}^N \log \sum_{j=1}^K \beta_j \, \mathcal{N}(z_i; \rho_j, \phi_j), \qquad
    z_i \sim \mathcal{U}(0, 1).
    $$

    Samples are drawn a block at a time and kept as the count, sum and sum of squares in each of
    4,096 bins, so memory does not grow with their number. Those in one bin share their
    responsibilities, and a bin is far narrower than any component.

    Args:
        key: A JAX key, or a seed.
        components: K, at most 256.
        samples: N, at least 10 K.
        iterations: The number of EM steps.

    Returns:
        The indicator, with its means in rising order.

    Raises:
        ValueError: If a count is not a whole number within its limits.

    Example:
        ```python
        trained = qg.train_indicator(0, components=4, samples=10_000, iterations=20)
        assert abs(trained(0.5) - 1) < 0.2
        ```
    """
    check_count(components, "components", most=MOST_INDICATOR_COMPONENTS)
    check_count(samples, "samples", least=10 * components, most=2**31 - 2**17)
    check_count(iterations, "iterations", least=0)
    return _train(as_key(key), components, samples, iterations)


@kept(1, 2, 3)
def _train(key: PRNGKeyArray, components: int, samples: int, iterations: int) -> Indicator:
    shares, points, spreads = _binned(key, samples)

    def improve(_: int, indicator: Indicator) -> Indicator:
        shared = shares[None] * jax.nn.softmax(_log_terms(indicator, points, 0.0), axis=0)
        weights = shared.sum(1)
        means = (shared * points[None]).sum(1) / weights
        squares = (points[None] - means[:, None]) ** 2 + spreads[None]
        # With few samples a component can close in on one of them; a bin is the resolution.
        variances = jnp.maximum((shared * squares).sum(1) / weights, _BINS**-2 / 12)
        return Indicator(weights, means, variances)

    even = jnp.full(components, 1 / components)
    start = Indicator(even, jnp.cumsum(even) - even / 2, even**2 / 3)
    return _in_order(lax.fori_loop(0, iterations, improve, start))


def _binned(key: PRNGKeyArray, samples: int) -> tuple[Array, Array, Array]:
    """Each bin's share of the samples, and their mean and variance."""
    block = min(samples, _SAMPLES_AT_ONCE)

    def add(i: Array, sums: Array) -> Array:
        scaled = _BINS * jax.random.uniform(jax.random.fold_in(key, i), (block,))
        within = scaled % 1
        powers = jnp.stack([jnp.ones(block), within, within**2])
        powers *= (i * block + jnp.arange(block) < samples)[None]
        return sums.at[:, scaled.astype(int)].add(powers)

    counts, first, second = lax.fori_loop(0, -(-samples // block), add, jnp.zeros((3, _BINS)))
    first, second = (x / jnp.maximum(counts, 1) for x in (first, second))
    return counts / samples, (jnp.arange(_BINS) + first) / _BINS, (second - first**2) / _BINS**2


def _log_terms(
    indicator: Indicator, z: Float[Array, " G"], noise: Array | float
) -> Float[Array, "K G"]:
    variances = (indicator.variances + noise**2)[:, None]
    heights = jnp.log(indicator.weights[:, None]) - 0.5 * jnp.log(2 * np.pi * variances)
    return heights - 0.5 * (z[None] - indicator.means[:, None]) ** 2 / variances


def _in_order(indicator: Indicator) -> Indicator:
    """Grouping merges neighbours by index, so components are kept sorted."""
    order = jnp.argsort(indicator.means)
    return jax.tree.map(lambda x: x[order], indicator)


def refine_indicator(
    indicator: Indicator,
    *,
    noise: float = 0.035,
    free: Literal["all", "weights"] = "all",
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 1000,
) -> Indicator:
    r"""Bring an indicator closer to the true one, in Hellinger distance, by gradient descent.

    A filter sees the indicator blurred by the sensor's noise, so both are blurred first. With
    $f_\sigma$ for `indicator(z, noise)` and $\Phi$ for the normal distribution function, the loss
    is

    $$
    \int \left( \sqrt{f_\sigma(z)} - \sqrt{\Phi(z / \sigma) - \Phi((z - 1) / \sigma)} \right)^2 dz.
    $$

    Args:
        indicator: Where to start, such as the result of `train_indicator`.
        noise: $\sigma$, a standard deviation in cell widths; 0 compares with the sharp indicator.
        free: "all", or "weights" to keep the means and variances.
        optimizer: An Optax optimizer; by default, L-BFGS.
        iterations: The number of its steps.

    Returns:
        The best indicator that was met.

    Raises:
        ValueError: If `noise` is negative or not finite, or `free` is neither choice.

    Example:
        ```python
        shipped = qg.Indicator.pretrained(4)
        for_a_noisy_sensor = qg.refine_indicator(shipped, noise=0.2, iterations=10)
        ```
    """
    if not is_traced(noise) and not 0 <= noise < np.inf:
        raise ValueError(f"noise must be finite and not negative; got {noise}")
    return descend(_hellinger, noise, indicator, free, optimizer, iterations)


def _hellinger(indicator: Indicator, noise: Array | float) -> Float[Array, ""]:
    # Three stretches of midpoints, so that the sharp indicator's jumps fall between them.
    inside = (jnp.arange(512) + 0.5) / 512
    reach = 1 + 6 * noise
    outside, outer_widths = reach * inside**2, reach * 2 * inside / 512
    z = jnp.concatenate([-outside, inside, 1 + outside])
    widths = jnp.concatenate([outer_widths, jnp.full(512, 1 / 512), outer_widths])
    depth, sd = 0.5 - jnp.abs(z - 0.5), jnp.maximum(noise, 1e-12)
    target = jnp.sqrt(ndtr(depth / sd) - ndtr((depth - 1) / sd))
    fitted = jnp.exp(0.5 * logsumexp(_log_terms(indicator, z, noise), axis=0))
    return (widths * (fitted - target) ** 2).sum()


def descend(
    loss: Callable[[Indicator, PyTree], Float[Array, ""]],
    data: PyTree,
    indicator: Indicator,
    free: str,
    optimizer: optax.GradientTransformation | None,
    iterations: int,
) -> Indicator:
    """Minimise a positive `loss(indicator, data)`, keeping weights and variances positive."""
    if not isinstance(indicator, Indicator):
        raise TypeError(f"indicator must be an Indicator; got {type(indicator).__name__}")
    if free not in ("all", "weights"):
        raise ValueError(f'free must be "all" or "weights"; got {free!r}')
    check_count(iterations, "iterations", least=0)
    return _descend(data, indicator, loss, free, optimizer, iterations)


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _descend(
    data: PyTree,
    indicator: Indicator,
    loss: Callable[[Indicator, PyTree], Array],
    free: str,
    optimizer: optax.GradientTransformation | None,
    iterations: int,
) -> Indicator:
    def build(moves: Float[Array, "3 K"]) -> Indicator:
        # Each moves in its own units: narrow components at the edges need the smallest steps.
        weights, means, variances = indicator.weights, indicator.means, indicator.variances
        if free == "all":
            means, variances = means + moves[1] * jnp.sqrt(variances), variances * jnp.exp(moves[2])
        return Indicator(weights * jnp.exp(moves[0]), means, variances)

    def objective(moves: Array) -> Array:
        # The logarithm keeps gradients of one size while the loss falls by orders of magnitude.
        return jnp.log(loss(build(moves), data))

    solver = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=30))

    def step(_: int, carry: PyTree) -> PyTree:
        moves, state, best, least = carry
        value, grad = jax.value_and_grad(objective)(moves)
        best, least = jnp.where(value < least, moves, best), jnp.fmin(value, least)
        updates, state = solver.update(
            grad, state, moves, value=value, grad=grad, value_fn=objective
        )
        return optax.apply_updates(moves, updates), state, best, least

    start = jnp.zeros((3, indicator.components), indicator.means.dtype)
    carry = start, solver.init(start), start, jnp.asarray(jnp.inf, objective(start).dtype)
    best = build(lax.fori_loop(0, iterations + 1, step, carry)[2])
    return _in_order(best) if free == "all" else best
