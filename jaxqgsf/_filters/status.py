"""Whether a run's numbers can be trusted, and if not, why and where."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxqgsf._arrays import AnyArray, is_traced
from jaxqgsf._indicator.indicator import UNSOUND
from jaxqgsf._model.model import AXES, COVARIANCES
from jaxqgsf._xla.boundary import is_eager

DERIVATIVE = (
    "the derivative of dynamics or output is NaN or infinite where the state may be; keep a root "
    "or a norm away from zero, as in sqrt(maximum(x, 1e-9))"
)
_BAD_INPUT = {
    **{name: f"{name} is not finite" for name in AXES},
    **{name: f"{name} is not finite, symmetric and positive semi-definite" for name in COVARIANCES},
    "quantizer": "the quantizer's numbers, such as its step, limits or levels, are not valid",
    "indicator": UNSOUND,
    "start": "start holds numbers that are not finite",
    "large times": "times are too large for their type to tell them apart; subtract the first "
    "before they are rounded, or discretize outside jit with a NumPy array of float64",
    "times": "times must not run backwards, and the first is before the last one of start",
    "dt": "dt is negative or NaN",
    "u": "u is not finite",
    "rows": "the quantizer has no row for this step; its rows count from the whole log's first",
    "reading": "the reading is not one that the quantizer gives",
    "output": "output(x, u) is NaN or infinite where the state may be, or its derivative is for "
    "a method that linearises it",
    "dynamics": "dynamics(x, u) is NaN or infinite where the state may be, or its derivative is "
    "for a method that linearises it",
    "wrapped state": "dynamics(x, u) wraps a state, at a cut that the state may lie on either side "
    "of; leave the state unwrapped, give the quantizer a period if the readings wrap, and take the "
    "result modulo the period",
    "policy": "policy(mean, cov) is NaN or infinite",
    "cost": "cost(x, mean, u) is NaN or infinite where the state may be",
    "open cell": "the published filter cannot cover an open-ended cell; use GSF()",
}
_FAILURES = {
    "large reading": "the reading is too large for this precision to resolve; subtract a constant "
    "from the readings and the model, or use float64",
    "large state": "the state is too large, beside its deviation, for this precision: its rounding "
    "errors have added up; subtract a constant from the state, or use float64",
    "wide state": "the state is too uncertain, beside the sensor, for this precision; narrow "
    "initial_cov, or use float64",
    "impossible": "the model rules this reading out; check the noises Q and R, and initial_cov",
    "coarse grid": "the grid is too coarse for this reading; raise GridFilter's points",
    "off grid": "the reading lies beyond the grid's reach; raise GridFilter's reach and points",
    "surprise": "the reading is too far from its prediction to be smoothed; give an outlier as "
    "NaN or set the quantizer's glitch, check Q and R, and use GSF()",
    "ruled out": "the smoothed state is one that this reading rules out; raise the capacity, and "
    "check the reading, Q and R",
    "variance": "a smoothed variance is not positive, or has exploded; use float64, or narrow "
    "initial_cov",
    "derivative": DERIVATIVE,
    "overflow": "the numbers overflowed; check that A is stable, or use float64",
}
_MESSAGES = {"ok": "ok"} | _BAD_INPUT | _FAILURES
# Within a step, the earlier reason wins: a cause before its effects.
REASONS = tuple(_MESSAGES)

_NOWHERE = -1
# Enough for the most outputs that a model may have.
_CHANNEL_BITS = 10
_CHANNELS = 2**_CHANNEL_BITS
_NONE = len(REASONS) * _CHANNELS

Faults = dict[str, Bool[Array, " *p"]]


class Status(eqx.Module):
    """A run's first failure. `step` and `channel` are -1 where they do not apply.

    `str(status)` is a sentence, and `reason` a short name such as "Q", "reading" or "ok".
    """

    code: Int[Array, ""]
    step: Int[Array, ""]
    channel: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        if isinstance(self.code, jax.Array) and is_eager(self.code):
            # JAX would compile a program for this comparison in every process.
            return jax.device_put(np.asarray(self.code) == 0)
        return self.code == 0

    @property
    def reason(self) -> str:
        return REASONS[int(self.code)]

    def __str__(self) -> str:
        if np.ndim(self.code) or is_traced(self):
            return repr(self)
        places = {"step": int(self.step), "channel": int(self.channel)}
        where = ", ".join(f"{name} {at}" for name, at in places.items() if at != _NOWHERE)
        return (f"at {where}: " if where else "") + message(self)


def message(status: Status) -> str:
    return _MESSAGES[status.reason]


def is_bad_input(status: Status) -> bool:
    return status.reason in _BAD_INPUT


def no_failure() -> Status:
    return Status(*(jnp.array(x, jnp.int32) for x in (0, _NOWHERE, _NOWHERE)))


def failure(reason: str, step: AnyArray) -> Status:
    """A failure at this step. Its fields stay in NumPy if `step` is there."""
    fields: PyTree = np.int32(REASONS.index(reason)), step.astype(np.int32), np.int32(_NOWHERE)
    return Status(*fields)


def record(status: Status, faults: Faults, step: Array | int = _NOWHERE) -> Status:
    """Note the first of `faults`, each a flag or one a channel, unless a failure came earlier."""
    if not faults:
        return status
    first = jnp.array(_NONE, jnp.int32)
    for reason, flags in faults.items():
        # Reason and channel share one number, so that one minimum finds both.
        channels = jnp.arange(1, len(flags) + 1, dtype=jnp.int32) if flags.ndim else jnp.int32(0)
        packed = jnp.where(flags, REASONS.index(reason) * _CHANNELS + channels, _NONE)
        first = jnp.minimum(first, packed.min())
    fresh = status.ok & (first < _NONE)
    return Status(
        jnp.where(fresh, first >> _CHANNEL_BITS, status.code),
        jnp.where(fresh, step, status.step).astype(jnp.int32),
        jnp.where(fresh, (first & (_CHANNELS - 1)) - 1, status.channel),
    )
