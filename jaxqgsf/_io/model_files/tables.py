"""A TOML file's tables, checked key by key."""

import tomllib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxqgsf._io.logs.faults import closest

# A table as TOML gives it, whose values have not been checked.
Toml = Mapping[str, Any]


def parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not a TOML model file: {error}") from None
    except RecursionError:
        raise ValueError("this is not a model file: its brackets nest too deeply") from None


def nearest(key: str, known: Collection[str]) -> str:
    """The end of a message about a key that is not known."""
    near = closest(key[:40], known)
    return f"did you mean {near}?" if near else f"it takes {', '.join(known)}"


def as_table(table: object, name: str) -> Toml:
    if not isinstance(table, Mapping):
        raise ValueError(f"{name} must be a table, with [{name}] on a line above its keys")
    return table


def check_keys(table: object, name: str, known: Collection[str]) -> Toml:
    checked = as_table(table, name)
    for key in checked:
        if key not in known:
            raise ValueError(f"[{name}] has no key {key[:40]!r}; {nearest(key, known)}")
    return checked


def numbers(value: object, name: str) -> np.ndarray:
    """An array from a number, or from lists of numbers that nest at most three deep."""

    def check(x: object, depth: int) -> None:
        if isinstance(x, list) and depth < 3:
            for item in x:
                check(item, depth + 1)
        elif type(x) not in (int, float):
            raise ValueError(f"{name} must hold numbers, without quotes; it has {repr(x)[:40]}")

    check(value, 0)
    try:
        array = np.array(value, float)
    except OverflowError:
        raise ValueError(f"{name} has a number that is too large") from None
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length") from None
    if not array.size:
        raise ValueError(f"{name} is empty; give it numbers, or leave it out")
    return array


def shaped(x: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Expand an array that was written as one number, a diagonal, or a single row or column."""
    if x.ndim >= len(shape):
        return x
    if len(shape) == 1 or (x.ndim == 0 and x == 0):
        return np.full(shape, x)
    rows, columns = shape
    if x.ndim == 1 and 1 in shape and x.size == rows * columns:
        return x.reshape(shape)
    if rows == columns and x.size in (1, rows) and (x.ndim == 0 or x.size == rows):
        return np.diag(np.broadcast_to(x, rows))
    raise ValueError(f"{name} must be {rows} x {columns}; write it as a list of {rows} rows")
