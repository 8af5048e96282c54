"""Logs held as named arrays: a vector is a column, and a matrix has one row a step."""

import contextlib
import dataclasses
import math
import zipfile
from collections.abc import Mapping
from typing import IO

import numpy as np

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import LogError, fault, over_limit, shown, unpacking
from jaxqgsf._io.logs.frame import Column, Frame
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.text import Text

Arrays = dict[str, np.ndarray | str]
"""A string in place of an array says why that variable cannot be used."""


def frame_of_arrays(arrays: Arrays, source: str, layout: Layout) -> Frame:
    """The columns of a matrix y are named y[1], y[2], ...

    The longest come first, in the file's order, so that positions pass over scalars and settings.
    """
    unusable: dict[str, str] = {}
    matrices: dict[str, list[str]] = {}
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        if isinstance(array, str):
            unusable[name] = array
        elif array.dtype.kind not in "biufMmUSO":
            unusable[name] = "it does not hold real numbers; save it as a numeric array"
        elif array.size == max(array.shape, default=1) > 0:
            # Simulink saves a scalar signal as 1 x 1 x T.
            columns[name] = array.reshape(-1)
        elif array.ndim > 2 or array.size == 0:
            unusable[name] = f"its shape is {array.shape}; save a vector or a matrix"
        elif array.shape[1] > min(len(array), limits.COLUMNS):
            unusable[name] = f"its shape is {array.shape}; transpose it to one row a step"
        else:
            matrices[name] = [f"{name}[{at + 1}]" for at in range(array.shape[1])]
            columns.update(zip(matrices[name], array.T, strict=True))
        if len(columns) > limits.COLUMNS:
            raise over_limit(source, limits.COLUMNS, "columns")
    if not columns:
        why = "".join(f" ({shown(n)}: {text})" for n, text in list(unusable.items())[:1])
        raise fault(source, f"it holds no vector or matrix of numbers{why}")
    names = sorted(columns, key=lambda name: -len(columns[name]))
    if len(columns[names[0]]) > limits.ROWS:
        raise over_limit(source, limits.ROWS, "rows")
    if sum(map(len, columns.values())) > limits.VALUES:
        raise over_limit(source, limits.VALUES, "values")

    frame = Frame(source, names, [], np.arange(0), {"."}, matrices=matrices, unusable=unusable)
    first = names[0]
    with contextlib.suppress(LogError, IndexError):
        first = names[frame.select(layout.value or layout.outputs)[0][0]]
    count = len(columns[first])
    for name in names:
        if len(columns[name]) != count:
            unusable[name] = (
                f"it has {len(columns[name])} rows, but {shown(first)} has {count}; "
                "save arrays of one length, with one row a step"
            )
    with unpacking(source, "NumPy"):
        cells = [None if x in unusable else as_column(columns[x]) for x in names]
    return dataclasses.replace(frame, columns=cells, lines=np.arange(1, count + 1))


def as_arrays(data: object) -> tuple[Arrays, str]:
    """With a name for them as a source. A masked entry is a missing reading."""
    if isinstance(data, Mapping):
        return {str(name): np.asarray(x) for name, x in data.items()}, "the arrays"
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    array = np.asarray(data)
    if not array.ndim:
        kinds = "a path, a DataFrame, a Series or an array"
        raise TypeError(f"a log is {kinds}; got {type(data).__name__}")
    return {name: array[name] for name in array.dtype.names or ()} or {"y": array}, "the array"


def as_column(array: np.ndarray) -> Column:
    if array.dtype.kind in "iufm":
        return array
    if array.dtype.kind == "b":
        return array.astype(np.int8)
    if array.dtype.kind == "S":
        return Text.of(cell.decode("latin-1") for cell in array)
    if array.dtype.kind == "M":
        # The coarsest unit that loses nothing, so that days are written as days.
        known = array[~np.isnat(array)]
        units = (x for x in ("D", "s", "ms") if (known.astype(f"M8[{x}]") == known).all())
        array = array.astype(f"M8[{next(units, 'us')}]")
    return Text.of(map(str, array))


def read_npz(archive: zipfile.ZipFile, source: str) -> Arrays:
    if len(archive.infolist()) > limits.COLUMNS:
        raise over_limit(source, limits.COLUMNS, "columns")
    arrays = {}
    for entry in archive.infolist():
        with archive.open(entry) as file:
            arrays |= read_npy(file, entry.file_size, entry.filename[:-4], source)
    return arrays


def read_npy(file: IO[bytes], size: int, name: str, source: str) -> Arrays:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return {name: "it holds pickled objects, which are never loaded; save a numeric array"}
    # NumPy allocates what the header claims before it reads.
    if max(shape, default=0) > limits.ROWS:
        raise over_limit(source, limits.ROWS, "rows")
    if math.prod(shape) > limits.VALUES:
        raise over_limit(source, limits.VALUES, "values")
    if math.prod(shape) * dtype.itemsize > size:
        raise EOFError(f"{name} is shorter than its shape")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return {field: array[field] for field in dtype.names} if dtype.names else {name: array}
