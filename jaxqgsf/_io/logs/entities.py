"""Recognising a long table, in which a column says whose reading each row holds."""

import itertools
import re

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._io.logs.dates import is_time
from jaxqgsf._io.logs.faults import LogError
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.names import ENTITY, REMARK, VALUE, words
from jaxqgsf._io.logs.numbers import is_missing, is_reading, markers, numbers_in
from jaxqgsf._io.logs.text import Text
from jaxqgsf._io.logs.time_columns import time_cells
from jaxqgsf._io.logs.timestamps import TimeColumn

_MAY_NAME = re.compile(r"(?:.* )?(?:id|name|channel|location|room)")
_STATUS = re.compile(r"|ok|good|bad|warn\w*|fail\w*|pass\w*|normal|alarm|(?:in)?valid", re.I)
_MOST, _FEW = 1_000, 20
"""How many entities there may be; and how many if no time, or no name, speaks for them."""

_Codes = Int[np.ndarray, " T"]


def value_columns(frame: Frame, free: list[int]) -> list[int]:
    """Those that hold numbers under a name that says nothing of what was measured."""
    named = [at for at in free if VALUE.fullmatch(words(frame.names[at]))]
    return [at for at in named if any(map(is_reading, frame.text(at).distinct()))]


def find_entity(frame: Frame, layout: Layout, free: list[int]) -> list[int]:
    """Columns count by their names, or since the rows make more sense when grouped by them."""
    values = value_columns(frame, free)
    names = {at: words(frame.names[at]) for at in free if at not in values}
    kinds = {at: kind for at in names if (kind := _kind_of_names(frame, at, layout))}
    if not kinds or (seconds := _seconds(frame, layout)) is None:
        return []
    entity: list[int] = []
    alone: list[int] = []
    so_far = np.zeros(len(seconds), np.int32)
    for at in sorted(kinds, key=lambda at: not ENTITY.fullmatch(names[at])):
        name, text, (groups, codes) = names[at], kinds[at] == "text", frame.groups([at])
        named = _names_entity(frame.names[at])
        if len(groups) > (_MOST if layout.time else _FEW) or (REMARK.search(name) and not named):
            continue
        # Numbers with no name are devices' only if there are about as many as rows to a time.
        if kinds[at] == "unnamed" and len(groups) > 1.5 * len(codes) / len(np.unique(seconds)):
            continue
        named = named and layout.time and (text or re.search(r"(?:id|no|cd|code)$", name))
        if len(groups) == 1:
            alone += [at] * bool(named and values and not re.match("station|site|monitoring", name))
            continue
        finer = so_far * len(groups) + codes
        finer = np.searchsorted(np.unique(finer), finer).astype(np.int32)
        if re.search(r"\bunits?\b", name) and (entity or alone):
            # One sensor in two units is two series.
            stated = (np.array(groups) != "")[codes]
            if len(np.unique(finer[stated])) > len(np.unique(so_far[stated])):
                entity, so_far = [*(entity or alone[:1]), at], finer
        elif finer.max() > so_far.max():
            devices = text and not entity and not any(map(_STATUS.fullmatch, groups))
            alternates = devices and _alternates(seconds, codes, frame, values, layout)
            if named or alternates or _sorts(seconds, so_far, finer):
                entity, so_far = [*entity, at], finer
    return sorted(entity) or alone[:1]


def _names_entity(name: str) -> bool:
    return bool(ENTITY.fullmatch(words(name))) and not re.search(r"\d", name)


def _kind_of_names(frame: Frame, at: int, layout: Layout) -> str | None:
    """Whether a column could name devices: as "text", or as "named" or "unnamed" numbers."""
    name, known, first = words(frame.names[at]), markers(layout), {}
    named = _MAY_NAME.fullmatch(name) or _names_entity(frame.names[at])
    if not (named or isinstance(frame.columns[at], Text)):
        return None
    for cell in frame.text(at).distinct():
        first[cell] = None
        if len(first) > _MOST:
            return None
    filled = [x for x in itertools.islice(first, 50) if not is_missing(x, known)]
    if 2 * sum(is_reading(x) or is_time(x) for x in filled) < len(filled):
        return "text"
    return "named" if named else None if frame.names[at] or len(first) > _FEW else "unnamed"


def _seconds(frame: Frame, layout: Layout) -> Float[np.ndarray, " T"] | None:
    """The rows' times, or their numbers. A bad stamp counts as between its neighbours."""
    if layout.time is None:
        return frame.lines.astype(float)
    try:
        name, cells = time_cells(frame, layout)
        seconds = TimeColumn(frame.source, name, layout).read(cells, frame.lines, frame.marks)
    except LogError:
        return None
    if (bad := np.isnan(seconds)).all():
        return None
    if bad.any():
        seconds[bad] = np.interp(frame.lines[bad], frame.lines[~bad], seconds[~bad])
    return seconds


def _changes(x: Float[np.ndarray, " T"], codes: _Codes) -> Float[np.ndarray, " changes"]:
    """From each row to the next of the same group."""
    order = np.argsort(codes, kind="stable")
    return np.diff(x[order])[np.diff(codes[order]) == 0]


def _overlap(seconds: Float[np.ndarray, " T"], codes: _Codes) -> bool:
    """Whether most groups span most of the log, as sensors do, and phases or summer time do not."""
    spans = [np.ptp(seconds[codes == code]) for code in range(min(codes.max() + 1, 50))]
    return bool(np.median(spans) > 0.6 * np.ptp(seconds))


def _sorts(seconds: Float[np.ndarray, " T"], coarse: _Codes, fine: _Codes) -> bool:
    """Whether times that repeat or run backwards cease to do so within the finer groups."""
    changes = (_changes(seconds, codes) for codes in (coarse, fine))
    before, after = (min(np.sum(x <= 0), np.sum(x >= 0)) for x in changes)
    # Sensors either alternate at each time, or follow each other in blocks.
    blocks = np.sum(np.diff(fine) != 0) == fine.max()
    many = before >= (fine.max() - coarse.max() if blocks else len(seconds) / 10)
    return bool(many and after <= before / 10) and _overlap(seconds, fine)


def _alternates(
    seconds: Float[np.ndarray, " T"], codes: _Codes, frame: Frame, values: list[int], layout: Layout
) -> bool:
    """Whether the groups alternate strictly, or loosely with values that are far apart."""
    switches = np.mean(np.diff(codes) != 0)
    # With no header to say what else they are, names that keep recurring are devices'.
    unnamed = not any(frame.names) and codes.max() < _FEW
    if switches < (0.1 if unnamed else 0.3) or not _overlap(seconds, codes):
        return False
    if unnamed or switches > 0.95 or not values:
        return bool(unnamed or switches > 0.95)
    if isinstance(y := numbers_in(frame, values[0], layout, lenient=True), LogError):
        return False
    return bool(np.nansum(np.abs(_changes(y, codes))) < np.nansum(np.abs(np.diff(y))) / 3)
