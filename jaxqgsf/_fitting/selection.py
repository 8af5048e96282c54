"""Which entries of a model's arrays the argument `free` names."""

import difflib
import re
from collections.abc import Iterable, Mapping

import numpy as np

from jaxqgsf._arrays import Numbers
from jaxqgsf._model.model import AXES, COVARIANCES, Model
from jaxqgsf._model.nonlinear import FUNCTIONS, AnyModel, named_arrays

Free = str | Iterable[str] | Mapping[str, Numbers]

_OWN = "and anything else needs a function of your own, with parameters="
_SELECTION = re.compile(r"\s*([\w.]+)\s*(?:\[\s*(.*?)\s*\])?\s*")


def free_masks(model: AnyModel, free: Free) -> dict[str, np.ndarray]:
    """A boolean mask for each array that has a free entry. A covariance's mask is symmetric."""
    present = {name: np.asarray(x) for name, x in named_arrays(model).items()}
    masks = {name: np.zeros(x.shape, bool) for name, x in present.items()}
    given = free.items() if isinstance(free, Mapping) else map(_parse, listed(free))
    for name, selection in given:
        meant = [x for x in present if x == name or x.startswith(f"{name}.")]
        if not meant:
            raise ValueError(_no_such_array(model, name, list(present)))
        for own in meant:
            masks[own] |= _selected(own, present[own], selection)
    masks = {
        name: x | x.T if name in COVARIANCES and x.ndim == 2 else x for name, x in masks.items()
    }
    if not any(x.any() for x in masks.values()):
        raise ValueError('free selects nothing; name arrays or entries, as in ("A", "Q[0,0]")')
    return {name: x for name, x in masks.items() if x.any()}


def _no_such_array(model: AnyModel, name: str, present: list[str]) -> str:
    known = list(AXES) if isinstance(model, Model) else present
    if name in known:
        return f"{name} is free, but the model has none; give it a starting value"
    if name in FUNCTIONS and not isinstance(model, Model):
        return (
            f"{name} is free, but it holds no arrays; make it an Equinox module whose fields are "
            "arrays, or give fit a function with parameters="
        )
    near = difflib.get_close_matches(name, known, 1) or [x for x in known if x == name.upper()]
    hint = f"did you mean {near[0]}?" if near else f"the arrays are {', '.join(known)}, {_OWN}"
    if not near and name.partition(".")[0] in FUNCTIONS and not isinstance(model, Model):
        hint += ". In a module, make a Python number or an integer a floating-point array to fit it"
    return f"free names {name!r}, which is no array of a model; {hint}"


def listed(free: Iterable[str]) -> list[str]:
    return [free] if isinstance(free, str) else list(free)


def _parse(text: object) -> tuple[str, str | bool]:
    """The array's name, and the text in its brackets or else True."""
    match = _SELECTION.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise ValueError(
            f'free has {text!r}; write "A", "A[0,1]", "A[diagonal]" or "A[nonzero]", or a path '
            'such as "dynamics.layers.0.weight"'
        )
    return match[1], True if match[2] is None else match[2]


def _selected(name: str, x: np.ndarray, selection: str | Numbers) -> np.ndarray:
    if not isinstance(selection, str):
        if np.shape(selection) not in ((), x.shape):
            raise ValueError(f"the mask for {name} must be {x.shape}; got {np.shape(selection)}")
        return np.broadcast_to(np.asarray(selection, bool), x.shape)
    if selection == "nonzero":
        return x != 0
    if selection == "diagonal" and x.ndim > 1:
        return np.broadcast_to(np.eye(*x.shape[-2:], dtype=bool), x.shape)
    mask = np.zeros(x.shape, bool)
    try:
        index = tuple(slice(None) if i.strip() == ":" else int(i) for i in selection.split(","))
        mask[index] = True
    except (ValueError, IndexError):
        raise ValueError(
            f"{name}[{selection}] is no entry of {name}, whose shape is {x.shape}; count from 0, "
            'or write "diagonal" or "nonzero"'
        ) from None
    return mask
