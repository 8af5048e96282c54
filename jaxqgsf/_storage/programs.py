"""The folder of compiled programs: where it is, who may change it, and how large it may grow.

Nothing here raises. A program that cannot be read or written is compiled, which only costs time.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
from pathlib import Path

_VARIABLE = "JAXQGSF_CACHE"
_OFF, _ON = ("0", "false", "off", "no"), ("1", "true", "on", "yes")
_FORMAT, _SUFFIX = b"jaxqgsf program 1\n", ".jaxqgsf"
# Room for the programs of a few hundred models.
_MOST_BYTES = 2**29
# An entry that is a link is not followed, and one that is a pipe does not block.
_READING = sum(getattr(os, x, 0) for x in ("O_RDONLY", "O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"))


def program_folder(jax_caches: bool, jax_folder: str | None) -> Path | None:
    """Where programs are kept, if anywhere. Our own variable comes first, then JAX's settings."""
    given = os.environ.get(_VARIABLE, "")
    if given.lower() in _OFF or not (given or jax_caches):
        return None
    named = None if given.lower() in _ON else given
    with contextlib.suppress(OSError, RuntimeError):
        if not named and jax_folder and "://" not in jax_folder:
            # JAX runs whatever is in there too.
            return _made(Path(jax_folder))
        usual = None if named else os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = _made(Path(usual, "jaxqgsf") if usual else Path(str(named)).expanduser())
        if os.name != "posix" or not (exposed := _exposed_part(folder)):
            return folder
        _warn_once(exposed)
    return None


def read_program(folder: Path, key: str) -> bytes | None:
    """What was written under this key, if it is whole and nobody else could have changed it."""
    path = folder / f"{key}{_SUFFIX}"
    with contextlib.suppress(OSError), os.fdopen(os.open(path, _READING), "rb") as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode) or (os.name == "posix" and _is_exposed(status)):
            return None
        heading, content = file.read(len(_heading(key, b""))), file.read()
        if heading == _heading(key, content):
            # Those that were used last are evicted last.
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def write_program(folder: Path, key: str, content: bytes) -> None:
    """Another process sees the whole entry or none. The checksum stands in for a flush to disk."""
    with contextlib.suppress(OSError):
        _evict(folder, _MOST_BYTES - len(content))
        descriptor, unfinished = tempfile.mkstemp(_SUFFIX, "unfinished-", folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.writelines([_heading(key, content), content])
            Path(unfinished).replace(folder / f"{key}{_SUFFIX}")
        finally:
            Path(unfinished).unlink(missing_ok=True)


def _heading(key: str, content: bytes) -> bytes:
    """The checksum covers the key, so that an entry is of no use under another name."""
    return _FORMAT + hashlib.sha256(key.encode() + content).digest()


def _evict(folder: Path, room: int) -> None:
    """Remove the entries that were used longest ago, until the others fit. Other files stay."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        # Another process may be evicting too.
        with contextlib.suppress(OSError):
            status = path.lstat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _made(folder: Path) -> Path:
    folder = folder.absolute()
    for part in [*reversed(folder.parents), folder]:
        if not part.exists():
            part.mkdir(mode=0o700, exist_ok=True)
    return folder


@functools.cache
def _warn_once(exposed: Path) -> None:
    logging.getLogger("jaxqgsf").warning(
        "jaxqgsf: compiled programs are not kept, since others can change %s", exposed
    )


def _exposed_part(folder: Path) -> Path | None:
    """The folder holds code that will be run, so nobody else may be able to change it."""
    return _exposed_way(folder) or (folder if _is_exposed(folder.stat()) else None)


def _exposed_way(path: Path) -> Path | None:
    """The first folder or link that leads to `path` and that someone else could replace."""
    for part in [*reversed(path.parents), path]:
        status = part.lstat()
        if status.st_uid not in (0, os.geteuid()):
            return part
        if stat.S_ISLNK(status.st_mode):
            if exposed := _exposed_way(part.parent / part.readlink()):
                return exposed
        # In a sticky folder such as /tmp, only its owner can replace an entry.
        elif _is_exposed(status) and not status.st_mode & stat.S_ISVTX:
            return part
    return None


def _is_exposed(status: os.stat_result) -> bool:
    """Whether anyone but this user and root can write to it."""
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_private_group(status.st_gid)


def _is_private_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write to every new folder."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return number == user.pw_gid and {group.gr_name, *group.gr_mem} == {user.pw_name}
