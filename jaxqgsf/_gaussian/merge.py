"""Runnalls' greedy reduction: merge the pair that costs least, until few enough are left.

A merge's cost is his bound on the Kullback-Leibler divergence that it causes,

    ((w_i + w_j) log det P_ij - w_i log det P_i - w_j log det P_j) / 2.

Merging keeps moments, so only the final membership matters. A search finds it, held fixed under
differentiation, and one differentiable pass then forms the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._arrays import MOST_GREEDY_COMPONENTS, MOST_WORKING_NUMBERS, check_count, check_size
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, divide, epsilon, fast_log
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, to_components, to_mixture
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled
from jaxqgsf._xla.kernel import kernel


def reduce_kl(mixture: Mixture, capacity: int) -> Mixture:
    r"""Reduce a mixture by Runnalls' greedy merge: the cheapest pair, again and again.

    A pair becomes one Gaussian with the same weight, mean and covariance $P_{ij}$. Its cost is a
    bound on the Kullback-Leibler divergence that this causes,

    $$
    \frac{1}{2} \left( (w_i + w_j) \log \det P_{ij} - w_i \log \det P_i - w_j \log \det P_j \right).
    $$

    Under differentiation, which components merge is held fixed.

    Args:
        mixture: One mixture, with no leading axes, of at most 32,768 components.
        capacity: The number of components to leave. If there are fewer, the rest is padding.

    Returns:
        A mixture of that capacity, with the same total weight, mean and covariance. Components
            keep the order of their first members.

    Raises:
        ValueError: If `mixture` is a batch or too large, or `capacity` is not a positive integer.

    Example:
        ```python
        three = qg.Mixture([0.25, 0.25, 0.5], [[0.0], [0.2], [5.0]], np.ones((3, 1, 1)))
        assert np.allclose(qg.reduce_kl(three, capacity=2).means, [[0.1], [5.0]])
        ```
    """
    return _reduce_kl(mixture, check_count(capacity, "capacity", most=MOST_GREEDY_COMPONENTS))


@compiled(1)
def _reduce_kl(mixture: Mixture, capacity: int) -> Mixture:
    return to_mixture(merge_greedily(to_components(mixture), capacity))


def merge_greedily(components: Components, capacity: int) -> Components:
    count = len(components.weights)
    if count <= capacity:
        return components.padded(capacity)
    check_count(count, "the number of components to merge", most=MOST_GREEDY_COMPONENTS)
    check_size(count * capacity, MOST_WORKING_NUMBERS, "the merge", "lower capacity")
    fixed = lax.stop_gradient(components)
    owners = kernel(lambda: _search(_standardised(fixed), capacity))
    survives = (owners == jnp.arange(count)) & (fixed.weights != 0)
    slots = jnp.cumsum(survives) - 1
    return components.merged(slots[owners][None] == jnp.arange(capacity)[:, None])


def _standardised(components: Components) -> Components:
    """In units of the mixture's own deviations, so that one floor suits every determinant."""
    components = normalised(components)
    mean, cov = components.moments()
    variances = linalg.diagonal(cov)
    scale = lax.rsqrt(jnp.where(variances > 0, variances, 1))
    covs = components.covs * linalg.outer(scale, scale)[..., None]
    return Components(components.weights, (components.means - mean[:, None]) * scale[:, None], covs)


def log_determinant(
    covs: Float[Array, "d d *batch"], units: Float[Array, "d *#batch"] | None = None
) -> Float[Array, "*batch"]:
    """In `units` of variance, if not standardised. Directions with none add the same to each."""
    floor = 32 * len(covs) * epsilon(covs)
    if len(covs) > 4:
        pivots = linalg.factor(covs).pivots
        return fast_log(at_least(pivots if units is None else pivots / units, floor)).sum(0)
    product = jnp.ones_like(covs[0, 0])
    for k in range(len(covs)):
        unit = 1 if units is None else units[k]
        pivot = at_least(covs[0, 0], floor * unit)
        product *= pivot * (1 / unit)
        covs = covs[1:, 1:] - linalg.outer(covs[0, 1:], covs[0, 1:]) * (1 / pivot)[None, None]
    return fast_log(product)


def merge_pairs(a: Components, b: Components) -> Components:
    """Each component of `a` with its counterpart in `b`."""
    weights = a.weights + b.weights
    share = divide(b.weights, jnp.where(weights > 0, weights, 1))[None]
    gap = b.means - a.means
    covs = a.covs + share[None] * (b.covs - a.covs + (1 - share[None]) * linalg.outer(gap, gap))
    return Components(weights, a.means + share * gap, covs)


class _Greedy(NamedTuple):
    """Each component's cheapest merge with a heavier one.

    A pair belongs to its lighter member. Otherwise every component would point at the lightest of
    all, and each merge would outdate them all. An outdated cost is still a lower bound, so it is
    worked out again only when it comes up as the least: a few rows a merge, and N**2 in all.
    """

    components: Components
    own_terms: Float[Array, " N"]
    costs: Float[Array, " N"]
    partners: Int[Array, " N"]
    owners: Int[Array, " N"]
    left: Int[Array, ""]


_OUTDATED = -1


def _search(components: Components, capacity: int) -> Int[Array, " N"]:
    """For each component, the first of those that it ends up merged with."""
    index = jnp.arange(len(components.weights), dtype=jnp.int32)

    def pick(components: Components, i: Array) -> Components:
        return Components(*(lax.dynamic_slice_in_dim(x, i, 1, -1) for x in components))

    def put(x: Array, value: Array, i: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(x, value, i, -1)

    def merge(state: _Greedy, i: Array, j: Array) -> _Greedy:
        """With i == j nothing changes. A branch for that would copy the whole state."""
        first, second = pick(state.components, i), pick(state.components, j)
        pair = merge_pairs(first, second._replace(weights=jnp.where(i == j, 0, second.weights)))
        emptied = put(state.components.weights, jnp.zeros_like(pair.weights), j)
        parts = zip(state.components._replace(weights=emptied), pair, strict=True)
        moved: Bool[Array, " N"] = (i != j) & ((state.partners == i) | (state.partners == j))
        return _Greedy(
            Components(*(put(*x, i) for x in parts)),
            put(state.own_terms, pair.weights * log_determinant(pair.covs), i),
            put(state.costs, jnp.full_like(pair.weights, jnp.inf), j),
            jnp.where(moved, _OUTDATED, state.partners),
            jnp.where(state.owners == j, i, state.owners),
            state.left - (i != j),
        )

    def refresh(state: _Greedy, i: Array) -> _Greedy:
        this, weights = pick(state.components, i), state.components.weights
        pairs = merge_pairs(this, state.components)
        row = pairs.weights * log_determinant(pairs.covs) - state.own_terms
        row = at_least(row - lax.dynamic_slice_in_dim(state.own_terms, i, 1), 0)
        row = jnp.where((weights > 0) & (index != i), row, jnp.inf)
        heavier = (weights > this.weights) | ((weights == this.weights) & (index > i))
        cost, partner = _least(jnp.where(heavier, row, jnp.inf))
        better = ~heavier & (row < state.costs)
        return state._replace(
            costs=put(jnp.where(better, row, state.costs), cost[None], i),
            partners=put(jnp.where(better, i, state.partners), partner[None], i),
        )

    def advance(state: _Greedy) -> _Greedy:
        _, i = _least(state.costs)
        j = lax.dynamic_index_in_dim(state.partners, i, keepdims=False)
        j = jnp.where(j == _OUTDATED, i, j)
        return refresh(merge(state, jnp.minimum(i, j), jnp.maximum(i, j)), jnp.minimum(i, j))

    live = components.weights > 0
    own_terms = components.weights * log_determinant(components.covs)
    # With a NaN there is no least cost, and the search would not end.
    sound = jnp.isfinite(own_terms.sum() + components.means.sum())
    count = jnp.where(sound, live.sum(dtype=jnp.int32), 0)
    costs = jnp.where(live, 0, jnp.inf).astype(own_terms.dtype)
    start = _Greedy(components, own_terms, costs, jnp.full_like(index, _OUTDATED), index, count)
    owners = loops.while_loop(lambda state: state.left > capacity, advance, start).owners
    return jnp.where(sound, owners, 0)


def _least(costs: Float[Array, " N"]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """`min` and `argmin` of numbers that are not negative, as integers, which vectorise."""
    keys = lax.bitcast_convert_type(jnp.abs(costs), f"int{8 * costs.dtype.itemsize}")
    least = keys.min()
    index = jnp.arange(len(costs), dtype=jnp.int32)
    position = jnp.where(keys == least, index, len(costs)).min()
    return lax.bitcast_convert_type(least, costs.dtype), position
