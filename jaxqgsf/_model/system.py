"""A model at one step: all that a filter asks of it."""

from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import FOR_MODES, Merge, reduce_mixture
from jaxqgsf._gaussian.regression import Pieces, mean_noise, pieces_of
from jaxqgsf._gaussian.stencil import StateFunction, both_ways, placed
from jaxqgsf._model.functions import BoundFunction
from jaxqgsf._model.model import is_covariance
from jaxqgsf._model.unwrapping import Unwrapped, unwrapped
from jaxqgsf._xla.kernel import kernel

_Belief = TypeVar("_Belief", Components, Bank, Belief)
# In deviations: about as far from a component as its pieces ask for Q.
_REACH = 6.0


class Noise(NamedTuple):
    """Q(x, u) at one step's input, flattened. It is NaN wherever it is no covariance."""

    function: BoundFunction

    def __call__(self, x: Float[Array, "n *batch"]) -> Float[Array, "n*n *batch"]:
        covs = self.function(x).reshape(len(x), *x.shape)
        covs = kernel(lambda: jnp.where(is_covariance(covs)[None, None], covs, jnp.nan))
        return linalg.symmetrize(covs).reshape(-1, *x.shape[1:])


class System(NamedTuple):
    """The model at one step, with inputs and offsets added up.

        x' = A x + f(x) + drift + N(0, Q + noise(x)),        z = C x + h(x) + bias + N(0, R).

    A function takes the place of the matrix beside it, whose term is then zero. Linearising it
    moves it into that matrix. With `noise` there is always an `f`. `period` is the outputs', if `h`
    may have a cut and is not yet `unwrapped`.
    """

    A: Float[Array, "n n"]
    drift: Float[Array, " n"]
    Q: Float[Array, "n n"]
    C: Float[Array, "p n"]
    bias: Float[Array, " p"]
    R: Float[Array, "p p"]
    f: BoundFunction | None = None
    h: BoundFunction | Unwrapped | None = None
    noise: Noise | None = None
    period: Float[Array, " p"] | None = None

    @property
    def is_linear(self) -> bool:
        return self.f is None and self.h is None

    def next_state(self, x: Float[Array, "n *batch"]) -> Float[Array, "n *batch"]:
        """Equation (1) of the paper, without its noise."""
        moved = linalg.apply(self.A, x) if self.f is None else self.f(x)
        return moved + linalg.lift(self.drift, x.ndim)

    def noise_at(self, x: Float[Array, "n *batch"]) -> Float[Array, "n n *#batch"]:
        """The covariance of the noise that is added on leaving x."""
        Q = linalg.lift(self.Q, x.ndim + 1)
        return Q if self.noise is None else Q + self.noise(x).reshape(len(x), *x.shape)

    def with_mean_noise(self, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> "System":
        """The system with one Q for all states: the mean of Q(x, u) under this Gaussian."""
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
        """The system with outputs that have no cut near this belief."""
        if self.h is None or self.period is None:
            return self
        return self._replace(h=unwrapped(self.h, self.period, *belief.moments()), period=None)

    def sensed(self, x: Float[Array, "n *batch"]) -> Float[Array, "p *batch"]:
        """The output less its bias, which is what a step's cells bound."""
        return linalg.apply(self.C, x) if self.h is None else self.h(x)

    def output(self, x: Float[Array, "n *batch"]) -> Float[Array, "p *batch"]:
        """Equation (2), without its noise."""
        return self.sensed(x) + linalg.lift(self.bias, x.ndim)

    def predict(self, belief: _Belief) -> _Belief:
        """The prediction stage, (23) to (26).

        The next state is a linear map of this one plus independent Gaussian noise. So each
        component keeps its weight, and N(m, P) becomes N(A m + drift, A P A' + Q). With nonlinear
        dynamics that holds for its `pieces`, which are then merged on a lattice.
        """
        if self.f is None:
            return belief.mapped(self.A, self.drift, self.Q)
        return cast(_Belief, self.predict_in_pieces(belief, FOR_MODES)[1].merged)

    def predict_in_pieces(self, belief: Belief, passes: int) -> tuple[Pieces, Merge]:
        """The pieces that went through `f`, and how they were merged on the other side."""
        pieces, count = self.pieces(belief), len(belief.components().weights)
        moved = kernel(lambda: pieces.mapped(self.drift, self.Q))
        return pieces, reduce_mixture(moved, count, passes)

    def pieces(self, belief: Belief) -> Pieces:
        """The belief cut into pieces, within each of which `f` is nearly linear."""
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

    def with_tangent_dynamics(self, x: Float[Array, " n"]) -> "System":
        """The system with its dynamics linearised at x, as in the extended Kalman filter."""
        if self.f is None:
            return self
        A, offset = tangent(self.f, x)
        return self._replace(A=A, drift=self.drift + offset, Q=self.noise_at(x), f=None, noise=None)

    def regressed(self, belief: Belief) -> "System":
        """The system with its dynamics linearised by statistical regression under the belief."""
        if self.f is None:
            return self
        return self.with_moments(*self.pieces(belief).joint().moments())

    def with_moments(self, mean: Float[Array, " 2*n"], cov: Float[Array, "2*n 2*n"]) -> "System":
        """The system with the linear dynamics that give x and f(x) these joint moments."""
        n = len(self.A)
        whitener = linalg.factor(cov[:n, :n]).whitener
        slopes = linalg.apply(cov[n:, :n], whitener.T)
        A, leftover = linalg.apply(slopes, whitener), cov[n:, n:] - linalg.apply(slopes, slopes.T)
        drift = self.drift + mean[n:] - linalg.apply(A, mean[:n])
        Q = self.Q + linalg.tidied(leftover)
        return self._replace(A=A, drift=drift, Q=Q, f=None, noise=None)


def tangent(
    function: StateFunction, x: Float[Array, " n"]
) -> tuple[Float[Array, "e n"], Float[Array, " e"]]:
    """The matrix and the offset of the linear function that touches it at x."""
    slopes = jax.jacfwd(function)(x)
    return slopes, function(x) - linalg.apply(slopes, x)
