"""State estimation for systems with quantized sensors."""

# `__init__.pyi` lists the exports, for type checkers and for this file alike. Each is imported when
# it is first used, so that a program pays only for what it calls, and `--help` for nothing.
import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil
import sys as _sys
import time as _time

# A source file that is newer than this may not be the code that runs, so no program is then kept.
_IMPORTED_AT = _time.time()
_HOMES = {
    name.name: str(line.module)
    for line in _ast.parse(_pkgutil.get_data(__name__, "__init__.pyi") or b"").body
    if isinstance(line, _ast.ImportFrom)
    for name in line.names
}
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def _register_for_export() -> None:
    if "jax" in _sys.modules:
        from jaxqgsf._xla.exporting import register_for_export

        register_for_export()


_register_for_export()


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    _register_for_export()
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
