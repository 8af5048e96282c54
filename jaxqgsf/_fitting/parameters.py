"""What `fit` moves: a vector of unconstrained numbers, and the model that it stands for."""

import abc
import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._arrays import as_floats, with_fields
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.model import AXES, COVARIANCES, Model
from jaxqgsf._model.nonlinear import FUNCTIONS, AnyModel, named_arrays, with_named_arrays
from jaxqgsf._model.structural.parts import Parts, check_name, is_positive, usually_free

Free = str | Iterable[str] | Mapping[str, Any]
Entries = tuple[tuple[int, ...], ...]

_OWN = "and anything else needs a function of your own, with parameters="
_SELECTION = re.compile(r"\s*([\w.]+)\s*(?:\[\s*(.*?)\s*\])?\s*")


class Parameters(eqx.Module):
    @abc.abstractmethod
    def start(self) -> Float[np.ndarray, " P"]: ...

    @abc.abstractmethod
    def names(self) -> list[str]: ...

    @abc.abstractmethod
    def values(self, theta: Float[Array, " P"]) -> Float[Array, " P"]:
        """The numbers as the user knows them."""

    @abc.abstractmethod
    def tree(self, values: Float[Array, " P"], rest: float | None = None) -> Any:
        """In the user's own shapes. What is not free keeps its value, or else is `rest`."""

    @abc.abstractmethod
    def model(self, theta: Float[Array, " P"]) -> AnyModel: ...

    def unitless(self) -> Bool[np.ndarray, " P"]:
        """Which are logarithms or correlations, for which a change of 1 is a large one."""
        return np.zeros(len(self.start()), bool)

    def for_keeping(self) -> "Parameters":
        """Enough for `values` and `tree`, without a function that `pickle` might refuse."""
        return self


def parameters_of(model: Any, free: Free | None, parameters: Any) -> Parameters:
    """From `fit`'s arguments of the same names."""
    if isinstance(model, AnyModel) and parameters is None:
        usual = [x for x in named_arrays(model) if x.partition(".")[0] in ("A", "dynamics", "Q")]
        return FreeEntries(model, dict.fromkeys(usual, True) if free is None else free)
    if isinstance(model, Parts) and parameters is None:
        return NamedParameters(model, usually_free(model) if free is None else free)
    if isinstance(model, Callable) and parameters is not None and free is None:
        return OwnParameters(model, parameters)
    raise TypeError("give a model or Parts with free=..., or a function with parameters=...")


class OwnParameters(Parameters):
    """The numbers in any pytree, and the user's function from that to a model."""

    numbers: Any
    rest: Any
    build: Callable[[Any], AnyModel]

    def __init__(self, build: Callable[[Any], AnyModel], parameters: Any) -> None:
        def is_number(x: Any) -> bool:
            return type(x) in (int, float) or eqx.is_inexact_array(x)

        numbers, self.rest = eqx.partition(parameters, is_number)
        self.numbers = jax.tree.map(lambda x: as_floats(x, "parameters"), numbers)
        self.build = build
        if not self.names():
            raise ValueError("parameters holds no floating-point number to fit")

    def start(self) -> Float[np.ndarray, " P"]:
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.numbers)])

    def names(self) -> list[str]:
        return [
            _label("parameters" + jax.tree_util.keystr(path), index)
            for path, x in jax.tree.leaves_with_path(self.numbers)
            for index in np.ndindex(x.shape)
        ]

    def for_keeping(self) -> Parameters:
        return with_fields(self, build=None)

    def values(self, theta: Float[Array, " P"]) -> Float[Array, " P"]:
        return theta

    def tree(self, values: Float[Array, " P"], rest: float | None = None) -> Any:
        leaves, structure = jax.tree.flatten(self.numbers)
        parts = jnp.split(values, np.cumsum([x.size for x in leaves])[:-1])
        shaped = [
            part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)
        ]
        numbers = jax.tree.unflatten(structure, shaped)
        return eqx.combine(numbers, self.rest) if rest is None else numbers

    def model(self, theta: Float[Array, " P"]) -> AnyModel:
        model = self.build(self.tree(theta))
        if not isinstance(model, AnyModel):
            raise TypeError(
                f"the function must return a Model or a NonlinearModel; got {type(model).__name__}"
            )
        return model


class FreeEntries(Parameters):
    """Chosen entries of a model's arrays. Of a covariance, those on or below the diagonal.

    A free variance is moved as the logarithm of its root, and a free covariance as a correlation.
    """

    base: AnyModel
    entries: tuple[tuple[str, Entries], ...] = eqx.field(static=True)
    in_blocks: frozenset[str] = eqx.field(static=True)

    def __init__(self, model: AnyModel, free: Free) -> None:
        self.base = with_named_arrays(model, {})
        masks = _masks(self.base, free)
        self.in_blocks = frozenset(
            name
            for name in masks.keys() & COVARIANCES
            if _is_in_blocks(name, np.asarray(getattr(self.base, name)), masks[name])
        )
        self.entries = tuple(
            (
                name,
                tuple(map(tuple, np.argwhere(np.tril(x) if name in COVARIANCES else x).tolist())),
            )
            for name, x in masks.items()
        )

    def names(self) -> list[str]:
        return [_label(name, index) for name, entries in self.entries for index in entries]

    def unitless(self) -> Bool[np.ndarray, " P"]:
        return np.array([name in COVARIANCES for name, entries in self.entries for _ in entries])

    def start(self) -> Float[np.ndarray, " P"]:
        parts = []
        for name, entries in self.entries:
            x = np.asarray(named_arrays(self.base)[name], float)
            x = self._unconstrained(name, x, entries) if name in COVARIANCES else x
            parts.append(x[_index(entries)])
        return np.concatenate(parts)

    def _unconstrained(self, name: str, cov: np.ndarray, entries: Entries) -> np.ndarray:
        sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
        correlation = cov / np.outer(sd, sd)
        try:
            with np.errstate(all="raise"):
                if name in self.in_blocks:
                    root = np.linalg.cholesky(
                        np.where(_mask(cov, entries), correlation, np.eye(len(cov)))
                    )
                    theta = root / np.diag(root)[:, None]
                else:
                    theta = np.arctanh(np.where(_mask(cov, entries), correlation, 0))
        except (np.linalg.LinAlgError, FloatingPointError):
            raise ValueError(f"the free part of {name} must start positive definite") from None
        np.fill_diagonal(theta, np.log(sd))
        return theta

    def _split(self, vector: Array) -> Iterable[tuple[str, Entries, Array, Array]]:
        at, given = 0, named_arrays(self.base)
        for name, entries in self.entries:
            base = given[name]
            yield name, entries, base, vector[at : at + len(entries)].astype(base.dtype)
            at += len(entries)

    def values(self, theta: Float[Array, " P"]) -> Float[Array, " P"]:
        parts = [
            self._covariance(name, entries, base, part) if name in COVARIANCES else part
            for name, entries, base, part in self._split(theta)
        ]
        return jnp.concatenate(parts)

    def _covariance(self, name: str, entries: Entries, base: Array, part: Array) -> Array:
        table, eye = jnp.zeros_like(base).at[_index(entries)].set(part), linalg.identity(base)
        own = np.array([(i, i) in entries for i in range(len(base))])
        sd = jnp.where(own, jnp.exp(jnp.diag(table)), jnp.sqrt(jnp.diag(base)))
        if name in self.in_blocks:
            # Any unit triangle with its rows normalised is the root of a correlation matrix.
            root = jnp.tril(table, -1) + eye
            root /= jnp.linalg.norm(root, axis=1, keepdims=True)
            correlation = linalg.apply(root, root.T)
        else:
            # Fixed entries then limit the free ones; the search backs off where it goes too far.
            correlation = jnp.where(eye > 0, 1, jnp.tanh(table))
        return (correlation * linalg.outer(sd, sd))[_index(entries)]

    def tree(self, values: Float[Array, " P"], rest: float | None = None) -> dict[str, Array]:
        found = {}
        for name, entries, base, part in self._split(values):
            x = (base if rest is None else jnp.full_like(base, rest)).at[_index(entries)].set(part)
            found[name] = x.at[_index(entries)[::-1]].set(part) if name in COVARIANCES else x
        return found

    def model(self, theta: Float[Array, " P"]) -> AnyModel:
        return with_named_arrays(self.base, self.tree(self.values(theta)))


class NamedParameters(Parameters):
    """Chosen parameters of a model's parts.

    Variances and times are moved as logarithms, and an autoregression by its partial
    autocorrelations, so that it stays stationary.
    """

    base: Parts
    free: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, parts: Parts, free: Free) -> None:
        if isinstance(free, Mapping):
            raise ValueError('for parts, free is a list of names, such as ["level.variance", "R"]')
        self.base, self.free = parts, tuple(dict.fromkeys(_listed(free)))
        for name in self.free:
            check_name(parts, name)
            x = np.asarray(parts.parameters[name])
            if is_positive(name) and not ((x > 0) & (x < np.inf)).all():
                raise ValueError(f"{name} is {x}, and to be free it must start positive and finite")
        if not self.names():
            raise ValueError(f"free selects nothing; the parts have {', '.join(parts.parameters)}")

    def _entries(self) -> list[tuple[str, tuple[int, ...]]]:
        given = self.base.parameters
        return [(name, index) for name in self.free for index in np.ndindex(given[name].shape)]

    def names(self) -> list[str]:
        return [_label(*entry) for entry in self._entries()]

    def unitless(self) -> Bool[np.ndarray, " P"]:
        return np.array([is_positive(x) or _is_autoregressive(x) for x, _ in self._entries()])

    def start(self) -> Float[np.ndarray, " P"]:
        def unconstrained(name: str) -> np.ndarray:
            x = np.asarray(self.base.parameters[name], float).ravel()
            if _is_autoregressive(name):
                return np.arctanh(_partial_autocorrelations(x))
            return np.log(x) / _power(name) if is_positive(name) else x

        return np.concatenate([unconstrained(name) for name in self.free])

    def values(self, theta: Float[Array, " P"]) -> Float[Array, " P"]:
        def constrained(name: str, x: Array) -> Array:
            if _is_autoregressive(name):
                return _coefficients(jnp.tanh(x))
            return jnp.exp(_power(name) * x) if is_positive(name) else x

        return jnp.concatenate([constrained(k, x.ravel()) for k, x in self.tree(theta).items()])

    def tree(self, values: Float[Array, " P"], rest: float | None = None) -> dict[str, Array]:
        like = [self.base.parameters[name] for name in self.free]
        pieces = jnp.split(values, np.cumsum([x.size for x in like])[:-1])
        return {k: x.reshape(y.shape) for k, x, y in zip(self.free, pieces, like, strict=True)}

    def model(self, theta: Float[Array, " P"]) -> AnyModel:
        return self.base.replace(self.tree(self.values(theta))).model


def _power(name: str) -> int:
    """A variance is moved as the logarithm of its root."""
    return 2 if name == "R" or name.endswith("variance") else 1


def _is_autoregressive(name: str) -> bool:
    return name.endswith(".coefficients")


def _coefficients(partial: Float[Array, " k"]) -> Float[Array, " k"]:
    """Durbin and Levinson's recursion."""
    found = partial[:0]
    for last in partial:
        found = jnp.append(found - last * found[::-1], last)
    return found


def _partial_autocorrelations(coefficients: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    found = coefficients.copy()
    for k in range(len(found) - 1, 0, -1):
        found[:k] = (found[:k] + found[k] * found[:k][::-1]) / (1 - found[k] ** 2)
    return found


def _label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _index(entries: Entries) -> tuple[Any, ...]:
    return tuple(np.array(entries).T) or (None,)


def _mask(like: np.ndarray, entries: Entries) -> np.ndarray:
    """The free entries off the diagonal, on both sides of it."""
    mask = np.zeros(like.shape, bool)
    mask[_index(entries)] = mask[_index(entries)[::-1]] = True
    np.fill_diagonal(mask, False)
    return mask


def _masks(model: AnyModel, free: Free) -> dict[str, np.ndarray]:
    present = {name: np.asarray(x) for name, x in named_arrays(model).items()}
    masks = {name: np.zeros(x.shape, bool) for name, x in present.items()}
    given = free.items() if isinstance(free, Mapping) else map(_parse, _listed(free))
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


def _listed(free: Any) -> list[str]:
    return [free] if isinstance(free, str) else list(free)


def _parse(text: str) -> tuple[str, Any]:
    match = _SELECTION.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise ValueError(
            f'free has {text!r}; write "A", "A[0,1]", "A[diagonal]" or "A[nonzero]", or a path '
            'such as "dynamics.layers.0.weight"'
        )
    return match[1], True if match[2] is None else match[2]


def _selected(name: str, x: np.ndarray, selection: Any) -> np.ndarray:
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
        mask[tuple(slice(None) if i.strip() == ":" else int(i) for i in selection.split(","))] = (
            True
        )
    except (ValueError, IndexError):
        raise ValueError(
            f"{name}[{selection}] is no entry of {name}, whose shape is {x.shape}; count from 0, "
            'or write "diagonal" or "nonzero"'
        ) from None
    return mask


def _is_in_blocks(name: str, cov: np.ndarray, mask: np.ndarray) -> bool:
    """Whether the free correlations form whole blocks, with only zeros between the blocks."""
    if cov.ndim != 2:
        raise ValueError(f"{name} varies in time; fit it through a parametrisation of your own")
    for i in np.flatnonzero(mask.any(1) & (np.diag(cov) <= 0)):
        raise ValueError(
            f"{name}[{i},{i}] is zero, and a free variance must start positive; "
            f'give it a value, or free "{name}[nonzero]"'
        )
    linked = mask | np.eye(len(mask), dtype=bool)
    return bool((linked == linked @ linked).all() and (cov[~linked] == 0).all())
