"""From a column of time stamps to seconds, with what only the whole column can settle."""

import contextlib
import math
import re
from datetime import UTC, datetime, timedelta

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqgsf._io.logs import dates
from jaxqgsf._io.logs.dates import DAY, HOUR
from jaxqgsf._io.logs.faults import LogError, fault, rows_at, shown
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.numbers import NumberColumn, is_missing, is_reading, markers, uncalculated
from jaxqgsf._io.logs.text import Text

FEW = 0.1
"""Up to this share of a column's stamps may be bad. More suggest that it is misread."""
_SERIAL_1970 = 25_569
# Numbers that spell a month, a day, an hour or a minute, such as 199810 or 1998.10.
_DIGITS = (
    r"^(18|19|20)\d\d(\.(0[1-9]|1[0-2])"
    r"|(0[1-9]|1[0-2])(([0-2]\d|3[01])(([01]\d|2[0-4])([0-5]\d)?)?)?)$"
)
_DOTTED = re.compile(r"\d\. ?\d+\.")
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}

Ticks = Float[np.ndarray, " T"]
"""Microseconds, or NaN for a bad stamp."""


def spell_dates(cells: Text, name: str) -> bool:
    """Whether numbers are dates, such as 19981031. A few prove little without a telling name."""
    if not re.match(_DIGITS, cells.typical()):
        return False
    named, spelt = re.search("date|datum|month|day|yyyy", name, re.I), cells.matches(_DIGITS)
    if named:
        return bool(spelt.mean() >= 1 - FEW)
    return bool(spelt.all()) and len(set(cells.head(10_000))) > 12


class TimeColumn:
    """Reads a time column, whole or (if `live`) a row at a time.

    `dated` says that it has dates, `order` in which order they name the day, month and year, and
    `origin` is its first time in seconds.
    """

    def __init__(
        self, source: str, name: str, layout: Layout, delimiter: str = ",", *, live: bool = False
    ) -> None:
        self.source, self.name, self.layout, self.live = source, name, layout, live
        self.numbers = NumberColumn(source, name, layout, delimiter, lenient=True)
        self.dated, self.origin = False, 0.0
        self.order: str | None = None
        self.notes: list[str] = []
        self._kind, self._start = "", math.nan
        self._zoned: bool | None = None
        self._recent, self._shift = np.empty(0), 0.0

    def read(self, cells: Text, lines: Int[np.ndarray, " T"], marks: set[str]) -> Ticks:
        """Seconds since the first time that has been read, with NaN for a bad stamp."""
        if math.isnan(self._start):
            self._kind = self._kind_of(cells)
        unit = self.layout.unit_seconds
        if self._kind == "number":
            ticks, sides = self.numbers.read(cells, lines, marks)
            ticks[~(np.abs(ticks) < 1e100) | (sides != 0)] = np.nan
            if self.layout.time_unit == "excel":
                ticks, unit = _from_serial(ticks), 1e-3
        else:
            read = self._clocks if self._kind == "clock" else self._dates
            ticks, unit = (self._formatted if self.layout.time_format else read)(cells, lines), 1e-6
            good = ~np.isnan(ticks)
            if not self._zoned and good.any():
                ticks[good] += self._shifts(ticks[good], lines[good])
        # Dividing by a whole number keeps whole seconds exact, which multiplying by 1e-6 does not.
        times, over = max(unit, 1), max(round(1 / unit), 1)
        if math.isnan(self._start):
            self._start = ticks[np.isnan(ticks).argmin()]
            self.origin = float(self._start * times / over)
            self.dated = self._kind == "date" or self.layout.time_unit == "excel"
        return (ticks - self._start) * times / over

    def unreadable(self, cell: str, line: int) -> LogError:
        if is_missing(cell, markers(self.layout)):
            text = "the time is missing; fill it in, or remove the row"
        elif cell.startswith("="):
            text = uncalculated(cell)
        elif self.layout.time_format is not None:
            text = f"{shown(cell)} does not fit time_format; correct one of them"
        else:
            text = (
                f"{shown(cell)} is not a time like the others; correct it, or set time_format "
                'in [columns], such as "%d/%m/%Y %H:%M:%S"'
            )
        return fault(self.source, f'{text} (bad_times = "skip" leaves it out)', line, self.name)

    def _kind_of(self, cells: Text) -> str:
        if self.layout.time_format:
            return "date" if re.search("%[djxcUWVYyGbBm]", self.layout.time_format) else "clock"
        cell = cells.typical()
        if dates.DAYS.fullmatch(dates.split_clock(cell)[0]):
            return "clock"
        spelt = self.layout.time_unit is None and spell_dates(cells, self.name)
        return "date" if spelt or dates.is_time(cell) or not is_reading(cell) else "number"

    def _formatted(self, cells: Text, lines: Int[np.ndarray, " T"]) -> Ticks:
        form, day = self.layout.time_format or "", ""
        if re.search("%[UWV]", form) and not re.search("%[aAwudj]", form):
            # strptime heeds a week only together with a day in it.
            form, day = f"{form} %u", " 1"
        self._zoned = "%z" in form
        epoch = datetime(1970, 1, 1, tzinfo=UTC if self._zoned else None)
        ticks = np.full(len(cells), np.nan)
        for at, cell in enumerate(cells):
            with contextlib.suppress(ValueError, re.error):
                ticks[at] = (datetime.strptime(cell + day, form) - epoch) / timedelta(0, 0, 1)
        return ticks if self._kind == "date" else ticks % DAY

    def _clocks(self, cells: Text, lines: Int[np.ndarray, " T"]) -> Ticks:
        rests, codes, clocks = _split_clocks(cells)
        short = cells.matches(r"^\d+:\d\d?$")
        if short.mean() > FEW:
            at = short.argmax()
            text = 'could be hours or minutes; set time_format = "%H:%M" or "%M:%S" in [columns]'
            raise fault(self.source, f"{shown(cells[at])} {text}", lines[at], self.name)
        days = [float(x[1] or x[2] or 0) if x else np.nan for x in map(dates.DAYS.fullmatch, rests)]
        return np.where(short, np.nan, DAY * np.array(days)[codes] + clocks)

    def _dates(self, cells: Text, lines: Int[np.ndarray, " T"]) -> Ticks:
        if iso := cells.iso_times():
            ticks, zoned = iso[0], np.full(len(cells), iso[1])
        else:
            rests, codes, clocks = _split_clocks(cells)

            def read(order: str) -> tuple[Ticks, Bool[np.ndarray, " T"]]:
                days, zoned = zip(*(dates.midnight(x, order) for x in rests), strict=True)
                return np.array(days)[codes] + clocks, np.array(zoned)[codes]

            if self.order is None and len(orders := self._orders(cells.typical())) > 1:
                measures = {order: _Disorder(read(order)[0]) for order in orders}
                self.order = self._best_order(measures, cells, lines[0])
            ticks, zoned = read(self.order or self._orders(cells.typical())[0])
            if re.fullmatch(r"[A-Za-z]+-\d\d", cells.typical()):
                ticks = self._in_one_century(ticks)
        good = ~np.isnan(ticks)
        if self._zoned is None and good.any():
            self._zoned = bool(zoned[good.argmax()])
        for at in np.flatnonzero(good & (zoned != self._zoned))[:1]:
            text = f"{shown(cells[at])} mixes times with and without a zone; write them all alike"
            raise fault(self.source, text, lines[at], self.name)
        return ticks

    def _orders(self, cell: str) -> list[str]:
        """Those that the form of the dates and the settings leave open."""
        orders, layout = dates.orders_of(dates.split_clock(cell)[0]), self.layout
        if layout.year_first:
            return ["ymd"]
        if layout.day_first is not None:
            return ["dmy" if layout.day_first else "mdy"]
        # One row cannot show that the year comes first, or the month in a date with dots.
        unusual = ["ymd", "mdy"] if _DOTTED.search(cell) else ["ymd"]
        excluded = unusual if self.live else ["ymd"] * (layout.year_first is False)
        return [order for order in orders if order not in excluded] or list(orders)

    def _best_order(self, measures: dict[str, "_Disorder"], cells: Text, line: int) -> str:
        """The order under which the dates exist, follow the file's order, and step evenly."""
        best, why = "dmy", ""
        if "mdy" in measures:
            day, month = measures["dmy"], measures["mdy"]
            dotted = _DOTTED.search(cells.typical())
            if day.bad != month.bad:
                best = "dmy" if day.bad < month.bad else "mdy"
            elif min(day.falls, month.falls) < max(day.falls, month.falls) / 2:
                best, why = "dmy" if day.falls < month.falls else "mdy", "keeps them in order"
            elif not dotted and min(day.leap, month.leap) <= max(day.leap, month.leap) / 10:
                best, why = "dmy" if day.leap < month.leap else "mdy", "spaces them more evenly"
            # Within one day the order changes no interval, but a live log may run on.
            elif not dotted and day.bad < 1 and (self.live or max(day.span, month.span) >= DAY):
                best = ""
        year, other = measures.get("ymd"), measures[best or "dmy"]
        if year and year.bad <= max(other.bad, FEW):
            # With the day taken for the year, a month of rows covers thirty years.
            shorter = year.span < other.span / 2 and year.falls <= other.falls
            # Yearly rows, though, are dated at the start or the end of each year.
            shorter &= not re.match(r"0?1[/.]0?1[/.]|31[/.]12[/.]", cells.typical())
            if other.bad > year.bad + FEW or year.falls < other.falls / 2 or shorter:
                best, why = "ymd", "fits the order of the rows best"
        if not best:
            text = (
                f"{shown(cells[0])} could have the day or the month first; "
                "set day_first = true or day_first = false in [columns]"
            )
            raise fault(self.source, text, line, self.name)
        if why:
            setting = "year_first" if best == "ymd" else "day_first"
            self.notes.append(
                f"Dates are taken with the {_FIRST[best]} first, which {why}; {setting} decides."
            )
        return best

    def _in_one_century(self, ticks: Ticks) -> Ticks:
        """A series of months such as Oct-68 may well begin before 1969, and then keeps to it."""
        good = ~np.isnan(ticks)
        months = np.append(self._recent[-1:], ticks[good]).astype("M8[us]").astype("M8[M]")
        months = np.unwrap(months.astype(int), period=1200)[len(months) - good.sum() :]
        ticks[good] = months.astype("M8[M]").astype("M8[us]").astype(float)
        return ticks

    def _shifts(self, ticks: Ticks, lines: Int[np.ndarray, " T"]) -> Ticks:
        """What to add for each midnight or each end of summer time that the clock has passed."""
        known = len(self._recent)
        ticks = np.append(self._recent, ticks) if known else ticks
        # A live log needs a few rows to show its usual interval.
        self._recent = ticks[-8:].copy()
        if self._kind == "clock":
            # Only a short step across midnight is a new day; any other fall is an error.
            steps = np.diff(ticks, prepend=ticks[0]) + DAY
            shifts = float(DAY) * np.cumsum((steps > 0) & (steps <= HOUR))
        else:
            shifts, again = _repeated_hours(ticks)
            if (again := again[again >= known]).size:
                self.notes.append(
                    f"The clock goes back an hour at {rows_at(lines[again - known])}, as summer "
                    "time ends; the rows keep their order, and later times count an hour more."
                )
        if known:
            shifts = shifts[known:] - shifts[known - 1] + self._shift
        self._shift = shifts[-1]
        return shifts


class _Disorder:
    """How badly one reading of the dates fits the rows.

    `bad` is the share of stamps that do not exist, `falls` counts the steps against the log's
    direction, `span` is the log's length, and `leap` its longest interval over the usual one.
    """

    def __init__(self, ticks: Ticks) -> None:
        good = ticks[~np.isnan(ticks)]
        self.bad = 1 - len(good) / len(ticks)
        self.falls = min(np.sum(good[1:] < good[:-1]), np.sum(good[1:] > good[:-1]))
        intervals = np.diff(np.unique(good))
        self.span = intervals.sum()
        self.leap = intervals.max() / np.median(intervals) if intervals.size else 1


def _split_clocks(cells: Text) -> tuple[list[str], Int[np.ndarray, " T"], Ticks]:
    """The distinct stamps without their clocks, which of them each row has, and its clock."""
    rests: dict[str, int] = {}
    rows = ((rests.setdefault(x, len(rests)), clock) for x, clock in map(dates.split_clock, cells))
    table = np.fromiter(rows, "i4,f8", len(cells))
    return list(rests), table["f0"], table["f1"]


def _repeated_hours(ticks: Ticks) -> tuple[Ticks, Int[np.ndarray, " changes"]]:
    """What to add for the hours that local clocks show twice, and the rows where they go back."""
    changes, shifts = np.diff(ticks), np.zeros(len(ticks))
    rising, falling = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if falling > rising:
        shifts, again = _repeated_hours(ticks[::-1])
        return shifts[::-1], len(ticks) - again
    back = np.flatnonzero((changes <= 0) & (changes > -HOUR))
    if not (back.size and rising) or falling > max(2, FEW * rising):
        return shifts, back[:0]
    usual = np.median(changes[changes > 0])
    # A repeated stamp counts only in an hourly log that has next to no others.
    back = back[changes[back] < 0] if usual != HOUR or len(back) > 2 + rising / 100 else back
    fall, hours = -changes[back], ticks[back + 1] // HOUR * HOUR
    # Clocks go back between 23:00 and 04:00, on a Sunday in the autumn of either hemisphere.
    night = (hours + HOUR).astype("M8[us]").astype("M8[D]")
    season = np.isin(night.astype("M8[M]").astype(int) % 12 + 1, (2, 3, 4, 9, 10, 11))
    due = season & np.is_busday(night, weekmask="Sun")
    # Two rows that changed places fall by one interval, and a clock by an hour less one.
    in_step, far = np.abs(HOUR - fall - usual) <= usual / 2, fall > 2 * usual
    fits = np.where(due, in_step | (far & (HOUR - fall <= 2 * changes.max())), in_step & far)
    fits &= ((hours + HOUR) % DAY <= 4 * HOUR) & (ticks[back] <= hours + HOUR)
    summer = np.zeros(len(ticks), bool)
    for at, hour in zip(back[fits], hours[fits], strict=True):
        before = np.flatnonzero(np.abs(ticks[:at] - hour - HOUR / 2) > HOUR / 2)
        summer[before.max(initial=-1) + 1 : at + 1] = True
    shifts[:] = np.searchsorted(np.unique(hours[fits]), ticks, "right") - summer
    return HOUR * shifts, back[fits] + 1


def _from_serial(days: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """A spreadsheet's days as milliseconds since 1970, in whole seconds where those print so."""
    seconds = np.rint(days * 86400)
    whole = np.zeros(len(days), bool)
    for decimals in range(5, 9):
        whole |= (seconds / 86400).round(decimals) == days
    return np.where(whole, 1000 * seconds, np.rint(days * 86_400_000)) - _SERIAL_1970 * 86_400_000
