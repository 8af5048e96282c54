"""The linear Gaussian model with quantized outputs."""

import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._arrays import (
    MOST_OUTPUTS,
    MOST_STATES,
    AnyArray,
    Numbers,
    as_floats,
    check_count,
    host_floats,
    is_traced,
    with_fields,
)
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._model.edges import check_edges
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.times import Clock
from jaxqgsf._model.uniform import UniformQuantizer

# Each array's axes at one step. All but the initial ones may have a time axis in front.
AXES = {
    "A": "nn",
    "B": "nm",
    "C": "pn",
    "D": "pm",
    "Q": "nn",
    "R": "pp",
    "state_offset": "n",
    "output_offset": "p",
    "initial_mean": "n",
    "initial_cov": "nn",
}
COVARIANCES = ("Q", "R", "initial_cov")
_MEANING = {"n": "states", "m": "inputs", "p": "outputs"}

_Model = TypeVar("_Model")
_Array = TypeVar("_Array", np.ndarray, Array)


class Model(eqx.Module):
    r"""A linear Gaussian system whose outputs are read through a quantizer.

    These are equations 1 to 3 of the paper, with offsets $b$ and $d$ added:

    $$
    \begin{aligned}
    x_{t+1} &= A x_t + B u_t + b + w_t, & w_t &\sim \mathcal{N}(0, Q), \\
    z_t &= C x_t + D u_t + d + v_t, & v_t &\sim \mathcal{N}(0, R), \\
    y_t &= q(z_t), & x_0 &\sim \mathcal{N}(m_0, P_0).
    \end{aligned}
    $$

    There are n states, m inputs, p outputs and T steps; `y[0]` reads `x[0]`. A scalar stands for a
    1 x 1 matrix or a vector of one. To vary in time, a matrix or an offset has a further axis of
    length T in front. Covariances may be singular. Each argument is kept as a field of the same
    name, and the model is a pytree: `jax.vmap` and `jax.grad` go through it.

    Args:
        A: (n, n), the transition matrix.
        C: (p, n), the output matrix.
        Q: (n, n), the covariance of the process noise.
        R: (p, p), the covariance of the noise ahead of the quantizer. It may be dense.
        initial_mean: (n,), $m_0$.
        initial_cov: (n, n), $P_0$.
        quantizer: $q$, or None to read z as it is.
        B: (n, m), if inputs drive the state.
        D: (p, m), if inputs reach the outputs directly.
        state_offset: (n,), $b$.
        output_offset: (p,), $d$.

    Raises:
        ValueError: If shapes disagree, a number is not finite, or a covariance is not symmetric
            and positive semi-definite. Traced values are checked when the filter runs.
        TypeError: If `quantizer` is not a `Quantizer`.

    Example:
        ```python
        encoder = qg.Model(  # position and velocity, read in steps of 0.5
            A=[[1, 0.1], [0, 1]],
            C=[[1, 0]],
            Q=np.diag([0, 0.01]),
            R=0.001,
            initial_mean=[0, 0],
            initial_cov=np.eye(2),
            quantizer=qg.UniformQuantizer(0.5),
        )
        assert encoder.R.shape == (1, 1)
        ```
    """

    A: Float[Array, "*T n n"]
    C: Float[Array, "*T p n"]
    Q: Float[Array, "*T n n"]
    R: Float[Array, "*T p p"]
    initial_mean: Float[Array, " n"]
    initial_cov: Float[Array, "n n"]
    quantizer: Quantizer
    B: Float[Array, "*T n m"] | None
    D: Float[Array, "*T p m"] | None
    state_offset: Float[Array, "*T n"] | None
    output_offset: Float[Array, "*T p"] | None
    _clock: Clock | None = eqx.field(init=False, repr=False)

    def __init__(
        self,
        *,
        A: Numbers,
        C: Numbers,
        Q: Numbers,
        R: Numbers,
        initial_mean: Numbers,
        initial_cov: Numbers,
        quantizer: Quantizer | None,
        B: Numbers = None,
        D: Numbers = None,
        state_offset: Numbers = None,
        output_offset: Numbers = None,
    ) -> None:
        self.A, self.C = shaped("A", A), shaped("C", C)
        self.Q, self.R = shaped("Q", Q), shaped("R", R)
        self.initial_mean = shaped("initial_mean", initial_mean)
        self.initial_cov = shaped("initial_cov", initial_cov)
        self.quantizer = UniformQuantizer(0.0) if quantizer is None else quantizer
        self.B, self.D = _optional("B", B), _optional("D", D)
        self.state_offset = _optional("state_offset", state_offset)
        self.output_offset = _optional("output_offset", output_offset)
        self._clock = None
        sizes(self)
        check_values(self)


def arrays(model: object) -> dict[str, Array]:
    """The arrays that a model of any kind has, by name."""
    # Equinox makes each attribute cost a microsecond, and this runs several times a call.
    fields = vars(model)
    return {name: x for name in AXES if (x := fields.get(name)) is not None and not callable(x)}


def is_varying(name: str, x: Array) -> bool:
    return getattr(x, "ndim", 0) > len(AXES[name])


def varying_arrays(model: object) -> dict[str, Array]:
    return {name: x for name, x in arrays(model).items() if is_varying(name, x)}


def has_its_axes(model: eqx.Module) -> bool:
    """Whether each array has its rank, which `eqx.tree_at` and `jax.tree.map` do not check."""
    return all(0 <= getattr(x, "ndim", 0) - len(AXES[k]) <= 1 for k, x in arrays(model).items())


def replace(model: Model, **changes: Numbers) -> Model:
    """A model with some fields changed, checked anew."""
    fields: dict[str, Any] = {**arrays(model), "quantizer": model.quantizer, **changes}
    return Model(**fields)


def with_arrays(model: _Model, changes: Mapping[str, object]) -> _Model:
    """`replace` with no checks, and no copy to a device."""
    return with_fields(model, **changes) if changes else model


def _optional(name: str, value: Numbers) -> Array | None:
    return None if value is None else shaped(name, value)


def shaped(name: str, value: Numbers) -> Array:
    x, rank = host_floats(value, name), len(AXES[name])
    x = x.reshape((1,) * rank) if x.ndim == 0 else x
    constant = name.startswith("initial")
    if x.ndim != rank and (constant or x.ndim != rank + 1):
        forms = f"{rank}-D" if constant else f"{rank}-D, or {rank + 1}-D with one a step"
        hint = "; for a batch of models use jax.vmap" if x.ndim > rank else ""
        if x.ndim < rank and not constant:
            hint = f"; one number a step has shape ({len(x)}, 1, 1)"
        raise ValueError(f"{name} must be a scalar or {forms}; got shape {x.shape}{hint}")
    return as_floats(x, name)


def sizes(model: Any) -> dict[str, int]:
    """The lengths n and p, m if there are inputs, and T if anything varies in time."""
    quantizer = model.quantizer
    lengths = dict(_lengths(tuple((name, x.shape) for name, x in arrays(model).items())))
    if not isinstance(quantizer, Quantizer):
        raise TypeError(
            "quantizer must be a quantizer, such as UniformQuantizer(step), or None; "
            f"got {type(quantizer).__name__}"
        )
    if (channels := quantizer._channels()) not in (None, lengths["p"]):
        source = "C" if "C" in arrays(model) else "R"
        raise ValueError(
            f"the quantizer has {channels} channels, but {source} has {lengths['p']} outputs"
        )
    return lengths if (m := vars(model).get("inputs")) is None else lengths | {"m": m}


@functools.lru_cache(64)
def _lengths(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> dict[str, int]:
    first_seen: dict[str, tuple[int, str]] = {}
    for name, shape in shapes:
        axes = "T" * (len(shape) > len(AXES[name])) + AXES[name]
        for axis, size in zip(axes, shape, strict=True):
            expected, source = first_seen.setdefault(axis, (size, name))
            if size != expected:
                _refuse_a_missing_axis(dict(shapes))
                what = _MEANING.get(axis, "steps")
                reason = "square" if source == name else f"for the {expected} {what} of {source}"
                raise ValueError(
                    f"{name} has shape {shape}, but must be ({', '.join(axes)}), {reason}"
                )
    lengths = {axis: size for axis, (size, _) in first_seen.items()}
    check_count(lengths["n"], "the number of states, n,", most=MOST_STATES)
    check_count(lengths["p"], "the number of outputs, p,", most=MOST_OUTPUTS)
    return lengths


def _refuse_a_missing_axis(shapes: dict[str, tuple[int, ...]]) -> None:
    """An array with a row for each step reads as a constant one, and another would be blamed."""
    least: dict[str, tuple[int, str]] = {}
    for name, shape in shapes.items():
        for axis, size in zip(AXES[name][::-1], shape[::-1], strict=False):
            least[axis] = min(least.get(axis, (size, name)), (size, name), key=lambda x: x[0])
    for name, shape in shapes.items():
        if name.startswith("initial") or len(shape) > len(AXES[name]):
            continue
        one, axis = tuple(least[axis][0] for axis in AXES[name]), AXES[name][0]
        rows, row = shape[0], math.prod(shape[1:])
        if name == "B" and row == one[0] and "D" not in shapes:
            one = (row, 1)
        diagonal = name in COVARIANCES and row == one[0] != rows
        if rows > one[0] and (row == math.prod(one) or diagonal):
            source = least[axis][1]
            other = "is not square" if source == name else f"{source} has shape {shapes[source]}"
            raise ValueError(
                f"{name} has shape {shape}, for {rows} {_MEANING[axis]}, but {other}; if "
                f"{name} has a row for each step, give it the shape {(rows, *one)}"
            )


def check_values(model: Any) -> None:
    """Raise for the first array that is wrong, of those whose values are known."""
    for name, x in arrays(model).items():
        if is_traced(x):
            continue
        x = np.asarray(x)
        if not np.isfinite(x).all():
            where = ", ".join(map(str, np.argwhere(~np.isfinite(x))[0]))
            raise ValueError(f"{name} must be finite; {name}[{where}] is not")
        if name in COVARIANCES:
            check_covariance(name, x)
    model.quantizer._check()
    check_edges(model.quantizer, model.R.shape[-1])


def check_covariance(name: str, x: Float[np.ndarray, "*T d d"]) -> None:
    if not x.size:
        return
    covs = np.moveaxis(x.reshape(-1, *x.shape[-2:]), 0, -1)
    scaled, symmetric = _scaled(covs, np.diagonal(covs).T, np)
    positive = np.linalg.eigvalsh(np.moveaxis(scaled, -1, 0))[:, 0] > -(epsilon(covs) ** 0.5)
    for holds, quality in ((symmetric, "symmetric"), (positive, "positive semi-definite")):
        if not holds.all():
            where = f"; {name}[{np.argmin(holds)}] is not" if x.ndim == 3 else ""
            raise ValueError(f"{name} must be {quality}{where}")


def is_covariance(covs: Float[Array, "d d *batch"]) -> Bool[Array, "*batch"]:
    """`check_values`' test, for when the values are known only as the program runs."""
    covs = jax.lax.stop_gradient(covs)
    scaled, symmetric = _scaled(covs, linalg.diagonal(covs), jnp)
    shifted = scaled + epsilon(covs) ** 0.5 * linalg.identity(scaled)
    return symmetric & linalg.factor(shifted, 0.0).positive.all(0)


def _scaled(covs: _Array, variances: AnyArray, xp: ModuleType) -> tuple[_Array, _Array]:
    """The correlations, which make the test free of units, and whether they are symmetric."""
    size, tolerance = xp.abs(variances), epsilon(covs) ** 0.5
    # A variance of zero may have been computed as the rounding error of a larger one.
    size = size + tolerance * size.max(0, keepdims=True) * (variances <= 0)
    scale = 1 / xp.sqrt(xp.where(size > 0, size, 1))
    scaled = covs * scale[:, None] * scale[None]
    return scaled, (xp.abs(scaled - scaled.swapaxes(0, 1)) <= tolerance).all((0, 1))
