"""The top of a text table: its delimiter, its header, and where its data begin."""

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.dates import is_time
from jaxqgsf._io.logs.faults import LogError, fault, over_limit, shown
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.lines import Line, is_comment
from jaxqgsf._io.logs.names import TIME, folded, locate, matches, words
from jaxqgsf._io.logs.numbers import UNIT, is_missing, is_number, is_reading, markers

_ALIGNED = "  "
"""Columns set apart by two spaces or more, whose names and times may hold single ones."""
# Ties go to the earlier one: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = ("\t", ";", "|", ",", " ", _ALIGNED)
_SAMPLE = 200
_UNIT = re.compile(rf"{UNIT}|[(\[].*[)\]]|[-=_:]*|%.{{0,3}}|ts|rn|utc|date|time|[ymdhs:/. -]{{5,}}")
# The row under the header of a USGS table gives each column's width and type.
_FORMAT = re.compile(r"\d+[sdn]")


@dataclasses.dataclass(frozen=True)
class Header:
    """`names` are empty strings if there is no header. `data` are the data lines read so far."""

    delimiter: str
    names: list[str]
    row: int | None
    data: list[Line]


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == _ALIGNED:
        return re.split(r"\s{2,}|\t", text.strip())
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        text = text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def find_header(lines: Iterator[Line], source: str, layout: Layout, *, live: bool) -> Header:
    """Consume `lines` up to the first data row or, unless `live`, a sample beyond it."""
    search = _HeaderSearch(source, layout)
    if not (search.wanted or layout.header_row):
        return search.by_shape(lines, 1 if live else _SAMPLE)
    if layout.header_row == 0:
        raise fault(source, "with header_row = 0, give the columns by position, counted from 1")
    return search.by_names(lines)


class _HeaderSearch:
    def __init__(self, source: str, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self.wanted = [key for key in layout.keys if isinstance(key, str)]
        self.markers = markers(layout)
        self.delimiters = (layout.delimiter,) if layout.delimiter else _DELIMITERS

    def by_names(self, lines: Iterator[Line]) -> Header:
        """The header is at `header_row`, or is the last line above the data with every name."""
        above: list[Line] = []
        heads: list[Header] = []
        run, row = 0, self.layout.header_row
        for line in self._bounded(itertools.dropwhile(lambda x: x[0] < (row or 0), lines)):
            above.append(line)
            named = [] if row and heads else self._candidates(line)
            needed = max(map(self._count_wanted, named), default=0) if row else len(self.wanted)
            named = [head for head in named if self._count_wanted(head) == needed]
            # A comment that mentions the names does not displace a real header.
            if named and not (heads and is_comment(line[1])):
                heads = named
            elif heads and not is_comment(line[1]):
                fitting = [head for head in heads if self._starts_data(line[1], head)]
                if fitting:
                    return self._choose(heads if row else fitting, above)
            run = run + 1 if not heads and self._shape(line[1]) else 0
            if run >= _SAMPLE // 4:
                break
        if heads:
            return self._choose(heads, above)
        if row:
            raise fault(self.source, f"it ends before header_row = {row}; correct the setting")
        raise self._no_header(above)

    def by_shape(self, lines: Iterator[Line], sample: int) -> Header:
        """Without names to look for, the data are the lines that look alike."""
        seen, delimiter, width = self._sample(lines, sample)
        rows = [(at, split(text, delimiter)) for at, (_, text) in enumerate(seen)]
        rows = [(at, cells) for at, cells in rows if any(map(str.strip, cells))]
        body = [(at, cells) for at, cells in rows if not is_comment(seen[at][1])]
        full = [cells for _, cells in body if len(cells) == width][-20:]
        numeric = [
            column
            for column in range(width)
            if 2 * sum(self._is_word(cells[column]) for cells in full) <= len(full)
        ]
        start = body[self._first_row([cells for _, cells in body], width, numeric)][0]
        widest = max(width, len(split(seen[start][1], delimiter)))
        head = Header(delimiter, [""] * widest, None, seen[start:])
        if self.layout.header_row == 0:
            skipped = [at for at, cells in body if at < start and len(cells) == width]
            return dataclasses.replace(head, data=seen[min(skipped, default=start) :])
        filled = 1 + max((x for x in numeric if any(row[x].strip() for row in full)), default=0)
        above = [seen[at] for at, _ in rows if at < start]
        named = _header_among(above, delimiter, range(filled, width + 2))
        return self._choose([named], seen) if named else head

    def _sample(self, lines: Iterator[Line], sample: int) -> tuple[list[Line], str, int]:
        """The first lines, and the delimiter and the width that most of them show."""
        seen: list[Line] = []
        votes: collections.Counter[tuple[str, int]] = collections.Counter()
        size = 0
        for line in self._bounded(lines):
            seen.append(line)
            if shape := self._shape(line[1]):
                votes[shape] += 1
                size += shape[1]
                if votes[shape] >= sample or size > 100 * _SAMPLE:
                    break
        if not votes:
            raise self._no_data()
        shape = votes.most_common(1)[0][0]
        if shape == (",", 2) and self._is_one_column(seen):
            return seen, ";", 1
        # Spaces may part dates or thousands, in a table whose header shows its commas.
        wordy = [text for _, text in seen if words(text) and not self._shape(text)]
        if " " in shape[0] and wordy and len(split(wordy[-1], shape[0])) != shape[1]:
            widths = {len(split(text, ",")) for text in (wordy[-1], seen[-1][1])}
            if len(widths) == 1 and max(widths) > 1 and not self.layout.delimiter:
                return seen, ",", max(widths)
        return seen, shape[0], self._first_width(seen, *shape)

    def _first_width(self, seen: list[Line], delimiter: str, width: int) -> int:
        """The width with which a table began, though most of its rows have gained columns."""
        rows = [split(x, delimiter) for _, x in seen if x.strip() and not is_comment(x)]
        end = next(
            (at for at, x in enumerate(rows) if len(x) == width and any(map(is_value, x))), 0
        )
        for at, (top, first) in enumerate(itertools.pairwise(rows[:end])):
            headed = len(top) > 1 and " " not in delimiter and not any(map(is_value, top))
            # Settings above a table begin with names that differ, and a lone row may be damaged.
            several = at + 2 < end and (is_value(first[0]) or first[0] == rows[at + 2][0])
            began = any(map(is_value, first)) and (several or (headed and is_value(first[0])))
            joined = all(any(map(is_value, x)) or {*top} < {*x} for x in rows[at + 1 : end])
            if began and joined and len(top) == len(first) < width:
                return len(top)
        return width

    def _first_row(self, rows: list[list[str]], width: int, numeric: list[int]) -> int:
        """The first with no word in a column of numbers, or a damaged one right above it."""

        def is_clean(cells: list[str]) -> bool:
            return bool(numeric) and not any(
                self._is_word(cells[x]) for x in numeric if x < len(cells)
            )

        start = next((at for at, x in enumerate(rows) if len(x) == width and is_clean(x)), None)
        if start is None:
            raise self._no_data()
        # High and Low are states, but above numbers they are names.
        if all(
            x.strip().isalpha() and is_reading(x) and not is_number(x) for x in rows[start]
        ) and any(map(is_number, rows[-1])):
            return min(start + 1, len(rows) - 1)
        # A damaged row belongs to the data, where it is reported, and not to the titles.
        for cells in reversed(rows[:start]):
            has_value = any(is_number(x) or is_time(x) for x in cells)
            if not has_value or _names_time(cells) or not (len(cells) == width or is_clean(cells)):
                break
            start -= 1
        return start

    def _choose(self, heads: list[Header], seen: list[Line]) -> Header:
        """Choose the delimiter that the first data row agrees with."""
        below = [line for line in seen if line[0] > (heads[0].row or 0)]
        text = below[-1][1] if below else ""

        def misfit(head: Header) -> tuple[float, bool, int]:
            cells = _trimmed(split(text, head.delimiter))
            unread = sum(map(self._is_word, cells)) / max(len(cells), 1)
            width = len(head.names)
            return unread + (len(cells) > width), len(cells) != width, -width

        return dataclasses.replace(min(heads, key=misfit), data=below)

    def _is_one_column(self, seen: list[Line]) -> bool:
        """Lines like 22,5 are two whole numbers or one with a decimal comma."""
        texts = [text.strip() for _, text in seen if text.strip() and not is_comment(text)]
        pairs = [text for text in texts if "," in text]
        if self.layout.delimiter or not all(re.fullmatch(r"-?\d+,\d+", text) for text in pairs):
            return False
        if self.layout.decimal or any(key != 1 for key in self.layout.keys):
            return self.layout.decimal == ","
        if any(re.fullmatch(r"-?\d+", text) for text in texts):
            return True
        firsts = [float(text.partition(",")[0]) for text in pairs]
        if not self.layout.keys and all(a < b for a, b in itertools.pairwise(firsts)):
            return False
        text = (
            f"{shown(pairs[0])} could be one number or two; "
            'set decimal = "," or delimiter = "," in [columns]'
        )
        raise fault(self.source, text, next(n for n, line in seen if line.strip() == pairs[0]))

    def _shape(self, text: str) -> tuple[str, int] | None:
        """The delimiter and the width with which a line looks most like data, if it does."""
        if is_comment(text):
            return None
        best, most = None, (0.0, False, False)
        keys = [key for key in self.layout.keys if isinstance(key, int)]
        present = [x for x in self.delimiters if x in text or x in (";", " ", _ALIGNED)]
        for delimiter in present or self.delimiters:
            cells = split(text, delimiter)
            self._check_width(cells)
            filled = [cell for cell in cells if cell.strip()]
            if not filled:
                continue
            # A plain space groups thousands too rarely to be trusted here.
            good = sum(
                not self._is_word(c) and (" " not in c.strip() or not is_number(c)) for c in filled
            )
            share = good / len(filled)
            if delimiter in (" ", _ALIGNED) and (share <= 0.5 or re.search(r"[,;] |[;|]", text)):
                continue
            if keys and len(cells) < max(keys) and (share < 1 or not any(map(is_number, cells))):
                continue
            if any(self._is_word(cells[key - 1]) for key in keys if key <= len(cells)):
                share /= 2
            # A lone column is read as if between semicolons, where 22,5 stays one cell.
            score = (share, len(cells) > 1, delimiter == ";")
            if score > most and (share > 0.5 or any(map(is_value, cells))):
                best, most = (delimiter, len(cells)), score
        return best

    def _starts_data(self, text: str, head: Header) -> bool:
        cells = split(text, head.delimiter)
        if any(map(is_value, cells)) and not are_units(cells):
            return head.delimiter != " " or 2 * sum(map(self._is_word, cells)) <= len(cells)
        return any(map(str.strip, cells)) and not any(map(self._is_word, cells))

    def _is_word(self, cell: str) -> bool:
        return not (is_missing(cell, self.markers) or is_value(cell))

    def _candidates(self, line: Line) -> list[Header]:
        heads = [Header(d, _names(line[1], d), line[0], []) for d in self.delimiters]
        for head in heads:
            self._check_width(head.names)
        return heads

    def _count_wanted(self, head: Header) -> int:
        names = set(map(folded, head.names))
        return sum(folded(name) in names for name in self.wanted)

    def _check_width(self, cells: Sequence[str]) -> None:
        if len(cells) > limits.COLUMNS:
            raise over_limit(self.source, limits.COLUMNS, "columns")

    def _bounded(self, lines: Iterator[Line]) -> Iterator[Line]:
        size = 0
        for line in itertools.islice(lines, limits.ROWS_ABOVE_DATA + 1):
            yield line
            if (size := size + len(line[1])) > 4 * limits.LINE_LENGTH:
                return

    def _no_data(self) -> LogError:
        text = (
            f"no rows of numbers were found in its first {limits.ROWS_ABOVE_DATA:,} rows; "
            "check the file, or set delimiter or header_row in [columns]"
        )
        return fault(self.source, text)

    def _no_header(self, above: list[Line]) -> LogError:
        heads = [head for line in above for head in self._candidates(line)]
        if not any(head.names for head in heads):
            return fault(self.source, "it is empty; check that the log was saved")
        head = max(heads, key=self._count_wanted)
        if head.delimiter in (" ", _ALIGNED) or not self._count_wanted(head):
            head = _HeaderSearch(self.source, Layout()).by_shape(iter(above), _SAMPLE)
        absent = [name for name in self.wanted if not matches(name, head.names)]
        if head.row is not None and absent:
            locate(absent[0], head.names, self.source, head.row)
        text = (
            f"no header names {shown((absent or self.wanted)[0])}; add one, or give the columns "
            "by position, as in outputs = [2, 3]"
        )
        return fault(self.source, text)


def is_value(cell: str) -> bool:
    return is_reading(cell) or is_time(cell)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names(text: str, delimiter: str) -> list[str]:
    # numpy.savetxt and MATLAB write the header as a comment.
    if is_comment(text):
        text = text.lstrip().lstrip("#%/").lstrip(" ")
    return _trimmed(split(text, delimiter))


def are_units(cells: Sequence[str]) -> bool:
    cells = [folded(cell) for cell in cells]
    return all(map(_UNIT.fullmatch, cells)) or (
        len(cells) > 2 and all(map(_FORMAT.fullmatch, cells))
    )


def _names_time(cells: Sequence[str]) -> bool:
    return any(TIME.search(words(cell)) for cell in cells)


def _header_among(above: list[Line], delimiter: str, widths: range) -> Header | None:
    """Of the last rows above the data, the one that names a time, or else has the most names.

    Failing those it may be the first row, since a long table's rows can stop short of its names.
    """
    ranked, numbers_below = [], False
    for distance, (row, text) in enumerate([*above[:-6:-1], *above[:1]]):
        names = _names(text, delimiter)
        if delimiter == " " and len(names) >= widths.stop - 1:
            names = _names(text, _ALIGNED)
        near = distance < 5 and len(names) in widths
        far = len(names) >= widths.start and _names_time(names) and not any(map(is_value, names))
        # A header such as time,V reads like units, and is then the topmost such row.
        units, distinct = are_units(names), len({x for x in names if words(x) and not is_value(x)})
        merit = (row,) if units else (not _names_time(names), -distinct, -row)
        if (near or far) and any(map(words, names)) and not any(map(is_time, names)):
            ranked.append((not near, numbers_below, units, is_comment(text), merit, names, row))
        numbers_below |= any(map(is_number, names)) and not is_comment(text)
    return Header(delimiter, min(ranked)[-2], min(ranked)[-1], []) if ranked else None
