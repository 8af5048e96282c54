"""What can go wrong in a run, as flags that `status.py` turns into a reason and a sentence."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.precision import Reversed, precision_faults
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.status import Faults
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.mixture import to_components
from jaxqgsf._indicator.indicator import Indicator, is_sound
from jaxqgsf._model.model import COVARIANCES, arrays, is_covariance, is_varying
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System
from jaxqgsf._model.wrapped_states import wraps_a_state


def of_the_problem(problem: Problem) -> Faults:
    """The faults in the parts of the problem that do not change from step to step."""
    model, start = problem.model, problem.start
    faults = _of_arrays({k: x for k, x in arrays(model).items() if not is_varying(k, x)})
    faults["quantizer"] = ~model.quantizer._is_valid()
    parts = jax.tree.leaves(problem.method, is_leaf=lambda x: isinstance(x, Indicator))
    if sound := [is_sound(x, jnp) for x in parts if isinstance(x, Indicator)]:
        faults["indicator"] = ~jnp.stack(sound).all()
    if start is not None:
        faults["start"] = ~jnp.isfinite(sum(x.sum() for x in to_components(start.mixture)))
    return faults


def of_the_given(model: StateSpace, given: Given, step: Step) -> Faults:
    """The faults in a step's readings, its slice of the model, and the inputs that sensors need."""
    faults = _of_arrays(given.varying) | {"reading": step.bounds.invalid}
    if given.u is not None:
        faults["u"] = model.lacks_input(given.varying, given.u, step.seen)
    if (rows := model.quantizer._rows()) is not None:
        faults["rows"] = (step.number >= rows) & step.seen.any()
    return faults


def of_the_correction(
    model: StateSpace, step: Step, predicted: Belief, correction: Correction, reverses: Reversed
) -> Faults:
    # A NaN anywhere reaches the first component within a step.
    sample = correction.log_likelihood + sum(x.sum() for x in correction.belief.typical())
    faults = {"overflow": ~jnp.isfinite(sample)} | precision_faults(predicted, step, reverses)
    if model.output:
        faults["output"] = faults["overflow"] | (step.seen & ~jnp.isfinite(step.system.bias)).any()
    return faults | correction.faults


def of_the_prediction(
    problem: Problem, given: Given, step: Step, filtered: Belief, following: Belief
) -> Faults:
    model = problem.model
    faults = {} if given.u is None else {"u": model.lacks_input(given.varying, given.u, None)}
    if model.dynamics:
        faults["dynamics"] = ~jnp.isfinite(following.components().means).all()
    if model.noise:
        faults["dynamics"] |= ~jnp.isfinite(following.typical()[1]).all()
        # Of the two, Q is the one that is reported.
        system, belief = lax.stop_gradient((step.system, filtered))
        faults["Q"] = faults["dynamics"] & system.lacks_noise(belief)
    # A tangent moves the whole belief to the mean's side of a cut, which does no harm.
    return faults | (of_wrapping(model, given, filtered) if problem.traits.takes_functions else {})


def of_wrapping(model: StateSpace, given: Given, filtered: Belief) -> Faults:
    """The fault of dynamics that wrap a state, at a cut that the belief straddles."""
    if model.dynamics is None or not model.dynamics.may_jump:
        return {}
    system, period = model.at(given.varying, given.u), model.periods()
    assert system.f is not None
    period = jnp.zeros_like(system.bias) if period is None else period
    output = Partial(System.sensed, system)
    return {"wrapped state": wraps_a_state(system.f, output, period, filtered.components())}


def _of_arrays(named: dict[str, Array]) -> Faults:
    return {
        name: ~(is_covariance(x) if name in COVARIANCES else jnp.isfinite(x).all())
        for name, x in named.items()
    }
