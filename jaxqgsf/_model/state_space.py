"""The one form in which the verbs know a model, linear or not."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._arrays import Numbers, host_floats, is_traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.stencil import StateFunction
from jaxqgsf._model.functions import BoundFunction, Function, Signature, affine_parts, as_function
from jaxqgsf._model.model import (
    Model,
    arrays,
    check_values,
    has_its_axes,
    replace,
    shaped,
    sizes,
    with_arrays,
)
from jaxqgsf._model.nonlinear import AnyModel, NonlinearModel, check_model
from jaxqgsf._model.quantizers import Quantizer, for_each
from jaxqgsf._model.system import Noise, System
from jaxqgsf._model.unwrapping import unwrapped

# The arrays that an affine function becomes.
_MATRICES = {"dynamics": ("A", "B", "state_offset"), "output": ("C", "D", "output_offset")}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class StateSpace:
    """A `Model` or a `NonlinearModel`, with its number of inputs known.

    The dynamics, the output and the process noise are each given by arrays, as in a `Model`, or
    else by a function. Code that needs neither asks for the system `at` a step.
    """

    A: Float[Array, "*T n n"] | None = None
    C: Float[Array, "*T p n"] | None = None
    Q: Float[Array, "*T n n"] | None = None
    R: Float[Array, "*T p p"]
    initial_mean: Float[Array, " n"]
    initial_cov: Float[Array, "n n"]
    quantizer: Quantizer
    B: Float[Array, "*T n m"] | None = None
    D: Float[Array, "*T p m"] | None = None
    state_offset: Float[Array, "*T n"] | None = None
    output_offset: Float[Array, "*T p"] | None = None
    dynamics: Function | None = None
    output: Function | None = None
    noise: Function | None = None
    # How many inputs the functions take. Matrices show that by their shapes.
    inputs: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def n(self) -> int:
        return self.initial_mean.shape[-1]

    @property
    def p(self) -> int:
        return self.R.shape[-1]

    @property
    def is_linear(self) -> bool:
        return self.dynamics is None and self.output is None

    def dtype(self, *data: Array | None) -> np.dtype:
        """float32 if JAX is set to it, or if all arrays of the model and of the data are."""
        return jnp.result_type(*arrays(self).values(), *(x for x in data if x is not None))

    def checked(self) -> Self:
        """The model checked as its constructor would, which `eqx.tree_at` does not call."""
        model = with_arrays(self, {name: shaped(name, x) for name, x in arrays(self).items()})
        sizes(model)
        check_values(model)
        return model

    def at(self, varying: dict[str, Array], u: Float[Array, " m"] | None) -> System:
        """`varying` is one step's slice of the arrays that vary. NaN in `u` counts as zero."""
        given, n, p = arrays(self) | varying, self.n, self.p
        u = None if u is None else jnp.where(jnp.isnan(u), 0, u)

        def array(name: str, *shape: int) -> Array:
            return given[name] if name in given else jnp.zeros(shape, self.R.dtype)

        def shift(matrix: str, offset: str, size: int) -> Array:
            if u is None or matrix not in given:
                return array(offset, size)
            return array(offset, size) + linalg.apply(given[matrix], u)

        system = System(
            A=array("A", n, n),
            drift=shift("B", "state_offset", n),
            Q=linalg.symmetrize(array("Q", n, n)),
            C=array("C", p, n),
            bias=shift("D", "output_offset", p),
            R=linalg.symmetrize(given["R"]),
            f=self.dynamics and BoundFunction(self.dynamics, u),
            h=self.output and BoundFunction(self.output, u),
            noise=self.noise and Noise(BoundFunction(self.noise, u)),
            period=self.periods() if self.output and self.output.may_jump else None,
        )
        if self.noise is None or self.noise.reads_state:
            return system
        return system._replace(Q=system.noise_at(jnp.zeros_like(system.drift)), noise=None)

    def first_output(self, prior: Components) -> StateFunction:
        """A nonlinear output as the prior meets it, before any input is known."""
        assert self.output is not None
        u = None if self.inputs is None else jnp.zeros(self.inputs, self.R.dtype)
        h, period = BoundFunction(self.output, u), self.periods()
        if period is None or not self.output.may_jump:
            return h
        return unwrapped(h, period, *prior.moments())

    def periods(self) -> Float[Array, " p"] | None:
        """Each output's period, or 0; and None if the quantizer has none."""
        period = self.quantizer._period()
        return None if period is None else for_each(period, jnp.zeros(self.p)).astype(self.R.dtype)

    def lacks_input(
        self, varying: dict[str, Array], u: Float[Array, " m"], seen: Bool[Array, " p"] | None
    ) -> Bool[Array, ""]:
        """Whether `u` is infinite, or NaN where it would reach a reading that is `seen`.

        With None for `seen`, it is about the next state instead.
        """
        matrix = "B" if seen is None else "D"
        functions = (self.dynamics, self.noise) if seen is None else (self.output,)
        given, needed = arrays(self) | varying, any(x and x.reads_input for x in functions)
        if matrix in given:
            needed |= ((given[matrix] != 0) & (True if seen is None else seen[:, None])).any(0)
        return (jnp.isinf(u) | (needed & jnp.isnan(u))).any()


def count_inputs(u: Numbers) -> int | None:
    """The number of inputs in a series or its shape. An array of no columns stands for none."""
    if u is None:
        return None
    shape = u.shape if hasattr(u, "shape") else host_floats(u, "u").shape
    return (shape[-1] if len(shape) > 1 else 1) or None


def state_space(model: AnyModel | StateSpace, inputs: int | None = None) -> StateSpace:
    """A `NonlinearModel` needs the number of `inputs`. Its affine functions become matrices."""
    if isinstance(model, StateSpace):
        return model
    check_model(model)
    if isinstance(model, Model):
        given: dict[str, Any] = arrays(model if has_its_axes(model) else replace(model))
        return StateSpace(quantizer=model.quantizer, **given)
    return _of_functions(model if has_its_axes(model) else NonlinearModel(**vars(model)), inputs)


def _of_functions(model: AnyModel, m: int | None) -> StateSpace:
    fields: dict[str, Any] = {"quantizer": model.quantizer, "inputs": m} | arrays(model)
    lengths, dtype = sizes(model), jnp.result_type(*arrays(model).values())
    n = lengths["n"]

    def signature_of(name: str, *shape: int) -> Signature:
        source = "outputs of R" if name == "output" else "states of initial_mean"
        parameters = ("x", (n,)), ("u", None if m is None else (m,))
        meaning = f"shape {shape}, for the {shape[0]} {source}"
        return Signature(name, parameters, shape, meaning, dtype)

    if callable(model.Q):
        fields["noise"] = as_function(model.Q, signature_of("Q", n, n))
    for (name, matrices), size in zip(_MATRICES.items(), (n, lengths["p"]), strict=True):
        signature = signature_of(name, size)
        function = as_function(getattr(model, name), signature)
        # A noise that is a function is added to the pieces that nonlinear dynamics are cut into.
        linear = function.is_affine and not (name == "dynamics" and "noise" in fields)
        parts = affine_parts(function, signature) if linear else None
        # A NaN among the matrices would be reported under a name that the user never gave.
        if parts is None or not (is_traced(parts) or _are_finite(parts)):
            fields[name] = function
        else:
            fields |= dict(zip(matrices, parts, strict=True))
    return StateSpace(**fields)


def _are_finite(parts: tuple[Array | None, ...]) -> bool:
    return all(np.isfinite(np.asarray(x)).all() for x in parts if x is not None)
