"""Two steps that bring any table to one column a sensor.

A remark is put into the cell that it qualifies, and the rows of a long table are spread out.
"""

import dataclasses
import itertools
import re

import numpy as np
from jaxtyping import Int

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import fault, over_limit
from jaxqgsf._io.logs.frame import Frame, taken
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.names import LIMIT, REMARK, VALUE, matches, words
from jaxqgsf._io.logs.numbers import UNDETECTED, is_missing, is_reading, markers
from jaxqgsf._io.logs.text import Text

# A sign may follow a code for the reading's status, as in "A:<".
_SIGN = re.compile(r"(?:\w{1,2}[:, ])?([<>])=?")
_BELOW = re.compile(rf"u|uj|lt|less than|left|{UNDETECTED.pattern}")
_ABOVE = re.compile(r"gt|greater than|right|.*\babove\b.*limit")


def with_remarks(frame: Frame, layout: Layout) -> Frame:
    """A value with `<` or "not detected" in a column of remarks becomes a cell such as `<0.05`."""
    if layout.remarks == "ignore" or frame.labelled:
        return frame
    signs = {at: x for at in range(len(frame.names)) if (x := _signs(frame, at))}
    if not signs:
        return frame
    names, known = list(map(words, frame.names)), markers(layout)
    used = {at for at, _ in frame.select(layout.time_keys + layout.entity)} | signs.keys()
    limit = [at for at, name in enumerate(names) if LIMIT.search(name) and at not in used]

    def holds_readings(at: int) -> bool:
        filled = (x for x in frame.text(at).distinct() if not is_missing(x, known))
        cells = list(itertools.islice(filled, 50))
        return not REMARK.search(names[at]) and 2 * sum(map(is_reading, cells)) > len(cells)

    free = [at for at in range(len(names)) if at not in used and at not in limit]
    values = [at for at, _ in frame.select(layout.value)]
    values = values or [at for at in free if VALUE.fullmatch(names[at]) and holds_readings(at)]
    values = values or list(filter(holds_readings, free))
    owners = {at: _owner(frame, at, values, list(signs), layout) for at in signs if values}
    # A column of limits fills in the values that were left empty, if it is clear whose they are.
    limit = limit[:1] if len(set(owners.values())) == 1 else []
    stated = frame.text(limit[0]) if limit else [""] * len(frame.lines)
    for at, owner in owners.items():
        cells = zip(map(signs[at].get, frame.text(at)), frame.text(owner), stated, strict=True)
        columns = list(frame.columns)
        columns[owner] = Text.of(
            x + (y.lstrip("<>") if is_reading(y) else z) if x else y for x, y, z in cells
        )
        for spent in (at, *limit):
            columns[spent] = None
        note = f"{frame.label(at)!r} says which values of {frame.label(owner)!r} are limits."
        frame = dataclasses.replace(frame, columns=columns, notes=(*frame.notes, note))
    return frame


def _signs(frame: Frame, at: int) -> dict[str, str]:
    """The cells of a column that stand for a sign. Words count only under a telling name."""
    name = words(frame.names[at])
    flags, named = (
        re.search(r"\bcen(?:s\w*)?\b|non ?detect", name),
        re.search("remark|rmk|qual|detection", name),
    )
    if not (isinstance(frame.columns[at], Text) or flags):
        return {}
    signs = {}
    for cell in frame.text(at).distinct():
        word = cell.casefold()[:100]
        if match := _SIGN.fullmatch(word):
            signs[cell] = match[1]
        elif flags and word in ("true", "yes", "y", "1"):
            signs[cell] = "<"
        elif (flags or named) and (_BELOW.fullmatch(word) or _ABOVE.fullmatch(word)):
            signs[cell] = "<" if _BELOW.fullmatch(word) else ">"
        elif word[:1].isdigit() and not (flags or named):
            return {}
    return signs


def _owner(frame: Frame, at: int, owners: list[int], remarks: list[int], layout: Layout) -> int:
    """The column that a remark is about: the one it is named after, or else the one beside it."""
    before, after = [x for x in owners if x < at][-1:], [x for x in owners if x > at][:1]
    if layout.remarks and (side := after if layout.remarks == "before" else before):
        return side[0]
    name = re.sub(r"remarks?|rmk|qual\w*|flag|cen\w*|cd$", "", frame.names[at].casefold()).strip(
        " _.-"
    )
    # The first letter may differ, as in r00631 beside p00631.
    stems = {x: frame.names[x].casefold() for x in before + after}
    named = [
        x
        for x, stem in stems.items()
        if name and name[name[1:].isdecimal() :] in (stem, stem[1:], words(stem).partition(" ")[0])
    ]
    beside = [x for x in stems if abs(x - at) == 1]
    ends = after * (remarks[0] < owners[0]) + before * (remarks[-1] > owners[-1])
    for choice in (named, beside, list(stems), ends):
        if len(choice) == 1:
            return choice[0]
    text = (
        "its remarks could be about either of the columns beside it; set remarks = "
        '"before" or "after" in [columns], as they stand before or after their values'
    )
    raise fault(frame.source, text, column=frame.label(at))


def spread(
    frame: Frame, layout: Layout, *, live: bool = False
) -> tuple[Frame, Int[np.ndarray, " T"]]:
    """The sensors' columns, each with its own rows alone, and each row's entity."""
    if not layout.entity:
        return frame, np.zeros(len(frame.lines), np.int8)
    if not layout.value:
        raise fault(frame.source, "entity needs value in [columns] as well")
    entities, codes = frame.groups([at for at, _ in frame.select(layout.entity)])
    values = frame.select(layout.value)
    if len(entities) * len(values) * len(codes) > limits.VALUES:
        raise over_limit(frame.source, limits.VALUES, "values")
    names, columns, rows = [], [], []
    for code, entity in enumerate(entities):
        for at, name in values:
            names.append(entity if len(values) == 1 and entity else f"{entity} {name}".strip())
            columns.append(taken(frame.columns[at], codes == code))
        rows += [np.flatnonzero(codes == code)] * len(values)
    for key in layout.inputs + layout.outputs if live else ():
        if not isinstance(key, str):
            raise fault(
                frame.source, "give the sensors of a live long log by name, not by position"
            )
        if not matches(key, names):
            names.append(key)
            columns.append(np.empty(0))
            rows.append(np.empty(0, int))
    changes = {"names": names, "columns": columns, "rows": dict(enumerate(rows))}
    return dataclasses.replace(frame, header_row=None, **changes), codes
