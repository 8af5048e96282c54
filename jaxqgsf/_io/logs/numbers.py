"""From cells to readings.

A cell is a number, with perhaps `<` or `>` before it and a unit after it; one of two states, such
as on and off; a word for "below the detection limit"; or a marker for no reading.
"""

import functools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._io.logs.faults import LogError, fault, shown
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.text import Text

_MARKERS = frozenset(
    {"", "-", "--", "---", "?", "\u2013", "\u2014"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "+nan", "null", "none", "missing"}
    | {"error", "err", "unavailable", "unknown", "undefined", "offline", "nodata", "no data"}
    | {".", "..", "...", "***"}
)
# Weather and water services' codes. They are names and units too, so only a column heeds them.
_CODES = frozenset({"m", "mm", "ice", "eqp", "ssn", "dis", "mnt", "bkw", "rat"})
UNDETECTED = re.compile(
    r"n\.?d\.?|bdl|bql|t|trace|<\s*(?:[a-z]{2,4})?|no[nt][- ]?detect(?:ed)?|.*\bbelow\b.*limit"
)
# By their form, since spreadsheets translate them and add new ones: #NAME?, #SPILL!, #WERT!.
ERROR_VALUE = re.compile(
    r"#[¡¿]?[^\W\d][\w/]*[!?]|#(?:n[/.]?[abdv]\.?|getting_data)(?!\w)|err:\d{3}", re.IGNORECASE
)
_TRUTH = {"true": 1.0, "false": 0.0}
_STATES: dict[str, float] = dict.fromkeys(
    ("on", "yes", "open", "high", "wet", "detected", "home"), 1.0
)
_STATES |= dict.fromkeys(("off", "no", "closed", "low", "dry", "clear", "not_home"), 0.0)
UNIT = (
    r"%(?: ?rh)?|(?:[°º*]|deg(?:rees?|\.)? ?)[cfk]?|[cfk℃℉]|rh|celsius|fahrenheit|percent"
    r"|[kmμµunhc]?(?:s|v|a|w|wh|m|g|n|pa|hz|bar|l)(?:/[\w^]+)?|sec(?:ond)?s?|min(?:ute)?s?|h|hours?"
    r"|rpm|pp[mb]|psi|lux|lx|dbm?|rad|counts?|volts?|units?"
)
_SPACES = " '\u2019\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# E marks an estimate in water-quality tables.
_READING = re.compile(
    rf"(?:(?P<side>[<>≤≥])=?|e(?= |\d*\.\d)|[$€£])?\s*"
    rf"(?P<number>[-+\u2212]?[\d.,][\d.,{_SPACES}]*?(?<!,)(?:e[-+]?\d+)?)"
    r"\s*(?P<unit>(?:[%°º*℃℉‰(\[] ?|[^\W\d_])[^\d\s,;:|]{0,11}(?:(?<=m)[23])?)?"
)
_TWO_STATES = "one of two states"
_SIDES = {None: 0, "<": -1, "≤": -1, ">": 1, "≥": 1}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}

Values = tuple[Float[np.ndarray, " T"], Int[np.ndarray, " T"]]
"""The numbers, with NaN for a missing one, and -1 or 1 where one is only a limit."""


def to_number(cell: str, decimal: str) -> float | None:
    cell = cell.strip().lower().replace("\u2212", "-").removeprefix("'")
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[decimal]))
    return _TRUTH.get(cell)


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


@functools.lru_cache(1024)
def is_reading(cell: str) -> bool:
    return is_number(cell) or is_number(_parts(cell)[1]) or cell.strip().casefold() in _STATES


def _parts(cell: str) -> tuple[int, str, str]:
    """The side of a limit, the number, and the unit."""
    match = _READING.fullmatch(cell.strip().lower()) if len(cell) < 100 else None
    if match is None:
        return 0, cell, ""
    return _SIDES[match["side"]], match["number"], (match["unit"] or "").replace(" ", "")


def markers(layout: Layout) -> frozenset[str]:
    return _MARKERS | {word.strip().casefold() for word in layout.missing if isinstance(word, str)}


def is_missing(cell: str, known: frozenset[str]) -> bool:
    word = cell.strip().casefold()
    return word in known or ERROR_VALUE.fullmatch(word) is not None


def uncalculated(formula: str) -> str:
    return (
        f"{shown(formula)} is a formula whose value was not saved; open the file in a spreadsheet, "
        "recalculate it and save it, or write values in place of formulas"
    )


def proven_marks(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each cell that needs one: 22,2 needs the comma, and 1,234 neither."""
    for number in (_parts(cell)[1] for cell in cells if "." in cell or "," in cell):
        marks = [mark for mark in ".," if to_number(number, mark) is not None]
        if len(marks) == 1:
            yield marks[0]


def numbers_in(
    frame: Frame, at: int, layout: Layout, *, lenient: bool = False
) -> Float[np.ndarray, " T"] | LogError:
    """For a first look: a column's values, small enough to subtract, or why it has none."""
    column = NumberColumn(frame.source, frame.label(at), layout, frame.delimiter, lenient=lenient)
    try:
        return column.read_column(frame, at)[0].clip(-1e100, 1e100)
    except LogError as error:
        return error


class NumberColumn:
    """Reads one column, whole or a row at a time. It keeps to its first decimal mark and unit.

    `least` is the smallest number above 0 so far, which stands in for a limit that is not stated.
    If it is `lenient`, a cell that is unlike most is NaN, and no error.
    """

    def __init__(
        self, source: str, name: str, layout: Layout, delimiter: str, *, lenient: bool = False
    ) -> None:
        self.source, self.name, self.lenient = source, name, lenient
        self.decimal = layout.decimal
        # What a lone mark before three digits means when nothing else in the file tells.
        self.usual = "," if delimiter == ";" else "."
        self.markers = markers(layout) | _CODES
        codes = (to_number(x, ".") if isinstance(x, str) else float(x) for x in layout.missing)
        self.sentinels = [code for code in codes if code is not None]
        self.unit: str | None = None
        self.least = math.inf
        self.notes: list[str] = []
        self._read_cached = functools.lru_cache(4096)(self._read_cell)

    def read_column(self, frame: Frame, at: int) -> Values:
        column, lines = frame.columns[at], frame.lines[frame.rows.get(at, slice(None))]
        if not isinstance(column, np.ndarray) or column.dtype.kind == "m":
            return self.read(frame.text(at), lines, frame.marks)
        with np.errstate(all="ignore"):
            values = column.astype(np.float64)
            for sentinel in self.sentinels:
                # A Python float is compared in the column's precision, as it was stored.
                values[column == sentinel] = np.nan
        for row in np.flatnonzero(np.isinf(values)):
            text = "the value is infinite; store NaN for a missing reading"
            raise fault(self.source, text, lines[row], self.name)
        return values, np.zeros(len(values), np.int8)

    def read(self, cells: Text, lines: Int[np.ndarray, " T"], file_marks: set[str]) -> Values:
        """`file_marks` are the decimal marks that other columns prove."""
        self.decimal = self.decimal or self._find_decimal(cells, lines, file_marks)
        values, sides = cells.numbers(self.decimal or "."), np.zeros(len(cells), np.int8)
        # One plain number stands for them all in the check that the column keeps to one unit.
        plain = (values != 0) & (values > -99) & ~np.isin(values, self.sentinels)
        closer = ~np.isfinite(values)
        if plain.any():
            closer[plain.argmax()] = True
        if self.lenient and self.unit is None:
            self._read_cell(cells.typical())
        for at, cell in zip(np.flatnonzero(closer), cells.take(closer), strict=True):
            if not isinstance(result := self._read_cached(cell), str):
                values[at], sides[at] = result
            elif not self.lenient:
                raise fault(self.source, result, lines[at], self.name)
        unstated = np.isnan(values) & (sides != 0)
        values[np.isin(values, self.sentinels)] = np.nan
        self.least = float(values.min(initial=self.least, where=values > 0))
        if unstated.any() and not self.lenient:
            at = unstated.argmax()
            if self.least == math.inf:
                text = f"{shown(cells[at])} names no limit; write it with one, as in <0.05"
                raise fault(self.source, text, lines[at], self.name)
            values[unstated] = self.least
            self.notes.append(
                f"In {self.name!r}, {shown(cells[at])} is taken as below {self.least:g}, its least "
                "number; list it under missing if it stands for no reading."
            )
        return values, np.where(np.isnan(values), np.int8(0), sides)

    def _read_cell(self, cell: str) -> tuple[float, int] | str:
        """The value and the side of its limit, or why there is none."""
        word = cell.casefold()
        if is_missing(cell, self.markers):
            return math.nan, 0
        if UNDETECTED.fullmatch(word[:100]):
            return math.nan, -1
        side, number, unit = _parts(cell)
        value = _STATES.get(word, to_number(number, self.decimal or "."))
        if value is None or math.isinf(value):
            return self._explain(cell)
        # "High" among numbers is no 1. Zero is the same in any unit, and limits and codes such as
        # -999 are often written without one.
        unit = _TWO_STATES if word in _STATES else unit
        if not unit and (value == 0 or side or value <= -99 or value in self.sentinels):
            return value, side
        both = {unit, unit if self.unit is None else self.unit}
        # A %, a degree sign or a star may come and go; a stray letter is more likely a slip.
        if len(both) > 1 and not ("" in both and max(both)[0] in "%°*"):
            above = {"": "plain numbers", _TWO_STATES: _TWO_STATES}.get(self.unit or "")
            return (
                f"{shown(cell)} is not like the cells above, which are "
                f"{above or f'in {self.unit!r}'}; write them alike, or list it under missing"
            )
        self.unit = max(both)
        return value, side

    def _find_decimal(
        self, cells: Text, lines: Int[np.ndarray, " T"], file_marks: set[str]
    ) -> str | None:
        # Time stamps are left out for speed.
        marked = cells.matches(r"[.,]") & ~cells.matches(r"\d[:/]")
        if not marked.any():
            return None
        # The first mark stands, so that an error falls on the cell that differs.
        telling = cells.take(marked & ~cells.matches(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"))
        if mark := next(proven_marks(telling.distinct()), None):
            return mark
        rows = zip(np.flatnonzero(marked), cells.take(marked), strict=True)
        if (at := next((at for at, cell in rows if is_reading(cell)), None)) is None:
            return None
        if len(file_marks) == 1 or (not file_marks and self.usual in cells[at]):
            return next(iter(file_marks), self.usual)
        text = (
            f"{shown(cells[at])} could have a decimal mark or a thousands separator; "
            'set decimal = "." or decimal = "," in [columns]'
        )
        raise fault(self.source, text, lines[at], self.name)

    def _explain(self, cell: str) -> str:
        if cell.startswith("="):
            return uncalculated(cell)
        if is_reading(cell) and to_number(_parts(cell)[1], self.decimal or ".") is None:
            return (
                f'{shown(cell)} does not fit the decimal mark "{self.decimal}"; '
                "correct the cell, or set decimal in [columns]"
            )
        return (
            f"{shown(cell)} is not a finite number; correct the cell or, if it stands for "
            f"no reading, add missing = [{shown(cell)}] to [columns]"
        )
