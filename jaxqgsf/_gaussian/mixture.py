"""The Gaussian mixture that users see."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxqgsf._arrays import Numbers, as_floats, as_key, cast, is_traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import divide, epsilon
from jaxqgsf._gaussian.components import Components
from jaxqgsf._xla.boundary import compiled

# These narrow a quantile's bracket to 1e-12 of its width, before one Newton step.
_BISECTIONS = 40


class Mixture(eqx.Module):
    r"""A Gaussian mixture of fixed capacity M: the form of every belief about the state.

    $$p(x) = \sum_{i=1}^M w_i \, \mathcal{N}(x; m_i, P_i)$$

    There may be leading axes, such as time: `mixture[t]` picks one, and every method maps over
    them. `density` and `log_density` use the weights as they are; all else takes them in
    proportion. Each argument is kept as a field of the same name.

    Args:
        weights: (..., M), the $w_i$.
        means: (..., M, n), the $m_i$.
        covs: (..., M, n, n), the $P_i$. Those of particles and grid points are zero.
        mask: (..., M), False where a slot is padding, which may hold anything, NaN included. By
            default there is none.

    Raises:
        ValueError: If the shapes disagree, or a weight or a variance is negative.

    Example:
        ```python
        pair = qg.Mixture(weights=[0.5, 0.5], means=[[-1.0], [1.0]], covs=[[[1.0]], [[1.0]]])
        assert np.allclose(pair.mean(), 0) and np.allclose(pair.cov(), 2)
        ```
    """

    weights: Float[Array, "*batch M"]
    means: Float[Array, "*batch M n"]
    covs: Float[Array, "*batch M n n"]
    mask: Bool[Array, "*batch M"]

    def __init__(self, weights: Numbers, means: Numbers, covs: Numbers, mask: Any = None) -> None:
        self.weights = as_floats(weights, "weights")
        self.means = as_floats(means, "means")
        self.covs = as_floats(covs, "covs")
        shape, n = self.weights.shape, self.means.shape[-1:]
        self.mask = jnp.ones(shape, bool) if mask is None else jnp.asarray(mask, bool)
        shapes = shape, self.means.shape, self.covs.shape, self.mask.shape
        if not shape or shapes != (shape, shape + n, shape + n + n, shape):
            raise ValueError(
                "a Mixture has weights (M,), means (M, n), covs (M, n, n) and mask (M,); "
                f"got {', '.join(map(str, shapes))}"
            )
        if not is_traced(self):
            live = np.asarray(self.mask)
            _check_values(*(np.asarray(x)[live] for x in (self.weights, self.means, self.covs)))

    @property
    def capacity(self) -> int:
        """M, the number of slots, padding included."""
        return self.weights.shape[-1]

    def __getitem__(self, index: ArrayLike | slice | Sequence[int]) -> "Mixture":
        """Index the leading axes, as an array's.

        Args:
            index: An integer, a slice or an array of integers.

        Returns:
            The mixtures there.

        Raises:
            IndexError: If there is no leading axis, or an integer is out of its range.

        Example:
            ```python
            last = qg.filter(model, y, keep_mixtures=True).mixtures[-1]
            assert last.weights.ndim == 1
            ```
        """
        if self.weights.ndim == 1:
            raise IndexError("this Mixture has no leading axis to index")
        count = self.weights.shape[0]
        if isinstance(index, int) and isinstance(count, int) and not -count <= index < count:
            raise IndexError(f"index {index} is out of range for {count} mixtures")
        return jax.tree.map(lambda x: x[index], self)

    def mean(self) -> Float[Array, "*batch n"]:
        r"""The mean, $\bar{m} = \sum_i w_i m_i$.

        Returns:
            (..., n).

        Example:
            ```python
            result = qg.filter(model, y, keep_mixtures=True)
            assert np.allclose(result.mixtures.mean(), result.mean, atol=1e-5)
            ```
        """
        return _each(_moments, self)[0]

    def cov(self) -> Float[Array, "*batch n n"]:
        r"""The covariance, $\sum_i w_i \left( P_i + (m_i - \bar{m})(m_i - \bar{m})^\top \right)$.

        Returns:
            (..., n, n).

        Example:
            ```python
            result = qg.filter(model, y, keep_mixtures=True)
            assert np.allclose(result.mixtures.cov(), result.cov, atol=1e-5)
            ```
        """
        return _each(_moments, self)[1]

    def log_density(self, x: Numbers) -> Float[Array, "..."]:
        r"""$\log p(x)$, which stays finite far into the tails.

        Args:
            x: (..., n), points whose leading axes broadcast with the mixture's. With one state,
                a vector is so many points.

        Returns:
            One value a point.

        Example:
            ```python
            mixtures = qg.filter(model, y, keep_mixtures=True).mixtures
            assert mixtures.log_density(states).shape == (100,)  # each at its own true state
            ```
        """
        return _each(Components.log_density, self, self._points(x))

    def density(self, x: Numbers) -> Float[Array, "..."]:
        """The density, $p(x)$.

        Args:
            x: (..., n), as for `log_density`.

        Returns:
            One value a point.

        Example:
            ```python
            normal = qg.Mixture([1.0], [[0.0]], [[[1.0]]])
            assert np.allclose(normal.density([0.0, 1.0]), [0.3989, 0.2420], atol=1e-4)
            ```
        """
        return jnp.exp(self.log_density(x))

    def cdf(self, x: Numbers) -> Float[Array, "... n"]:
        r"""Each state's marginal distribution function, $F_k(x_k) = P(X_k \le x_k)$.

        Args:
            x: (..., n), as for `log_density`.

        Returns:
            (..., n), for each state on its own.

        Example:
            ```python
            mixtures = qg.filter(model, y, keep_mixtures=True).mixtures
            chance_of_overflow = 1 - mixtures.cdf([1.2])  # at each step
            ```
        """
        return _each(_cdf, self, self._points(x))

    def quantile(self, q: Numbers) -> Float[Array, "... n"]:
        """Each state's marginal quantiles, $F_k^{-1}(q)$. They are differentiable.

        Args:
            q: Probabilities, of any shape.

        Returns:
            (..., n), with the axes of `q` in front of the mixture's.

        Raises:
            ValueError: If `q` is not between 0 and 1.

        Example:
            ```python
            mixtures = qg.filter(model, y, keep_mixtures=True).mixtures
            assert mixtures.quantile([0.25, 0.75]).shape == (2, 100, 1)
            ```
        """
        q = as_floats(q, "q")
        if not is_traced(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"q must be between 0 and 1; got {q}")
        return _each(_quantile, self, linalg.lift(q, q.ndim + self.weights.ndim))

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n"]]:
        """Each state's central credible interval, with equal probability beyond either end.

        Args:
            level: The probability within it.

        Returns:
            lower: (..., n).
            upper: (..., n).

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            ```python
            lower, upper = qg.filter(model, y, keep_mixtures=True).mixtures.interval(0.95)
            assert np.mean((lower < states) & (states < upper)) > 0.85
            ```
        """
        if not is_traced(level) and not 0 <= level <= 1:
            raise ValueError(f"level must be between 0 and 1; got {level}")
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return lower, upper

    def marginal(self, states: int | Sequence[int]) -> "Mixture":
        """Integrate the other states out.

        Args:
            states: The index of the state to keep, or several in the order wanted.

        Returns:
            The mixture of those states alone.

        Example:
            ```python
            both = qg.Mixture([1.0], [[3.0, 4.0]], [np.eye(2)])
            assert both.marginal(1).means.tolist() == [[4.0]]
            ```
        """
        kept = np.arange(self.means.shape[-1])[np.atleast_1d(states)]
        covs = self.covs[..., kept, :][..., kept]
        return Mixture(self.weights, self.means[..., kept], covs, self.mask)

    def sample(self, key: PRNGKeyArray | int, samples: int = 1) -> Float[Array, "samples *batch n"]:
        """Draw independent samples. For whole trajectories, use `sample_posterior`.

        Args:
            key: A JAX key, or a seed.
            samples: How many to draw from each mixture.

        Returns:
            (samples, ..., n).

        Example:
            ```python
            assert qg.Mixture([1.0], [[0.0]], [[[1.0]]]).sample(0, samples=5).shape == (5, 1)
            ```
        """
        return _sample(as_key(key), self, samples)

    def _points(self, x: Numbers) -> Array:
        x, n = as_floats(x, "x"), self.means.shape[-1]
        if x.ndim <= 1 and n == 1 and x.shape != (1,):
            x = x[..., None]
        if x.shape[-1:] != (n,):
            raise ValueError(f"x must have shape (..., {n}); got {x.shape}")
        return x


@np.errstate(over="ignore")
def _check_values(weights: np.ndarray, means: np.ndarray, covs: np.ndarray) -> None:
    if not np.all(weights >= 0):
        raise ValueError("a Mixture's weights must not be negative or NaN")
    # A variance of zero may have been computed as a rounding error.
    variances, eps = np.diagonal(covs, 0, -2, -1), epsilon(covs)
    if np.any(variances < -(eps**0.5) * variances.max(initial=0) - eps * means**2):
        raise ValueError("a Mixture's covs must not have negative variances")


def to_components(mixture: Mixture) -> Components:
    """One mixture in the filters' layout, with its padding made harmless."""
    if mixture.weights.ndim != 1:
        raise ValueError(
            f"expected one Mixture, not a batch of shape {mixture.weights.shape[:-1]}; "
            "index it, or use jax.vmap"
        )
    mask, means = mixture.mask, mixture.means.T
    covs, kept = jnp.moveaxis(mixture.covs, 0, -1), mask
    if len(mask) > 1:
        # Among points, one of no weight keeps its place, from which a grid reads its axes.
        kept = mask | ((covs == 0).all() & jnp.isfinite(means).all(0))
    return Components(
        jnp.where(mask, mixture.weights, 0),
        jnp.where(kept[None], means, 0),
        jnp.where(kept[None, None], covs, linalg.identity(covs)),
    )


def to_mixture(components: Components) -> Mixture:
    """Slots of no weight are padding, but not among points: a grid needs all of its own."""
    weights, means, covs = components.unshared()
    are_points = components.covs.shape[-1] < len(weights)
    return Mixture(weights, means.T, jnp.moveaxis(covs, -1, 0), (weights != 0) | are_points)


def returned(
    mixture: object, hook: str, like: Components, capacity: int | None = None
) -> Components:
    """What a user's hook gave, checked, normalised, and padded to `capacity`."""
    if not isinstance(mixture, Mixture):
        raise TypeError(f"{hook} must return a Mixture; got {type(mixture).__name__}")
    components, n = cast(to_components(mixture), like.means.dtype), len(like.means)
    if len(components.means) != n or mixture.capacity > (capacity or mixture.capacity):
        most = f" and at most {capacity} components" if capacity else ""
        raise ValueError(
            f"{hook} must return a Mixture of {n} states{most}; its means are {mixture.means.shape}"
        )
    return normalised(components).padded(capacity or mixture.capacity)


def normalised(components: Components) -> Components:
    return components._replace(weights=divide(components.weights, components.weights.sum()))


@compiled(0)
def _each(function: Callable[..., PyTree], mixture: Mixture, x: Array | None = None) -> PyTree:
    """Apply `function(components, point)` over the broadcast leading axes of both."""
    depth = max(mixture.weights.ndim - 1, 0 if x is None else x.ndim - 1)

    def over(mixture: Mixture, x: Array | None, depth: int) -> PyTree:
        if depth == 0:
            return function(to_components(mixture), x)
        sizes = [
            mixture.weights.shape[0] if mixture.weights.ndim > depth else None,
            x.shape[0] if x is not None and x.ndim > depth else None,
        ]
        if sizes[0] == 1 and sizes[1] is not None:
            mixture, sizes[0] = mixture[0], None
        elif x is not None and sizes[1] == 1 and sizes[0] is not None:
            x, sizes[1] = x[0], None
        elif None not in sizes and sizes[0] != sizes[1]:
            raise ValueError(f"{sizes[1]} points do not broadcast with {sizes[0]} mixtures")
        axes = [None if size is None else 0 for size in sizes]
        return jax.vmap(functools.partial(over, depth=depth - 1), in_axes=axes)(mixture, x)

    return over(mixture, x, depth)


def _moments(components: Components, _: None) -> tuple[Array, Array]:
    return normalised(components).moments()


def _cdf(components: Components, x: Array) -> Array:
    return normalised(components).cdf(x)


def _quantile(components: Components, q: Float[Array, "1"]) -> Array:
    components = normalised(components)
    fixed = lax.stop_gradient(components)
    inner = (q > 0) & (q < 1)
    level = jnp.where(inner, q, 0.5).astype(fixed.means.dtype)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (bracket[0] + bracket[1])
        below = fixed.cdf(middle) < lax.stop_gradient(level)
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    # Cantelli's inequality brackets any distribution's quantile.
    mean, cov = fixed.moments()
    sd, odds = jnp.sqrt(linalg.diagonal(cov)), lax.stop_gradient(jnp.sqrt(level / (1 - level)))
    low, high = lax.fori_loop(0, _BISECTIONS, halve, (mean - sd / odds, mean + sd * odds))

    # A Newton step polishes the root and carries its derivative. At an atom there is no slope.
    _, slope = jax.jvp(fixed.cdf, (high,), (jnp.ones_like(high),))
    step = (components.cdf(high) - level) / jnp.where(slope > 0, slope, jnp.inf)
    step += lax.stop_gradient(jnp.clip(step, 0, high - low) - step)
    return jnp.where(inner, high - step, jnp.where(q > 0, jnp.inf, -jnp.inf))


def draw(key: PRNGKeyArray, components: Components, samples: int) -> Float[Array, "n samples"]:
    weights, means, covs = normalised(components).unshared()
    choosing, spreading = jax.random.split(key)
    chosen = jax.random.choice(choosing, len(weights), (samples,), p=weights)
    noise = jax.random.normal(spreading, (len(means), samples), means.dtype)
    return means[:, chosen] + linalg.apply_each(linalg.pivoted_root(covs)[..., chosen], noise)


@compiled(2)
def _sample(key: PRNGKeyArray, mixture: Mixture, samples: int) -> Array:
    if mixture.weights.ndim == 1:
        return draw(key, to_components(mixture), samples).T
    keys = jax.random.split(key, mixture.weights.shape[0])
    return jax.vmap(lambda key, one: _sample(key, one, samples), out_axes=1)(keys, mixture)
