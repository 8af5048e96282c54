import csv
import errno
import io
import os
import stat
from pathlib import Path

import numpy as np
import pytest

from jaxqgsf._storage.output import Report, atomic, check_target, write_table

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and devices")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    return path


def test_the_file_changes_only_at_the_end(old):
    with atomic(old) as file:
        file.write("°C\n")
        file.flush()
        assert old.read_text() == "old"
    assert old.read_bytes() == "°C\n".encode()
    assert list(old.parent.iterdir()) == [old]


def test_an_interrupt_leaves_the_old_file(old):
    with pytest.raises(KeyboardInterrupt), atomic(old, binary=True) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert (old.read_text(), list(old.parent.iterdir())) == ("old", [old])


def test_a_full_disk_leaves_the_old_file_and_names_it(old, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*out\.csv'"), atomic(old) as file:
        file.write("new")
    assert (old.read_text(), list(old.parent.iterdir())) == ("old", [old])


@posix
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_refused_under_any_name(old, link):
    link(old.with_name("alias"), old)
    with pytest.raises(ValueError, match="overwrite the input"):
        check_target(old.with_name("alias"), ["-", old])


def test_impossible_targets_are_refused_at_once(tmp_path):
    with pytest.raises(IsADirectoryError):
        check_target(tmp_path, [])
    with pytest.raises(FileNotFoundError, match="folder"):
        check_target(tmp_path / "absent" / "out.csv", [])


@posix
def test_links_and_permissions_are_kept(old):
    link, new = old.with_name("link"), old.with_name("new")
    usual = old.stat().st_mode
    old.chmod(0o640)
    link.symlink_to(old)
    for path in (link, new):
        with atomic(path) as file:
            file.write("new")
    assert link.is_symlink() and old.read_text() == "new"
    assert (stat.S_IMODE(old.stat().st_mode), new.stat().st_mode) == (0o640, usual)


@posix
def test_pipes_and_standard_output_are_written_in_place(tmp_path, capfd):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    os.write(1, b"before ")
    for path in (tmp_path / "pipe", "/dev/stdout"):
        with atomic(path) as file:
            file.write("new")
    assert (os.read(reader, 9), capfd.readouterr().out) == (b"new", "before new")
    os.close(reader)


def test_numbers_survive_in_chunks():
    numbers = np.random.default_rng(0).normal(size=(50, 2)) * [1e-200, 1e200]
    text, file = list(map(str, range(50))), io.StringIO()
    write_table(file, Report(["t", "a", "b"], text[:20], numbers[:20]))
    write_table(file, Report(None, [], numbers[:0]))
    write_table(file, Report(None, text[20:], numbers[20:]))
    file.seek(0)
    np.testing.assert_array_equal(np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:], numbers)


@pytest.mark.parametrize(
    ("cell", "prefix"),
    [(cell, "'") for cell in ("=A1", "+A1", "-1+2", "@x", "\tx", "\rx", " =1", '=f("a",1)')]
    + [(cell, "") for cell in ("-1.5", "-1e-3", "-1,5", "2024-01-01T10:00-0600", "a,b", "$T$")],
)
def test_text_stays_text(cell, prefix):
    file = io.StringIO(newline="")
    write_table(file, Report(["t", cell], [cell], np.array([[-1.0]])))
    file.seek(0)
    assert list(csv.reader(file)) == [["t", prefix + cell], [prefix + cell, "-1.0"]]


@posix
def test_the_folder_is_flushed_after_the_rename(old, monkeypatch):
    flushed = []

    def note(descriptor):
        is_folder = os.path.samestat(os.fstat(descriptor), old.parent.stat())
        flushed.append((is_folder, old.read_text()))
        if is_folder:
            raise OSError(errno.EINVAL, "This file system cannot")

    monkeypatch.setattr(os, "fsync", note)
    with atomic(old) as file:
        file.write("new")
    assert flushed == [(False, "old"), (True, "new")]
