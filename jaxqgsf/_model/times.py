"""Sample times as users give them: the intervals between them, and their place on a clock."""

import datetime
import numbers
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxqgsf._arrays import AnyArray, Numbers, as_floats, is_traced
from jaxqgsf._gaussian.arithmetic import epsilon

Instant = Float[Array, " 3"]
"""A time as the sum of three numbers that float32 holds exactly: clock times need them all."""

# Times must lie this many rounding errors apart, on average, or their intervals mean little.
_MARGIN = 10


class Clock(eqx.Module):
    """What a model keeps of `discretize(times=...)`, so that a later call can go on from its end.

    `rates` are those at the last of its `steps` times. Times that lie less than `resolution` apart
    were rounded too coarsely.
    """

    first: Instant
    last: Instant
    resolution: Float[Array, ""]
    rates: dict[str, Array]
    steps: int = eqx.field(static=True)


def as_times(times: Numbers) -> AnyArray:
    """A 1-D array of numbers, or of timedelta64: dates count from 1970, in UTC if they say."""
    times = jnp.asarray(times) if is_traced(times) else np.asarray(times)
    if times.ndim != 1:
        raise ValueError(f"times must be 1-D; got shape {times.shape}")
    if times.dtype.kind in "OUST":
        times = _from_objects(times.tolist())
    if times.dtype.kind == "M":
        uneven = np.datetime_data(times.dtype)[0] in ("Y", "M")
        times = times.astype("datetime64[us]") if uneven else times
        times = times - np.datetime64(0, "s")
    if times.dtype.kind == "m" and np.isnat(times).any():
        raise ValueError(f"times must not be missing; see step {np.argmax(np.isnat(times))}")
    # Unsigned differences would wrap round where the times run backwards.
    return times.astype(int) if times.dtype.kind in "ub" else times


def _from_objects(items: list[object]) -> np.ndarray:
    if all(isinstance(x, numbers.Real) and not isinstance(x, np.timedelta64) for x in items):
        return np.array(items, float)
    values, kinds = zip(*(_from_object(x, step) for step, x in enumerate(items)), strict=True)
    for step, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise ValueError(f"times must be of one kind; step 0 is {kinds[0]}, step {step} {kind}")
    return np.array(values)


def _from_object(x: object, step: int) -> tuple[object, str]:
    if x is None or x != x:
        raise ValueError(f"times must not be missing; see step {step}")
    if isinstance(x, str | bytes):
        x = _parsed(x.decode() if isinstance(x, bytes) else x, step)
    if isinstance(x, datetime.timedelta | np.timedelta64):
        return getattr(x, "asm8", None) or np.timedelta64(x), "a duration"
    if not isinstance(x, datetime.date | np.datetime64):
        raise ValueError(f"times must be all numbers, dates or durations; step {step} is {x!r}")
    # Python subtracts two times of one zone by their wall clocks, whatever summer time has done.
    offset = x.utcoffset() if isinstance(x, datetime.datetime) else None
    if offset is None:
        return np.datetime64(getattr(x, "asm8", x)), "a date with no zone"
    wall: Any = x.replace(tzinfo=None)  # type: ignore[union-attr]
    return np.datetime64(getattr(wall, "asm8", wall)) - np.timedelta64(offset), "a date in a zone"


def _parsed(text: str, step: int) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(
            f"times, step {step}: {text!r} is not an ISO 8601 time, such as "
            "'2024-03-31T01:59:00+01:00'; convert the times to numbers or datetimes"
        ) from None


def intervals_of(times: Numbers) -> Float[Array, " T"]:
    """The intervals between the results of `as_times`. The last is as long as the one before it."""
    # Differences are taken before any rounding to float32: clock times are large.
    xp: ModuleType = jnp if is_traced(times) else np
    gaps: Numbers = xp.diff(times)
    if gaps.dtype.kind == "m":
        gaps = gaps / np.timedelta64(1, "s")
    if _is_narrow(times) and gaps.size != 0:
        lost = _resolution(times) > xp.abs(gaps).mean()
        if xp is np and lost:
            raise ValueError(
                f"times are too large for {times.dtype} to tell them apart; subtract the first "
                "before they are rounded, or pass them as a NumPy array of float64"
            )
        gaps = xp.where(lost, xp.nan, gaps)
    if xp is np:
        wrong = ~np.isfinite(times) | np.append(~(gaps >= 0), False)[: len(times)]
        for step in np.flatnonzero(wrong):
            raise ValueError(f"times must not run backwards, NaN or infinite; see step {step}")
    last = xp.concatenate([xp.zeros(1, gaps.dtype), gaps])[-1:][: times.size]
    return as_floats(xp.concatenate([gaps, last]), "times")


def _is_narrow(times: AnyArray) -> bool:
    return jnp.issubdtype(times.dtype, jnp.floating) and times.dtype.itemsize < 8


def _resolution(times: AnyArray) -> ArrayLike:
    return _MARGIN * epsilon(times) * abs(times).max(initial=0) if _is_narrow(times) else 0.0


def clock_of(times: Numbers, rates: dict[str, Array]) -> Clock:
    ends = (times[0], times[-1]) if times.size else (np.float64(0),) * 2
    first, last, resolution = (
        as_floats(x, "times") for x in (*map(_instant, ends), _resolution(times))
    )
    return Clock(first, last, resolution, rates, times.size)


def _instant(time: Numbers) -> AnyArray:
    xp: ModuleType = jnp if is_traced(time) else np
    if time.dtype.kind == "m":
        whole, rest = divmod(time, np.timedelta64(1, "s"))
        rest = rest / np.timedelta64(1, "s")
    elif time.dtype.kind == "i":
        rest = time.astype(int) % 4096
        whole = time - rest
    else:
        whole, rest = time, xp.zeros_like(time)
    whole, rest = whole.astype(float), rest.astype(float)

    def rounded_down(x: AnyArray) -> AnyArray:
        x = x if xp is np else lax.stop_gradient(x)
        near = x.astype(np.float32)
        below = xp.nextafter(near, np.float32(-np.inf))
        return xp.where(near.astype(float) > x, below, near).astype(float)

    high = rounded_down(whole + rest)
    rest = (whole - high) + rest
    middle = rounded_down(rest)
    return xp.stack([high, middle, rest - middle])


def elapsed(earlier: Instant, later: Instant) -> Float[Array, ""]:
    """In this order, the large parts cancel before anything is rounded."""
    earlier, later = lax.optimization_barrier((earlier.astype(float), later.astype(float)))
    return (((later[0] - earlier[0]) - earlier[1]) + later[1]) + (later[2] - earlier[2])
