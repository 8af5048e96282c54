"""A belief with several small mixtures in it: one for each group of sensors.

Four sensors on four separate states give a product of four shapes, which one mixture would need
M**4 components to hold. And with many states, a reading shapes only a few directions. So write

    x = mean + root @ e,

where e has zero mean and unit covariance. Each group has a mixture for d numbers s, also with zero
mean and unit covariance, and its own view of the state:

    e = loadings @ s + Gaussian noise.

Every view is a Gaussian mixture with the belief's mean and covariance. Prediction and the other
groups' readings move only `mean`, `root` and `loadings`, and carry the mixtures along for nothing.
docs/reduction.md has the derivation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqgsf._gaussian import householder, linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._gaussian.bins import merge_bins
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components, marginal_cdf
from jaxqgsf._gaussian.lattice import reduce_mixture
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel


class Bank(NamedTuple):
    """`shapes` has a first axis of groups. `groups[k]` is that of sensor k, counted from 0."""

    mean: Float[Array, " n"]
    root: Float[Array, "n n"]
    loadings: Float[Array, "G n d"]
    shapes: Components
    groups: Int[Array, " p"]

    @classmethod
    def of(
        cls, prior: Components, groups: Int[Array, " p"], count: int, d: int, capacity: int
    ) -> "Bank":
        """Every group sees the prior's shape, in the d directions where its means spread most."""
        mean, cov = prior.moments()
        n, factor = len(mean), kernel(lambda: linalg.factor(cov))
        standard = Components.single(jnp.zeros_like(mean[:d]), linalg.identity(cov[:d, :d]))
        loadings, shape = jnp.eye(n, d, dtype=mean.dtype), standard.padded(capacity)
        if len(prior.weights) > 1:
            if n > d:
                white = linalg.apply(factor.whitener, prior.means - mean[:, None])
                loadings = _widest(lax.stop_gradient(white * jnp.sqrt(prior.weights)[None]), d)
            view = linalg.apply(loadings.T, factor.whitener)
            # Along a direction with no variance any shape will do, but it must have one.
            filler = linalg.congruence(loadings.T, jnp.diag(~factor.positive).astype(mean.dtype))
            centred = prior._replace(means=prior.means - mean[:, None])
            shape = centred.mapped(view, 0 * mean[:d], filler)
            if len(prior.weights) > capacity:
                shape = reduce_mixture(shape, capacity).merged
            # Padding may lie anywhere, and the lattice needs it near.
            shape = shape.unshared().padded(capacity)
            live = shape.weights > 0
            means = jnp.where(live[None], shape.means, 0)
            covs = jnp.where(live[None, None], shape.covs, standard.covs)
            shape = shape._replace(means=means, covs=covs)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), (loadings, shape))
        return cls(mean, factor.root, each[0], each[1], groups)

    @property
    def capacity(self) -> int:
        return self.shapes.capacity

    @property
    def dtype(self) -> np.dtype:
        return self.mean.dtype

    @property
    def bank(self) -> "Bank":
        """What a saved state keeps beside the mixture."""
        return self

    def sizes(self) -> tuple[int, int]:
        """The states in all, and in the mixture that a reading splits."""
        return self.loadings.shape[-2], self.loadings.shape[-1]

    def resumed(self, earlier: "Bank | None") -> "Bank":
        """This bank with the shapes that an earlier run left, if their moments are the same."""
        if earlier is None:
            return self
        capacity, stored = self.capacity, earlier.capacity
        if self.loadings.shape == earlier.loadings.shape and stored < capacity:
            padded = jax.vmap(lambda x: x.padded(capacity))(earlier.shapes)
            earlier = earlier._replace(shapes=padded)
        if jax.tree.map(jnp.shape, self) != jax.tree.map(jnp.shape, earlier):
            return self
        (mean, cov), (old_mean, old_cov) = lax.stop_gradient((self.moments(), earlier.moments()))
        sd = jnp.sqrt(linalg.diagonal(cov)) + epsilon(cov) ** 0.5 * jnp.abs(mean)
        slack = 30 * epsilon(cov) ** 0.5 * sd
        same = (jnp.abs(mean - old_mean) <= slack).all()
        same &= (jnp.abs(cov - old_cov) <= linalg.outer(sd, slack)).all()
        # This gives it a triangular root, as ours is.
        earlier = earlier.mapped(linalg.identity(cov), 0 * mean, 0 * cov)
        kept = (earlier.loadings, earlier.shapes), (self.loadings, self.shapes)
        loadings, shapes = jax.tree.map(lambda old, new: jnp.where(same, old, new), *kept)
        return self._replace(loadings=loadings, shapes=shapes)

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        return self.mean, linalg.tidied(linalg.apply(self.root, self.root.T))

    def typical(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        return self.moments()

    def mapped(
        self, matrix: Float[Array, "e n"], shift: Float[Array, " e"], noise: Float[Array, "e e"]
    ) -> "Bank":
        """The distribution of `matrix @ x + shift + N(0, noise)`, with nothing lost."""

        def move() -> Bank:
            moved, factor = self.ahead(matrix, noise)
            loadings = linalg.apply(moved, self.loadings.swapaxes(0, 1))
            loadings = linalg.apply(factor.whitener, loadings).swapaxes(0, 1)
            mean = linalg.apply(matrix, self.mean) + shift
            return self._replace(mean=mean, root=factor.root, loadings=loadings)

        return kernel(move)

    def ahead(
        self, matrix: Float[Array, "e n"], noise: Float[Array, "e e"]
    ) -> tuple[Float[Array, "e n"], linalg.Factor]:
        """How `matrix @ x + N(0, noise)` depends on e, and the factors of its covariance."""
        moved = linalg.apply(matrix, self.root)
        cov = linalg.apply(moved, moved.T) + noise
        return moved, kernel(lambda: linalg.factor(cov))

    def mirrored(self) -> "Bank":
        return self._replace(mean=-self.mean, root=-self.root)

    def cdf(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each coordinate's own distribution function, in the view that resolves it best."""
        variances = (self.root * self.root).sum(1)

        def view(loadings: Array, shape: Components) -> tuple[Array, Array]:
            rows = linalg.apply(self.root, loadings)
            means = linalg.apply(rows, shape.means)
            excess = linalg.apply(rows, shape.covs - linalg.identity(shape.covs))
            own = variances[:, None] + (excess * rows[..., None]).sum(1)
            values = marginal_cdf(shape.weights, self.mean[:, None] + means, own, x)
            return values, (shape.weights[None] * means * means).sum(1)

        values, resolved = jax.vmap(view)(self.loadings, self.shapes)
        best = jnp.arange(len(values))[:, None] == resolved.argmax(0)[None]
        return jnp.where(best, values, 0).sum(0)

    def components(self) -> Components:
        """One mixture of M components, with the belief's mean and covariance.

        It is the product of the groups' mixtures, each merged down to its share of log2(M) bits.
        One is nested in the next: e = (a component's mean) + (its root) @ (the next group's e).
        """
        count, capacity = self.shapes.weights.shape
        levels, numbers = capacity.bit_length() - 1, jnp.arange(capacity, dtype=jnp.int32)
        used = self.groups.max() + 1
        ends = jnp.minimum(jnp.arange(count + 1, dtype=jnp.int32), used) * levels // used

        def nest(inner: Components, given: tuple) -> tuple[Components, None]:
            loadings, shape, first, last = given
            bins = numbers[None] // -(-capacity // (1 << (last - first)))
            coarse = merge_bins(Children.unsplit(shape), bins, capacity)
            chosen = (numbers >> first) & ((1 << (last - first)) - 1)
            return _nested(Components(*(x[..., chosen] for x in coarse)), loadings, inner), None

        eye = linalg.identity(self.root)
        if count == 1:
            shape = Components(*(x[0] for x in self.shapes))
            white = shape.mapped(self.loadings[0], 0 * self.mean, remainder(self.loadings[0]))
        else:
            standard = Components.single(0 * self.mean, eye).padded(capacity)
            standard = standard._replace(weights=(numbers < 2**levels).astype(eye.dtype))
            each = self.loadings, self.shapes, ends[:-1], ends[1:]
            white = loops.scan(nest, standard, each)[0]
        return white.mapped(self.root, self.mean, 0 * eye)


Belief = Components | Bank
"""What a method carries from step to step. Both kinds have `moments`, `mapped`, `cdf`, `components`
and the rest that the verbs ask of a belief."""


def remainder(loadings: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """The covariance of what `loadings @ s` leaves of e."""
    product = linalg.apply(loadings, loadings.T)
    return linalg.identity(product) - product


def _nested(outer: Components, loadings: Float[Array, "n d"], inner: Components) -> Components:
    """Component by component, with `inner` in place of the Gaussian noise within `outer`."""
    axes = householder.basis(loadings)
    seen = linalg.apply(axes.T, loadings)
    outer = outer.mapped(seen, 0 * seen[0], remainder(seen))
    change = linalg.factor(outer.covs).root - linalg.identity(outer.covs)

    def narrowed(x: Float[Array, "n k M"]) -> Array:
        return x + linalg.apply(axes, linalg.multiply_each(change, linalg.apply(axes.T, x)))

    means = linalg.apply(axes, outer.means) + narrowed(inner.means[:, None])[:, 0]
    covs = linalg.symmetrize(narrowed(linalg.transpose(narrowed(inner.covs))))
    return Components(outer.weights * inner.weights, means, covs)


def _widest(points: Float[Array, "n M"], d: int) -> Float[Array, "n d"]:
    """About the d principal directions of these points, by subspace iteration."""

    def iterate(axes: Array, _: None) -> tuple[Array, None]:
        columns = linalg.apply(points, linalg.apply(points.T, axes))
        return householder.basis(columns / (jnp.abs(columns).sum(0) + tiny(points))[None]), None

    start = loops.varying_like(linalg.generic(len(points), d, points.dtype), points)
    return loops.scan(iterate, start, length=4)[0]
