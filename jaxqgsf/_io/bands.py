"""Credible bands for the outputs and the states, from the mixtures themselves."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxqgsf._filters.filtering import FilterResult
from jaxqgsf._gaussian.mixture import Mixture, to_components, to_mixture
from jaxqgsf._model.model import Model, varying_arrays
from jaxqgsf._model.state_space import StateSpace, state_space
from jaxqgsf._smoothing.smoother import SmoothResult
from jaxqgsf._xla.boundary import kept


class Band(NamedTuple):
    """Means and 95% intervals over time: of the p outputs without their noise, then the states."""

    label: str
    time: Float[np.ndarray, " S"]
    mean: Float[np.ndarray, "S p+n"]
    lower: Float[np.ndarray, "S p+n"]
    upper: Float[np.ndarray, "S p+n"]


def mixtures_at(
    result: FilterResult | SmoothResult, steps: Int[np.ndarray, " S"]
) -> tuple[str, Mixture]:
    """What to call a result's band, and its mixtures: single Gaussians if it kept none."""
    label = "smoothed" if isinstance(result, SmoothResult) else "filtered"
    # In NumPy, since JAX would compile a program for each array.
    given = result.mixtures, result.mean, result.cov
    mixtures, mean, cov = jax.tree.map(lambda x: np.asarray(x)[steps], given)
    if mixtures is not None:
        return label, mixtures
    gaussians = Mixture(np.ones((len(steps), 1)), mean[:, None], cov[:, None])
    return f"{label} (the band is Gaussian)", gaussians


def make_band(
    label: str,
    states: Mixture,
    model: Model | StateSpace,
    u: Float[Array | np.ndarray, "T m"] | None,
    steps: Int[np.ndarray, " S"],
    time: Float[np.ndarray, " S"],
) -> Band:
    """`states` has a mixture for each of `steps`."""
    varying = {name: np.asarray(x)[steps] for name, x in varying_arrays(model).items()}
    u = None if u is None else np.asarray(u)[steps]
    intervals = _intervals(state_space(model), varying, u, states)
    return Band(label, time, *map(np.asarray, intervals))


@kept()
def _intervals(
    model: StateSpace, varying: Mapping[str, ArrayLike], u: ArrayLike | None, states: Mixture
) -> tuple[Array, Array, Array]:
    def one(given: tuple[dict[str, Array], Array | None, Mixture]) -> tuple[Array, Array, Array]:
        system = model.at(*given[:2])
        outputs = system._replace(R=0 * system.R).observe(to_components(given[2]))
        each = [(x.mean(), *x.interval()) for x in (to_mixture(outputs.components()), given[2])]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *each)

    return jax.lax.map(one, (varying, u, states))
