"""What every stored file shares: it names its format and version, and holds no pickle."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxqgsf._storage.output import PathLike, atomic

VERSIONS = {"indicator": 1, "filter state": 4, "monte carlo": 3, "model": 3}


def stamp(kind: str) -> dict[str, str | int]:
    return {"format": f"jaxqgsf {kind}", "version": VERSIONS[kind]}


def check_format(stored: object, kind: str) -> None:
    if not isinstance(stored, Mapping) or str(stored.get("format")) != stamp(kind)["format"]:
        raise ValueError(f'its format is not "jaxqgsf {kind}"')
    check_version(np.asarray(stored.get("version")).tolist(), kind)


def check_version(version: object, kind: str) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its version must be a whole number, without quotes; got {version!r}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"its version is {version!r}, and this release reads up to {VERSIONS[kind]}; "
            "a newer jaxqgsf may read it"
        )


def save_arrays(path: PathLike, kind: str, arrays: Mapping[str, object]) -> None:
    content: dict[str, Any] = {k: np.asarray(x) for k, x in (stamp(kind) | dict(arrays)).items()}
    # Before NumPy 2.2, savez has no allow_pickle, and would store an array of that name.
    for name, x in content.items():
        if x.dtype.hasobject:
            raise ValueError(f"{name} holds Python objects, which a saved {kind} cannot")
    with atomic(path, binary=True) as file:
        np.savez(file, **content)


class _Arrays(dict[str, np.ndarray]):
    def __init__(self, path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self.path = path

    def __missing__(self, name: str) -> np.ndarray:
        raise ValueError(f"{self.path}: the file has no {name!r}")


def load_arrays(path: PathLike, kind: str) -> dict[str, np.ndarray]:
    content = io.BytesIO(Path(path).read_bytes())
    try:
        if not zipfile.is_zipfile(content):
            raise ValueError("it is not an npz file, or is cut short")
        content.seek(0)
        with np.load(content, allow_pickle=False) as file:
            arrays = _Arrays(path, {name: file[name] for name in file.files})
        check_format(arrays, kind)
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path}: not a saved {kind}: {error}") from None
    return arrays
