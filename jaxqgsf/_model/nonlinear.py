"""A model with any dynamics and any sensors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxqgsf._arrays import Numbers
from jaxqgsf._model.model import Model, arrays, check_values, replace, shaped, sizes
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.uniform import UniformQuantizer

FUNCTIONS = ("dynamics", "output", "Q")


class NonlinearModel(eqx.Module):
    r"""A system with any dynamics and any sensors, whose outputs are read through a quantizer.

    $$
    \begin{aligned}
    x_{t+1} &= f(x_t, u_t) + w_t, & w_t &\sim \mathcal{N}(0, Q), \\
    z_t &= h(x_t, u_t) + v_t, & v_t &\sim \mathcal{N}(0, R), \\
    y_t &= q(z_t), & x_0 &\sim \mathcal{N}(m_0, P_0).
    \end{aligned}
    $$

    It goes wherever a `Model` does, and is a pytree too. Each function takes one state, (n,), and
    one input, (m,), or None if no `u` is given. It is a plain JAX function, or an Equinox module
    whose arrays are then parameters. Linear functions give `Model`'s answer, at its speed.

    As under `jax.jit`, a function is compiled with the values that it reads from outside itself,
    and does not see a later change to a global or to an object's attribute.

    Args:
        dynamics: $f$, which returns the next state without its noise, (n,).
        output: $h$, which returns the outputs without their noise, (p,).
        Q: (n, n), the covariance of the process noise, or (T, n, n). It may also be a function,
            $Q(x_t, u_t)$, which returns the covariance of the noise that is added on leaving $x_t$.
            The dynamics then count as nonlinear, so an array is faster where it will do.
        R: (p, p), the covariance of the noise ahead of the quantizer, or (T, p, p).
        initial_mean: (n,), $m_0$.
        initial_cov: (n, n), $P_0$.
        quantizer: $q$, or None to read z as it is.

    Raises:
        ValueError: For bad arrays, as `Model` does. The functions are checked where the model is
            used, since only there is `u` known.
        TypeError: If a function cannot be called, or `quantizer` is not a `Quantizer`.

    Example:
        ```python
        rectifier = qg.NonlinearModel(
            dynamics=lambda x, u: 0.9 * x,
            output=lambda x, u: jnp.abs(x),
            Q=0.5,
            R=0.01,
            initial_mean=0,
            initial_cov=2,
            quantizer=qg.UniformQuantizer(1.0),
        )
        result = qg.filter(rectifier, [2.0])  # x is near 2, or near -2
        assert abs(result.mean) < 0.05 and 3 < result.cov < 4
        ```
    """

    dynamics: Callable[[Array, Any], Array]
    output: Callable[[Array, Any], Array]
    Q: Float[Array, "*T n n"] | Callable[[Array, Any], Array]
    R: Float[Array, "*T p p"]
    initial_mean: Float[Array, " n"]
    initial_cov: Float[Array, "n n"]
    quantizer: Quantizer

    def __init__(
        self,
        *,
        dynamics: Callable[[Array, Any], Any],
        output: Callable[[Array, Any], Any],
        Q: Numbers | Callable[[Array, Any], Any],
        R: Numbers,
        initial_mean: Numbers,
        initial_cov: Numbers,
        quantizer: Quantizer | None,
    ) -> None:
        self.dynamics, self.output = _as_pytree("dynamics", dynamics), _as_pytree("output", output)
        self.Q = _as_pytree("Q", Q) if callable(Q) else shaped("Q", Q)
        self.R = shaped("R", R)
        self.initial_mean = shaped("initial_mean", initial_mean)
        self.initial_cov = shaped("initial_cov", initial_cov)
        self.quantizer = UniformQuantizer(0.0) if quantizer is None else quantizer
        sizes(self)
        check_values(self)


AnyModel = Model | NonlinearModel


def _as_pytree(name: str, function: object) -> PyTree:
    """A plain function, such as a network's activation, is no leaf that `jax.jit` could take."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, u); got {type(function).__name__}")
    return jax.tree.map(lambda x: Partial(x) if callable(x) else x, function)


def check_model(model: object) -> AnyModel:
    if not isinstance(model, AnyModel):
        raise TypeError(f"model must be a Model or a NonlinearModel; got {type(model).__name__}")
    return model


def named_arrays(model: AnyModel) -> dict[str, Array]:
    """The model's arrays, and its functions' under names such as `dynamics.layers.0.weight`."""
    own = {name: x for name in FUNCTIONS if callable(x := vars(model).get(name))}
    leaves = jax.tree.leaves_with_path(own)
    parameters = {_name(path): jnp.asarray(x) for path, x in leaves if eqx.is_inexact_array(x)}
    return parameters | arrays(model)


def with_named_arrays(model: AnyModel, changes: dict[str, Array]) -> AnyModel:
    """Another model, checked anew."""
    if isinstance(model, Model):
        return replace(model, **changes)
    fields = jax.tree.map_with_path(lambda path, x: changes.get(_name(path), x), dict(vars(model)))
    return NonlinearModel(**fields)


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
