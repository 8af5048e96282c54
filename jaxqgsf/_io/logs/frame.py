"""The form that every source takes before it is interpreted: named columns of cells."""

import contextlib
import dataclasses
import itertools
import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxqgsf._io.logs.faults import LogError, fault, unpacking
from jaxqgsf._io.logs.layout import Key, Layout
from jaxqgsf._io.logs.names import label, locate, matches
from jaxqgsf._io.logs.text import Text

Column = Text | Shaped[np.ndarray, " T"] | None
"""Text; or the numbers or durations of a source that has them; or None if it is not needed."""


@dataclasses.dataclass(frozen=True)
class Frame:
    """`lines` are the source's row numbers, and `marks` the decimal marks that its cells prove.

    The name of one of `matrices` stands for all of its columns, and `unusable` says why a name
    cannot be read. A frame is `labelled` if it was made of lines that name their own readings.
    A column that is listed in `rows` has cells in those rows alone.
    """

    source: str
    names: list[str]
    columns: Sequence[Column]
    lines: Int[np.ndarray, " T"]
    marks: set[str]
    delimiter: str = ","
    header_row: int | None = None
    notes: tuple[str, ...] = ()
    matrices: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    unusable: dict[str, str] = dataclasses.field(default_factory=dict)
    labelled: bool = False
    rows: dict[int, Int[np.ndarray, " S"]] = dataclasses.field(default_factory=dict)

    def select(self, keys: Sequence[Key]) -> list[tuple[int, str]]:
        """The index and the label of each column."""
        chosen = []
        for key in keys:
            parts: Sequence[Key] = [key]
            if isinstance(key, str) and key not in self.names:
                others = [*self.matrices, *self.unusable]
                for at in matches(key, others)[:1]:
                    self._check_usable(others[at])
                    parts = self.matrices[others[at]]
            for part in parts:
                at = locate(part, self.names, self.source, self.header_row)
                self._check_usable(self.names[at])
                chosen.append((at, label(part, self.names[at])))
        return chosen

    def implied(self, layout: Layout) -> Layout:
        """Labelled lines are a long table, whether or not the settings say so."""
        if not self.labelled:
            return layout
        return dataclasses.replace(layout, entity=("label",), value=("value",))

    def key(self, at: int) -> Key:
        """What [columns] should call a column: its name or, if that is not its own, its place."""
        name = self.names[at]
        # A name that is garbled by its code page could not be typed into a model file.
        typable = name.strip() and name.isprintable() and "\ufffd" not in name
        return name if typable and self.names.count(name) == 1 else at + 1

    def label(self, at: int) -> str:
        return label(at + 1, self.names[at])

    def text(self, at: int, unit_seconds: float = 1.0) -> Text:
        """A column's cells. Durations are given in `unit_seconds`."""
        column = self.columns[at]
        if isinstance(column, Text):
            return column
        if column is None:
            return Text.of(itertools.repeat("", len(self.lines)))
        if column.dtype.kind == "m":
            with unpacking(self.source, "NumPy"):
                column = column / np.timedelta64(1, "s") / unit_seconds
        return Text.of(str(x.item()).removesuffix(".0") if x == x else "" for x in column)

    def typical(self, at: int) -> str:
        """See `Text.typical`. Of numbers, only the first that is there becomes text."""
        if isinstance(column := self.columns[at], np.ndarray):
            first = column[column == column][:1]
            return dataclasses.replace(self, columns=[first]).text(0).typical()
        return self.text(at).typical()

    def take(self, kept: Bool[np.ndarray, " T"]) -> "Frame":
        columns = [taken(column, kept) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[kept])

    def groups(self, columns: list[int]) -> tuple[list[str], Int[np.ndarray, " T"]]:
        """The distinct rows of these columns, in order of appearance, and which each row is."""
        known: dict[tuple[str, ...], int] = {}
        rows = zip(*map(self.text, columns), strict=True)
        codes = np.fromiter((known.setdefault(row, len(known)) for row in rows), np.int32)
        # An accent may be stored with its letter or after it.
        names = [unicodedata.normalize("NFC", " ".join(filter(None, row))) for row in known]
        places = {name: at for at, name in enumerate(dict.fromkeys(names))}
        return list(places), np.array([places[name] for name in names], np.int32)[codes]

    def find(self, key: Key) -> list[int]:
        """Like `select`, but nothing if there is no such column."""
        with contextlib.suppress(LogError):
            return [at for at, _ in self.select([key])]
        return []

    def others(self, keys: Sequence[Key]) -> list[int]:
        """The columns that `keys` do not name, but for those that are not needed."""
        used = {at for key in keys for at in self.find(key)}
        return [at for at, x in enumerate(self.columns) if at not in used and x is not None]

    def _check_usable(self, name: str) -> None:
        if name in self.unusable:
            raise fault(self.source, self.unusable[name], column=name)


def taken(column: Column, kept: Bool[np.ndarray, " T"]) -> Column:
    if isinstance(column, Text):
        return column.take(kept)
    return None if column is None else column[kept]
