"""The body of a text table: from lines to columns of cells."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import fault, over_limit, passed_over
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.header import are_units, find_header, is_value, split
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.lines import Line, is_comment
from jaxqgsf._io.logs.names import ENTITY, LIMIT, REMARK, folded, locate, words
from jaxqgsf._io.logs.numbers import is_missing, is_number, markers, proven_marks
from jaxqgsf._io.logs.text import Text, split_csv, stacked
from jaxqgsf._progress import progress_bar

_ROWS_FOR_MARKS = 200
_IRREGULAR = re.compile(r'\n\s*[#%/]| "')


class Table:
    """A text table whose head has been read. `marks` are the decimal marks proven so far."""

    def __init__(
        self, batches: Iterator[list[Line]], source: str, layout: Layout, *, live: bool = False
    ) -> None:
        self.source, self.layout, self.live = source, layout, live
        self.marks: set[str] = set()
        self._batches = batches
        self._rest: Iterator[Line] = iter(())
        self.head = find_header(self._one_by_one(), source, layout, live=live)
        self._blanks: range = range(0)
        self._shortest: int | None = None
        self._passed: list[int] = []
        self._markers = markers(layout)

    def _one_by_one(self) -> Iterator[Line]:
        for batch in self._batches:
            self._rest = iter(batch)
            # `yield from` would close the iterator whose remainder is needed later.
            for line in self._rest:  # noqa: UP028
                yield line

    def frames(self) -> Iterator[Frame]:
        """The whole table as one frame or, if live, a frame for each row."""
        names = self.head.names
        used = [locate(key, names, self.source, self.head.row) for key in self.layout.keys]
        # What stands beside a reading, or is named so, may qualify it.
        near = {at + shift for at in used for shift in range(-2, 3)}
        kept = [
            at
            for at, name in enumerate(map(words, names))
            if at in near or not used or any(x.search(name) for x in (ENTITY, REMARK, LIMIT))
        ]
        blocks = self._blocks(used, kept)
        if not self.live:
            blocks = progress_bar(None, iterable=blocks, desc="read", unit=" blocks", leave=False)
        for lines, cells in (stacked([x]) for x in blocks) if self.live else [stacked(blocks)]:
            columns = list(map(dict(zip(kept, cells, strict=True)).get, range(len(names))))
            notes, self._passed = passed_over(self._passed), []
            head = self.head
            yield Frame(
                self.source, names, columns, lines, self.marks, head.delimiter, head.row, notes
            )

    def _blocks(
        self, used: Sequence[int], columns: Sequence[int]
    ) -> Iterator[tuple[list[int], list[Text]]]:
        """Row numbers and the cells of each of `columns`, in batches."""
        batches = itertools.chain([[*self.head.data, *self._rest]], self._batches)
        if self.live:
            batches = ([line] for batch in batches for line in batch)
        count = 0
        for batch in batches:
            if batch and batch[-1][0] > limits.ROWS + limits.ROWS_ABOVE_DATA and not self.live:
                raise over_limit(self.source, limits.ROWS, "rows")
            if count + len(batch) * len(used or columns) > limits.VALUES and not self.live:
                raise over_limit(self.source, limits.VALUES, "values")
            lines, cells = [number for number, _ in batch], self._regular(batch, columns)
            if cells is None:
                lines, rows = self._rows(batch, used)
                cells = [Text.of(row[column] for row in rows) for column in columns]
            if lines:
                count += len(lines) * len(used or columns)
                firsts = (cell for column in cells for cell in column.head(_ROWS_FOR_MARKS))
                self.marks = self.marks or set(proven_marks(set(firsts)))
                yield lines, cells
        if not count and not self.live:
            raise fault(self.source, "it has a header but no rows; check that the log was saved")

    def _regular(self, batch: list[Line], columns: Sequence[int]) -> list[Text] | None:
        """pyarrow splits a batch in which no row needs the care that `_rows` takes."""
        names, delimiter, texts = self.head.names, self.head.delimiter, [x for _, x in batch]
        if self.live or self._shortest is None or self._blanks or " " in delimiter:
            return None
        # pyarrow knows no comments, and takes a quote after a space for text.
        if _IRREGULAR.search("\n" + "\n".join(texts)):
            return None
        cells = split_csv(texts, delimiter, len(names), columns)
        for at, column in zip(columns, cells or (), strict=False):
            form = r"^[-+]?\d+([.,]\d*)?$" if at else r"^\d"
            if not names[at].lstrip("+-")[:1].isdigit() and column.matches(form).all():
                return cells
        return None

    def _rows(self, batch: list[Line], columns: Sequence[int]) -> tuple[list[int], list[list[str]]]:
        names, delimiter = self.head.names, self.head.delimiter
        width = len(names)
        first_name = names[0] or None
        lines, rows = [], []
        for number, text in batch:
            cells = split(text, delimiter)
            start = cells[0].strip() if cells else ""
            if not start[:1].isdigit() or start == first_name or self._shortest is None:
                if is_comment(text) or self._is_header(cells):
                    continue
                if not any(map(str.strip, cells)) and text.strip() != '""':
                    if self._may_be_missing(cells, columns):
                        first = self._blanks.start if self._blanks else number
                        self._blanks = range(first, first + len(self._blanks) + 1)
                    continue
                if self._is_remark(cells):
                    self._passed.append(number)
                    continue
            if self._blanks:
                lines += self._missing_rows()
                rows += [[""] * width] * (len(lines) - len(rows))
            if len(cells) != width or self._shortest is None:
                cells = self._fitted(cells, number, columns)
            lines.append(number)
            rows.append(cells)
        return lines, rows

    def _is_header(self, cells: list[str]) -> bool:
        """Logs that were joined, or loggers that restarted, repeat the header."""
        names = self.head.names
        if self.head.row is None or len(cells) < len(names):
            return False
        return all(folded(cell) == folded(name) for cell, name in zip(cells, names, strict=False))

    def _is_remark(self, cells: list[str]) -> bool:
        """Units, a ruler, a message or a footer: a row with neither a number nor a time.

        Where rows are all that counts the steps, it must not look like a row of readings.
        """
        layout, width, first = self.layout, len(self.head.names), self._shortest is None
        units = first and are_units(cells)
        if not units and any(map(is_value, cells)):
            return False
        if layout.time_format and not first and len(cells) == width:
            return False
        if layout.time is not None or (units and layout.inputs):
            return True
        if all(is_missing(cell, self._markers) for cell in cells):
            # A logger has one marker for no reading, so dashes among blanks are units.
            return units and (not layout.outputs or len(set(map(str.strip, cells))) > 1)
        return units or len(cells) != width or (width > 1 and (first or not layout.outputs))

    def _may_be_missing(self, cells: list[str], columns: Sequence[int]) -> bool:
        """In a table of readings alone, a row that misses them all looks like a blank one."""
        layout, width = self.layout, len(self.head.names)
        if layout.time is not None or layout.inputs or not layout.outputs:
            return False
        return layout.blank_rows != "skip" and len(columns) == width <= max(len(cells), 1)

    def _missing_rows(self) -> range:
        blanks, self._blanks = self._blanks, range(0)
        if self.layout.blank_rows is None:
            text = (
                "this blank row could be a missing reading or nothing; "
                'set blank_rows = "missing" or blank_rows = "skip" in [columns]'
            )
            raise fault(self.source, text, blanks.start)
        if len(blanks) > limits.GAP_STEPS:
            raise over_limit(self.source, limits.GAP_STEPS, "blank rows together", blanks.start)
        return blanks

    def _fitted(self, cells: list[str], number: int, columns: Sequence[int]) -> list[str]:
        """A row may leave out remarks at its end, but a lost number would shift the others."""
        width = len(self.head.names)
        if self._shortest is None:
            numeric = [at for at, cell in enumerate(cells[:width]) if is_number(cell)]
            # The sensors of a long table may differ in how many further cells they have.
            whole = self.layout.keys and not self.layout.entity
            self._shortest = 1 + max([*(numeric if whole else ()), *columns, 0])
        if len(cells) < self._shortest or any(map(str.strip, cells[width:])):
            text = (
                f"it has {len(cells)} cell{'s' * (len(cells) != 1)} where the table has {width}; "
                "correct or remove the row, start it with # if it is a remark, "
                "or set delimiter in [columns]"
            )
            raise fault(self.source, text, number)
        return cells + [""] * (width - len(cells))
