"""Finding what each column of a log is for, where no setting says."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqgsf._io.logs.entities import find_entity, value_columns
from jaxqgsf._io.logs.faults import LogError, fault, listed
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.layout import Key, Layout
from jaxqgsf._io.logs.names import SENSOR, TIME, words
from jaxqgsf._io.logs.numbers import is_reading, numbers_in
from jaxqgsf._io.logs.reshaping import spread, with_remarks
from jaxqgsf._io.logs.sentinels import find_sentinels
from jaxqgsf._io.logs.time_columns import with_time

_ROLES = {"time": None, "inputs": (), "outputs": (), "entity": (), "value": ()}
_COUNTER = re.compile(r"|index|idx|(?:entry )?id|row(?:names)?|record|sample|step|no|n|k|unnamed")
_NO_SENSOR = re.compile(r"year|quarter|month|day|doy|hour|minute|.* id")
_COMMAND = re.compile(r"\b(?:set ?point|sp|command|cmd|target|reference|input|duty|pwm)\b")
_SYMBOL = re.compile(r"\b(?:[Qq]\d\b|u(?![a-z]))")
_ACTUATOR = re.compile(r"\b(?:heater|valve|pump|fan|throttle|relay|control|drive)\b")


class Column(NamedTuple):
    """`kind` is "counter", "text", "constant", "input" or "reading"; the last two are guesses.

    `problem` names the first cell that is no reading, in a column that has some.
    """

    key: Key
    name: str
    kind: str
    problem: str | None = None


def choose_layout(
    read: Callable[[Layout], Frame], settings: Mapping[str, object]
) -> tuple[Layout, list[str]]:
    """[columns] `settings`, with guesses for the rest, and notes. A setting of "" is none."""
    stated = {k: x for k, x in settings.items() if not (isinstance(x, str) and not x)}
    layout = Layout.from_table({"outputs": "any"} | stated)
    layout = dataclasses.replace(layout, outputs=layout.outputs if "outputs" in stated else ())
    frame = read(dataclasses.replace(layout, **_ROLES))
    layout, notes = with_time(frame, layout, find="time" not in settings)
    frame, layout = with_remarks(frame, layout), frame.implied(layout)
    # Rows that are told to have no time are one series, unless they are told of an entity too.
    may_be_long = "entity" not in settings and (layout.time or "time" not in settings)
    if (layout.entity or may_be_long) and not frame.labelled:
        layout, more = _with_entity(frame, layout)
        notes += more
    frame, _ = spread(frame, layout)
    free = frame.others(layout.inputs + layout.outputs if layout.entity else layout.keys)
    columns = [_column(frame, at, layout) for at in free]

    def guessed(*kinds: str) -> tuple[Key, ...]:
        return tuple(x.key for x in columns if x.kind in kinds)

    outputs = layout.outputs or guessed("reading")
    if outputs and "inputs" not in settings and not layout.entity:
        layout = dataclasses.replace(layout, inputs=guessed("input"))
    else:
        outputs = layout.outputs or guessed("reading", "input")
    if not outputs and not any(x.problem for x in columns):
        outputs = guessed("constant")
    notes += _left_out([x for x in columns if x.key not in layout.inputs + outputs])
    if not outputs:
        text = "no column looks like a sensor's; set outputs."
        raise fault(frame.source, " ".join([text, *notes]))
    return dataclasses.replace(layout, outputs=outputs), notes


def _with_entity(frame: Frame, layout: Layout) -> tuple[Layout, list[str]]:
    """With the columns that say whose reading a row holds, and those that hold it, if any do."""
    free = frame.others(layout.time_keys)
    entity = [at for at, _ in frame.select(layout.entity)] or find_entity(frame, layout, free)
    if not entity:
        return layout, []
    columns = [_column(frame, at, layout) for at in free if at not in entity]
    measured = [x.key for x in columns if x.kind in ("reading", "input") or x.problem]
    stated = list(map(frame.key, value_columns(frame, free)))
    if stated == ["state"] and not frame.find("entity_id"):
        # Beside a device's other readings, that is only one more.
        stated = []
    values = layout.value or tuple(stated if len(stated) == 1 else measured)
    keys = layout.outputs + layout.inputs
    if not layout.entity and keys and all(map(frame.find, keys)):
        # The settings name columns, which each of several entities has.
        if len(frame.groups(entity)[0]) == 1:
            return layout, []
        values, layout = keys, dataclasses.replace(layout, outputs=(), inputs=())
    if not values:
        return layout, []
    layout = dataclasses.replace(layout, entity=tuple(map(frame.key, entity)), value=values)
    notes = [f"The sensors are named in {listed(layout.entity)}, and each keeps its own times."]
    if unused := [x.name for x in columns if x.key not in values and x.kind != "text"]:
        notes.append(f"Left out, since value does not list them: {listed(unused)}.")
    return layout, notes


def _left_out(columns: list[Column]) -> Iterator[str]:
    yield from (f"{x.name!r} is left out: {x.problem}." for x in columns if x.problem)
    reasons = {"text": "text or empty", "constant": "constant", "counter": "a count or a date"}
    for kind, reason in reasons.items():
        if names := [x.name for x in columns if x.kind == kind and not x.problem]:
            yield f"Left out as {reason}: {listed(names)}."


def _column(frame: Frame, at: int, layout: Layout) -> Column:
    key, name, values = frame.key(at), frame.label(at), numbers_in(frame, at, layout)
    if not isinstance(values, LogError):
        return Column(key, name, _kind(frame.names[at], values, len(frame.lines)))
    cells = itertools.islice(filter(None, frame.text(at)), 200)
    partly = any(is_reading(x) or x.startswith("=") for x in cells)
    return Column(key, name, "text", str(values) if partly else None)


def _kind(name: str, values: Float[np.ndarray, " T"], rows: int) -> str:
    known = values[~np.isnan(values)]
    levels, named, changes = np.unique(known), words(name), np.diff(known)
    if len(levels) < 2:
        return "constant" if len(levels) else "text"
    if _NO_SENSOR.fullmatch(named) and (levels % 1 == 0).all():
        return "counter"
    if len(known) < rows or find_sentinels(values, is_input=True):
        return "reading"
    # Rows that were dropped from a DataFrame leave gaps in its index.
    counts = _COUNTER.fullmatch(named) and (
        (changes == 1).all() or (named == "index" and (changes > 0).all())
    )
    if counts or (TIME.search(named) and (changes >= 0).all()):
        return "counter"
    if _COMMAND.search(named) or _SYMBOL.search(name):
        return "input"
    if SENSOR.search(named) or _ACTUATOR.search(named):
        return "reading" if SENSOR.search(named) else "input"
    # Where the name tells nothing: a command is held and then jumps, and a slow sensor moves to
    # the next level.
    jumps = np.abs(changes[changes != 0])
    if re.search(r"\w{3}", named.removeprefix("data")) or len(jumps) > len(changes) / 4:
        return "reading"
    if len(levels) == 2:
        return "input" if levels[0] == 0 and levels[1] > 1 else "reading"
    return "input" if np.median(jumps) > 1.5 * np.diff(levels).min() else "reading"
