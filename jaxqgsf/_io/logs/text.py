"""Columns of text, which pyarrow splits, stores and converts.

pyarrow is imported on first use. Its `array`, `scalar` and `to_numpy` import pandas if that is
installed, which takes longer than reading most logs, so data go in and out as plain buffers.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    import pyarrow as pa

BLOCK = 2**13
"""So many cells are Python strings at a time, at about 80 bytes each."""
_SHORT = 50
"""Python is quicker than a call of pyarrow for up to so many cells, such as a live row's."""
_WORD, _NUMBER = re.compile(r"[^\W\d]+"), re.compile(r"\d+")
_PLAIN_NUMBER = r"^[+-]?(\d+[{0}]?\d*|[{0}]\d+)([eE][+-]?\d+)?$"


class Text:
    """A column of trimmed cells, each of which takes four bytes more than its text."""

    def __init__(self, blocks: "Iterable[pa.Array]") -> None:
        import pyarrow as pa

        self._cells = pa.chunked_array(list(blocks), pa.string())

    @classmethod
    def of(cls, cells: Iterable[str]) -> Self:
        blocks, cells = [], iter(cells)
        while block := [x.strip().encode(errors="replace") for x in itertools.islice(cells, BLOCK)]:
            ends = np.cumsum([0, *map(len, block)], dtype=np.int32)
            blocks.append(_array("string", len(block), ends, b"".join(block)))
        return cls(blocks)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, row: int | np.integer) -> str:
        return self._cells[int(row)].as_py()

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(x.to_pylist() for x in self._cells.chunks)

    def head(self, count: int) -> list[str]:
        return self._cells[:count].to_pylist()

    def typical(self) -> str:
        """The median cell of the form that is commonest near the top, with digits if any has."""
        cells = list(filter(None, self.head(200)))
        cells = [cell for cell in cells if _NUMBER.search(cell)] or cells or [""]
        forms = collections.defaultdict(list)
        for cell in cells:
            forms[_WORD.sub("a", _NUMBER.sub("0", cell))].append(cell)
        alike = sorted(max(forms.values(), key=len))
        return alike[(len(alike) - 1) // 2]

    def distinct(self) -> Iterator[str]:
        """The cells in order, without most of their repeats."""
        blocks = (x.unique() if len(x) > _SHORT else x for x in self._cells.chunks)
        return itertools.chain.from_iterable(x.to_pylist() for x in blocks)

    def take(self, rows: Int[np.ndarray, " S"] | Bool[np.ndarray, " T"]) -> "Text":
        if rows.dtype != bool and (rows[1:] > rows[:-1]).all():
            # A mask is applied block by block, where indices need a copy of the whole.
            rows = np.bincount(rows, minlength=len(self)).astype(bool)
        if rows.dtype == bool and rows.all():
            return self
        if rows.dtype == bool:
            mask = _array("bool", len(rows), np.packbits(rows, bitorder="little"))
            return Text(self._cells.filter(mask).chunks)
        return Text(self._cells.take(_array("int64", len(rows), rows.astype(np.int64))).chunks)

    def matches(self, pattern: str) -> Bool[np.ndarray, " T"]:
        """Which cells hold a match. The pattern must suit both `re` and pyarrow's RE2."""
        if len(self) <= _SHORT:
            return np.array([bool(re.search(pattern, x, re.ASCII)) for x in self], bool)
        import pyarrow.compute as pc

        options = pc.MatchSubstringOptions(pattern)
        hits = pc.call_function("match_substring_regex", [self._cells], options)
        return _converted(hits, "int8", np.int8).view(bool)

    def numbers(self, decimal: str) -> Float[np.ndarray, " T"]:
        """The cells that are plain numbers with this decimal mark, and NaN for the rest."""
        import pyarrow.compute as pc

        plain = self.matches(_PLAIN_NUMBER.format(decimal))
        if len(self) <= _SHORT:
            pairs = zip(self, plain, strict=True)
            return np.array([float(x.replace(decimal, ".")) if ok else np.nan for x, ok in pairs])
        cells = self.take(plain)._cells
        if decimal != ".":
            options = pc.ReplaceSubstringOptions(decimal, ".")
            cells = pc.call_function("replace_substring", [cells], options)
        if plain.all():
            return _converted(cells, "float64", float)
        values = np.full(len(self), np.nan)
        values[plain] = _converted(cells, "float64", float)
        return values

    def iso_times(self) -> tuple[Float[np.ndarray, " T"], bool] | None:
        """Microseconds since 1970 and whether they have a zone, if all are plain ISO 8601."""
        import pyarrow as pa

        for zone in (None, "UTC"):
            with contextlib.suppress(pa.ArrowInvalid):
                return _converted(self._cells, pa.timestamp("us", zone), float), bool(zone)
        return None


def split_csv(
    lines: list[str], delimiter: str, width: int, kept: Sequence[int]
) -> list[Text] | None:
    """The `kept` columns, if every line has `width` cells."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.py_buffer("\n".join(lines).encode(errors="replace")),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except ValueError:
        return None
    columns = [Text(pc.call_function("utf8_trim_whitespace", [table[at]]).chunks) for at in kept]
    return columns if len(table) == len(lines) else None


def stacked(
    blocks: Iterable[tuple[Sequence[int], list[Text]]],
) -> tuple[Int[np.ndarray, " T"], list[Text]]:
    """Blocks of row numbers and columns, joined end to end."""
    lines, columns = zip(*((np.array(lines), columns) for lines, columns in blocks), strict=True)
    return np.concatenate(lines), [
        Text(block for part in parts for block in part._cells.chunks)
        for parts in zip(*columns, strict=True)
    ]


def release_memory() -> None:
    """pyarrow's allocator keeps what was freed, where NumPy cannot use it."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()


def _array(kind: str, length: int, *buffers: np.ndarray | bytes) -> "pa.Array":
    import pyarrow as pa

    return pa.Array.from_buffers(
        pa.type_for_alias(kind), length, [None, *map(pa.py_buffer, buffers)]
    )


def _converted(cells: "pa.ChunkedArray", kind: "str | pa.DataType", dtype: type) -> np.ndarray:
    """Block by block, so that only the result is ever whole."""
    values, start = np.empty(len(cells), dtype), 0
    for block in (x for x in cells.chunks if len(x)):
        block = block.cast(kind)
        block = block if isinstance(kind, str) else block.view("int64")
        values[start : start + len(block)] = np.from_dlpack(block)
        start += len(block)
    return values
