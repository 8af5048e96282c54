"""What a method gives the scan, and what the scan gives it."""

from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxqgsf._filters.status import Faults
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, returned, to_components, to_mixture
from jaxqgsf._gaussian.stencil import Curve
from jaxqgsf._model.cells import Bounds, Cells
from jaxqgsf._model.model import Model
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.series import System


class Verdict(NamedTuple):
    """On each of a step's readings, where they may be junk.

    A `suspect` is more likely junk than not, by its prediction. It `continues` a run if it is like
    the suspect before it, and is `believed` if that run is too long for junk. `probability` is that
    of junk, and `expected` what that was before the reading.
    """

    seen: Bool[Array, "*T p"]
    suspect: Bool[Array, "*T p"]
    continues: Bool[Array, "*T p"]
    believed: Bool[Array, "*T p"]
    expected: Float[Array, "*T p"]
    probability: Float[Array, "*T p"]


class Trail(NamedTuple):
    """What a method did within a step, which a smoother retraces. Its form is the method's own."""

    correction: Any = None
    prediction: Any = None


class Step(NamedTuple):
    """One step's model and readings, as a `Method` is given them.

    With inputs and offsets taken into account, the step says that

    $$\\text{lower} \\le C x + v \\le \\text{upper}, \\qquad x' = A x + \\text{drift} + w.$$

    A `NonlinearModel` comes linearised, as for the extended Kalman filter: its output at the mean
    of the belief that `correct` is given, and its dynamics and Q at that of the one `predict` is
    given.

    Attributes:
        number: The step's number, counted from the first of the whole log.
        A: (n, n).
        drift: (n,), which is `B u + state_offset`.
        Q: (n, n), the covariance of w.
        C: (p, n).
        R: (p, p), the covariance of v.
        cells: `Cells` of shape (p,), less `D u + output_offset`. An open end is infinite.
        seen: (p,), False where a reading is missing. Its cell is then NaN.

    Example:
        ```python
        def innovation(belief: qg.Mixture, step: qg.Step):
            centre = (step.cells.lower + step.cells.upper) / 2
            return jnp.where(step.seen, centre - step.C @ belief.mean(), 0)
        ```
    """

    number: Int[Array, ""]
    # The other fields are not public. `bounds` are the cells, made safe for arithmetic.
    system: System
    bounds: Bounds
    # Fixed while tracing, and a promise that R is diagonal.
    independent: bool
    # None if the readings came as `Cells`.
    y: Float[Array, " p"] | None
    quantizer: Quantizer | None
    # None if the quantizer has no glitches.
    verdict: Verdict | None = None
    # None unless a task asks for it, by giving an empty one.
    trail: Trail | None = None
    # Known after the correction: the running sum of `surprise.py`.
    surprise: Float[Array, ""] | None = None

    @property
    def A(self) -> Float[Array, "n n"]:
        return self.system.A

    @property
    def drift(self) -> Float[Array, " n"]:
        return self.system.drift

    @property
    def Q(self) -> Float[Array, "n n"]:
        return self.system.Q

    @property
    def C(self) -> Float[Array, "p n"]:
        return self.system.C

    @property
    def R(self) -> Float[Array, "p p"]:
        return self.system.R

    @property
    def cells(self) -> Cells:
        return self.bounds.cells()

    @property
    def seen(self) -> Bool[Array, " p"]:
        return self.bounds.seen

    def _with_tangent_output(self, x: Float[Array, " n"]) -> "Step":
        if self.system.h is None:
            return self
        C, offset = _tangent(self.system.h, x)
        system = self.system._replace(C=C, bias=self.system.bias + offset, h=None)
        return self._replace(system=system, bounds=self.bounds.shifted(-offset))

    def _with_tangent_dynamics(self, x: Float[Array, " n"]) -> "Step":
        if self.system.f is None:
            return self
        A, offset = _tangent(self.system.f, x)
        drift, Q = self.drift + offset, self.system.noise_at(x)
        return self._replace(system=self.system._replace(A=A, drift=drift, Q=Q, f=None, noise=None))


def _tangent(curve: Curve, x: Float[Array, " n"]) -> tuple[Float[Array, "e n"], Float[Array, " e"]]:
    slopes = jax.jacfwd(curve)(x)
    return slopes, curve(x) - linalg.apply(slopes, x)


class Corrected(NamedTuple):
    """`surprise` is that of `surprise.py`, if the method works it out along the way. `trail` is
    given only if the step has one."""

    belief: Belief
    log_likelihood: Float[Array, ""]
    faults: Faults
    dropped: Float[Array, ""] | None = None
    surprise: Float[Array, ""] | None = None
    trail: Any = None


class Method(eqx.Module):
    """A way to filter: the base class of all that `method=` takes.

    A method's belief about the state is a `Mixture` of fixed capacity, of one Gaussian or of points
    if need be. To write one, subclass this and give it `correct`, the Bayes update

    $$p(x_t \\mid y_{0:t}) \\propto p(y_t \\mid x_t) \\, p(x_t \\mid y_{0:t-1}).$$

    With more than one component, give it `start` too. The library does the rest: checks, the scan
    over time, and every verb. It linearises a `NonlinearModel`, as `Step` says. `fit`
    differentiates `correct`, and `smooth` works on the filtered moments. The hooks are traced by
    JAX, and are for the library to call. A method is an Equinox module, so its settings are fields;
    one that sets a shape must be static.

    Example:
        ```python
        class Ignore(qg.Method):  # takes no notice of the readings
            def correct(self, belief, step):
                return belief, 0.0


        assert qg.filter(model, y, method=Ignore()).ok
        ```
    """

    def start(self, prior: Mixture) -> Mixture:
        """Bring any mixture into the shape that this method carries: by default, one Gaussian.

        Args:
            prior: The model's prior, or where an earlier run stopped, with any method.

        Returns:
            The first belief. If `prior` has its shape already, it should come back as it is.
        """
        return to_mixture(one_gaussian(to_components(prior)))

    def correct(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        """Condition on one step's readings.

        Args:
            belief: The prediction of the state.
            step: The model and the cells. A step with no reading at all leaves the belief as it
                is, whatever this returns.

        Returns:
            The filtered belief, of the same capacity, and the readings' log probability.
        """
        raise NotImplementedError(f"{type(self).__name__} has no hook to call; use filter")

    def predict(self, belief: Mixture, step: Step) -> Mixture:
        """Move the belief on to the next step: by default, each component as Kalman would.

        Args:
            belief: The filtered belief.
            step: The step that is being left.

        Returns:
            The prediction, of the same capacity.
        """
        return to_mixture(step.system.predict(to_components(belief)))

    def __check_init__(self) -> None:
        own = type(self)
        written = [
            x for x in ("start", "correct", "predict") if getattr(own, x) is not getattr(Method, x)
        ]
        if own._correct is Method._correct and "correct" not in written:
            raise TypeError(f"{own.__name__} must define correct(self, belief, step)")
        if own._correct is not Method._correct and written:
            raise TypeError(f"{own.__name__} would never have {written[0]} called; subclass Method")

    # The scan calls what follows. The library's own methods replace it, and keep the scan's layout.

    # Whether its log-likelihood is a smooth function of the belief, close to the true one.
    _differentiable: ClassVar[bool] = True

    # Whether it takes a nonlinear model's functions as they are, and not their tangents.
    _takes_curves: ClassVar[bool] = False

    def _to_correct(self, step: Step, predicted: Belief) -> Step:
        """The step as `_correct` takes it."""
        if self._takes_curves or step.system.h is None:
            return step
        return step._with_tangent_output(predicted.moments()[0])

    def _to_predict(self, step: Step, filtered: Belief) -> Step:
        """The step as `_predict` takes it, and as a task sees it."""
        if self._takes_curves or step.system.f is None:
            return step
        return step._with_tangent_dynamics(filtered.moments()[0])

    def _uses_independence(self, model: Model) -> bool:
        """Whether a diagonal R is worth a path of its own, where it is known only at run time."""
        return False

    def _weighs_junk(self) -> bool:
        """Whether it honours `Bounds.junk`. Else a suspect reading reaches it as a missing one."""
        return False

    def _has_jumps(self, model: Model) -> bool:
        """Whether its log-likelihood has small jumps, which its gradient does not see."""
        return False

    def _start(self, prior: Components, model: Model) -> Belief:
        if type(self).start is Method.start:
            return one_gaussian(prior)
        return returned(self.start(to_mixture(prior)), f"{type(self).__name__}.start", prior)

    def _correct(self, belief: Any, step: Step) -> Corrected:
        shown = step if step.system.f is None else step._with_tangent_dynamics(belief.moments()[0])
        mixture, log_likelihood = self.correct(to_mixture(belief), shown)
        found = returned(mixture, f"{type(self).__name__}.correct", belief, len(belief.weights))
        seen, dtype = step.seen.any(), belief.means.dtype
        found = Components(*(jnp.where(seen, *x) for x in zip(found, belief, strict=True)))
        return Corrected(found, jnp.where(seen, log_likelihood, 0).astype(dtype), {})

    def _predict(self, belief: Any, step: Step) -> Belief:
        if type(self).predict is Method.predict:
            return step.system.predict(belief)
        mixture = self.predict(to_mixture(belief), step)
        return returned(mixture, f"{type(self).__name__}.predict", belief, len(belief.weights))

    def _predict_with_trail(self, belief: Any, step: Step) -> tuple[Belief, Any]:
        return self._predict(belief, step), None

    def _faults(self) -> Faults:
        """What is wrong with the method's own arrays."""
        return {}

    def _reported(self, belief: Belief, step: Step) -> Components:
        """The belief as `keep_mixtures` shows it."""
        return belief.components()

    def _at_a_surprise(self) -> Literal["recentre", "fail"] | None:
        """What a smoother must do if the posterior lies far in the tails of this method's beliefs.

        A method that can be recentred honours `Bounds.decay`.
        """
        return None

    def _stores_little(self) -> bool:
        """Whether a step's gradient keeps only a few beliefs. Else the step is worked out again."""
        return False

    def _gains_from_batching(self) -> bool:
        """Whether a few small runs side by side are faster on CPU than one after another."""
        return True

    def _with_key(self, key: PRNGKeyArray) -> Self:
        """With other random numbers, if it draws any."""
        return self


def one_gaussian(prior: Components) -> Components:
    return prior if len(prior.weights) == 1 else Components.single(*normalised(prior).moments())
