"""Column names: matching those of a layout with those of a file, and what they suggest."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from jaxqgsf._io.logs.faults import fault, listed, shown, suggestion
from jaxqgsf._io.logs.layout import Key

TIME = re.compile(r"time|date|\b(?:elapsed|millis|micros|epoch|seconds|year|zeit|tiempo|temps)\b")
SENSOR = re.compile(r"\b(?:temp\w*|humid\w*|press\w*|sensor|reading|measured|output|adc|t|y)\b")
ENTITY = re.compile(
    r"(?:entity|sensor|device|station|site|node|mote|parameter|param|parm|variable|metric|field"
    r"|characteristic|analyte|constituent|topic|monitoring location)"
    r"(?: ?(?:id|identifier|name|no|cd|code|type))?"
)
VALUE = re.compile(
    r"state|val(?:ue)?|reading|payload|sample measurement|result(?: va| value| measure value)?"
)
REMARK = re.compile(r"remark|rmk|qual(?!ity)|flag|cens|\b(?:cen|cd|detection condition)\b")
LIMIT = re.compile(r"limit(?!.*(?:type|unit))|\b(?:mdl|lod|loq|dl|rl|rpt lev va)\b")


@functools.lru_cache(1024)
def words(name: str) -> str:
    """The words of a name alone, however they were joined: "Result_Value2" gives "result value"."""
    return " ".join(
        re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)))
    )


@functools.lru_cache(1024)
def folded(name: str) -> str:
    """A name without what people do not see as a difference: case, spacing, Unicode form."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(name.casefold().split()).strip("'")


def matches(name: str, names: Sequence[str]) -> list[int]:
    exact = [at for at, other in enumerate(names) if other == name]
    name = folded(name)
    return exact or [at for at, other in enumerate(names) if folded(other) == name]


def locate(key: Key, names: Sequence[str], source: str, row: int | None = None) -> int:
    if isinstance(key, int):
        if key > len(names):
            text = f"there is no column {key}, only {len(names)}; correct [columns]"
            raise fault(source, text, row)
        return key - 1
    places = matches(key, names)
    if not places:
        text = f"no column is named {shown(key)}{suggestion(key, names)}; it has {listed(names)}"
        if not all(name.isascii() for name in names):
            text += "; if these look garbled, set encoding in [columns]"
        raise fault(source, text, row)
    if len(places) > 1:
        text = (
            f"columns {places[0] + 1} and {places[1] + 1} are both named {shown(key)}; "
            "give the position in [columns] in place of the name"
        )
        raise fault(source, text, row)
    return places[0]


def label(key: Key, name: str) -> str:
    """The layout's spelling is kept, so that every form of a log gives the same output."""
    return key if isinstance(key, str) else name or f"column {key}"


def check_distinct(columns: Sequence[int], labels: Sequence[str], source: str) -> None:
    """A reading that is used twice would count as two independent ones."""
    seen = set()
    for column, name in zip(columns, labels, strict=True):
        if column in seen:
            raise fault(source, "it is given twice in [columns]; remove one", column=name)
        seen.add(column)
