"""Opening a log by what it holds, whatever its name, after checking its size."""

import contextlib
import functools
import gzip
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, cast

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.arrays import as_arrays, frame_of_arrays, read_npy, read_npz
from jaxqgsf._io.logs.faults import fault, over_limit, unpacking
from jaxqgsf._io.logs.frame import Frame
from jaxqgsf._io.logs.labelled import frames_of_text
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.lines import read_lines
from jaxqgsf._io.logs.matlab import read_mat
from jaxqgsf._io.logs.tables import frame_of_table, is_table
from jaxqgsf._io.logs.workbook import open_sheet

_BLOCK = 2**20
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x80\x04\x95": "a pickle, which is never loaded",
    b"\x80\x05\x95": "a pickle, which is never loaded",
    b"%PDF-": "a PDF document",
}


@contextlib.contextmanager
def open_log(log: object) -> Iterator[Callable[[Layout], Frame]]:
    """Gives a function that reads the cells as a layout says. It may be called again."""
    if is_table(log):
        frame = frame_of_table(log)
        yield lambda _: frame
    elif not isinstance(log, str | os.PathLike):
        yield functools.partial(frame_of_arrays, *as_arrays(log))
    else:
        source = os.fspath(log)
        try:
            with contextlib.ExitStack() as stack:
                file: IO[bytes] = stack.enter_context(Path(log).open("rb"))
                if not Path(log).is_file():
                    file = _spooled(file, stack.enter_context(tempfile.TemporaryFile()), source)
                yield lambda layout: _read(file, source, layout, stack)
        except MemoryError:
            raise fault(source, "there is too little memory to read it; split the log") from None


def _read(file: IO[bytes], source: str, layout: Layout, stack: contextlib.ExitStack) -> Frame:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(128)
    file.seek(0)
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise fault(source, f"this is {kind}; save the log as CSV or xlsx")
    is_mat = start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI")
    is_zip, is_npy = start.startswith((b"PK\x03\x04", b"PK\x05\x06")), start[:6] == b"\x93NUMPY"
    if size > (most := limits.BINARY_BYTES if is_mat or is_zip or is_npy else limits.TEXT_BYTES):
        raise over_limit(source, most, "bytes")
    if is_mat:
        return frame_of_arrays(read_mat(file, source), source, layout)
    if is_zip:
        return _open_zip(file, source, layout, stack)
    if is_npy:
        with unpacking(source, "NumPy"):
            return frame_of_arrays(read_npy(file, size, "data", source), source, layout)
    if start.startswith(b"\x1f\x8b"):
        file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file)))
        with unpacking(source, "gzip"):
            _measure(file, source)
    elif size > limits.ROWS:
        _measure(file, source)
    return next(frames_of_text(read_lines(file, source, layout.encoding), source, layout))


def _open_zip(file: IO[bytes], source: str, layout: Layout, stack: contextlib.ExitStack) -> Frame:
    with unpacking(source, "xlsx or npz"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        # zipfile stops at the size that an entry declares, so a false one gains nothing.
        if sum(entry.file_size for entry in archive.infolist()) > limits.BINARY_BYTES:
            raise over_limit(source, limits.BINARY_BYTES, "bytes when unpacked")
        names = archive.namelist()
        if all(name.endswith(".npy") for name in names):
            return frame_of_arrays(read_npz(archive, source), source, layout)
    if "[Content_Types].xml" not in names:
        raise fault(source, "this archive is neither xlsx nor npz; unpack it, or save it as CSV")
    return next(open_sheet(file, archive, source, layout, stack).frames())


def _measure(file: IO[bytes], source: str) -> None:
    """Counting is far faster than parsing, so too large a log is refused before it is stored."""
    size = feeds = returns = 0
    while block := file.read(_BLOCK):
        size += len(block)
        feeds += block.count(b"\n")
        returns += 0 if b"\n" in block else block.count(b"\r")
        if size > limits.TEXT_BYTES:
            raise over_limit(source, limits.TEXT_BYTES, "bytes when unpacked")
        if feeds + returns > limits.ROWS + limits.ROWS_ABOVE_DATA:
            raise over_limit(source, limits.ROWS, "rows")
        if len(block) > limits.LINE_LENGTH and b"\n" not in block and b"\r" not in block:
            raise over_limit(source, limits.LINE_LENGTH, "characters in a line", feeds + 1)
    file.seek(0)


def _spooled(pipe: IO[bytes], copy: IO[bytes], source: str) -> IO[bytes]:
    while block := pipe.read(_BLOCK):
        if copy.tell() + len(block) > limits.TEXT_BYTES:
            raise over_limit(source, limits.TEXT_BYTES, "bytes")
        # An endless device is no log, and should not fill the disk first.
        if copy.tell() == 0 and not block.strip(b"\0"):
            raise fault(source, "it holds only NUL bytes; name a log")
        copy.write(block)
    return copy
