"""Outputs that are written whole or not at all, and never over an input."""

import contextlib
import errno
import os
import re
import secrets
import stat
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqgsf._progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]

# A few megabytes of text, so that a long table is never held whole.
_CELLS_AT_ONCE = 100_000
_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_SPECIAL = re.compile(r'[=+\-@\t\r\n,";]')
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-][.,]?\d[\d.,:]*(?:[eE][+-]?\d+)?")
# Many spreadsheets split at semicolons or tabs, and would start a new cell there.
_NEEDS_QUOTES = re.compile(r'[,";\t\r\n]')
# The temporary files of `atomic`, and a lock that is held to create or rename one.
_UNFINISHED: set[Path] = set()
_NAMING = threading.Lock()


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise ValueError if `path` is one of `inputs`, and OSError if it cannot be written."""
    path = Path(path)
    if path.is_dir():
        raise OSError(errno.EISDIR, "This is a folder; name a file in it", str(path))
    if path.is_file():
        for source in inputs:
            if Path(source).exists() and path.samefile(source):
                raise ValueError(f"{path} would overwrite the input {source}; choose another name")
    if _descriptor(path) is not None:
        return
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, "The file is read-only; choose another name", str(path))
    if _is_device(path):
        return
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, "The link leads back to itself", str(path))
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "Its folder does not exist; create it first", str(path))
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise OSError(errno.EACCES, "Its folder is read-only; choose another", str(path))


@contextlib.contextmanager
def atomic(path: PathLike, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Yield a file whose content becomes `path` only if the block ends without an exception.

    Text is UTF-8, with line ends as written. Devices and pipes are written in place.
    """
    path = Path(path)
    check_target(path)
    descriptor = _descriptor(path)
    if descriptor is not None or _is_device(path):
        # Opening /dev/stdout anew would truncate a file that the shell appends to.
        with _opened(path if descriptor is None else os.dup(descriptor), "w", binary) as file:
            yield file
        return

    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
    try:
        with contextlib.ExitStack() as stack:
            with _NAMING:
                _UNFINISHED.add(temporary)
                file = stack.enter_context(_opened(temporary, "x", binary))
            # Some file systems have no permissions to keep.
            with contextlib.suppress(OSError):
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        with _NAMING:
            temporary.replace(target)
        _flush_folder(target.parent)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
        _UNFINISHED.discard(temporary)


def discard_unfinished() -> None:
    """For a process about to end without unwinding: remove what `atomic` has not completed.

    No thread can begin or complete a file after this.
    """
    _NAMING.acquire()
    for temporary in list(_UNFINISHED):
        with contextlib.suppress(OSError):
            temporary.unlink()


def _flush_folder(folder: Path) -> None:
    """Until then, a power cut could undo a rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows cannot open a folder, and some file systems cannot flush one.
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise


class Report(NamedTuple):
    """A table, with any lines that sum it up and any picture of it.

    Its first column is text. `header` names all columns, or is None for more rows of a table.
    `missing` is what is written for NaN.
    """

    header: Sequence[str] | None
    first_column: Sequence[str]
    numbers: Float[np.ndarray, "rows k"]
    summary: Sequence[str] = ()
    figure: "Figure | None" = None
    missing: str = "nan"


def to_deviation(x: Float[np.ndarray, "*S"], sd: Float[np.ndarray, "*#S"]) -> np.ndarray:
    """Rounded to the second digit of `sd`, with all whole units and twelve digits at most."""
    finest = np.fmax(np.maximum(sd / 10, 1e-11 * np.abs(x).max(-1, keepdims=True)), 1e-300)
    scale = 10.0 ** np.maximum(-np.floor(np.log10(finest)), 0)
    return np.rint(x * scale) / scale + 0.0


def write_table(file: IO[str], report: Report) -> None:
    """Write CSV, with numbers to full precision."""
    if report.header is not None:
        file.write(",".join(map(_as_text, report.header)) + "\n")
    total, width = report.numbers.shape
    rows = max(1, _CELLS_AT_ONCE // width)
    shown = None if total > rows else False
    with progress_bar(shown, desc="write", total=total, unit=" rows", leave=False) as bar:
        for start in range(0, total, rows):
            part = slice(start, start + rows)
            text = report.first_column[part]
            cells = map(_as_text, text) if _SPECIAL.search("".join(text)) else text
            columns = (map(repr, column) for column in report.numbers[part].T.tolist())
            if report.missing != "nan":
                columns = ((report.missing if x == "nan" else x for x in own) for own in columns)
            file.write("\n".join(map(",".join, zip(cells, *columns, strict=True))) + "\n")
            bar.update(len(text))


def _as_text(cell: str) -> str:
    if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        cell = "'" + cell
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _descriptor(path: Path) -> int | None:
    match = _DESCRIPTOR.fullmatch(str(path))
    return int(match[1]) if match else _STANDARD_STREAMS.get(str(path))


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextlib.contextmanager
def _opened(target: Path | int, mode: str, binary: bool) -> Iterator[IO[Any]]:
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    with open(target, mode + "b" * binary, **text) as file:  # noqa: PTH123 (may be a descriptor)
        try:
            yield file
        except BaseException:
            # Closing flushes, and a second failure must not hide the first.
            with contextlib.suppress(OSError):
                file.close()
            raise
