"""A sheet of an xlsx workbook as tab-separated lines, so that it is read as any text table is."""

import contextlib
import dataclasses
import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, TYPE_CHECKING, cast

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import LogError, fault, listed, over_limit, shown, unpacking
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.lines import Line
from jaxqgsf._io.logs.names import locate, matches
from jaxqgsf._io.logs.text_table import Table

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

_BATCH = 1_000
_SHEET_ROWS = 2**20
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_NO_VALUE = re.compile(
    rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]{0,200}/>)\s*(?:<(?:\w+:)?v\s*(?:/>|></)|</(?:\w+:)?c>)"
)
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")
# What 0 becomes under each kind of cell format.
_ZEROS = (0, "0", datetime.time(), datetime.timedelta())
# A later moment in a column of times of day is a true date, and not a count of days.
_MOST_DAYS = 3650
_PLAIN = str.maketrans('\t\r\n"', "   '")


def open_sheet(
    file: IO[bytes],
    archive: zipfile.ZipFile,
    source: str,
    layout: Layout,
    stack: contextlib.ExitStack,
) -> Table:
    """The sheet that the layout names, or else the only visible one that holds its columns."""
    import openpyxl  # Slow to import, and most logs are text.

    # A number in a sheet has no decimal mark of its own; only text cells can have a comma.
    layout = dataclasses.replace(layout, delimiter="\t", decimal=layout.decimal or ".")

    def load(data_only: bool) -> "list[Worksheet]":
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
        stack.callback(book.close)
        for sheet in book.worksheets:
            # The size that a sheet declares is often wrong, and rows beyond it would be lost.
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        return cast("list[Worksheet]", book.worksheets)

    with _quietly(source):
        parts = [entry for entry in archive.infolist() if "worksheets/" in entry.filename]
        size = sum(e.file_size for e in archive.infolist()) - sum(e.file_size for e in parts)
        if size > limits.SHARED_BYTES:
            raise over_limit(source, limits.SHARED_BYTES, "bytes of shared text and styles")
        sheets = load(data_only=True)
        # A formula that was never calculated has no value, and would pass for a missing reading.
        # Or it has 0, and the workbook says that it has yet to be calculated.
        books = [entry for entry in archive.infolist() if entry.filename.endswith("workbook.xml")]
        stale = any(_holds(archive, book, _NOT_CALCULATED) for book in books)
        doubtful = any(_holds(archive, part, _FORMULA if stale else _NO_VALUE) for part in parts)
        formulas = load(data_only=False) if doubtful else None

    def table_of(at: int, name: str) -> Table:
        def read(time_column: int | None) -> Table:
            rows = sheets[at].iter_rows(values_only=True)
            if formulas is not None:
                rows = _values_or_formulas(sheets[at], formulas[at], stale)
            rows = _past_midnight(rows, cast("Workbook", sheets[at].parent).epoch)
            return Table(_lines(rows, name, layout, time_column), name, layout)

        table = read(None)
        if len(layout.time_keys) != 1 or layout.time_unit in (None, "s"):
            return table
        # Only the header tells which column's durations are wanted in that unit.
        return read(locate(layout.time_keys[0], table.head.names, name, table.head.row))

    titles = [sheet.title for sheet in sheets]
    if layout.sheet is None:
        chosen = [at for at, sheet in enumerate(sheets) if sheet.sheet_state == "visible"]
    elif isinstance(layout.sheet, str):
        chosen = matches(layout.sheet, titles)
    else:
        chosen = [layout.sheet - 1] if layout.sheet <= len(sheets) else []
    tables, errors = {}, []
    for at in chosen:
        name = source if len(sheets) == 1 else f"{source}, sheet {shown(titles[at])}"
        try:
            tables[titles[at]] = table_of(at, name)
        except LogError as error:
            errors.append(error)
    if len(tables) == 1:
        return next(iter(tables.values()))
    if errors and not tables:
        raise errors[0]
    raise fault(source, f"set sheet in [columns] to one of {listed(tables or titles)}")


@contextlib.contextmanager
def _quietly(source: str) -> Iterator[None]:
    # openpyxl warns of styles and extensions that it drops, none of which holds a value.
    with unpacking(source, "xlsx"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _holds(archive: zipfile.ZipFile, part: zipfile.ZipInfo, pattern: re.Pattern[bytes]) -> bool:
    with archive.open(part) as file:
        tail = b""
        while block := file.read(2**20):
            if pattern.search(tail + block):
                return True
            tail = block[-300:]
    return False


def _values_or_formulas(
    sheet: "Worksheet", formulas: "Worksheet", stale: bool
) -> Iterator[Sequence[object]]:
    """A formula stands in place of a value that was not calculated, and is refused if read."""
    from openpyxl.worksheet.cell_range import CellRange

    # An array formula is stored in the first cell of its range alone.
    arrays: list[tuple[CellRange, str]] = []
    rows = zip(sheet.iter_rows(), formulas.iter_rows(), strict=True)
    for number, pair in enumerate(rows, 1):
        arrays = [(span, text) for span, text in arrays if number <= span.max_row]
        row = []
        for column, (cell, written) in enumerate(zip(*pair, strict=True), 1):
            formula = written.value if written.data_type == "f" else None
            if formula is not None and not isinstance(formula, str):
                arrays.append(
                    (CellRange(vars(formula)["ref"]), getattr(formula, "text", "=TABLE()"))
                )
            for span, text in arrays:
                formula = text if span.min_col <= column <= span.max_col else formula
            if cell.value is None:
                # The type "str" marks a result that is text, here "".
                calculated = cell.data_type == "str"
            else:
                calculated = not stale or cell.value is False or cell.value not in _ZEROS
            row.append(cell.value if calculated or formula is None else formula)
        yield row


def _past_midnight(
    rows: Iterator[Sequence[object]], epoch: datetime.datetime
) -> Iterator[Sequence[object]]:
    """A time of day is a fraction of a day, and from 1 on it comes as a date in 1900 or 1904."""
    from openpyxl.utils.datetime import to_excel

    clocks: set[int] = set()
    for values in rows:
        row = list(values)
        for at, value in enumerate(row):
            if isinstance(value, datetime.time):
                clocks.add(at)
            elif at in clocks and isinstance(value, datetime.datetime):
                days = int(to_excel(value, epoch))
                if 0 < days < _MOST_DAYS:
                    row[at] = f"{24 * days + value.hour}{value.time().isoformat()[2:]}"
        yield row


def _lines(
    rows: Iterator[Sequence[object]], source: str, layout: Layout, time_column: int | None
) -> Iterator[list[Line]]:
    numbered = enumerate(rows, 1)
    width = 0
    while True:
        batch = []
        with _quietly(source):
            for number, row in itertools.islice(numbered, _BATCH):
                if number > _SHEET_ROWS:
                    raise over_limit(source, _SHEET_ROWS, "rows in a sheet")
                if number * max(width, len(row)) > limits.VALUES:
                    raise over_limit(source, limits.VALUES, "cells in a sheet")
                cells = [_text(value, layout, at == time_column) for at, value in enumerate(row)]
                while cells and not cells[-1]:
                    cells.pop()
                # A sheet does not store the empty cells at the end of a row.
                width = max(width, len(cells))
                batch.append((number, "\t".join(cells + [""] * (width - len(cells)))))
        if not batch:
            return
        yield batch


def _text(value: object, layout: Layout, is_time: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds() / (layout.unit_seconds if is_time else 1)
    if isinstance(value, float):
        return repr(value).replace(".", layout.decimal or ".")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).translate(_PLAIN)
