"""Lines that name their own readings, as a serial monitor shows them.

    09:46:54.794 -> Humidity: 53%  Temperature: 25.38 °C

They become a long table, with a row of time, label and value for each reading.
"""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import fault, passed_over
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.header import is_value, split
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.lines import Line, is_comment
from jaxqgsf._io.logs.names import ENTITY, folded, words
from jaxqgsf._io.logs.numbers import UNIT, is_reading
from jaxqgsf._io.logs.text import BLOCK, Text, stacked
from jaxqgsf._io.logs.text_table import Table

_LONGEST = 2_000
_JUDGED = 100
_SAMPLE = limits.ROWS_ABOVE_DATA + 200
_STAMP = re.compile(
    r"(?:[\"']?\w*(?:time|date|ts)\w*[\"']?\s*[:=]\s*)?[\[(\"']?(?<![\w:.])"
    r"(?P<time>(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T _])?\d\d?:\d\d(?::\d\d(?:\.\d+|,\d{3}(?= ))?)?"
    r"(?: ?[AP]M\b|Z|[+-]\d\d:?\d\d)?)[\])\"']?\s*(?P<arrow>->)?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(?:time ?(?:stamp)?|millis|elapsed|uptime|ts)(?: m?s)?")
_END = r"(?![\w:=]|\.\d)"
_NUMBER = r"(?:[<>] ?)?[-+]?(?:(?<!\d,)\d+,\d+(?![,.\d])|\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# After a space, only a known unit is one: any other word begins the next label.
_VALUE = (
    rf"(?P<value>{_NUMBER}|nan)(?P<unit> ?\[?(?:{UNIT})\]?|[^\W\d_]+)?{_END}(?!(?<=[^\W\d]) +[:=])"
)
_PAIR = re.compile(
    rf"[\"']?\s*[:=]\s*[\"']?(?:{_VALUE}|(?P<word>[^\W\d][\w/]*){_END}(?! *[:=(]))", re.IGNORECASE
)
_UNLABELLED = re.compile(rf"(?<![\w.+-]){_VALUE}", re.IGNORECASE)
_FURTHER = re.compile(rf"[\s,;/|(~]+{_VALUE}\)?", re.IGNORECASE)
_LEVEL = re.compile(r"^\W*(?:INFO|DEBUG)\b")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CELL = re.compile(r"(?:^|[,;\t|])\W*\d")
_PUNCTUATION = " \t,;|{}\"'<>-:!.*"


class _Reading(NamedTuple):
    line: int
    time: str
    label: str
    value: str


def frames_of_text(
    batches: Iterator[list[Line]], source: str, layout: Layout, *, live: bool = False
) -> Iterator[Frame]:
    """The frames of a table or of labelled lines, whichever the text turns out to be."""
    wanted = {folded(key) for key in layout.inputs + layout.outputs if isinstance(key, str)}
    seen: list[Line] = []
    table = layout.header_row is not None or layout.entity not in ((), ("label",))
    labelled = False if table else None
    while labelled is None and len(seen) < _SAMPLE and (batch := next(batches, None)) is not None:
        seen += batch
        # A live log is judged by its first telling line, and is not read beyond it.
        verdicts = (_is_labelled(text, wanted) for _, text in batch if live)
        labelled = next((x for x in verdicts if x is not None), None)
    if labelled is None:
        labelled = not live and _mostly_labelled([text for _, text in seen[:_SAMPLE]])
    batches = itertools.chain([seen], batches)
    if not labelled:
        return Table(batches, source, layout, live=live).frames()
    readings = _readings(itertools.chain.from_iterable(batches))
    if live:
        return _live_frames(readings, source, wanted, layout.time is not None)
    return iter([_whole_frame(readings, source, layout)])


def _is_labelled(text: str, wanted: set[str]) -> bool | None:
    """True for a line with a wanted label, False for a table's header, and None for any other."""
    if wanted & _labels(text):
        return True
    return False if "->" not in text and all(name in folded(text) for name in wanted) else None


def _is_table(texts: list[str]) -> bool:
    """Whether most lines are cells with a reading: under a header, or with no label among them."""
    texts = [text for text in texts if text.strip() and not is_comment(text)][:_JUDGED]
    for delimiter in ",;\t|":
        rows = [split(text, delimiter) for text in texts if delimiter in text and "->" not in text]
        data = [cells for cells in rows if any(map(is_reading, cells))]
        if 2 * len(data) >= len(texts) and data:
            above = rows[: rows.index(data[0])]
            names = [x for x in above if len(x) == len(data[0]) and not _PAIR.search("".join(x))]
            if names or not any(_PAIR.search(x) and not is_value(x) for row in data for x in row):
                return True
    return False


def _mostly_labelled(texts: list[str]) -> bool:
    """The labels of readings recur, unlike those of the settings above a table."""
    if _is_table(texts):
        return False
    each = list(map(_labels, texts))
    counts = collections.Counter(itertools.chain(*each))
    recurring = sum(any(counts[label] > 1 for label in labels) for labels in each)
    others = (_split(text) for text, labels in zip(texts, each, strict=True) if not labels)
    rows = sum(not arrow and bool(_CELL.search(rest)) for _, rest, arrow in others)
    return bool(counts) and (recurring > rows or not rows)


def _labels(text: str) -> set[str]:
    pairs = _pairs(*_split(text)[1:])
    return {folded(label) for label, value, _ in pairs if is_reading(value)}


def _split(text: str) -> tuple[str, str, bool]:
    """A line's time, the rest of it, and whether a monitor's arrow stood between them."""
    if len(text) > _LONGEST or is_comment(text):
        return "", "", False
    text = _COLOUR.sub("", text).replace("\xa0", " ")
    if not (stamp := _STAMP.search(text)):
        return "", text, False
    rest = _LEVEL.sub("", f"{text[: stamp.start()]} {text[stamp.end() :]}")
    return stamp["time"], rest, bool(stamp["arrow"])


def _pairs(text: str, arrow: bool) -> Iterator[tuple[str, str, str]]:
    """Each label with its value and unit. After an arrow, a number needs no colon, or no label."""
    pattern, at = _PAIR, 0
    if arrow and not _PAIR.search(text):
        pattern, text = _UNLABELLED, text.replace(",", ", ")
    while match := pattern.search(text, at):
        label = text[at : match.start()].strip(_PUNCTUATION)
        if pattern is _PAIR and (
            not words(label) or (not at and re.search(r"[,;|\t]|\w:\w", label))
        ):
            return
        label = re.split(r"[,;|\t]", label)[-1].strip(_PUNCTUATION) or "value"
        while match:
            yield label, match["value"] or match["word"], (match["unit"] or "").strip(" []")
            at = match.end()
            match = _FURTHER.match(text, at)


def _readings(lines: Iterator[Line]) -> Iterator[tuple[int, list[_Reading]]]:
    """Each line that is not blank, with its readings. A time holds until a label comes again."""
    time, dated, units, header = "", set(), {}, []
    for line, text in lines:
        stamp, rest, arrow = _split(text)
        pairs = list(_pairs(rest, arrow))
        if arrow and not pairs and "," in rest:
            header = [name.strip() for name in rest.split(",")]
        if len(header) == len(pairs) and all(label == "value" for label, _, _ in pairs):
            pairs = [(name, *pair[1:]) for name, pair in zip(header, pairs, strict=True)]
        clocks = [] if stamp else [x for x in pairs if _CLOCK.fullmatch(words(x[0]))][:1]
        values = _named([x for x in pairs if x not in clocks], units)
        if stamp or clocks or dated & values.keys():
            time, dated = clocks[0][1] if clocks else stamp, set()
        dated |= values.keys()
        if values or (not clocks and rest.strip(_PUNCTUATION + "=_")):
            yield line, [_Reading(line, time, *pair) for pair in values.items()]


def _named(pairs: list[tuple[str, str, str]], units: dict[str, str]) -> dict[str, str]:
    """A device names the readings after it. A label's second unit or value is a second sensor."""
    owner, values = "", {}
    if len(pairs) > 1 and ENTITY.fullmatch(first := pairs[0][0].casefold()):
        # "Sensor: 512" is a reading, where "Sensor: kitchen" and "Node: 2" are names.
        is_name = first != "sensor" or not is_reading(pairs[0][1])
        owner, pairs = (pairs[0][1], pairs[1:]) if is_name else (owner, pairs)
    for label, value, unit in pairs:
        label = f"{owner} {label}".strip()
        if unit and units.setdefault(label, unit) != unit:
            label = f"{label} {unit}"
        names = itertools.chain([label], (f"{label} {k}" for k in itertools.count(2)))
        values[next(name for name in names if name not in values)] = value
    return values


def _rounds(readings: Iterable[_Reading], size: int = 0) -> Iterator[list[_Reading]]:
    """Without times, a row lasts until a label comes again, or it has `size` of them."""
    held: dict[str, _Reading] = {}
    for reading in readings:
        if reading.label in held:
            yield list(held.values())
            held = {}
        held[reading.label] = reading._replace(line=next(iter(held.values()), reading).line)
        if len(held) == size:
            yield list(held.values())
            held = {}
    yield from [list(held.values())] * bool(held)


def _whole_frame(lines: Iterator[tuple[int, list[_Reading]]], source: str, layout: Layout) -> Frame:
    passed: list[int] = []

    def readings() -> Iterator[_Reading]:
        for line, row in lines:
            passed.extend([] if row else [line])
            yield from row

    frame = _frame(readings(), source, timed=True)
    labels, stamped = frame.groups([1])[1], frame.text(0).matches(".")
    counts = np.bincount(labels)
    timed = stamped.mean() > 0.5 and (layout.time is not None or not layout.outputs)
    # What is printed once or twice, at the start, is a message.
    kept = (counts > min(2, counts.max() / 4))[labels] & (stamped | (not timed))
    notes, frame = passed_over(passed + frame.lines[~kept].tolist()), frame.take(kept)
    if not timed:
        rows = _rounds(map(_Reading, frame.lines, *map(frame.text, range(3))))
        frame = _frame(itertools.chain.from_iterable(rows), source, timed=False)
    return dataclasses.replace(frame, notes=notes)


def _live_frames(
    lines: Iterator[tuple[int, list[_Reading]]], source: str, wanted: set[str], timed: bool
) -> Iterator[Frame]:
    rows = filter(None, ([x for x in row if folded(x.label) in wanted] for _, row in lines))
    for row in rows if timed else _rounds(itertools.chain.from_iterable(rows), len(wanted)):
        yield _frame(iter(row), source, timed=timed)


def _frame(readings: Iterator[_Reading], source: str, *, timed: bool) -> Frame:
    blocks, start = [], 1 if timed else 2
    while block := list(zip(*itertools.islice(readings, BLOCK), strict=True)):
        blocks.append((np.array(block[0]), list(map(Text.of, block[start:]))))
    if not blocks:
        raise fault(source, "its lines hold times, but no readings")
    lines, columns = stacked(blocks)
    return Frame(source, list(_Reading._fields[start:]), columns, lines, {"."}, labelled=True)
