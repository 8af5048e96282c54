"""Numbers that stand for no reading, such as -9999.99."""

import re

import numpy as np
from jaxtyping import Float

_NINES = re.compile(r"-?9{3,}(?:\.9+)?|-99\.9+|-[67]999|-?8{4,}(?:\.8+)?|-?[\d.]+e\+[2-9]\d")
# These may be true readings or lone outliers, so they must persist to count.
_DOUBTFUL = re.compile(r"-?99(?:\.9+)?|-9\.9+|-127|-[1-9]00+|65535|6553\.5|-?3276[78]|-?3276\.[78]")
# A value may be a sentinel if it lies this many times the others' range beyond them.
_DISTANCE = 3


def find_sentinels(values: Float[np.ndarray, " T"], *, is_input: bool = False) -> list[float]:
    """The usual codes, where they lie over twice as far from 0 as any reading on their side.

    An input may well be held at a round number, so there only codes such as -999 count.
    """
    levels = np.unique(values)
    levels = levels[~np.isnan(levels)]
    ends = np.union1d(levels[:3], levels[-3:])
    # Seven digits, since the code may have been stored in single precision.
    texts = {float(x): f"{x:.7g}" if abs(x) < 1e6 else f"{x:.15g}" for x in ends}
    codes = [x for x, text in texts.items() if _NINES.fullmatch(text) or _DOUBTFUL.fullmatch(text)]
    rest = levels[~np.isin(levels, codes)]
    sentinels = []
    for code in codes:
        at = values == code
        far = abs(code) / 2 > np.max(np.sign(code) * rest, initial=0)
        persists = (at[1:] & at[:-1]).any() or at.sum() > max(2, len(values) / 10)
        # 0 and 999 alone are the two states of a switch.
        varied = len(rest) > 1 or code < -99 or code >= 9999
        if (
            far
            and varied
            and (
                _NINES.fullmatch(texts[code])
                or (persists and len(rest) > (10 if code % 100 == 0 else 1))
            )
        ):
            sentinels.append(code)
    return [code for code in sentinels if not is_input or (code <= -999 and code % 100)]


def likely_sentinels(values: Float[np.ndarray, " T"]) -> list[float]:
    """The least and the greatest value, if they lie so far from the rest as to be sentinels."""
    levels = np.unique(np.clip(values[~np.isnan(values)], -1e100, 1e100))
    for ends in ([0, -1], [0], [-1]) if len(levels) >= 4 else ():
        rest = np.delete(levels, ends)
        gaps = np.abs(levels[ends] - rest[ends])
        if len(rest) >= 3 and (gaps > _DISTANCE * np.ptp(rest)).all():
            return levels[ends].tolist()
    return []
