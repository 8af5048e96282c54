"""From a frame of cells to a log, for the columns that a layout names: whole, or live."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import IO, cast

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._io.logs.dates import is_time
from jaxqgsf._io.logs.faults import fault, plural, rows_at, shown
from jaxqgsf._io.logs.files import open_log
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.labelled import frames_of_text
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.lines import read_lines
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.names import ENTITY, check_distinct, words
from jaxqgsf._io.logs.numbers import NumberColumn, is_reading
from jaxqgsf._io.logs.reshaping import spread, with_remarks
from jaxqgsf._io.logs.sentinels import find_sentinels
from jaxqgsf._io.logs.text import Text, release_memory
from jaxqgsf._io.logs.time_columns import time_cells
from jaxqgsf._io.logs.timestamps import FEW, TimeColumn

_NOTES_KEPT = 100
"""A live log may have bad stamps for ever, and their notes must not pile up."""
_Rows = Int[np.ndarray, " T"] | slice


def read_columns(source: object, layout: Layout) -> Log:
    """Read the columns that `layout` names."""
    with open_log(source) as read:
        return Reader(layout).log(read(layout))


def stream_log(stream: IO[bytes], layout: Layout, source: str = "standard input") -> Iterator[Log]:
    """Yield each row of a text log as soon as its line has ended."""
    reader = Reader(layout, live=True)
    for frame in frames_of_text(
        read_lines(stream, source, layout.encoding), source, layout, live=True
    ):
        with contextlib.suppress(_SkippedError):
            yield from reader.log(frame)._rows()
    if not reader.count:
        raise fault(source, "it ended before any row of readings")


class _SkippedError(Exception):
    """A row of a live log is left out. Its note goes with the next row."""


class Reader:
    """Turns frames into logs, and carries from one to the next what a live log has shown.

    If it `may_decide`, it sorts times that are plainly only out of order and leaves out a few rows
    with bad stamps, and records that in `layout`.
    """

    def __init__(self, layout: Layout, *, live: bool = False, may_decide: bool = False) -> None:
        self.layout, self.live, self.may_decide = layout, live, may_decide
        self.count = 0
        self.time: TimeColumn | None = None
        self._columns: list[NumberColumn] = []
        self._last_time = -np.inf
        self._last_inputs = np.nan
        self._notes: list[str] = []

    def log(self, frame: Frame) -> Log:
        layout = frame.implied(self.layout)
        frame = with_remarks(frame, layout)
        self._notes += frame.notes
        frame, name, text, seconds = self._times(frame)
        if not (layout.entity or self.live):
            self._notes += _mixed_entities(frame)
        frame, entities = spread(frame, layout, live=self.live)
        if not self.live:
            release_memory()
        inputs, outputs = frame.select(layout.inputs), frame.select(layout.outputs)
        check_distinct([at for at, _ in outputs], [name for _, name in outputs], frame.source)
        rows, first = _rows_by_time(frame.lines if seconds is None else seconds, entities)
        lines, m = frame.lines[first], len(inputs)
        values, sides = self._values(frame, inputs + outputs, m, rows, len(lines))
        if seconds is not None:
            self._check_order(frame, name, text, seconds, entities)
        if layout.entity:
            values[:, :m] = self._held(values[:, :m])
        for row, at in np.argwhere(np.isnan(values[:, :m]) | (sides[:, :m] != 0)):
            problem = (
                "an input is missing; only readings may be, so fill in the value that was applied"
            )
            raise fault(frame.source, problem, lines[row], inputs[at][1])

        origin, stamps = 0.0, range(self.count, self.count + len(lines))
        if self.time is not None and seconds is not None:
            stamps = text if isinstance(first, slice) else text.take(first)
            seconds, origin = seconds[first], self.time.origin
            if not self.live:
                origin += seconds[0]
                seconds -= seconds[0]
            if (repeats := lines[1:][seconds[1:] == seconds[:-1]]).size:
                self._notes.append(f"The time repeats at {rows_at(repeats)}; every reading counts.")
        self.count += len(lines)
        notes, self._notes = tuple(self._notes), []
        return Log(
            source=frame.source,
            time_name=name,
            time_text=cast(list[str], stamps),
            seconds=seconds,
            origin=float(origin),
            inputs=values[:, :m],
            outputs=values[:, m:],
            input_names=tuple(name for _, name in inputs),
            output_names=tuple(name for _, name in outputs),
            lines=lines,
            censored=sides[:, m:],
            notes=notes,
            _layout=self.layout,
        )

    def _times(self, frame: Frame) -> tuple[Frame, str, Text, Float[np.ndarray, " T"] | None]:
        """The rows that have a time, and its name, its cells and its seconds."""
        if self.layout.time is None:
            return frame, "row", Text(()), None
        name, text = time_cells(frame, self.layout)
        time = self.time = self.time or TimeColumn(
            frame.source, name, self.layout, frame.delimiter, live=self.live
        )
        seconds = time.read(text, frame.lines, frame.marks)
        self._notes += time.notes
        time.notes.clear()
        if self.may_decide and time.order == "ymd":
            self.layout = dataclasses.replace(self.layout, year_first=True)
        if not (bad := np.isnan(seconds)).any():
            return frame, name, text, seconds
        cell = text[bad.argmax()]
        told = self.layout.time_format or self.layout.day_first is not None
        # A sound date that a setting does not fit shows that the other rows may be misread.
        stray = bad.mean() <= FEW and not (told and is_time(cell))
        if self.may_decide and stray and self.layout.bad_times is None:
            self.layout = dataclasses.replace(self.layout, bad_times="skip")
        if self.layout.bad_times != "skip" or (bad.all() and not self.live):
            raise time.unreadable(cell, frame.lines[bad.argmax()])
        self._notes.append(
            f"Left out, since {shown(cell)} is not a valid time: {rows_at(frame.lines[bad])}."
        )
        if bad.all():
            del self._notes[:-_NOTES_KEPT]
            raise _SkippedError
        return frame.take(~bad), name, text.take(~bad), seconds[~bad]

    def _values(
        self, frame: Frame, chosen: list[tuple[int, str]], inputs: int, rows: _Rows, count: int
    ) -> tuple[Float[np.ndarray, "T m+p"], Int[np.ndarray, "T m+p"]]:
        """The chosen columns, with each of the frame's rows put in its place among `count`."""
        self._columns = self._columns or [
            NumberColumn(frame.source, name, self.layout, frame.delimiter) for _, name in chosen
        ]
        table = np.full((count, len(chosen)), np.nan)
        censored, codes = np.zeros(table.shape, np.int8), set()
        for place, (column, (at, _)) in enumerate(zip(self._columns, chosen, strict=True)):
            values, sides = column.read_column(frame, at)
            own = frame.rows.get(at, slice(None))
            if not self.live:
                codes |= self._drop_sentinels(column, values, sides, is_input=place < inputs)
            if sides.any() and not self.live:
                column.notes.append(
                    f"In {column.name!r}, a value is known only to lie beyond a limit "
                    f"({rows_at(frame.lines[own][sides != 0])}); its cell has an open end."
                )
            own = own if isinstance(rows, slice) else rows[own]
            table[own, place], censored[own, place] = values, sides
            self._notes += column.notes
            column.notes.clear()
        # A live log cannot find them. They are named for it, unless another sensor can read so.
        if named := tuple(x for x in sorted(codes) if x not in table):
            self.layout = dataclasses.replace(self.layout, missing=self.layout.missing + named)
        return table, censored

    def _drop_sentinels(
        self, column: NumberColumn, values: np.ndarray, sides: np.ndarray, *, is_input: bool
    ) -> set[float]:
        if self.layout.sentinels == "keep":
            return set()
        measured = np.where(sides == 0, values, np.nan) if sides.any() else values
        codes = find_sentinels(measured, is_input=is_input)
        for code in codes:
            column.notes.append(
                f"In {column.name!r}, {code:.7g} is taken for no reading "
                f'({plural(np.sum(measured == code), "row")}); sentinels = "keep" keeps it.'
            )
            values[measured == code] = np.nan
        return set(codes)

    def _check_order(
        self,
        frame: Frame,
        name: str,
        text: Text,
        seconds: Float[np.ndarray, " T"],
        entities: Int[np.ndarray, " T"],
    ) -> None:
        """The times of each entity must not fall, unless they are to be sorted."""
        last, self._last_time = self._last_time, seconds[-1]
        if seconds[0] >= last and (seconds[1:] >= seconds[:-1]).all():
            return
        order = np.argsort(entities, kind="stable")
        change = np.diff(seconds[order], prepend=last)
        change[1:][np.diff(entities[order]) != 0] = 0
        if not (early := np.sort(order[change < 0])).size:
            return
        # A count that falls has more likely started again, and sorting would shuffle two runs.
        plain = (self.time and self.time.dated) or (change[1:] <= 0).all()
        if self.may_decide and plain and self.layout.order is None:
            self.layout = dataclasses.replace(self.layout, order="sort")
        if self.live or self.layout.order != "sort":
            advice = "" if self.live else 'set order = "sort", '
            problem = (
                f"the time {shown(text[early[0]])} is earlier than that of the row before; correct "
                f"the rows, {advice}or leave time out of [columns] to take them as even steps"
            )
            raise fault(frame.source, problem, frame.lines[early[0]], name)
        self._notes.append(
            f"The time runs backwards at {rows_at(frame.lines[early])}; the rows are sorted."
        )

    def _held(self, inputs: Float[np.ndarray, "T m"]) -> Float[np.ndarray, "T m"]:
        """In a long log an input keeps its value until its next row."""
        known = ~np.isnan(inputs)
        latest = np.maximum.accumulate(np.where(known, np.arange(len(inputs))[:, None], -1))
        before = self._last_inputs
        if not self.live and inputs.size:
            before = np.take_along_axis(inputs, known.argmax(0)[None], 0)
            self._notes.append(
                "An input holds each value until its next, and its first from the start."
            )
        inputs = np.where(latest < 0, before, np.take_along_axis(inputs, latest, 0))
        self._last_inputs = inputs[-1:]
        return inputs


def _mixed_entities(frame: Frame) -> Iterator[str]:
    for at, name in enumerate(frame.names):
        cells = set(frame.text(at).distinct()) if ENTITY.fullmatch(words(name)) else set()
        if len(cells) > 1 and not any(map(is_reading, cells)):
            yield f"The rows differ in {name!r}, but are read as one series; entity parts them."


def _rows_by_time(times: np.ndarray, entities: Int[np.ndarray, " T"]) -> tuple[_Rows, _Rows]:
    """The log's row for each of the frame's, and the first of the frame's for each of the log's.

    Entities share a row at the same time, and an entity's second reading begins another.
    """
    if (np.greater if entities.any() else np.greater_equal)(times[1:], times[:-1]).all():
        return slice(None), slice(None)
    order = np.lexsort((entities, times)).astype(np.int32)
    place = np.arange(len(order), dtype=np.int32)
    new_time = np.append(True, times[order[1:]] != times[order[:-1]])
    new_entity = np.append(True, entities[order[1:]] != entities[order[:-1]])
    repeat = place - np.maximum.accumulate(place * (new_time | new_entity))
    sizes = np.maximum.reduceat(repeat, np.flatnonzero(new_time)) + 1
    rows, first = np.empty_like(place), np.full(sizes.sum(), len(place), np.int32)
    rows[order] = (np.cumsum(sizes) - sizes)[np.cumsum(new_time, dtype=np.int32) - 1] + repeat
    np.minimum.at(first, rows, place)
    return rows, first
