"""The Bayes recursion: one step of any method on any model. `driver.py` takes it through a log."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxqgsf._filters import faults
from jaxqgsf._filters.accumulation import Sizes, add_readings, add_state, has_outgrown, no_sizes
from jaxqgsf._filters.method import Correction, Method, Prediction
from jaxqgsf._filters.precision import Reversed
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.screening import OutlierRuns, first_runs, outlier_probability, screened
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, no_failure, record
from jaxqgsf._filters.step import Step
from jaxqgsf._filters.surprise import with_surprise
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, tiny
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, to_components, to_mixture
from jaxqgsf._model.cells import Bounds, Cells, bounds_of
from jaxqgsf._model.model import Model
from jaxqgsf._model.sensors import Memory, Sensors, first_memory, sensors_at
from jaxqgsf._model.state_space import StateSpace, state_space
from jaxqgsf._model.system import System


class Carry(NamedTuple):
    """What a step leaves for the next. `belief` is the prediction, and `steps` counts those done.

    The other fields are updated only if they are not None: the quantizer's `memory`, the
    `outlier_runs` of `screening.py`, the running sum of `surprise.py`, the `sizes` of
    `accumulation.py`, and the `last` filtered belief.
    """

    belief: Belief
    steps: Int[Array, ""]
    status: Status
    memory: Memory
    outlier_runs: OutlierRuns | None
    surprise: Float[Array, ""] | None
    sizes: Sizes | None
    last: Belief | None


class Update(NamedTuple):
    """What happened at a step, from which a verb takes what it reports.

    `cells` are those of z, as the sensors gave them. `step` has them as the method took them.
    """

    step: Step
    cells: Bounds
    predicted: Belief
    correction: Correction
    prediction_tape: PyTree = None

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
    carry, update = correct(problem, carry, given, change, reverses)
    carry, prediction = predict(problem, carry, given, update.step)
    chex.assert_trees_all_equal_shapes_and_dtypes(carry.belief, update.predicted)
    step = update.step._replace(system=prediction.system)
    return carry, update._replace(step=step, prediction_tape=prediction.tape)


def correct(
    problem: Problem,
    carry: Carry,
    given: Given,
    change: Callable[[Step], Step] = lambda step: step,
    reverses: Reversed = None,
) -> tuple[Carry, Update]:
    """The first half of `advance`: p(x[t] | y[0..t]), from p(x[t] | y[0..t-1])."""
    model, predicted = problem.model, carry.belief
    step, cells, memory = make_step(problem, given, carry)
    wrong = faults.of_the_given(model, given, step)
    step = change(step._replace(keeps_tape=reverses == "merges"))
    step, outlier_runs = screened(problem, step, predicted, carry.outlier_runs, bool(reverses))

    correction = problem.method._correct(predicted, as_taken(problem, step, predicted))

    wrong |= faults.of_the_correction(model, step, predicted, correction, reverses)
    corrected = carry._replace(
        belief=correction.belief,
        status=record(carry.status, wrong, carry.steps),
        memory=memory,
        outlier_runs=outlier_runs,
        surprise=with_surprise(problem, carry.surprise, step, predicted, correction),
        sizes=add_readings(carry.sizes, step),
        last=carry.last and correction.belief,
    )
    return corrected, Update(step, cells, predicted, correction)


def predict(problem: Problem, carry: Carry, given: Given, step: Step) -> tuple[Carry, Prediction]:
    """The second half: p(x[t+1] | y[0..t]), from p(x[t] | y[0..t])."""
    prediction = problem.method._predict(carry.belief, as_taken(problem, step, carry.belief))

    wrong = faults.of_the_prediction(problem, given, step, carry.belief, prediction.belief)
    following = carry._replace(
        belief=prediction.belief,
        steps=carry.steps + 1,
        status=record(carry.status, wrong, carry.steps),
        sizes=add_state(carry.sizes, carry.belief, prediction.system),
    )
    return following, prediction


def as_taken(problem: Problem, step: Step, belief: Belief) -> Step:
    """The step linearised at the belief's mean, unless the method takes functions."""
    if step.system.is_linear or problem.traits.takes_functions:
        return step
    mean = belief.moments()[0]
    return step._with_tangent_output(mean)._with_tangent_dynamics(mean)


def make_step(
    problem: Problem, given: Given, carry: Carry | None = None
) -> tuple[Step, Bounds, Memory]:
    """The model at this step, with the readings' cells; those of z itself; and the next memory.

    With no `carry`, the quantizer must be fixed, or the cells be given.
    """
    system, y = problem.model.at(given.varying, given.u), given.y
    number, memory = (jnp.int32(0), None) if carry is None else (carry.steps, carry.memory)
    reading = None, None
    if isinstance(y, Bounds):
        cells = y
    elif isinstance(y, Cells):
        cells = problem.model.quantizer._at(number)._completed(bounds_of(y))
    else:
        sensors = sensors_for(problem, system, carry) if carry else Sensors(problem.model.quantizer)
        cells, memory = sensors.bounds(y), sensors.remembered(y)
        reading = reading if sensors.silence else (sensors.as_sent(y), sensors.quantizer)
    step = Step(number, system, cells.shifted(-system.bias), bool(problem.independent), *reading)
    return step, cells, memory


def unread_step(number: Int[Array, ""], system: System) -> Step:
    missing = jnp.full_like(system.bias, jnp.nan)
    return Step(number, system, bounds_of(Cells(missing, missing)), False, None, None)


def sensors_for(problem: Problem, system: System, carry: Carry) -> Sensors:
    """This step's sensors, which may look at the filter's prediction."""

    def predicted_outputs() -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        taken = as_taken(problem, unread_step(carry.steps, system), carry.belief).system
        mean, cov = taken.observe(carry.belief).moments()
        return mean, jnp.sqrt(at_least(linalg.diagonal(cov), tiny(cov) ** 2))

    return sensors_at(problem.model.quantizer, carry.memory, carry.steps, predicted_outputs)


def first_carry(problem: Problem) -> Carry:
    """The prior, or where an earlier run stopped, and what is wrong before the first step."""
    model, method, start = problem.model, problem.method, problem.start
    if start is None:
        belief, steps, status = first_belief(model, method), jnp.zeros((), jnp.int32), no_failure()
    else:
        belief = resumed_belief(model, method, start.mixture, start.bank)
        steps, status = start.steps, start.status
    surprise = None if start is None else start.surprise
    return Carry(
        belief=belief,
        steps=steps,
        status=record(status, faults.of_the_problem(problem)),
        memory=first_memory(model.quantizer, model.R, None if start is None else start.memory),
        outlier_runs=first_runs(problem),
        surprise=jnp.zeros((), model.R.dtype) if surprise is None else surprise,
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
    kept = carry.belief.bank, carry.outlier_runs, carry.memory, carry.surprise
    return FilterState(mixture, carry.steps, status, None, *kept)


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
