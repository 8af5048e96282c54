"""The quantizer with a table of thresholds and levels."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._arrays import Numbers, as_floats, host_floats, with_fields
from jaxqgsf._model.cells import Bounds, make_bounds
from jaxqgsf._model.quantizers import SLACK, Quantizer, Rules, glitch_rule


class ThresholdQuantizer(Quantizer):
    r"""Cells of any widths, each with its own reading: equations 4 and 5 of the paper.

    $$y = \eta_i \iff q_{i-1} \le z < q_i, \qquad q_0 = -\infty, \quad q_L = \infty.$$

    Give one list for all channels, or one a channel; these may differ in length.

    Args:
        thresholds: (L - 1,) or (p, L - 1), the rising $q_1, \ldots, q_{L-1}$. For a known dither,
            they may be (T, p, L - 1), with a row for each step of the whole log.
        levels: (L,) or (p, L), the readings $\eta_1, \ldots, \eta_L$, in any order.
        glitch: The probability, a scalar or (p,), that a reading is an outlier: any of the
            levels, or a number that is none of them. For one bit, it is twice the chance of a flip.

    Raises:
        ValueError: If the thresholds do not rise, two levels are equal, or there is not one more
            level than there are thresholds.

    Example:
        ```python
        one_bit = qg.ThresholdQuantizer([0.0], [0, 1])
        assert one_bit([-0.3, 2.0]).tolist() == [0, 1]
        ```
    """

    thresholds: Float[Array, "*p L-1"]
    levels: Float[Array, "*p L"]
    glitch: Float[Array, " *p"] | None

    def __init__(self, thresholds: Numbers, levels: Numbers, *, glitch: Numbers = None) -> None:
        if _is_ragged(thresholds):
            thresholds, levels = _padded(thresholds, levels)
        if not isinstance(thresholds, list | tuple) and np.ndim(thresholds) == 0:
            thresholds = [thresholds]
        self.thresholds = as_floats(thresholds, "thresholds")
        self.levels = as_floats(levels, "levels")
        self.glitch = None if glitch is None else as_floats(glitch, "glitch")
        self._channels()
        self._check()

    def _channels(self) -> int | None:
        shapes = np.shape(self.thresholds)[self._rows() is not None :], np.shape(self.levels)
        rows = {shape[0] for shape in shapes if len(shape) == 2}
        if (
            any(len(shape) not in (1, 2) for shape in shapes)
            or len(rows) > 1
            or not 1 <= shapes[0][-1] == shapes[1][-1] - 1
        ):
            raise ValueError(
                "a quantizer has thresholds (L - 1,) and levels (L,), with L at least 2, or a row "
                f"of each a channel; got {shapes[0]} and {shapes[1]}"
            )
        shape = () if self.glitch is None else np.shape(self.glitch)
        if len(shape) > 1 or len(rows := rows | set(shape)) > 1:
            raise ValueError(f"glitch is a scalar, or one number a channel; got {shape}")
        return rows.pop() if rows else None

    def _rows(self) -> int | None:
        return len(self.thresholds) if np.ndim(self.thresholds) == 3 else None

    def _at(self, number: Array | int) -> "ThresholdQuantizer":
        if self._rows() is None:
            return self
        row = jax.lax.dynamic_index_in_dim(self.thresholds, number, 0, False)
        return with_fields(self, thresholds=row)

    def _rules(self, xp: ModuleType) -> Rules:
        # Shorter rows are padded with infinite thresholds.
        edges, used = self.thresholds, self.thresholds < xp.inf
        rising = (edges[..., 1:] > edges[..., :-1]) | (edges[..., 1:] == xp.inf)
        rules = {
            "thresholds must be finite": xp.isfinite(edges[..., 0]).all() & ~xp.isnan(edges).any(),
            "thresholds must rise": rising,
            "levels must be finite": xp.isfinite(self.levels),
        }
        if xp is np:
            used = used if self._rows() is None else used.any(0)
            rows = np.broadcast_arrays(np.atleast_2d(self.levels), np.insert(used, 0, True, -1))
            distinct = [len(set(row[kept])) == kept.sum() for row, kept in zip(*rows, strict=True)]
            rules["levels must differ from each other"] = distinct
        return rules if self.glitch is None else rules | glitch_rule(self.glitch)

    def _glitch(self) -> Array | None:
        return self.glitch

    def _outlier_likelihood(self, bounds: Bounds) -> Array:
        return 1 / (self._tables(bounds.lower)[1] < jnp.inf).sum(-1, dtype=bounds.lower.dtype)

    def _outlier_readings(self, quantiles: Array) -> Array:
        levels, lowers, _ = self._tables(quantiles)
        chosen = (quantiles * (lowers < jnp.inf).sum(-1)).astype(int)
        return jnp.take_along_axis(levels, chosen[..., None], -1)[..., 0]

    def _tables(self, like: Array) -> tuple[Array, Array, Array]:
        """Each cell's level and edges, on a new last axis: a lookup is then a masked sum."""

        def table(x: Array) -> Array:
            x = x[0] if x.ndim == 2 and len(x) == 1 else x
            return jnp.broadcast_to(x, (*like.shape, x.shape[-1]))

        edges, end = table(self.thresholds), jnp.full((*like.shape, 1), jnp.inf, like.dtype)
        lower, upper = jnp.concatenate([-end, edges], -1), jnp.concatenate([edges, end], -1)
        return table(self.levels), lower, upper

    def quantize(self, z: Array) -> Array:
        levels, lower, upper = self._tables(z)
        finite = jnp.nan_to_num(z)[..., None]
        level = jnp.where((lower <= finite) & (finite < upper), levels, 0).sum(-1)
        return jnp.where(jnp.isnan(z), z, level)

    def _bounds(self, y: Array) -> Bounds:
        levels, lowers, uppers = self._tables(y)
        seen = jnp.isfinite(y)
        distances = jnp.abs(jax.lax.stop_gradient(levels - jnp.where(seen, y, 0)[..., None]))
        distances = jnp.where(lowers < jnp.inf, distances, jnp.inf)
        index = jax.lax.broadcasted_iota(int, levels.shape, levels.ndim - 1)
        chosen = index == distances.argmin(-1, keepdims=True)
        level, lower, upper = (jnp.where(chosen, x, 0).sum(-1) for x in (levels, lowers, uppers))
        others = jnp.where(chosen | (lowers == jnp.inf), jnp.inf, levels - level[..., None])
        gap = jnp.abs(jax.lax.stop_gradient(others)).min(-1)
        below, above = lower == -jnp.inf, upper == jnp.inf

        # An open cell is taken to end as far beyond its level as it starts before it.
        inside = (lower <= level) & (level <= upper)
        edge = jnp.where(below, upper, lower)
        mirror = jnp.where(inside, 2 * level - edge, edge)
        start, stop = jnp.where(below, mirror, lower), jnp.where(above, mirror, upper)
        bounds = make_bounds(
            lower,
            upper,
            open_below=below,
            open_above=above,
            seen=seen,
            invalid=jnp.isinf(y) | (seen & ((distances.min(-1) > SLACK * gap) | (gap == 0))),
            nominal=(0.5 * (start + stop), stop - start),
        )
        return self._completed(bounds, y)


def _is_ragged(rows: Numbers) -> bool:
    return isinstance(rows, list | tuple) and len({np.shape(row) for row in rows}) > 1


def _padded(thresholds: Numbers, levels: Numbers) -> tuple[list[Array], list[Array]]:
    edges = [jnp.atleast_1d(host_floats(row, "thresholds")) for row in thresholds]
    levels = [jnp.atleast_1d(host_floats(row, "levels")) for row in levels]
    if [len(row) + 1 for row in edges] != [len(row) for row in levels]:
        raise ValueError("each channel needs one more level than it has thresholds")
    most = max(map(len, levels))
    return (
        [jnp.pad(row, (0, most - 1 - len(row)), constant_values=jnp.inf) for row in edges],
        [jnp.pad(row, (0, most - len(row)), mode="edge") for row in levels],
    )
