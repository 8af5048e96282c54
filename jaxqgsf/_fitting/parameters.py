"""The unconstrained vector theta that `fit` optimises, and the model that it stands for.

Each array with free entries has its own stretch of theta. A `FreeArray` maps that stretch to the
entries' values, so that any theta gives positive variances and stationary autoregressions.
"""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._arrays import as_floats, with_fields
from jaxqgsf._fitting.selection import Free, free_masks, listed
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.model import COVARIANCES
from jaxqgsf._model.nonlinear import AnyModel, named_arrays, with_named_arrays
from jaxqgsf._model.structural.parts import Parts, check_name, is_positive, usually_free

Entries = tuple[tuple[int, ...], ...]


class FreeArray(eqx.Module):
    """The free `entries` of the array of this name, or all of them if that is None.

    Here theta holds the values themselves. The subclasses hold logarithms or correlations. Those
    are `unitless`: a change of 1 is a large one, whatever the user's units.
    """

    name: str = eqx.field(static=True)
    entries: Entries | None = eqx.field(static=True, default=None)
    unitless: ClassVar[bool] = False

    def unconstrained(self, x: np.ndarray) -> Float[np.ndarray, " k"]:
        """The stretch of theta that stands for the array x."""
        return x.ravel() if self.entries is None else x[self.index]

    def constrained(self, theta: Float[Array, " k"], x: Array) -> Float[Array, " k"]:
        """The free entries' values. The fixed entries are those of x."""
        return theta

    def filled(self, values: Float[Array, " k"], x: Array) -> Array:
        """x, with these values in its free entries."""
        return values.reshape(x.shape) if self.entries is None else x.at[self.index].set(values)

    @property
    def index(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(self.entries).T)


class _Positive(FreeArray):
    """Theta holds the logarithm of a time, or of a variance's square root."""

    unitless = True

    def unconstrained(self, x: np.ndarray) -> Float[np.ndarray, " k"]:
        return np.log(x.ravel()) / self._power()

    def constrained(self, theta: Float[Array, " k"], x: Array) -> Float[Array, " k"]:
        return jnp.exp(self._power() * theta)

    def _power(self) -> int:
        return 2 if self.name == "R" or self.name.endswith("variance") else 1


class _Stationary(FreeArray):
    """Theta holds the arctanh of an autoregression's partial autocorrelations.

    The Durbin-Levinson recursion turns those into coefficients, and is undone to get them.
    """

    unitless = True

    def unconstrained(self, x: np.ndarray) -> Float[np.ndarray, " k"]:
        partial = x.flatten()
        for k in range(len(partial) - 1, 0, -1):
            partial[:k] = (partial[:k] + partial[k] * partial[:k][::-1]) / (1 - partial[k] ** 2)
        return np.arctanh(partial)

    def constrained(self, theta: Float[Array, " k"], x: Array) -> Float[Array, " k"]:
        coefficients = theta[:0]
        for partial in jnp.tanh(theta):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return coefficients


class _Covariance(FreeArray):
    """Theta holds log standard deviations on the diagonal, and stands for correlations below it.

    If the free correlations fill whole diagonal blocks, with zeros between the blocks, theta holds
    a triangular factor, and is always valid. Otherwise it holds each correlation's arctanh, and the
    search backs off wherever those and the fixed entries make no covariance.
    """

    in_blocks: bool = eqx.field(static=True, default=False)
    unitless = True

    def unconstrained(self, x: np.ndarray) -> Float[np.ndarray, " k"]:
        sd = np.sqrt(np.where(np.diag(x) > 0, np.diag(x), 1))
        lower = np.zeros_like(x)
        lower[self.index] = (x / np.outer(sd, sd))[self.index]
        lower = np.tril(lower, -1)
        try:
            with np.errstate(all="raise"):
                if self.in_blocks:
                    root = np.linalg.cholesky(lower + lower.T + np.eye(len(x)))
                    theta = root / np.diag(root)[:, None]
                else:
                    theta = np.arctanh(lower)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise ValueError(f"the free part of {self.name} must start positive definite") from None
        np.fill_diagonal(theta, np.log(sd))
        return theta[self.index]

    def constrained(self, theta: Float[Array, " k"], x: Array) -> Float[Array, " k"]:
        table, eye = jnp.zeros_like(x).at[self.index].set(theta), linalg.identity(x)
        is_free = np.array([(i, i) in (self.entries or ()) for i in range(len(x))])
        sd = jnp.where(is_free, jnp.exp(jnp.diag(table)), jnp.sqrt(jnp.diag(x)))
        if self.in_blocks:
            # Any unit triangle with its rows normalised is the root of a correlation matrix.
            root = jnp.tril(table, -1) + eye
            root /= jnp.linalg.norm(root, axis=1, keepdims=True)
            correlation = linalg.apply(root, root.T)
        else:
            correlation = jnp.where(eye > 0, 1, jnp.tanh(table))
        return (correlation * linalg.outer(sd, sd))[self.index]

    def filled(self, values: Float[Array, " k"], x: Array) -> Array:
        return x.at[self.index].set(values).at[self.index[::-1]].set(values)


class Parameters(eqx.Module):
    """What `fit` optimises. A subclass says which arrays there are, and how they make a model."""

    free: tuple[FreeArray, ...]

    @abc.abstractmethod
    def arrays(self) -> Mapping[str, Array]:
        """The arrays at the start, by name."""

    @abc.abstractmethod
    def model(self, theta: Float[Array, " P"]) -> AnyModel: ...

    def start(self) -> Float[np.ndarray, " P"]:
        return np.concatenate([own.unconstrained(np.asarray(x, float)) for own, x in self._each()])

    def names(self) -> list[str]:
        return [
            f"{own.name}[{','.join(map(str, index))}]" if index else own.name
            for own, x in self._each()
            for index in own.entries or np.ndindex(x.shape)
        ]

    def unitless(self) -> Bool[np.ndarray, " P"]:
        return np.repeat([own.unitless for own in self.free], self._lengths())

    def values(self, theta: Float[Array, " P"]) -> Float[Array, " P"]:
        """The free entries in the user's own units."""
        return jnp.concatenate([own.constrained(part, x) for own, x, part in self._split(theta)])

    def tree(self, values: Float[Array, " P"], rest: float | None = None) -> PyTree:
        """The values in the user's own shapes. A fixed entry keeps its value, or else is `rest`."""
        return {
            own.name: own.filled(part, x if rest is None else jnp.full_like(x, rest))
            for own, x, part in self._split(values)
        }

    def for_keeping(self) -> "Parameters":
        """Enough for `values` and `tree`, without a function that `pickle` might refuse."""
        return self

    def _each(self) -> list[tuple[FreeArray, Array]]:
        arrays = self.arrays()
        return [(own, arrays[own.name]) for own in self.free]

    def _lengths(self) -> list[int]:
        return [len(own.entries) if own.entries else x.size for own, x in self._each()]

    def _split(self, vector: Float[Array, " P"]) -> Iterator[tuple[FreeArray, Array, Array]]:
        parts = jnp.split(vector, np.cumsum(self._lengths())[:-1])
        for (own, x), part in zip(self._each(), parts, strict=True):
            yield own, x, part.astype(jnp.result_type(x))


def parameters_of(model: object, free: Free | None, parameters: PyTree) -> Parameters:
    """The parameters that `fit`'s arguments of the same names describe."""
    if isinstance(model, AnyModel) and parameters is None:
        usual = [x for x in named_arrays(model) if x.partition(".")[0] in ("A", "dynamics", "Q")]
        return _OfModel(model, dict.fromkeys(usual, True) if free is None else free)
    if isinstance(model, Parts) and parameters is None:
        return _OfParts(model, usually_free(model) if free is None else free)
    if callable(model) and parameters is not None and free is None:
        return _OfFunction(model, parameters)
    raise TypeError("give a model or Parts with free=..., or a function with parameters=...")


class _OfModel(Parameters):
    """Chosen entries of a model's arrays."""

    base: AnyModel

    def __init__(self, model: AnyModel, free: Free) -> None:
        self.base = with_named_arrays(model, {})
        masks, arrays = free_masks(self.base, free), named_arrays(self.base)
        self.free = tuple(_masked(name, np.asarray(arrays[name]), x) for name, x in masks.items())

    def arrays(self) -> Mapping[str, Array]:
        return named_arrays(self.base)

    def model(self, theta: Float[Array, " P"]) -> AnyModel:
        return with_named_arrays(self.base, self.tree(self.values(theta)))


def _masked(name: str, x: np.ndarray, mask: np.ndarray) -> FreeArray:
    def entries(mask: np.ndarray) -> Entries:
        return tuple(map(tuple, np.argwhere(mask).tolist()))

    if name not in COVARIANCES:
        return FreeArray(name, None if mask.all() else entries(mask))
    if x.ndim != 2:
        raise ValueError(f"{name} varies in time; fit it through a parametrisation of your own")
    for i in np.flatnonzero(mask.any(1) & (np.diag(x) <= 0)):
        raise ValueError(
            f"{name}[{i},{i}] is zero, and a free variance must start positive; "
            f'give it a value, or free "{name}[nonzero]"'
        )
    linked = mask | np.eye(len(mask), dtype=bool)
    in_blocks = bool((linked == linked @ linked).all() and (x[~linked] == 0).all())
    return _Covariance(name, entries(np.tril(mask)), in_blocks)


class _OfParts(Parameters):
    """Chosen parameters of a model's parts."""

    base: Parts

    def __init__(self, parts: Parts, free: Free) -> None:
        if isinstance(free, Mapping):
            raise ValueError('for parts, free is a list of names, such as ["level.variance", "R"]')
        self.base = parts
        self.free = tuple(_of_part(parts, name) for name in dict.fromkeys(listed(free)))
        if not self.names():
            raise ValueError(f"free selects nothing; the parts have {', '.join(parts.parameters)}")

    def arrays(self) -> Mapping[str, Array]:
        return {own.name: self.base.parameters[own.name].astype(float) for own in self.free}

    def model(self, theta: Float[Array, " P"]) -> AnyModel:
        return self.base.replace(self.tree(self.values(theta))).model


def _of_part(parts: Parts, name: str) -> FreeArray:
    check_name(parts, name)
    if not is_positive(name):
        return _Stationary(name) if name.endswith(".coefficients") else FreeArray(name)
    x = np.asarray(parts.parameters[name])
    if not ((x > 0) & (x < np.inf)).all():
        raise ValueError(f"{name} is {x}, and to be free it must start positive and finite")
    return _Positive(name)


class _OfFunction(Parameters):
    """All the numbers in any pytree, and the user's function from that pytree to a model."""

    numbers: PyTree
    others: PyTree
    build: Callable[[PyTree], object]

    def __init__(self, build: Callable[[PyTree], object], parameters: PyTree) -> None:
        def is_number(x: object) -> bool:
            return type(x) in (int, float) or eqx.is_inexact_array(x)

        numbers, self.others = eqx.partition(parameters, is_number)
        self.numbers = jax.tree.map(lambda x: as_floats(x, "parameters"), numbers)
        self.free, self.build = tuple(map(FreeArray, self.arrays())), build
        if not any(self._lengths()):
            raise ValueError("parameters holds no floating-point number to fit")

    def arrays(self) -> Mapping[str, Array]:
        leaves = jax.tree.leaves_with_path(self.numbers)
        return {f"parameters{jax.tree_util.keystr(path)}": x for path, x in leaves}

    def tree(self, values: Float[Array, " P"], rest: float | None = None) -> PyTree:
        numbers = jax.tree.structure(self.numbers).unflatten(super().tree(values).values())
        return eqx.combine(numbers, self.others) if rest is None else numbers

    def model(self, theta: Float[Array, " P"]) -> AnyModel:
        model = self.build(self.tree(theta))
        if not isinstance(model, AnyModel):
            raise TypeError(
                f"the function must return a Model or a NonlinearModel; got {type(model).__name__}"
            )
        return model

    def for_keeping(self) -> Parameters:
        return with_fields(self, build=None)
