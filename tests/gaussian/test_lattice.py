"""The lattice and its sums, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqgsf._gaussian import bins
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import in_passes, reduce_mixture, reduce_on_lattice
from tests.cases import assert_same


def random_children(seed, d, parents=40, slices=3):
    random = np.random.default_rng(seed)
    roots, shares = 0.2 * random.normal(size=(d, d, parents)), random.random((parents, slices))
    weights = random.random(parents)
    parts = (
        weights / (weights @ shares.sum(1)),
        *random.normal(size=(2, d, parents)),
        np.einsum("ikm,jkm->ijm", roots, roots),
        shares,
        random.normal(size=(parents, slices)),
        0.1 * random.random((parents, slices)),
    )
    return Children(*map(jnp.asarray, parts))


@pytest.mark.parametrize("d", [1, 2, 4])
def test_each_bin_has_the_moments_of_its_children(d):
    children, places = random_children(d, d), np.random.default_rng(0).integers(5, size=(3, 40))
    found = jax.jit(bins.merge_bins, static_argnums=2)(children, places.astype(np.int32), 6)
    weights, means, covs = map(np.asarray, children.expanded())
    for k in range(5):
        own = weights * (places.T.ravel() == k)
        cov = np.cov(means, aweights=own, bias=True) + covs @ own / own.sum()
        assert_same([x[..., k] for x in found], [own.sum(), means @ own / own.sum(), cov])
    assert found.weights[5] == 0


@pytest.mark.parametrize("at_once", [2**22, 500])
def test_an_accelerators_product_gives_the_scatters_sums(at_once, monkeypatch):
    monkeypatch.setattr(bins, "_MOST_MEMBERSHIPS", at_once)
    random = np.random.default_rng(0)
    rows, places = random.normal(size=(3, 40, 8)), random.integers(11, size=(3, 40), dtype=np.int32)
    expected = np.zeros((11, 8))
    np.add.at(expected, places, rows)
    assert_same(bins._multiplied(jnp.asarray(rows), jnp.asarray(places), 11), expected)


@pytest.mark.parametrize(("d", "size", "passes"), [(1, 5, 1), (2, 24, 2), (3, 50, 1), (5, 8, 3)])
def test_the_moments_stay_in_any_units(d, size, passes):
    children, units = random_children(d, d), 10.0 ** np.arange(d)[::-1] * 1e-3
    reduce = jax.jit(lambda *x: reduce_on_lattice(x[0], size, in_passes(size, passes), x[1]).merged)
    found = reduce(children, jnp.ones(d))
    assert len(found.weights) == size
    assert (found.weights > 0).sum() > size / 2
    assert_same(found.moments(), children.expanded().moments())
    scaled = children._replace(
        centres=units[:, None] * (children.centres + 100),
        directions=units[:, None] * children.directions,
        residuals=np.outer(units, units)[..., None] * children.residuals,
    )
    assert_same(reduce(scaled, 1 / units).weights, found.weights)


@pytest.mark.parametrize("passes", [2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_parted(seed, passes):
    random = np.random.default_rng(seed)
    corners = np.array([[1.5, 1.5, -1.5, -1.5], [0.5, -0.5, 0.5, -0.5]])
    means = np.repeat(corners, 10, 1) + 0.01 * random.normal(size=(2, 40))
    roots = 0.2 * random.normal(size=(2, 2, 40))
    covs = np.einsum("ikm,jkm->ijm", roots, roots) + np.diag([0, 0.5])[..., None]
    given = Components(*map(jnp.asarray, (random.dirichlet(np.full(40, 20)), means, covs)))
    found = jax.jit(reduce_mixture, static_argnums=(1, 2))(given, 16, passes).merged
    live = found.means[:, found.weights > 0]
    assert np.abs(live[:, :, None] - corners[:, None]).max(0).min(1).max() < 0.05
