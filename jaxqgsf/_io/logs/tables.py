"""Tables in memory: pandas', xarray's, and any that speak Arrow, such as polars' and pyarrow's.

They are known by their attributes, so that none of those libraries has to be imported first.
"""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxqgsf._io.logs.arrays import as_column
from jaxqgsf._io.logs.faults import fault, listed
from jaxqgsf._io.logs.frame import Column, Frame
from jaxqgsf._io.logs.names import TIME, words
from jaxqgsf._io.logs.text import Text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_Named = Iterator[tuple[str, Column]]


def is_table(data: object) -> bool:
    return any(hasattr(type(data), x) for x in _READERS)


def frame_of_table(data: object) -> Frame:
    source = f"the {type(data).__name__}"
    # A column may be named like an attribute, so the class is asked.
    kinds = [read for x, read in _READERS.items() if hasattr(type(data), x)]
    named = list(kinds[0](data, source))
    if not named or named[0][1] is None or not (count := len(named[0][1])):
        raise fault(source, "it is empty")
    names, columns = [name.strip() for name, _ in named], [column for _, column in named]
    return Frame(source, names, columns, np.arange(count) + 1, {"."})


def _of_pandas(data: "pd.DataFrame | pd.Series", source: str) -> _Named:
    """The index follows the columns, so that their positions stand, unless it only counts rows."""
    if data.ndim == 1:
        data = data.to_frame("y" if data.name is None else data.name)
    if not data.size:
        return
    for key, series in data.items():
        yield " ".join(map(str, key)) if isinstance(key, tuple) else str(key), _of_series(series)
    for level in map(data.index.get_level_values, range(data.index.nlevels)):
        if level.name is not None:
            yield from [] if level.name in data else [(str(level.name), _of_series(level))]
        elif level.dtype.kind not in "iu":
            name = "year" if re.match(r"period\[[AY]", str(level.dtype)) else "time"
            yield "index" if name in data else name, _of_series(level)
        elif level.is_monotonic_increasing and level.is_unique and level[-1] != len(level) - 1:
            yield "index", _of_series(level)


def _of_series(series: "pd.Series | pd.Index") -> Column:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufmM":
        return as_column(series.to_numpy())
    # A week is written as its first and last days.
    weekly = str(series.dtype).startswith("period[W")
    cells = (str(x) if known else "" for x, known in zip(series, series.notna(), strict=True))
    return Text.of(x.partition("/")[0] if weekly else x for x in cells)


def _of_xarray(data: "xr.Dataset | xr.DataArray", source: str) -> _Named:
    """The coordinates along the time come first. A second dimension gives a column a label."""
    data = data if hasattr(type(data), "data_vars") else data.to_dataset(name=data.name or "y")
    times = [x for x in data.dims if data[x].dtype.kind in "mM" or TIME.search(words(str(x)))]
    if len(times := times or [x for x in data.dims if x == "t" or len(data.dims) == 1]) != 1:
        text = f"which of its dimensions {listed(data.dims)} is the time? Name that one 'time'"
        raise fault(source, text)
    for name, array in [*data.coords.items(), *data.data_vars.items()]:
        others = [x for x in array.dims if x != times[0] and array.sizes[x] != 1]
        if times[0] not in array.dims or (others and name in data.coords):
            continue
        if len(others) > 1:
            text = f"it has the dimensions {listed(array.dims)}; select one beside the time"
            raise fault(source, text, column=str(name))
        values = array.transpose(times[0], ...).to_numpy().reshape(data.sizes[times[0]], -1)
        labels = data[others[0]].to_numpy() if others else [""]
        for at, label in enumerate(labels):
            yield f"{name} {label}", as_column(values[:, at])


def _of_arrow(data: object, source: str) -> _Named:
    import pyarrow as pa

    whole = pa.chunked_array(data)
    named = [(getattr(data, "name", None) or "y", whole)]
    if pa.types.is_struct(whole.type):
        named = zip([field.name for field in whole.type], whole.flatten(), strict=True)
    for name, column in named:
        kind = column.type
        if pa.types.is_primitive(kind) and not getattr(kind, "tz", None):
            yield name, as_column(column.to_numpy())
        else:
            yield name, Text.of(str(x.as_py()) if x.is_valid else "" for x in column)


_READERS = {"iloc": _of_pandas, "coords": _of_xarray, "__arrow_c_stream__": _of_arrow}
