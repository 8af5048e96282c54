"""The sentences that say what was assumed of each sensor, or for many sensors a table."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxqgsf._estimate.bounds import REACH, Bounds
from jaxqgsf._estimate.detectors.sensor import Sensor
from jaxqgsf._estimate.recovery import Recovered
from jaxqgsf._io.logs.faults import plural, rows_at
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.sentinels import likely_sentinels
from jaxqgsf._io.logs.spacing import duration
from jaxqgsf._model.structural.kinds import Cycle, Inputs, Level, Part, Season, Trend

# The sentences on more sensors than this no longer fit on a screen.
_MOST_IN_SENTENCES = 6
_AS_READ = "the readings are given back, with their cells' own deviation"


def describe(log: Log, each: Sequence[tuple[Sensor, Bounds, Recovered]]) -> Iterator[str]:
    """The notes on all the sensors."""
    table = [("sensor", "readings", "model", "noise", "outliers", "code?")]
    for at, (name, (sensor, bounds, result)) in enumerate(zip(log.output_names, each, strict=True)):
        quantizer, model, noise = _quantizer(sensor, bounds), "none", ""
        if result.signal is not None:
            parts = [_part(part, log) for part in result.signal.parts]
            model = " + ".join(parts + [plural(result.jumps, "jump")] * bool(result.jumps))
            noise = f"{float(f'{result.signal.R**0.5:.2g}'):g}, "
            noise += "removed" if result.denoised else "kept as part of the signal"
        if len(each) > _MOST_IN_SENTENCES:
            quantizer += f", wrapping at {sensor.period:.10g}" * bool(sensor.period)
            odd = str(sensor.aside.sum() or ""), _codes(log._measured[~sensor.aside, at], sensor)
            table.append((name, quantizer, model, noise.partition(" as ")[0], *odd))
            continue
        if result.signal is None:
            why = "It switches between fixed values" if bounds.switch else "No model keeps to it"
            yield f"{name}: {quantizer}. {why}, so {_AS_READ}."
        else:
            yield f"{name}: {quantizer}. Model: {model}, and noise of {noise}."
        for flag, end, guessed in zip(
            ("--low", "--high"), sensor[2:4], bounds.guessed, strict=True
        ):
            if guessed and np.isfinite(end):
                yield (
                    f"{name} is taken to go on beyond {end:g}, unseen. If it stops there, use "
                    f"{flag}={'-inf' if flag == '--low' else 'inf'}."
                )
        if result.missed:
            yield (
                f"{name}: the model missed {plural(result.missed, 'reading')} by over {REACH} "
                "deviations of the noise, and the estimate was moved to within that."
            )
        yield from oddities(log, at, sensor)
    if len(table) > 1:
        columns = [[x.ljust(max(map(len, c))) for x in c] for c in zip(*table, strict=True)]
        yield from ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
        yield f"With no model, {_AS_READ}. --outputs NAME says more of one sensor."


def oddities(log: Log, at: int, sensor: Sensor) -> Iterator[str]:
    """The notes on one sensor's wrapping, its outliers, and what may be a code for no reading."""
    name, readings, aside = log.output_names[at], log._measured[:, at], sensor.aside
    if sensor.period:
        yield f"{name} wraps, with a period of {sensor.period:.10g}; --wrap 0 takes it as it is."
    codes, unexplained = _codes(readings, sensor), _codes(readings[~aside], sensor)
    if aside.any():
        values = ", ".join(f"{x:g}" for x in list(dict.fromkeys(readings[aside]))[:3])
        values += ", ..." * (len(np.unique(readings[aside])) > 3)
        yield (
            f"{name}: {plural(int(aside.sum()), 'outlier')} set aside ({values}; "
            f"{rows_at(log.lines[aside])}); --glitch 0 believes every reading"
            + (f", and --set missing={codes} marks a code." if codes and not unexplained else ".")
        )
    if unexplained:
        yield (
            f"{name} has {unexplained}, far from its other readings. If that stands for no "
            f"reading, use --set missing={unexplained}."
        )


def _codes(readings: np.ndarray, sensor: Sensor) -> str:
    """0 is left out, since it is also what is read while something is off."""
    return "" if sensor.period else ",".join(f"{x:.15g}" for x in likely_sentinels(readings) if x)


def _quantizer(sensor: Sensor, bounds: Bounds) -> str:
    (step, offset, low, high), text = sensor[:4], "no step"
    if high - low < 1.5 * step:
        return f"binary, with its threshold at {(low + high) / 2:g}"
    if step:
        rest = offset - step * round(offset / step)
        text = f"a step of {step:g}" + f" from {offset:g}" * bool(abs(rest) > 1e-6 * step)
    reached = [x for x in bounds[:2] if x in sensor.path]
    for verb, ends in (("saturating", (low, high)), ("bounded", reached)):
        if limits := " and ".join(f"{x:g}" for x in ends if np.isfinite(x)):
            text += f", {verb} at {limits}"
    return text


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
