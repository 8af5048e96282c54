"""Quantizers with a memory: their cells depend on earlier readings, or on a prediction."""

import abc
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqgsf._arrays import Numbers, as_floats
from jaxqgsf._gaussian.truncated import truncate
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.quantizers import Quantizer, Rules, for_each
from jaxqgsf._model.thresholds import ThresholdQuantizer
from jaxqgsf._model.uniform import UniformQuantizer

_Memory = Float[Array, "..."]
_Outputs = Float[Array, " p"]
# In standard deviations. A normal distribution has no mass beyond this.
_FAR = 30.0


class AdaptiveQuantizer(Quantizer):
    """A quantizer with a memory: the base class of sensors that change from step to step.

    At each step it chooses an ordinary quantizer, from its memory of earlier readings, the step's
    number, or the filter's prediction. The sender and the receiver both know these, so both know
    the cells. To write one, subclass this and give it `at`; with a memory, `start` and `remember`;
    and if it may send nothing, `silence`. JAX traces the hooks.

    NaN is then silence, where there is a `silence`. Minus infinity is always a missing reading.

    Attributes:
        uses_prediction: A class attribute. Set it to False if the hooks need no `mean` and `sd`.
            They are then None, and `simulate` need not run a filter.

    Example:
        ```python
        class Delta(qg.AdaptiveQuantizer):  # one bit: above or below a staircase that follows it
            uses_prediction = False

            def at(self, memory, number, mean, sd):
                return qg.ThresholdQuantizer(memory[:, None], jnp.array([-1.0, 1.0]))

            def remember(self, memory, y):
                return memory + 0.3 * jnp.nan_to_num(y)


        tracked = eqx.tree_at(lambda m: m.quantizer, model, Delta())
        assert set(np.unique(qg.simulate(0, tracked, steps=100)[1])) == {-1, 1}
        ```
    """

    uses_prediction: ClassVar[bool] = True

    def start(self, p: int) -> _Memory:
        """The hook for the memory before the first step: by default, a zero for each sensor.

        Args:
            p: The number of sensors.

        Returns:
            One array of floats, of any shape. It is saved with a `FilterState`.
        """
        return jnp.zeros(p)

    @abc.abstractmethod
    def at(
        self, memory: _Memory, number: Int[Array, ""], mean: _Outputs, sd: _Outputs
    ) -> Quantizer:
        """The hook that chooses this step's quantizer.

        Args:
            memory: What `start` or the last `remember` returned.
            number: The step's number, counted from the first of the whole log.
            mean: (p,), the mean of z, its noise included, as the filter predicts it.
            sd: (p,), its standard deviation.

        Returns:
            A quantizer with no memory, `period` or `glitch`.
        """

    def silence(
        self, memory: _Memory, number: Int[Array, ""], mean: _Outputs, sd: _Outputs
    ) -> tuple[_Outputs, _Outputs] | None:
        """The hook for the values of z at which nothing is sent: by default, there are none.

        Args:
            memory: As for `at`.
            number: Likewise.
            mean: Likewise.
            sd: Likewise.

        Returns:
            The least and the greatest such z for each sensor, or NaN for one that always sends.
        """
        return None

    def remember(self, memory: _Memory, y: _Outputs) -> _Memory:
        """The hook that updates the memory after a step: by default, it stays as it is.

        Args:
            memory: The memory that this step began with.
            y: (p,), the step's readings, with NaN for one that is silent or missing.

        Returns:
            The memory, in the same shape.
        """
        return memory

    def _received(self, memory: _Memory, y: _Outputs) -> _Outputs:
        """The readings, with NaN for any that stands for silence."""
        return y

    def quantize(self, z: Array) -> Array:
        raise self._needs_a_log()

    def _bounds(self, y: Array) -> Bounds:
        raise self._needs_a_log()

    def _memoryless(self) -> Quantizer:
        raise self._needs_a_log()

    def _needs_a_log(self) -> ValueError:
        return ValueError(
            f"{type(self).__name__} has a memory, so a reading alone has no cell; simulate draws "
            "its readings, and filter gives their cells"
        )


class SendOnDelta(AdaptiveQuantizer):
    """Sends the value when it is more than `delta` from the last one sent, as historians do.

    The first value is always sent. After that NaN is silence, which says that z is still within
    `delta` of the last value, and so is that value repeated, as in a log that was filled forwards.
    From the start of an outage until the next value arrives, give minus infinity.

    Args:
        delta: A scalar, or (p,) with one for each sensor. With 0 every value is sent.

    Raises:
        ValueError: If `delta` is negative or not finite.

    Example:
        ```python
        logged = eqx.tree_at(lambda m: m.quantizer, model, qg.SendOnDelta(0.5))
        cells = qg.filter(logged, [1.0, np.nan, 1.7]).cells
        assert (cells.lower[1], cells.upper[1]) == (0.5, 1.5)
        ```
    """

    delta: Float[Array, " *p"]

    uses_prediction = False

    def __init__(self, delta: Numbers) -> None:
        self.delta = as_floats(delta, "delta")
        self._channels()
        self._check()

    def start(self, p: int) -> _Memory:
        return jnp.full(p, jnp.nan)

    def at(self, memory: _Memory, number: Array, mean: _Outputs, sd: _Outputs) -> Quantizer:
        return self._memoryless()

    def silence(
        self, memory: _Memory, number: Array, mean: _Outputs, sd: _Outputs
    ) -> tuple[_Outputs, _Outputs]:
        delta = for_each(self.delta, memory)
        return memory - jnp.where(delta > 0, delta, jnp.nan), memory + delta

    def remember(self, memory: _Memory, y: _Outputs) -> _Memory:
        return jnp.where(jnp.isnan(y), memory, y)

    def _received(self, memory: _Memory, y: _Outputs) -> _Outputs:
        return jnp.where((y == memory) & (for_each(self.delta, y) > 0), jnp.nan, y)

    def _memoryless(self) -> Quantizer:
        return UniformQuantizer(0.0)

    def _channels(self) -> int | None:
        if np.ndim(self.delta) > 1:
            raise ValueError(f"delta is a scalar or one a channel; got {np.shape(self.delta)}")
        return len(self.delta) if np.ndim(self.delta) else None

    def _rules(self, xp: ModuleType) -> Rules:
        usable = xp.isfinite(self.delta) & (self.delta >= 0)
        return {"delta must be finite and not negative": usable}


class InnovationQuantizer(AdaptiveQuantizer):
    r"""Thresholds around the filter's prediction, where a few bits tell the most.

    With $\hat z$ and $s$ for the predicted output's mean and standard deviation, the reading is the
    number of thresholds $q_i$ with $\hat z + q_i s \le z$, from 0 to L - 1. The sensor must run the
    same filter as the receiver. So give `filter` the `method` and the model that `simulate` had; to
    try others on the same readings, give them the first result's `cells`.

    Args:
        thresholds: (L - 1,) or (p, L - 1), rising, in standard deviations. `[0.0]` is one bit, with
            which `KalmanFilter` is the sign-of-innovations filter.

    Raises:
        ValueError: If the thresholds are not finite, or do not rise.

    Example:
        ```python
        one_bit = eqx.tree_at(lambda m: m.quantizer, model, qg.InnovationQuantizer([0.0]))
        result = qg.filter(one_bit, [1, 1, 0])
        assert result.mean[1] > result.mean[0] > 0 and result.cells.lower[0] == 0
        ```
    """

    thresholds: Float[Array, "*p L-1"]

    def __init__(self, thresholds: Numbers) -> None:
        listed = [thresholds] if np.isscalar(thresholds) else thresholds
        self.thresholds = as_floats(listed, "thresholds")
        self._channels()
        self._check()

    def at(self, memory: _Memory, number: Array, mean: _Outputs, sd: _Outputs) -> Quantizer:
        levels = np.arange(self.thresholds.shape[-1] + 1, dtype=mean.dtype)
        return _Standardised(ThresholdQuantizer(self.thresholds, levels), mean, sd)

    def _channels(self) -> int | None:
        if np.ndim(self.thresholds) not in (1, 2) or not np.size(self.thresholds):
            shape = np.shape(self.thresholds)
            raise ValueError(f"thresholds must be (L - 1,) or (p, L - 1), with L > 1; got {shape}")
        return len(self.thresholds) if np.ndim(self.thresholds) == 2 else None

    def _rules(self, xp: ModuleType) -> Rules:
        edges = self.thresholds
        return {
            "thresholds must be finite": xp.isfinite(edges),
            "thresholds must rise": edges[..., 1:] > edges[..., :-1],
        }


class _Standardised(Quantizer):
    """A table of thresholds for (z - mean) / sd."""

    table: ThresholdQuantizer
    mean: _Outputs
    sd: _Outputs

    def quantize(self, z: Array) -> Array:
        return self.table.quantize((z - self.mean) / self.sd)

    def _bounds(self, y: Array) -> Bounds:
        cells = self.table._bounds(y)
        # A Kalman filter takes a cell for a point with noise. These two give it the best linear
        # update: of a standard normal z, the cells' means explain this share of the variance.
        _, lowers, uppers = self.table._tables(y)
        edges = (jnp.clip(x, -_FAR, _FAR) for x in (lowers, uppers, cells.lower, cells.upper))
        lowers, uppers, lower, upper = lax.stop_gradient(tuple(edges))
        each = truncate(lowers, uppers, uppers - lowers)
        explained = (jnp.exp(each.log_probability()) * each.mean**2).sum(-1)
        centre = truncate(lower, upper, upper - lower).mean / explained
        closed = ~(cells.open_below | cells.open_above)
        return cells._replace(
            lower=cells.lower * jnp.where(cells.open_below, 1, self.sd),
            upper=cells.upper * jnp.where(cells.open_above, 1, self.sd),
            width=cells.width * jnp.where(closed, self.sd, 1),
            centre=centre * self.sd,
            span=jnp.sqrt(12 * (1 / explained - 1)) * self.sd,
        ).shifted(self.mean)
