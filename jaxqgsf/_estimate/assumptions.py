"""What `estimate` assumes: the arguments that override it, and the sentences that report it."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxqgsf._estimate.detectors.levels import between_levels
from jaxqgsf._estimate.detectors.sensor import Sensor, first_level, infer_sensor
from jaxqgsf._estimate.search.evidence import Signal
from jaxqgsf._estimate.search.search import KINDS
from jaxqgsf._io.logs.faults import rows_at
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.sentinels import likely_sentinels
from jaxqgsf._io.logs.spacing import duration
from jaxqgsf._io.model_files.tables import nearest
from jaxqgsf._model.structural.kinds import Cycle, Inputs, Level, Part, Season, Trend

PerSensor = float | Mapping[str, float] | None
_NUMBERS = ("step", "offset", "low", "high", "wrap", "glitch")


def sensors_of(log: Log, given: Mapping[str, PerSensor]) -> list[Sensor]:
    """Step, offset, low, high, wrap and glitch: as given, or else as the log shows them."""
    told = np.array([_each(log, name, given.get(name)) for name in _NUMBERS]).T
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
        # Where glitches are expected, a reading beyond a limit is one, however long it lasts.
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
    if (strays := between_levels(readings, np.array(step), np.array(offset))).sum() > len(
        readings
    ) / 3:
        raise ValueError(
            f"{log.source}: {name!r} has {readings[strays][0]:g} and many more readings that "
            f"a step of {step:g} with an offset of {offset:g} cannot give"
        )
    return sensor._replace(offset=offset)


def _each(log: Log, name: str, given: PerSensor) -> list[float]:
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


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def check_parts(parts: str | Sequence[str] | None, log: Log) -> list[str] | None:
    if parts is None:
        return None
    kinds = [parts] if isinstance(parts, str) else list(parts)
    for kind in kinds or [""]:
        if kind not in KINDS:
            raise ValueError(f"parts has {kind!r}; {nearest(str(kind), KINDS)}")
    if {"level", "trend"} <= set(kinds):
        raise ValueError("parts has a level and a trend, but a trend has a level of its own")
    if "inputs" in kinds and not log.input_names:
        raise ValueError("parts has inputs, but no column is one; name them as inputs")
    return kinds


def check_seasons(seasons: Any, log: Log) -> list[float]:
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
    if len(periods) > 3:
        raise ValueError(f"there can be three seasons at most; got {len(periods)}")
    return [float(x) for x in periods]


def describe(log: Log, at: int, found: Sensor, signal: Signal, denoised: bool) -> list[str]:
    """The notes on one sensor."""
    name, (step, offset, low, high) = log.output_names[at], found[:4]
    sensor = "no step"
    if step:
        rest = offset - step * round(offset / step)
        sensor = f"a step of {step:g}" + f" from {offset:g}" * bool(abs(rest) > 1e-6 * step)
    if limits := " and ".join(f"{x:g}" for x in (low, high) if np.isfinite(x)):
        sensor += f", saturating at {limits}"
    if high - low < 1.5 * step:
        sensor = f"binary, with its threshold at {(low + high) / 2:g}"
    parts = " + ".join(_part(part, log) for part in signal.parts)
    noise = float(f"{signal.R**0.5:.2g}")
    fate = "removed" if denoised else "kept as part of the signal"
    model = f"{name}: {sensor}. Model: {parts}, and noise of {noise:g}, {fate}."
    return [model, *oddities(log, at, found)]


def oddities(log: Log, at: int, sensor: Sensor) -> Iterator[str]:
    """The notes on one sensor's wrapping, its glitches, and what may be a code for no reading."""
    name, readings, aside = log.output_names[at], log._measured[:, at], sensor.aside
    if sensor.period:
        yield f"{name} wraps, with a period of {sensor.period:.10g}; --wrap 0 takes it as it is."
    far = [] if sensor.period else likely_sentinels(readings)
    codes = ",".join(f"{x:.15g}" for x in far)
    unexplained = np.isin(readings[~aside], far).any()
    if count := int(aside.sum()):
        values = ", ".join(f"{x:g}" for x in list(dict.fromkeys(readings[aside]))[:3])
        values += ", ..." * (len(np.unique(readings[aside])) > 3)
        yield (
            f"{name}: {count:,} {'glitch' if count == 1 else 'glitches'} set aside ({values}; "
            f"{rows_at(log.lines[aside])}); --glitch 0 believes every reading"
            + (f", and --set missing={codes} marks a code." if far and not unexplained else ".")
        )
    if unexplained:
        yield (
            f"{name} has {codes}, far from its other readings. If that stands for no reading, "
            f"use --set missing={codes}."
        )


def _part(part: Part, log: Log) -> str:
    if isinstance(part, Season | Cycle):
        kind = "season" if isinstance(part, Season) else "cycle"
        if log.steps is None:
            return f"{kind} of {part.period:.5g} s"
        known = log.period and not log.time_text[0].replace(".", "").lstrip("-").isdigit()
        length = f" ({duration(part.period * (log.period or 1))})" if known else ""
        return f"{kind} of {part.period:.4g} steps" + length * isinstance(part, Season)
    if isinstance(part, Inputs):
        return "inputs" + ("", " through a lag", " through two lags")[len(part.time_constants)]
    assert isinstance(part, Level | Trend)
    return "damped trend" if isinstance(part, Trend) else "level" if part.variance else "constant"
