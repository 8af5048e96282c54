"""The Bayes recursion: one step of any method on any model. `driver.py` takes it through a log."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxqgsf._filters import faults
from jaxqgsf._filters.accumulation import Sizes, add_sizes, has_outgrown, no_sizes
from jaxqgsf._filters.method import Correction, Method, Prediction
from jaxqgsf._filters.precision import Reversed
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.screening import OutlierRuns, first_runs, outlier_probability, screened
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, no_failure, record
from jaxqgsf._filters.step import Step
from jaxqgsf._filters.surprise import with_surprise
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, to_components, to_mixture
from jaxqgsf._model.cells import Cells, bounds_of
from jaxqgsf._model.model import Model
from jaxqgsf._model.state_space import StateSpace, state_space


class Carry(NamedTuple):
    """What a step leaves for the next. `belief` is the prediction, and `steps` counts those done.

    The other fields are updated only if they are not None: the `outlier_runs` of `screening.py`,
    the running sum of `surprise.py`, the `sizes` of `accumulation.py`, and the `last` filtered
    belief.
    """

    belief: Belief
    steps: Int[Array, ""]
    status: Status
    outlier_runs: OutlierRuns | None
    surprise: Float[Array, ""] | None
    sizes: Sizes | None
    last: Belief | None


class Update(NamedTuple):
    """What happened at a step, from which a verb takes what it reports."""

    step: Step
    predicted: Belief
    correction: Correction
    prediction: Prediction

    @property
    def filtered(self) -> Belief:
        return self.correction.belief

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of the readings. The method's own is that of their cells."""
        return self.correction.log_likelihood + self.step.bounds.log_slope.sum()

    def outliers(self, method: Method) -> Float[Array, " p"] | None:
        """The probability that each reading is an outlier, if the quantizer has any."""
        of_cells = self.correction.log_likelihood
        return outlier_probability(self.step, self.predicted, method, of_cells)


def advance(
    problem: Problem,
    carry: Carry,
    given: Given,
    change: Callable[[Step], Step] = lambda step: step,
    reverses: Reversed = None,
) -> tuple[Carry, Update]:
    """Equations (8) and (9) of the paper: correct the prediction, and predict the next state.

    A verb may `change` the step first, and says what it later `reverses`, if it goes back.
    """
    step = make_step(problem, carry.steps, given)._replace(keeps_tape=reverses == "merges")
    wrong = faults.of_the_given(problem.model, given, step)
    step, runs = screened(problem, change(step), carry.belief, carry.outlier_runs, bool(reverses))

    correction = correct(problem, carry.belief, step)
    prediction = predict(problem, correction.belief, step)

    update = Update(step._replace(system=prediction.system), carry.belief, correction, prediction)
    wrong = faults.of_the_step(problem, given, step, *update[1:], reverses) | wrong
    chex.assert_trees_all_equal_shapes_and_dtypes(prediction.belief, carry.belief)
    following = Carry(
        belief=prediction.belief,
        steps=carry.steps + 1,
        status=record(carry.status, wrong, carry.steps),
        outlier_runs=runs,
        surprise=with_surprise(problem, carry.surprise, step, carry.belief, correction),
        sizes=add_sizes(carry.sizes, correction.belief, update.step),
        last=carry.last and correction.belief,
    )
    return following, update


def correct(problem: Problem, predicted: Belief, step: Step) -> Correction:
    """p(x[t] | y[0..t]), from p(x[t] | y[0..t-1])."""
    return problem.method._correct(predicted, _as_taken(problem, step, predicted))


def predict(problem: Problem, filtered: Belief, step: Step) -> Prediction:
    """p(x[t+1] | y[0..t]), from p(x[t] | y[0..t])."""
    return problem.method._predict(filtered, _as_taken(problem, step, filtered))


def _as_taken(problem: Problem, step: Step, belief: Belief) -> Step:
    """The step with its dynamics linearised at the mean, unless the method takes functions."""
    if step.system.f is None or problem.traits.takes_functions:
        return step
    return step._with_tangent_dynamics(belief.moments()[0])


def make_step(problem: Problem, number: Int[Array, ""], given: Given) -> Step:
    """The model at this step, and the readings' cells."""
    system, quantizer = problem.model.at(given.varying, given.u), problem.model.quantizer
    if isinstance(given.y, Cells):
        bounds, reading = quantizer._completed(bounds_of(given.y)), (None, None)
    else:
        bounds, reading = quantizer._bounds(given.y), (given.y, quantizer)
    return Step(number, system, bounds.shifted(-system.bias), bool(problem.independent), *reading)


def first_carry(problem: Problem) -> Carry:
    """The prior, or where an earlier run stopped, and what is wrong before the first step."""
    model, method, start = problem.model, problem.method, problem.start
    if start is None:
        belief, steps, status = first_belief(model, method), jnp.zeros((), jnp.int32), no_failure()
    else:
        belief = resumed_belief(model, method, start.mixture, start.bank)
        steps, status = start.steps, start.status
    return Carry(
        belief=belief,
        steps=steps,
        status=record(status, faults.of_the_problem(problem)),
        outlier_runs=first_runs(problem),
        surprise=jnp.zeros((), model.R.dtype),
        sizes=no_sizes(model),
        last=problem.clock and belief,
    )


def first_belief(model: StateSpace, method: Method) -> Belief:
    prior = Components.single(model.initial_mean, linalg.symmetrize(model.initial_cov))
    return method._start(prior, model)


def resumed_belief(
    model: StateSpace, method: Method, mixture: Mixture, bank: Bank | None
) -> Belief:
    return method._start(to_components(mixture), model).resumed(bank)


def last_status(problem: Problem, carry: Carry) -> Status:
    """The carry's status, with the failures that show only over a whole run."""
    if carry.sizes is None:
        return carry.status
    outgrown = has_outgrown(problem, carry.sizes, carry.belief, carry.steps)
    return record(carry.status, {"large state": outgrown}, carry.steps - 1)


def state_of(carry: Carry, status: Status) -> FilterState:
    mixture = to_mixture(carry.belief.components())
    return FilterState(mixture, carry.steps, status, None, carry.belief.bank, carry.outlier_runs)


def mixture_size(belief: Belief) -> int:
    """How many numbers a step's mixture takes, if it is kept."""
    n = belief.sizes()[0]
    return belief.capacity * (1 + n + n * n)


def belief_size(model: Model | StateSpace, method: Method) -> int:
    """`mixture_size` for the belief that this method carries on this model."""
    return mixture_size(jax.eval_shape(first_belief, state_space(model), method))


def gradient_size(model: StateSpace, belief: Belief) -> int:
    """About how many numbers a gradient stores for each step."""
    whole, (n, d) = sum(x.size for x in jax.tree.leaves(belief)), belief.sizes()
    # A reading stores only the mixture that it splits, before the merge and after it.
    return 3 * whole + 2 * model.p * (n * n + belief.capacity * (1 + d + d * d))
