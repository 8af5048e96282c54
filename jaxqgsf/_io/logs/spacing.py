"""Placing rows on the even steps of a discrete-time model.

Each interval is rounded to whole periods on its own. Most loggers wait a period after each row,
so that a delay shifts all later rows, and no single grid would fit the whole log.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import LogError, fault, plural
from jaxqgsf._io.logs.layout import YEAR, Layout
from jaxqgsf._io.logs.log import Log

_JITTER = 0.25
"""An interval further than this, in periods, from a whole number of them is uneven."""
_UNEVEN_SHARE = 0.1
_DRIFT = 0.05
"""How far the mean interval may be from the period; twice this within a stretch of rows."""
_STRETCH = 50
_UNITS = {
    "year": YEAR,
    "month": YEAR / 12,
    "week": 604800,
    "day": 86400,
    "hour": 3600,
    "minute": 60,
}
_ADVICE = 'use a continuous-time model, or set skipped = "ignore" in [columns] for one step a row'


def even_steps(log: Log, layout: Layout) -> tuple[Int[np.ndarray, " T"], list[str]]:
    """The model step of each row, from 0, and notes on the rows that are not one period apart.

    Rows with the same time have the same step.
    """
    if log.seconds is None or layout.skipped == "ignore":
        return np.arange(len(log.lines)), []
    intervals = np.diff(log.seconds)
    later, steps, notes = intervals > 0, np.zeros(len(log.lines), np.int64), []
    if later.any():
        # Of rows with the same time, the last one stands for all.
        last = slice(None) if later.all() else log.distinct
        rows = log._with(lines=log.lines[last], inputs=log.inputs[last])
        intervals = intervals if later.all() else intervals[later]
        steps[1:][later], notes = _distinct_steps(rows, intervals, layout)
    return np.cumsum(steps, out=steps), notes


def duration(seconds: float) -> str:
    """In the largest unit of which it is a whole number, as nearly as months are alike."""
    for unit, length in _UNITS.items():
        count, slack = round(seconds / length), 0.02 if length > 1e6 else 1e-3
        if count and abs(seconds / length - count) < slack:
            return plural(count, unit)
    return f"{seconds:.4g} s"


def _distinct_steps(
    log: Log, intervals: Float[np.ndarray, " T"], layout: Layout
) -> tuple[Float[np.ndarray, " T"], list[str]]:
    """The number of steps in each interval."""
    usual, short = np.quantile(intervals, [0.5, 0.25], method="lower")
    # If most rows follow a gap, the median is a multiple of the period. One stray short interval
    # proves nothing, though: a fine enough grid fits any times.
    recurs = np.sum(np.abs(intervals - short) <= _JITTER * short) >= max(2, len(intervals) / 4)
    guesses = [usual, short] if recurs else [usual]
    periods = [layout.period] if layout.period else [_refined(intervals, g) for g in guesses]
    errors = []
    for period in periods:
        try:
            counts, uneven = _count_steps(intervals, period, log, layout)
            break
        except LogError as error:
            errors.append(error)
    else:
        raise errors[0]

    notes = []
    lines = log.lines[1:]
    if (gaps := np.flatnonzero(counts > 1)).size:
        longest = int(counts.argmax())
        _check_gap(counts[longest], period, log.source, lines[longest])
        added = int(counts.sum()) - len(counts)
        if added > limits.ADDED_STEPS:
            text = f"its gaps add more than the limit of {limits.ADDED_STEPS:,} steps; {_ADVICE}"
            raise fault(log.source, text)
        changed = np.argwhere(log.inputs[gaps] != log.inputs[gaps + 1])
        if changed.size and layout.skipped != "hold":
            gap, column = map(int, changed[0])
            raise _input_changed(log.source, int(lines[gaps[gap]]), log.input_names[column])
        notes.append(
            f"The logger skipped {plural(added, 'step')} of {duration(period)} in "
            f"{plural(len(gaps), 'gap')}, first before row {lines[gaps[0]]}; "
            "a skipped step has no reading."
        )
    if uneven.size:
        notes.append(
            f"{plural(len(uneven), 'row')} came over a quarter of the period of "
            f"{duration(period)} early or late, first row {lines[uneven[0]]}; "
            "each is put on the nearest step."
        )
    return counts, notes


@dataclasses.dataclass
class StepCounter:
    """`even_steps` for a live log. `StepCounter(**dataclasses.asdict(counter))` takes it up again.

    Without `layout.period`, the period is the mean of the regular intervals so far.
    """

    time: float | None = None
    inputs: list[float] = dataclasses.field(default_factory=list)
    period: float = 0.0
    regular: int = 0
    uneven: int = 0
    drift: float = 0.0

    def advance(self, row: Log, layout: Layout) -> tuple[int, list[str]]:
        """The model steps from the last row to this one (1 for the very first), and notes.

        They are 0 if it has the same time.
        """
        count, notes, time = 1, [], row._last_time
        if time is not None and self.time is not None and layout.skipped != "ignore":
            count, notes = self._count(time - self.time, row, layout)
        self.time, self.inputs = time, row.inputs[0].tolist()
        return count, notes

    def _count(self, interval: float, row: Log, layout: Layout) -> tuple[int, list[str]]:
        if interval == 0:
            return 0, []
        if interval < 0:
            text = f"its time is not after that of the last row filtered; remove it, or {_ADVICE}"
            raise fault(row.source, text, row.lines[0], row.time_name)
        period = layout.period or self.period or interval
        count, error = map(float, _rounded(np.float64(interval), period))
        is_uneven = abs(error) > _JITTER
        seen = self.regular + self.uneven + 1
        # A mean that forgets stands in for the stretches of a whole log.
        drift = self.drift + (error - self.drift) / _STRETCH
        too_many = is_uneven and self.uneven + 1 > _UNEVEN_SHARE * max(seen, _STRETCH)
        if count < 1 or too_many or abs(drift) > 2 * _DRIFT:
            raise _no_grid(row.source, row.lines[0], row.time_name, interval, period, layout)
        _check_gap(count, period, row.source, row.lines[0])
        notes = []
        place = f"{row.source}, row {row.lines[0]}"
        if count > 1:
            for name, old, new in zip(row.input_names, self.inputs, row.inputs[0], strict=False):
                if old != new and layout.skipped != "hold":
                    raise _input_changed(row.source, row.lines[0], name)
            skipped = plural(int(count) - 1, "step")
            notes.append(f"{place}: the logger skipped {skipped} of {period:.4g} s before it")
        elif is_uneven:
            notes.append(f"{place}: {interval:.4g} s is taken as one step of {period:.4g} s")
        self.drift = drift
        self.uneven += is_uneven
        self.regular += not is_uneven
        self.period = period
        if count == 1 and not is_uneven and not layout.period:
            self.period += (interval - period) / self.regular
        return int(count), notes


def _rounded(intervals: np.ndarray | np.float64, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole periods in each interval, and what is left over, in periods."""
    with np.errstate(over="ignore"):
        ratios = np.minimum(intervals / period, 1e15)
    counts = np.ceil(ratios - 0.5)
    ratios -= counts
    return counts, ratios


def _refined(intervals: Float[np.ndarray, " T"], guess: float) -> float:
    # The mean undoes the rounding of printed times: 2, 3, 2, 3 is a period of 2.5.
    return float(intervals[(intervals > 0.5 * guess) & (intervals <= 1.5 * guess)].mean())


def _count_steps(
    intervals: Float[np.ndarray, " T"], period: float, log: Log, layout: Layout
) -> tuple[Float[np.ndarray, " T"], Int[np.ndarray, " uneven"]]:
    counts, errors = _rounded(intervals, period)
    # A late row, after which the logger caught up at once, is no gap.
    caught_up = np.flatnonzero((counts[1:] == 0) & (counts[:-1] > 1) & (errors[:-1] < 0))
    counts[caught_up] -= 1
    counts[caught_up + 1] = 1
    is_uneven = (errors > _JITTER) | (errors < -_JITTER)
    is_uneven[caught_up] = True
    uneven = np.flatnonzero(is_uneven)
    stretches = errors[: len(errors) // _STRETCH * _STRETCH].reshape(-1, _STRETCH).mean(axis=1)
    drifting = np.flatnonzero(np.abs(stretches) > 2 * _DRIFT)
    if counts.min() < 1:
        at = counts.argmin()
    elif len(uneven) > max(_UNEVEN_SHARE * len(counts), len(counts) >= 5):
        at = uneven[0]
    elif drifting.size:
        at = drifting[0] * _STRETCH
    elif abs(errors.mean(where=~is_uneven)) > _DRIFT:
        at = np.abs(errors).argmax()
    else:
        return counts, uneven
    raise _no_grid(log.source, log.lines[at + 1], log.time_name, intervals[at], period, layout)


def _no_grid(
    source: str, line: int, column: str, interval: float, period: float, layout: Layout
) -> LogError:
    text = (
        f"the times fit no even steps: this row comes {interval:.4g} s after the last, and the "
        f"period is {period:.4g} s; {'correct' if layout.period else 'set'} period, {_ADVICE}"
    )
    return fault(source, text, line, column)


def _check_gap(count: float, period: float, source: str, line: int) -> None:
    if count - 1 > limits.GAP_STEPS:
        text = (
            f"the gap before it is over the limit of {limits.GAP_STEPS:,} steps of {period:.4g} s; "
            f"split the log there, {_ADVICE}"
        )
        raise fault(source, text, line)


def _input_changed(source: str, line: int, column: str) -> LogError:
    text = (
        "the logger skipped rows before this one, and the input changed at some time in the gap; "
        'set skipped = "hold" in [columns] to hold its last value, or "ignore" for one step a row'
    )
    return fault(source, text, line, column)
