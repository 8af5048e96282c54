"""A way to filter: the three hooks that a method has, and what the recursion makes of them."""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxqgsf._filters.status import Faults
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, returned, to_components, to_mixture
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System


class Correction(NamedTuple):
    """The filtered belief. `surprise` is the term of `surprise.py`, if the method has it at hand.

    `tape` is what a smoother needs to undo the correction, if the step `keeps_tape`.
    """

    belief: Belief
    log_likelihood: Float[Array, ""]
    faults: Faults
    dropped: Float[Array, ""] | None = None
    surprise: Float[Array, ""] | None = None
    tape: PyTree = None


class Prediction(NamedTuple):
    """`system` has the dynamics that the method used, which may be a linearisation."""

    belief: Belief
    system: System
    tape: PyTree = None


class Traits(NamedTuple):
    """What the verbs must know of a method, on a given model. The defaults suit one Gaussian."""

    # Its log-likelihood has small jumps, which the gradient does not see.
    has_jumps: bool = False
    # It takes a nonlinear model's functions as they are, and not their tangents.
    takes_functions: bool = False
    # It mixes in the hypothesis of an outlier. Otherwise a likely outlier reaches it as missing.
    weighs_outliers: bool = False
    # What a smoother does if the posterior lies far in the tails of its beliefs. A method that can
    # be recentred honours `Bounds.decay`.
    after_a_surprise: Literal["recentre", "fail"] | None = None
    # A diagonal R is worth a path of its own, even if that has to be chosen as the program runs.
    gains_from_diagonal_R: bool = False
    # A few small runs side by side are faster on CPU than one after another.
    gains_from_batching: bool = True
    # A step's gradient stores only a few beliefs. Otherwise the step is recomputed.
    stores_little: bool = False
    # The slots that a reported mixture has, if that is more than the belief uses.
    capacity: int | None = None
    # About how many numbers its tape holds for each step.
    tape_size: int = 0


class Method(eqx.Module):
    """A way to filter: the base class of all that `method=` takes.

    A method's belief about the state is a `Mixture` of fixed capacity, of one Gaussian or of points
    if need be. To write one, subclass this and give it `correct`, the Bayes update

    $$p(x_t \\mid y_{0:t}) \\propto p(y_t \\mid x_t) \\, p(x_t \\mid y_{0:t-1}).$$

    With more than one component, give it `start` too. The library does the rest: checks, the scan
    over time, and every verb. It linearises a `NonlinearModel`, as `Step` says. `fit`
    differentiates `correct`, and `smooth` works on the filtered moments. The hooks are traced by
    JAX. They may call those of another method, the library's own included. A method is an Equinox
    module, so its settings are fields; one that sets a shape must be static.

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
        raise NotImplementedError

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
        if type(self).correct is Method.correct:
            raise TypeError(f"{type(self).__name__} must define correct(self, belief, step)")

    # Whether its log-likelihood is close to the true one, and has a gradient.
    _differentiable: ClassVar[bool] = True

    def _traits(self, model: StateSpace) -> Traits:
        """The method's traits on this model. It raises for a model that it cannot take."""
        return Traits()

    # The recursion carries a belief with its components on the last axis, where loops vectorise.
    # These three take it to the hooks as a `Mixture`, and check what comes back.

    def _start(self, prior: Components, model: StateSpace | None) -> Belief:
        if type(self).start is Method.start:
            return one_gaussian(prior)
        return returned(self.start(to_mixture(prior)), f"{type(self).__name__}.start", prior)

    def _correct(self, belief: Belief, step: Step) -> Correction:
        predicted, seen = belief.components(), step.seen.any()
        mixture, log_likelihood = self.correct(to_mixture(predicted), step)
        hook = f"{type(self).__name__}.correct"
        filtered = returned(mixture, hook, predicted, predicted.capacity)
        filtered = Components(*(jnp.where(seen, *x) for x in zip(filtered, predicted, strict=True)))
        return Correction(filtered, jnp.where(seen, log_likelihood, 0).astype(step.R.dtype), {})

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        if type(self).predict is Method.predict:
            return Prediction(step.system.predict(belief), step.system)
        filtered, hook = belief.components(), f"{type(self).__name__}.predict"
        mixture = self.predict(to_mixture(filtered), step)
        return Prediction(returned(mixture, hook, filtered, filtered.capacity), step.system)


class NativeMethod(Method):
    """A method that is written on the recursion's own beliefs, in `_start`, `_correct`, `_predict`.

    A `Mixture` would cost it too much: particles share one covariance, and a bank is several
    mixtures. Its public hooks wrap those three.
    """

    def start(self, prior: Mixture) -> Mixture:
        return to_mixture(self._start(to_components(prior), None).components())

    def correct(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        correction = self._correct(self._start(to_components(belief), None), step)
        failed = jnp.array([x.any() for x in correction.faults.values()], bool).any()
        filtered = to_mixture(correction.belief.components())
        return filtered, jnp.where(failed, jnp.nan, correction.log_likelihood)

    def predict(self, belief: Mixture, step: Step) -> Mixture:
        prediction = self._predict(self._start(to_components(belief), None), step)
        return to_mixture(prediction.belief.components())

    def __check_init__(self) -> None:
        for hook in ("start", "correct", "predict"):
            owner = next(x for x in type(self).__mro__ if hook in vars(x))
            if not owner.__module__.startswith("jaxqgsf."):
                raise TypeError(
                    f"{type(self).__name__} would never have {hook} called; subclass Method, and "
                    f"call the {hook} of the method that it builds on"
                )


def one_gaussian(prior: Components) -> Components:
    return prior if len(prior.weights) == 1 else Components.single(*normalised(prior).moments())
