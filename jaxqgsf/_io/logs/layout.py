"""The settings of a model file's [columns] table."""

import dataclasses
import io
import math
import sys
from collections.abc import Mapping
from typing import Any, NoReturn, Self

from jaxqgsf._io.logs.faults import shown, suggestion

Key = str | int
"""A column's name, or its position counted from 1."""

YEAR = 365.2425 * 86400
_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SECONDS_IN |= {"year": YEAR, "excel": 86400.0}
NO_OUTPUTS = '[columns] must name the readings, as in outputs = ["T1", "T2"]'
_CHOICES = {
    "decimal": (".", ","),
    "skipped": ("hold", "ignore"),
    "blank_rows": ("skip", "missing"),
    "order": ("sort", "rising"),
    "bad_times": ("skip", "refuse"),
    "remarks": ("before", "after", "ignore"),
    "sentinels": ("missing", "keep"),
    "between_levels": ("keep", "refuse"),
    "time_unit": tuple(_SECONDS_IN),
}
_LISTS = ("outputs", "inputs", "entity", "value")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which columns to read, and how. A setting left at None is found from the file."""

    outputs: tuple[Key, ...] = ()
    inputs: tuple[Key, ...] = ()
    time: Key | tuple[Key, ...] | None = None
    entity: tuple[Key, ...] = ()
    value: tuple[Key, ...] = ()
    missing: tuple[str | float, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    blank_rows: str | None = None
    sheet: Key | None = None
    day_first: bool | None = None
    year_first: bool | None = None
    time_format: str | None = None
    time_unit: str | None = None
    period: float | None = None
    skipped: str | None = None
    order: str | None = None
    bad_times: str | None = None
    remarks: str | None = None
    sentinels: str | None = None
    between_levels: str | None = None

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        """Check a [columns] table, as a TOML reader gives it."""
        known, settings = [field.name for field in dataclasses.fields(cls)], dict(table)
        for key in table:
            if key not in known:
                every = [*known, "states"]
                hint = suggestion(key, every) or f"; the settings are {', '.join(every)}"
                raise ValueError(f"[columns] has no setting {shown(key)}{hint}")
        for key in settings.keys() & {"time", "missing", *_LISTS}:
            value = settings[key]
            settings[key] = tuple(value) if isinstance(value, list | tuple) else (value,)
        if len(time := settings.get("time", ())) < 2:
            settings["time"] = time[0] if time else None
        if isinstance(delimiter := settings.get("delimiter"), str):
            settings["delimiter"] = _DELIMITER_NAMES.get(delimiter, delimiter)
        if not settings.get("outputs"):
            raise ValueError(NO_OUTPUTS)
        return cls(**settings)

    def to_table(self) -> dict[str, Any]:
        """The settings that are not left at their defaults, as `from_table` takes them."""
        given = {k: x for k, x in vars(self).items() if x is not None and x != ()}
        return {k: list(x) if isinstance(x, tuple) else x for k, x in given.items()}

    @property
    def time_keys(self) -> tuple[Key, ...]:
        """The columns that make up the time."""
        return (
            self.time if isinstance(self.time, tuple) else () if self.time is None else (self.time,)
        )

    @property
    def keys(self) -> tuple[Key, ...]:
        """Every column in use. With `entity`, inputs and outputs are not columns but its cells."""
        rest = self.entity + self.value if self.entity else self.inputs + self.outputs
        return self.time_keys + rest

    @property
    def unit_seconds(self) -> float:
        """The length of `time_unit`."""
        return _SECONDS_IN[self.time_unit or "s"]

    def __post_init__(self) -> None:
        for name in _LISTS:
            if not all(map(_is_key, getattr(self, name))):
                self._refuse(name, "names in quotes, or positions counted from 1")
        if not all(isinstance(marker, str) or _is_number(marker) for marker in self.missing):
            self._refuse("missing", "words in quotes, or numbers")
        rules = {
            "time": (
                lambda _: all(map(_is_key, self.time_keys)),
                "a name in quotes, a position counted from 1, or a list of them",
            ),
            "sheet": (_is_key, "one name in quotes, or a position counted from 1"),
            "encoding": (_is_encoding, 'a text encoding, such as "utf-8" or "cp1251"'),
            "delimiter": (_is_delimiter, 'one character, such as ";", or "tab" or "space"'),
            "header_row": (lambda v: type(v) is int and v >= 0, "a row number, or 0 for none"),
            "time_format": (lambda v: isinstance(v, str) and "%" in v, 'like "%d/%m/%Y %H:%M"'),
            "period": (
                lambda v: _is_number(v) and 0 < v < math.inf,
                "a positive number of seconds",
            ),
        }
        for name in ("day_first", "year_first"):
            rules[name] = (lambda v: isinstance(v, bool), "true or false, without quotes")
        for name, choices in _CHOICES.items():
            rules[name] = (choices.__contains__, " or ".join(f'"{c}"' for c in choices))
        for name, (valid, wanted) in rules.items():
            if getattr(self, name) is not None and not valid(getattr(self, name)):
                self._refuse(name, wanted)

    def _refuse(self, name: str, wanted: str) -> NoReturn:
        value = getattr(self, name)
        value = list(value) if isinstance(value, tuple) else value
        raise ValueError(f"[columns] {name} must be {wanted}, not {repr(value)[:60]}")


def _is_key(value: object) -> bool:
    return bool(value.strip()) if isinstance(value, str) else type(value) is int and value >= 1


def _is_number(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return isinstance(value, float) or abs(value) <= sys.float_info.max


def _is_delimiter(value: object) -> bool:
    if not isinstance(value, str) or len(value) != 1:
        return False
    return not value.isalnum() and value not in '"\r\n\0.+-'


def _is_encoding(value: str) -> bool:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=value).read()
    except (LookupError, TypeError, ValueError):
        return False
    return value != "locale"
