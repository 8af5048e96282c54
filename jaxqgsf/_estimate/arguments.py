"""The arguments with which a user overrides what `estimate` would infer."""

import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from jaxqgsf._estimate.detectors.levels import between_levels
from jaxqgsf._estimate.detectors.sensor import Sensor, first_level, infer_sensor
from jaxqgsf._estimate.search.search import MOST_PERIODS
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.model_files.tables import nearest

PerSensor = float | Mapping[str, float] | None
_KINDS = ("level", "trend", "cycle", "season", "inputs", "jumps")
_NUMBERS = ("step", "offset", "low", "high", "wrap", "glitch")


def sensors_of(log: Log, given: Mapping[str, PerSensor]) -> list[Sensor]:
    """Step, offset, low, high, wrap and glitch: as given, or else as the log shows them."""
    told = np.array([for_each(log, name, given.get(name)) for name in _NUMBERS]).T
    return [_sensor(log, at, *own) for at, own in enumerate(told.tolist())]


def _sensor(log: Log, at: int, *told: float) -> Sensor:
    name, readings, (*levels, period, glitch) = log.output_names[at], log._measured[:, at], told
    if period < 0 or period == math.inf or glitch < 0 or glitch >= 1:
        raise ValueError(
            f"wrap must be a period and glitch a probability below 1, or 0 for none, for {name!r}"
        )
    if math.isnan(period) and np.isfinite(levels[2:]).any():
        period = 0.0
    sensor = log._sensors[at]
    if not (math.isnan(period) and math.isnan(glitch)):
        # Where outliers are expected, a reading beyond a limit is one, however long it lasts.
        beyond = ((readings < levels[2]) | (readings > levels[3])) & (glitch > 0)
        within = np.where(beyond, np.nan, readings)
        sensor = infer_sensor(within, log.seconds, period=period, glitch=glitch, strays=True)
        sensor = sensor._replace(aside=sensor.aside | beyond)
    stated = {key: x for key, x in zip(_NUMBERS, levels, strict=False) if not math.isnan(x)}
    sensor, readings = sensor._replace(**stated), readings[~np.isnan(sensor.path)]
    if not stated.keys() & {"step", "offset"}:
        return sensor
    step, offset = sensor[:2]
    if not 0 <= step < math.inf or math.isinf(offset):
        raise ValueError(f"step and offset must be finite, and step not negative, for {name!r}")
    if "offset" not in stated and readings.size:
        values, counts = np.unique(readings, return_counts=True)
        usual = float(values[counts.argmax()])
        offset = first_level(offset, step, usual) if sensor.period else usual
    strays = between_levels(readings, np.array(step), np.array(offset))
    if strays.sum() > len(readings) / 3:
        raise ValueError(
            f"{log.source}: {name!r} has {readings[strays][0]:g} and many more readings that "
            f"a step of {step:g} with an offset of {offset:g} cannot give"
        )
    return sensor._replace(offset=offset)


def for_each(log: Log, name: str, given: PerSensor) -> list[float]:
    """NaN where nothing is given."""
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(log.output_names, given)
    for sensor, value in given.items():
        if sensor not in log.output_names:
            hint = nearest(str(sensor), log.output_names)
            raise ValueError(f"{name} names {sensor!r}, which is no sensor; {hint}")
        if not _is_number(value):
            raise ValueError(f"{name} must be a number, or a dict of them; got {value!r}")
    return [float(given.get(sensor, math.nan)) for sensor in log.output_names]


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def check_parts(parts: str | Sequence[str] | None, log: Log) -> list[str] | None:
    if parts is None:
        return None
    kinds = [parts] if isinstance(parts, str) else list(parts)
    for kind in kinds or [""]:
        if kind not in _KINDS:
            raise ValueError(f"parts has {kind!r}; {nearest(str(kind), _KINDS)}")
    if {"level", "trend"} <= set(kinds):
        raise ValueError("parts has a level and a trend, but a trend has a level of its own")
    if "inputs" in kinds and not log.input_names:
        raise ValueError("parts has inputs, but no column is one; name them as inputs")
    return kinds


def check_seasons(seasons: float | Sequence[float], log: Log) -> list[float]:
    periods = np.ravel(seasons).tolist()
    least, unit = 2.0, "steps"
    if log.steps is None and log.seconds is not None:
        least, unit = float(np.median(np.diff(log.seconds[log.distinct]))), "seconds"
    for period in periods:
        if not _is_number(period) or not least <= period < math.inf:
            raise ValueError(
                f"a season's period counts in {unit} here, and must be at least {least:g}; "
                f"got {period!r}"
            )
    if len(periods) > MOST_PERIODS:
        raise ValueError(f"there can be three seasons at most; got {len(periods)}")
    return [float(x) for x in periods]
