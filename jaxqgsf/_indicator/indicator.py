"""The Gaussian mixture that stands in for the indicator function of a cell."""

import functools
import importlib.resources
import json
from pathlib import Path
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxqgsf._arrays import MOST_WORKING_NUMBERS, Numbers, as_floats, check_size, is_traced
from jaxqgsf._gaussian.mixture import Mixture
from jaxqgsf._storage.output import PathLike, atomic
from jaxqgsf._storage.versions import check_format, stamp

MOST_INDICATOR_COMPONENTS = 256
_FIELDS = ("weights", "means", "variances")


class Indicator(eqx.Module):
    r"""A sum of K Gaussians that stands in for the indicator function of [0, 1].

    $$\mathcal{I}\{0 \le z \le 1\} \approx \sum_{j=1}^K \beta_j \, \mathcal{N}(z; \rho_j, \phi_j)$$

    This is equation 13 of the paper. Scaled to a reading's cell, it makes the likelihood a sum of
    Gaussians (equation 17), so that the correction is K Kalman updates. Give one to `GSF`.

    Args:
        weights: (K,), the $\beta_j$. They need not add up to 1.
        means: (K,), the $\rho_j$, best in rising order, since the filter merges neighbours.
        variances: (K,), the $\phi_j$.

    Raises:
        ValueError: If the shapes differ, K is above 256, a number is not finite, a variance is not
            positive, or the weights are negative or all zero.

    Example:
        ```python
        halves = qg.Indicator(weights=[0.5, 0.5], means=[0.25, 0.75], variances=[0.02, 0.02])
        assert halves(0.3) > 1 > 0.01 > halves(1.3)
        method = qg.GSF(halves, capacity=4)
        ```
    """

    weights: Float[Array, " K"]
    means: Float[Array, " K"]
    variances: Float[Array, " K"]

    def __init__(self, weights: Numbers, means: Numbers, variances: Numbers) -> None:
        self.weights = as_floats(weights, "weights")
        self.means = as_floats(means, "means")
        self.variances = as_floats(variances, "variances")
        shapes = [x.shape for x in (self.weights, self.means, self.variances)]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1 or not shapes[0][0]:
            raise ValueError(f"weights, means and variances must each be (K,); got {shapes}")
        if self.components > MOST_INDICATOR_COMPONENTS:
            raise ValueError(
                f"an indicator has at most {MOST_INDICATOR_COMPONENTS} components; "
                f"got {self.components}"
            )
        if not is_traced(self) and not is_sound(self, np):
            raise ValueError(UNSOUND)

    @property
    def components(self) -> int:
        """K, the number of Gaussians."""
        return self.weights.shape[-1]

    def __call__(self, z: Numbers, noise: Numbers = 0.0) -> Float[Array, "..."]:
        r"""Its value after blurring, $\sum_j \beta_j \mathcal{N}(z; \rho_j, \phi_j + \sigma^2)$.

        Args:
            z: Points, of any shape.
            noise: $\sigma$, the standard deviation of the sensor's noise, in cell widths.

        Returns:
            The values, of the shape of `z`.

        Example:
            ```python
            indicator = qg.Indicator.pretrained()
            assert np.allclose(indicator([-1, 0, 0.5], noise=0.05), [0, 0.5, 1], atol=0.02)
            ```
        """
        z = as_floats(z, "z")[..., None]
        weights, means, variances = (
            jnp.broadcast_to(x, z.shape[:-1] + x.shape)
            for x in (self.weights, self.means, self.variances + jnp.square(noise))
        )
        heights = weights / jnp.sqrt(2 * np.pi * variances)
        return (heights * jnp.exp(-0.5 * (z - means) ** 2 / variances)).sum(-1)

    def regularized(self, alpha: Numbers) -> "Indicator":
        r"""Widen every component, as the paper does: $\phi_j \leftarrow \phi_j + \alpha$.

        Args:
            alpha: A variance, in the units of [0, 1].

        Returns:
            A smoother indicator, with longer tails.

        Raises:
            ValueError: If `alpha` is negative.

        Example:
            ```python
            sharp = qg.Indicator.pretrained()
            assert sharp.regularized(0.01)(1.2) > sharp(1.2)
            ```
        """
        if not is_traced(alpha) and not alpha >= 0:
            raise ValueError(f"alpha must not be negative; got {alpha}")
        return Indicator(self.weights, self.means, self.variances + alpha)

    def on_cell(self, lower: Numbers, upper: Numbers) -> Mixture:
        r"""Scale it to a cell, by equations 14 to 16 of the paper. For a side from $a$ to $b$,

        $$
        \beta_j \leftarrow (b - a) \beta_j, \qquad \rho_j \leftarrow a + (b - a) \rho_j, \qquad
        \phi_j \leftarrow (b - a)^2 \phi_j.
        $$

        Args:
            lower: (p,), or a scalar: each side's $a$.
            upper: Each side's $b$.

        Returns:
            The tensor product over the sides, whose `density` is near 1 inside the cell. It has
                $K^p$ components, and the last side's index runs fastest.

        Raises:
            ValueError: If the cell is empty or open-ended, or $K^p$ is too large.

        Example:
            ```python
            box = qg.Indicator.pretrained(4).on_cell([0, 10], [2, 11])
            assert box.capacity == 16 and box.density([1, 10.5]) > 0.5
            ```
        """
        lower = jnp.atleast_1d(as_floats(lower, "lower"))
        upper = jnp.atleast_1d(as_floats(upper, "upper"))
        if lower.ndim != 1 or lower.shape != upper.shape:
            raise ValueError("lower and upper must be scalars, or vectors of one length")
        width = upper - lower
        if not is_traced(width) and not np.all(np.isfinite(width) & (np.asarray(width) > 0)):
            raise ValueError("a cell's lower and upper must be finite, with lower below upper")
        p = len(lower)
        check_size(
            self.components**p * p * p,
            MOST_WORKING_NUMBERS,
            f"the tensor product of K^p = {self.components}^{p} components",
            "use an indicator with fewer components",
        )
        index = np.indices((self.components,) * p).reshape(p, -1).T
        lower, width = lower[None], width[None]
        return Mixture(
            (width * self.weights[index]).prod(1),
            lower + width * self.means[index],
            (width**2 * self.variances[index])[..., None] * jnp.eye(p, dtype=width.dtype)[None],
        )

    def save(self, path: PathLike) -> None:
        """Write it as JSON.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Example:
            ```python
            qg.Indicator.pretrained().save("indicator.json")
            ```
        """
        with atomic(path) as file:
            file.write(to_json(self))

    @classmethod
    def load(cls, path: PathLike) -> "Indicator":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The indicator.

        Raises:
            ValueError: If the file is not a saved indicator, or is of a later version.

        Example:
            ```python
            qg.Indicator.pretrained(4).save("indicator.json")
            assert qg.Indicator.load("indicator.json").components == 4
            ```
        """
        try:
            stored = json.loads(Path(path).read_bytes())
            check_format(stored, "indicator")
            return cls(*(stored[name] for name in _FIELDS))
        except KeyError as error:
            raise ValueError(f"{path}: the indicator has no {error}") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: not a saved indicator: {error}") from None

    @classmethod
    def pretrained(cls, components: int = 8) -> "Indicator":
        """One of the refined indicators that come with the package, which `GSF` uses by default.

        Args:
            components: K, from 1 to 16.

        Returns:
            The indicator.

        Raises:
            ValueError: For any other K.

        Example:
            ```python
            method = qg.GSF(qg.Indicator.pretrained(4), capacity=16)
            ```
        """
        if str(components) not in _shipped()["refined"]:
            raise ValueError(
                f"indicators are shipped with 1 to 16 components, not {components!r}; "
                "use train_indicator and refine_indicator"
            )
        return cls(**_shipped()["refined"][str(components)])


UNSOUND = (
    "the indicator must be finite, with positive variances, and weights that are not negative "
    "and not all zero"
)


def is_sound(indicator: Indicator, xp: ModuleType) -> Bool[ArrayLike, ""]:
    weights, means, variances = (xp.asarray(getattr(indicator, name)) for name in _FIELDS)
    each = xp.isfinite(weights + means + variances) & (weights >= 0) & (variances > 0)
    return each.all() & (weights > 0).any()


def to_json(indicator: Indicator) -> str:
    lists = {name: np.asarray(getattr(indicator, name)).tolist() for name in _FIELDS}
    return json.dumps(stamp("indicator") | lists, indent=1) + "\n"


def published() -> Indicator:
    """The paper's: 20 components, by EM on ten million samples."""
    return Indicator(**_shipped()["published"])


@functools.cache
def _shipped() -> dict[str, Any]:
    file = importlib.resources.files("jaxqgsf._indicator").joinpath("indicators.json")
    return json.loads(file.read_text("utf-8"))
