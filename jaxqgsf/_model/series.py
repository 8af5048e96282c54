"""Readings and inputs as users give them, and a model's arrays one step at a time."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import FOR_MODES, Merge, reduce_mixture
from jaxqgsf._gaussian.regression import Pieces, mean_noise, pieces_of
from jaxqgsf._gaussian.stencil import Curve, both_ways, placed
from jaxqgsf._model.functions import Driven
from jaxqgsf._model.model import Curves, Model, arrays, is_covariance, is_varying, sizes
from jaxqgsf._model.quantizers import for_each
from jaxqgsf._model.unwrapping import Unwrapped, unwrapped
from jaxqgsf._xla.kernel import kernel

_Belief = TypeVar("_Belief", Components, Bank, Belief)
# In deviations: about as far from a component as its pieces ask for Q.
_REACH = 6.0


def as_series(x: Any, name: str, width: int, meaning: str) -> Float[Array, "T width"]:
    """Rank alone decides: 1-D is one channel, and time is the first axis of 2-D."""
    if x.ndim == 1 and (width == 1 or x.size == 0):
        return x.reshape(x.shape[0], width)
    if x.ndim == 2 and x.shape[1] == width:
        return x
    hint = ""
    if x.ndim == 2 and x.shape[0] == width:
        hint = "; time is the first axis, so transpose it"
    elif x.ndim > 2:
        hint = "; for a batch of runs use jax.vmap"
    elif x.size == width:
        hint = f"; a single step has shape (1, {width})"
    raise ValueError(
        f"{name} must have shape (T, {width}) for the model's {width} {meaning}; "
        f"got {x.shape}{hint}"
    )


def as_inputs(model: Model, u: Any, steps: int | None) -> tuple[Float[Array, "T m"] | None, int]:
    """`u` checked against the model and the number of steps, which it supplies if that is None."""
    lengths = sizes(model)
    if u is None and lengths.get("m"):
        raise ValueError(f"the model has {lengths['m']} inputs (B or D), so u must be given")
    if u is not None and "m" not in lengths:
        if u.size:
            raise ValueError("u is given, but the model has neither B nor D")
        u = None
    if u is not None:
        u = as_series(u, "u", lengths["m"], "inputs")
        if steps not in (None, u.shape[0]):
            raise ValueError(
                f"u has {u.shape[0]} steps, but {steps} are needed, one for each reading"
            )
        steps = u.shape[0]
    steps = lengths.get("T") if steps is None else steps
    if steps is None:
        raise ValueError("give the number of steps, as steps=T, since the model has no inputs")
    for name, x in varying_arrays(model).items():
        if x.shape[0] != steps:
            raise ValueError(
                f"{name} has {x.shape[0]} steps, but {steps} are needed, one a reading"
            )
    return u, steps


def varying_arrays(model: Model) -> dict[str, Array]:
    return {name: x for name, x in arrays(model).items() if is_varying(name, x)}


class Noise(NamedTuple):
    """Q(x, u) at one step's input, flattened. It is NaN wherever it is no covariance."""

    function: Driven

    def __call__(self, x: Float[Array, "n *batch"]) -> Float[Array, "n*n *batch"]:
        covs = self.function(x).reshape(len(x), *x.shape)
        covs = kernel(lambda: jnp.where(is_covariance(covs)[None, None], covs, jnp.nan))
        return linalg.symmetrize(covs).reshape(-1, *x.shape[1:])


class System(NamedTuple):
    """The model at one step, with inputs and offsets added up.

    The verbs know a model by these methods and the two noises. A nonlinear model has `f` in place
    of A x, or `h` in place of C x, and that matrix is then zero. So is Q, if `noise` gives it
    as a function of x, and there is then always an `f`. `period` is the outputs', if `h` may have a
    cut and is not yet `unwrapped`.
    """

    A: Float[Array, "n n"]
    drift: Float[Array, " n"]
    Q: Float[Array, "n n"]
    C: Float[Array, "p n"]
    bias: Float[Array, " p"]
    R: Float[Array, "p p"]
    f: Driven | None = None
    h: Driven | Unwrapped | None = None
    noise: Noise | None = None
    period: Float[Array, " p"] | None = None

    @property
    def is_curved(self) -> bool:
        return self.f is not None or self.h is not None

    def next_state(self, x: Float[Array, "n *batch"]) -> Float[Array, "n *batch"]:
        """Equation (1) of the paper, without its noise."""
        moved = linalg.apply(self.A, x) if self.f is None else self.f(x)
        return moved + linalg.lift(self.drift, x.ndim)

    def noise_at(self, x: Float[Array, "n *batch"]) -> Float[Array, "n n *#batch"]:
        """The covariance of the noise that is added on leaving x."""
        Q = linalg.lift(self.Q, x.ndim + 1)
        return Q if self.noise is None else Q + self.noise(x).reshape(len(x), *x.shape)

    def with_mean_noise(self, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> "System":
        """With one Q for all states: its mean under this Gaussian."""
        if self.noise is None:
            return self
        Q, defined = mean_noise(self.noise, mean[:, None], linalg.factor(cov).root[..., None])
        return self._replace(Q=self.Q + jnp.where(defined[0], Q[..., 0], jnp.nan), noise=None)

    def lacks_noise(self, belief: Belief) -> Bool[Array, ""]:
        """Whether Q(x, u) is no covariance somewhere within the belief's reach."""
        if self.noise is None:
            return ~jnp.isfinite(self.Q).all()
        (weights, x, covs), n = belief.components(), len(self.A)
        if covs.shape[-1] < len(weights):
            return ~jnp.isfinite(self.noise(x)).all()
        stencil = np.concatenate([np.zeros((1, n)), both_ways(np.eye(n), _REACH)])
        return ~jnp.isfinite(self.noise(placed(x, linalg.factor(covs).root, stencil))).all()

    def unwrapped(self, belief: Belief) -> "System":
        """With outputs that have no cut near this belief."""
        if self.h is None or self.period is None:
            return self
        return self._replace(h=unwrapped(self.h, self.period, *belief.moments()), period=None)

    def sensed(self, x: Float[Array, "n *batch"]) -> Float[Array, "p *batch"]:
        """The output less its bias, which is what a step's cells bound."""
        return linalg.apply(self.C, x) if self.h is None else self.h(x)

    def output(self, x: Float[Array, "n *batch"]) -> Float[Array, "p *batch"]:
        """Equation (2), without its noise."""
        return self.sensed(x) + linalg.lift(self.bias, x.ndim)

    def predict(self, belief: _Belief, passes: int = FOR_MODES) -> _Belief:
        """The prediction stage, (23) to (26).

        The next state is a linear map of this one plus independent Gaussian noise. So each
        component keeps its weight, and N(m, P) becomes N(A m + drift, A P A' + Q). With nonlinear
        dynamics that holds for its `pieces`, which are then merged in so many `passes`.
        """
        if self.f is None:
            return belief.mapped(self.A, self.drift, self.Q)
        found: Any = self.predict_in_pieces(belief, passes)[1].merged
        return found

    def predict_in_pieces(self, belief: Belief, passes: int) -> tuple[Pieces, Merge]:
        """The pieces that went through `f`, and how they were merged on the other side."""
        pieces, count = self.pieces(belief), len(belief.components().weights)
        moved = kernel(lambda: pieces.mapped(self.drift, self.Q))
        return pieces, reduce_mixture(moved, count, passes)

    def pieces(self, belief: Belief) -> Pieces:
        """Of a belief that is about to go through `f`."""
        assert self.f is not None
        return pieces_of(
            belief.components(), self.f, len(self.A), lambda x: x + self.Q[..., None], self.noise
        )

    def observe(self, belief: Belief) -> Belief:
        """The distribution of z."""
        if (h := self.unwrapped(belief).h) is None:
            return belief.mapped(self.C, self.bias, self.R)
        pieces = pieces_of(belief.components(), h, len(self.A), lambda x: x + self.R[..., None])
        return pieces.mapped(self.bias, self.R)

    def regressed(self, belief: Belief) -> "System":
        """With the linear dynamics that give this state and the next the same joint moments."""
        if self.f is None:
            return self
        return self.with_moments(*self.pieces(belief).joint().moments())

    def with_moments(self, mean: Float[Array, " 2*n"], cov: Float[Array, "2*n 2*n"]) -> "System":
        """With linear dynamics, from the moments of x and f(x) together."""
        n = len(self.A)
        whitener = linalg.factor(cov[:n, :n]).whitener
        slopes = linalg.apply(cov[n:, :n], whitener.T)
        A, leftover = linalg.apply(slopes, whitener), cov[n:, n:] - linalg.apply(slopes, slopes.T)
        drift = self.drift + mean[n:] - linalg.apply(A, mean[:n])
        return self._replace(
            A=A, drift=drift, Q=self.Q + linalg.tidied(leftover), f=None, noise=None
        )


def system_at(model: Model, varying: dict[str, Array], u: Float[Array, " m"] | None) -> System:
    """`varying` is one step's slice of `varying_arrays(model)`. NaN in `u` counts as zero."""
    at = arrays(model) | varying
    u = None if u is None else jnp.where(jnp.isnan(u), 0, u)

    def shift(matrix: str, offset: str, like: Array) -> Array:
        total = at.get(offset, jnp.zeros(len(like), like.dtype))
        return total + linalg.apply(at[matrix], u) if matrix in at and u is not None else total

    f, h, noise = (function and Driven(function, u) for function in model._curves or Curves())
    system = System(
        at["A"],
        shift("B", "state_offset", at["A"]),
        linalg.symmetrize(at["Q"]),
        at["C"],
        shift("D", "output_offset", at["C"]),
        linalg.symmetrize(at["R"]),
        f,
        h,
        noise and Noise(noise),
        periods(model) if h and h.function.may_jump else None,
    )
    if noise is None or noise.function.reads_state:
        return system
    return system._replace(Q=system.noise_at(jnp.zeros_like(system.drift)), noise=None)


def first_output(model: Model, prior: Components) -> Curve:
    """A nonlinear output as the prior meets it, before any input is known."""
    assert model._curves is not None and model._curves.output is not None
    m, period = sizes(model).get("m"), periods(model)
    h = Driven(model._curves.output, None if m is None else jnp.zeros(m, model.R.dtype))
    return (
        h if period is None or not h.function.may_jump else unwrapped(h, period, *prior.moments())
    )


def periods(model: Model) -> Float[Array, " p"] | None:
    """Each output's, or 0; and None if the quantizer has none."""
    period, like = model.quantizer._period(), jnp.zeros(model.R.shape[-1])
    return None if period is None else for_each(period, like).astype(model.R.dtype)


def lacks_input(
    model: Model, varying: dict[str, Array], u: Float[Array, " m"], seen: Bool[Array, " p"]
) -> Bool[Array, ""]:
    """Whether `u` is infinite, or NaN where it would reach the state or a reading that is there."""
    at, needed = arrays(model) | varying, jnp.isinf(u) | (model._curves is not None)
    if "B" in at:
        needed |= (at["B"] != 0).any(0)
    if "D" in at:
        needed |= ((at["D"] != 0) & seen[:, None]).any(0)
    return (needed & ~jnp.isfinite(u)).any()


def working_dtype(model: Model, *data: Any) -> Any:
    """float32 if JAX is set to it, or if all arrays of the model and the data are."""
    return jnp.result_type(*arrays(model).values(), *(x for x in data if x is not None))
