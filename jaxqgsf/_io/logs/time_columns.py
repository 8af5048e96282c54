"""The columns that hold the time: finding them, and joining them if there are several."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from datetime import date, timedelta

import numpy as np
from jaxtyping import Float

from jaxqgsf._io.logs.dates import TIME_OF_DAY, ZONE, full_year, is_time
from jaxqgsf._io.logs.faults import LogError, fault
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.names import SENSOR, TIME, VALUE, words
from jaxqgsf._io.logs.numbers import is_reading, numbers_in
from jaxqgsf._io.logs.text import Text
from jaxqgsf._io.logs.timestamps import FEW, spell_dates

_CALENDAR = {
    "year": re.compile(r"year|yr|yy|yyyy|jahr"),
    "quarter": re.compile(r"quarter|qtr"),
    "month": re.compile(r"month|mo|mon|mm|mn|monat"),
    "day of year": re.compile(r"doy|day of year|jday|julian day"),
    "day": re.compile(r"day|dy|dd|da|tag"),
    "hour": re.compile(r"(?:hour|hr|hh|hhmm|stunde)(?: \w{3})?"),
    "minute": re.compile(r"minute|min|mi|mm|mn"),
    "second": re.compile(r"second|sec|ss"),
}
_DOTTED_CLOCK = re.compile(r"\d\d\.\d\d\.\d\d")
_SYMBOL = re.compile(r"(?:t|s|ms|secs?|tout)(?: (?:s|ms|sec|min|h))?")
# The kinds of column that may be the time, from the likeliest.
_WRITTEN, _NAMED, _HINTED, _REPEATING, _UNIX, _RISING, _STALLING, _CONSTANT = range(8)
_MOMENT = re.compile(r"^$|unix|posix|utc|stamp|clock|\b(?:when|at|seen|created|updated|ts|dt)\b")
_UNIT_NAMES = {"ms": r"\bms|milli", "us": r"\b[uμ]s(?:ec)?\b|micro", "ns": r"\bns|nano"}
_YEARS = r"^\d{4}(\.\d*)?$"
_SAMPLE = 20_000
"""The rows that the time is chosen by, which bounds the memory that comparing them takes."""
_UNIX_SECONDS = (6e8, 4.2e9)
"""From 1989 to 2103."""
_SERIAL_DAYS = (20_000, 80_000)
"""From 1954 to 2119, as a spreadsheet counts."""


def time_cells(frame: Frame, layout: Layout) -> tuple[str, Text]:
    """The name and the cells of the time."""
    chosen = frame.select(layout.time_keys)
    if len(chosen) > len(layout.time_keys):
        raise fault(frame.source, f"time is a matrix; name one column, such as {chosen[0][1]!r}")
    columns = [frame.text(at, layout.unit_seconds) for at, _ in chosen]
    name = " ".join(name for _, name in chosen)
    if len(chosen) == 1:
        return name, columns[0]
    if layout.time_format:
        return name, Text.of(map(" ".join, zip(*columns, strict=True)))
    cells, units = itertools.repeat(""), list(_CALENDAR)
    for (at, _), column in zip(chosen, columns, strict=True):
        # Units go from large to small, so "mm" is the month after a year, and else the minute.
        unit = next((x for x in units if _CALENDAR[x].fullmatch(words(frame.names[at]))), None)
        units = units[units.index(unit) + 1 :] if unit else units[-3:]
        if unit == "hour" and column.matches(r"^\d{3,}$").any():
            column = (f"{x[:-2] or 0}:{x[-2:]}" for x in column)
        cells = map(_extended, cells, itertools.repeat(unit), column)
    return name, Text.of(cells)


def _extended(time: str, unit: str | None, part: str) -> str:
    if not time and len(part) == 8 and part.isdecimal():
        return f"{part[:4]}-{part[4:6]}-{part[6:]}"
    if time and _DOTTED_CLOCK.fullmatch(part):
        part = part.replace(".", ":")
    if not (unit and part.isalnum()):
        return f"{time} {part}".strip()
    if unit == "year":
        return str(full_year(part)) if part.isdecimal() else part
    if unit == "day of year" and re.fullmatch(r"[12]\d{3} \d{1,3}", f"{time} {part}"):
        return str(date(int(time), 1, 1) + timedelta(int(part) - 1))
    if unit == "minute":
        return f"{time.removesuffix(':00')}:{part:0>2}"
    forms = {"quarter": "Q{}", "hour": " {:0>2}:00", "second": ":{:0>2}"}
    return time + forms.get(unit, "-{:0>2}").format(part.lstrip("Qq"))


def with_time(frame: Frame, layout: Layout, *, find: bool) -> tuple[Layout, list[str]]:
    """With the time's columns, if it is to `find` them, and with their unit; and notes."""
    frame = frame.take(np.arange(len(frame.lines)) < _SAMPLE)
    layout = _with_columns(frame, layout) if find else layout
    if layout.time is None or layout.time_unit or layout.time_format:
        return layout, []
    if not all(map(frame.find, layout.time_keys)):
        return layout, []
    name, cells = time_cells(frame, layout)
    if find and re.search(r"\byear\b|decimal date", words(name)) and _mostly(cells, _YEARS):
        return dataclasses.replace(layout, time_unit="year"), []
    if find and _mostly(cells, r"^([01]?\d|2[0-3]):\d\d$"):
        return dataclasses.replace(layout, time_format="%H:%M"), []
    if layout.period or layout.time_keys[1:] or spell_dates(cells, name):
        return layout, []
    values = _known(frame, frame.find(layout.time_keys[0])[0], layout)
    unit = None if values is None else _unix_unit(values, name) or _serial_unit(values, name)
    if unit is None:
        return layout, []
    kind = "a spreadsheet's dates" if unit == "excel" else f"Unix time, in {unit}"
    note = f"{name!r} is taken for {kind}; time_unit decides."
    return dataclasses.replace(layout, time_unit=unit), [note]


def _with_columns(frame: Frame, layout: Layout) -> Layout:
    """A column that is named or written as time stays so even if faulty, so that it is reported."""
    free = frame.others(layout.inputs + layout.outputs + layout.entity + layout.value)
    written = list(_written(frame, free))
    ranked = [(*_rank_of_written(frame, parts), parts) for parts in written]
    for at in set(free).difference(*written):
        if (rank := _rank_of_other(frame, at, layout)) is not None:
            ranked.append((rank, 0, [at]))
    if not ranked:
        return layout
    keys = [frame.key(at) for at in min(ranked)[-1]]
    return dataclasses.replace(layout, time=tuple(keys) if keys[1:] else keys[0])


def _mostly(cells: Text, pattern: str) -> bool:
    return bool(cells.matches(pattern).mean() >= 1 - FEW)


def _known(frame: Frame, at: int, layout: Layout) -> Float[np.ndarray, " S"] | None:
    """A column's numbers, if all but a few of its cells are numbers."""
    if not is_reading(frame.typical(at)):
        return None
    values = numbers_in(frame, at, layout, lenient=True)
    if isinstance(values, LogError) or np.isnan(values).mean() > FEW:
        return None
    return values[~np.isnan(values)]


def _unix_unit(values: Float[np.ndarray, " S"], name: str) -> str | None:
    """The unit in which numbers are dates of our era, unless the name gives another."""
    named = [x for x, form in _UNIT_NAMES.items() if re.search(form, words(name))]
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        if _UNIX_SECONDS[0] < np.median(values) / 1000**power < _UNIX_SECONDS[1]:
            return unit if unit in named or not named else None
    return None


def _serial_unit(values: Float[np.ndarray, " S"], name: str) -> str | None:
    """Days since 1900 show in their name, or in odd fractions that make whole seconds."""
    if not _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]:
        return None
    if re.search(r"date|datum|serial|excel", words(name)):
        return "excel"
    seconds = values * 86400
    odd = np.mean(values.round(3) != values) > 0.5 and not re.search(r"\b(?:s|sec)", words(name))
    # Five decimals of a day are up to 0.44 s off, so they show only where rows keep to tens.
    whole = [np.abs((seconds + x / 2) % x - x / 2).max() < x / 22 for x in (1, 10)]
    return "excel" if odd and any(whole) else None


def _written(frame: Frame, free: list[int]) -> Iterator[list[int]]:
    """Each set of columns that spells a time: a date, then a time of day, then a zone."""
    names = {at: words(frame.names[at]) for at in free}
    firsts = {at: frame.typical(at) for at in free}

    def calendar(*units: str) -> list[int]:
        """The columns that hold these units in turn, for as long as there is one."""
        parts: list[int] = []
        for unit in units:
            fits = [x for x in free if x not in parts and _CALENDAR[unit].fullmatch(names[x])]
            # A short name, such as "min", counts only right after the larger unit.
            fits = [x for x in fits if not parts or x == parts[-1] + 1 or names[x] == unit]
            if not fits or not firsts[fits[0]].isalnum():
                break
            parts.append(fits[0])
        return parts

    def is_clock(at: int) -> bool:
        dotted = _DOTTED_CLOCK.fullmatch(firsts[at]) and is_time(firsts.get(at - 1, ""))
        return bool(dotted or TIME_OF_DAY.fullmatch(firsts[at]))

    def is_date(at: int) -> bool:
        spelt = firsts[at][:4].isdecimal() and spell_dates(frame.text(at), names[at])
        return (
            (spelt or is_time(firsts[at])) and not is_clock(at) and not VALUE.fullmatch(names[at])
        )

    def is_changing_zone(at: int) -> bool:
        cells = set(frame.text(at)) if ZONE.fullmatch(firsts[at]) else ()
        return len(cells) > 1 and all(map(ZONE.fullmatch, cells))

    clocks, zone = list(filter(is_clock, free)), list(filter(is_changing_zone, free))[:1]
    dates = [[at] for at in filter(is_date, free)]
    for units in (("month", "day"), ("day of year",), ("quarter",)):
        dates += [parts for parts in [calendar("year", *units)] if len(parts) > 1]
    for parts in dates:
        later = [x for x in clocks if x > parts[-1]]
        clock = (later or clocks)[:1] or calendar("hour", "minute", "second")
        if re.search(r":|\dT\d", firsts[parts[0]]):
            yield parts + zone
        else:
            yield parts + clock + zone * bool(clock)
    if not dates:
        yield from ([at] for at in clocks)


def _rank_of_written(frame: Frame, parts: list[int]) -> tuple[int, int]:
    """The best has the fewest blanks or, if the times mostly repeat, tells most rows apart."""
    distinct = len(frame.groups(parts)[0])
    if distinct > len(frame.lines) / 2:
        return _WRITTEN, int(np.sum(~frame.text(parts[0]).matches(r"\d")))
    return _REPEATING if distinct > 1 else _CONSTANT, -distinct


def _has_names(frame: Frame) -> bool:
    cells = (frame.typical(at) for at in frame.others(()))
    return any(words(cell) and not is_reading(cell) for cell in cells)


def _rank_of_other(frame: Frame, at: int, layout: Layout) -> int | None:
    name, values, column = frame.names[at], _known(frame, at, layout), frame.columns[at]
    named = words(name)
    if values is None:
        like = layout.time_format or re.search(r"\d", frame.typical(at))
        partly = not isinstance(numbers_in(frame, at, layout), LogError)
        timed = named in ("time", "timestamp") if partly else TIME.search(named)
        return _HINTED if timed and like else None
    intervals = np.diff(values)
    count, rising, falling = len(intervals), np.sum(intervals > 0), np.sum(intervals < 0)
    steady = falling <= 0.2 * count or falling == count
    if TIME.search(named) and steady:
        return _NAMED if rising + falling >= count / 2 else _STALLING
    if len(frame.names) == 1 or not count:
        return None
    if named in ("time", "timestamp") or (name == "t" and at == 0 and rising > 4 * falling):
        return _HINTED
    if steady and rising + falling:
        if isinstance(column, np.ndarray) and column.dtype.kind == "m":
            return _HINTED
        if _unix_unit(values, name) and (_MOMENT.search(named) or _SYMBOL.fullmatch(named)):
            return _HINTED if named else _UNIX
    if not (name or at or falling) and rising >= count / 20 and _has_names(frame):
        # With no header to say so, the devices that another column names may share each time.
        return _STALLING if rising < 0.95 * count else _RISING
    # One time may be repeated even in a short log.
    if rising + (count > 4 and not falling) < 0.95 * count:
        return None
    if _SYMBOL.fullmatch(named) and not re.search(r"\d", name):
        return _HINTED
    return _RISING if named == "index" or (at == 0 and not SENSOR.search(named)) else None
