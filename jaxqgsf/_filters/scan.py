"""The one scan over time that every method and every task runs on."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxqgsf._arrays import MOST_RESULT_NUMBERS, check_size
from jaxqgsf._filters.accumulation import Sizes, add_sizes, has_outgrown, no_sizes
from jaxqgsf._filters.method import Method, Step, Trail
from jaxqgsf._filters.precision import Reversed, precision_faults
from jaxqgsf._filters.problem import Problem, is_diagonal
from jaxqgsf._filters.screening import Streaks, first_streaks, screened, weighed
from jaxqgsf._filters.state import FilterState, bank_of
from jaxqgsf._filters.status import Status, no_failure, record
from jaxqgsf._filters.surprise import surprise_at
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import KEEP_CHOICES
from jaxqgsf._gaussian.mixture import Mixture, to_components, to_mixture
from jaxqgsf._model.cells import Cells, bounds_of
from jaxqgsf._model.model import COVARIANCES, Curves, Model, arrays, is_covariance
from jaxqgsf._model.series import System, lacks_input, periods, system_at, varying_arrays
from jaxqgsf._model.wrapped_states import wraps_a_state
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import standard_arithmetic
from jaxqgsf._xla.kernel import kernel

# A gradient that would store more beliefs than this is checkpointed in blocks of steps.
_MOST_STORED_NUMBERS = 2**23


class Carry(NamedTuple):
    """What a step leaves for the next. `last` is its filtered belief, if that is kept."""

    belief: Belief
    steps: Int[Array, ""]
    status: Status
    sizes: Sizes | None
    last: Belief | None
    streaks: Streaks | None
    surprise: Float[Array, ""]


class Given(NamedTuple):
    """What a step takes. `varying` is its slice of the model's arrays that vary in time."""

    y: Any
    u: Any
    varying: dict[str, Any]
    extra: Any


class Rows(NamedTuple):
    """What a step gives."""

    reports: Any
    log_likelihood: Array
    dropped: Array | None


class Recorder(eqx.Module):
    """What a task takes from each step. `extra` is that step's slice of what the task supplied."""

    reverses: ClassVar[Reversed] = None
    keeps_last: ClassVar[bool] = False
    # Whether `report` needs the probabilities in the step's verdict.
    reports_glitches: ClassVar[bool] = False
    # Whether it compares the belief with the true state, which a wrap would put on another turn.
    compares_states: ClassVar[bool] = False
    # Whether it needs the step's surprise, even from a method that takes time to work that out.
    heeds_surprises: ClassVar[bool] = False

    def step(self, step: Step, extra: Any) -> Step:
        """Change the step's model and cells, before the method sees them."""
        return step

    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Any) -> Any:
        return None


class Run(NamedTuple):
    """`last` is the last filtered belief, if the recorder `keeps_last`."""

    reports: Any
    step_log_likelihood: Float[Array, " T"]
    dropped: Float[Array, " T"] | None
    final: FilterState
    last: Belief | None

    def log_likelihood(self) -> Float[Array, ""]:
        """NaN after a failure, and its gradient too, so that neither can pass for a value."""
        return self.step_log_likelihood.sum() * jnp.where(self.final.status.ok, 1, jnp.nan)


@jax.custom_jvp
@standard_arithmetic()
def run(problem: Problem, method: Method, recorder: Recorder, extras: Any) -> Run:
    """Filter a problem that has been `validated`."""
    return _run(problem, method, recorder, extras, differentiated=False)


@standard_arithmetic()
def _run_jvp(primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    tangents = structure.flatten_up_to(tangents)
    free = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]

    def general(*values: Array) -> Run:
        moved = dict(zip(free, values, strict=True))
        arguments: Any = structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves))
        return _run(*arguments, differentiated=True)

    return jax.jvp(general, [leaves[i] for i in free], [tangents[i] for i in free])


run.defjvp(_run_jvp, symbolic_zeros=True)


def _run(
    problem: Problem, method: Method, recorder: Recorder, extras: Any, *, differentiated: bool
) -> Run:
    # The first carry may need operations that the scan's kernel could not hold.
    first = kernel(lambda: first_carry(problem, method, recorder.keeps_last))
    first, steps = loops.varying_like(first, problem), problem.steps
    long = differentiated and isinstance(steps, int)
    long = long and steps * taped(problem, first) > _MOST_STORED_NUMBERS

    def assuming(independent: bool | None) -> tuple[Carry, Rows]:
        known = dataclasses.replace(problem, independent=bool(independent))
        step = functools.partial(advance, known, method, recorder)
        carry, rows = (_checkpointed if long else loops.scan)(step, first, given(problem, extras))
        return carry._replace(status=last_status(problem, carry), sizes=None), rows

    def scanned() -> tuple[Carry, Rows]:
        # A derivative goes the general way even if a traced R is diagonal: its zeros have one too.
        unknown = problem.independent is None and not differentiated
        if not (unknown and method._uses_independence(problem.model)):
            return assuming(problem.independent)
        return lax.cond(
            is_diagonal(problem.model.R), lambda: assuming(True), lambda: assuming(False)
        )

    carry, rows = kernel(scanned)
    check_results(sum(x.size for x in jax.tree.leaves(rows)))
    # Outside the kernel, where XLA drops what is not used.
    return Run(*rows, final_state(carry), carry.last)


def first_carry(problem: Problem, method: Method, keeps_last: bool) -> Carry:
    """The first prediction, and what is wrong with all that does not change from step to step."""
    model, start = problem.model, problem.start
    varying = varying_arrays(model)
    faults = _array_faults({k: x for k, x in arrays(model).items() if k not in varying})
    faults |= {"quantizer": ~model.quantizer._is_valid(), **method._faults()}
    if start is None:
        belief = first_belief(model, method)
        first, status = jnp.zeros((), jnp.int32), no_failure()
    else:
        belief = resumed_belief(model, method, start.mixture, start.bank)
        first, status = start.steps, start.status
        faults["start"] = ~jnp.isfinite(sum(x.sum() for x in to_components(start.mixture)))
    last = belief if keeps_last else None
    kept = no_sizes(problem), last, first_streaks(problem), jnp.zeros((), model.R.dtype)
    return Carry(belief, first, record(status, faults), *kept)


def given(problem: Problem, extras: Any) -> Given:
    """For all steps, on a first axis."""
    return Given(problem.y, problem.u, varying_arrays(problem.model), extras)


def advance(
    problem: Problem, method: Method, recorder: Recorder, carry: Carry, item: Given
) -> tuple[Carry, Rows]:
    """One step: correct, note any failure, and predict."""
    (predicted, index, status, sizes, last, streaks, earlier), (y, u, varying, extra) = carry, item
    step = make_step(problem, index, y, u, varying)
    inputs = {} if u is None else {"u": lacks_input(problem.model, varying, u, step.bounds.seen)}
    step = recorder.step(step, extra)
    step = method._to_correct(step, predicted)
    step, streaks = screened(step, predicted, streaks, method, recorder.reverses is not None)
    filtered, log_likelihood, faults, dropped, surprise, trail = method._correct(predicted, step)
    if surprise is None and method._at_a_surprise() and recorder.heeds_surprises:
        surprise = surprise_at(step, predicted, log_likelihood)
    surprise = earlier if surprise is None else at_least(earlier + surprise, 0)
    step = weighed(step, predicted, method, log_likelihood) if recorder.reports_glitches else step
    curved, step = step.system, method._to_predict(step, filtered)
    following, onward = method._predict_with_trail(filtered, step)
    step = step._replace(trail=step.trail and Trail(trail, onward), surprise=surprise)
    # A NaN anywhere reaches the first component within a step.
    sample = log_likelihood + sum(x.sum() for x in filtered.typical())
    faults = {**faults, "reading": step.bounds.invalid, "overflow": ~jnp.isfinite(sample)}
    faults |= precision_faults(predicted, step, recorder.reverses)
    faults |= _array_faults(varying) | inputs
    if (curves := problem.model._curves) is not None:
        lost = faults["overflow"] | (step.seen & ~jnp.isfinite(step.system.bias)).any()
        faults = _curve_faults(curves, curved, lost, filtered, following) | faults
        # A tangent moves the whole belief to the mean's side of a cut.
        if method._takes_curves or recorder.compares_states:
            faults |= _wrapping_faults(problem.model, varying, u, filtered)
    kept = add_sizes(sizes, filtered, step), None if last is None else filtered, streaks, surprise
    carry = Carry(following, index + 1, record(status, faults, index), *kept)
    chex.assert_trees_all_equal_shapes_and_dtypes(carry.belief, predicted)
    report = recorder.report(step, predicted, filtered, extra)
    return carry, Rows(report, log_likelihood + step.bounds.log_slope.sum(), dropped)


def last_status(problem: Problem, carry: Carry) -> Status:
    """With the failures that show only over a whole run."""
    if carry.sizes is None:
        return carry.status
    outgrown = has_outgrown(problem, carry.sizes, carry.belief, carry.steps)
    return record(carry.status, {"large state": outgrown}, carry.steps - 1)


def final_state(carry: Carry) -> FilterState:
    mixture = to_mixture(carry.belief.components())
    return FilterState(
        mixture, carry.steps, carry.status, None, bank_of(carry.belief), carry.streaks
    )


def taped(problem: Problem, carry: Carry) -> int:
    """About how many numbers a gradient stores for each step."""
    belief, p = carry.belief, problem.model.C.shape[-2]
    whole = sum(x.size for x in jax.tree.leaves(belief))
    # A reading stores its own group's mixture alone, before the merge and after it.
    own = belief.root.size + whole // len(belief.loadings) if isinstance(belief, Bank) else whole
    return 3 * whole + 2 * p * own


def check_results(size: int) -> None:
    check_size(size, MOST_RESULT_NUMBERS, "the results", "filter in parts with start=")


def first_belief(model: Model, method: Method) -> Belief:
    prior = Components.single(model.initial_mean, linalg.symmetrize(model.initial_cov))
    return method._start(prior, model)


def resumed_belief(model: Model, method: Method, mixture: Mixture, bank: Bank | None) -> Belief:
    belief = method._start(to_components(mixture), model)
    return belief.resumed(bank) if isinstance(belief, Bank) and bank is not None else belief


def belief_shape(model: Model, method: Method) -> Belief:
    """The shapes of what the method carries for this model."""
    return jax.eval_shape(first_belief, model, method)


def belief_size(model: Model, method: Method) -> int:
    """How many numbers a step's mixture takes, if it is kept."""
    return mixture_size(belief_shape(model, method))


def mixture_size(belief: Belief) -> int:
    bank = isinstance(belief, Bank)
    n, weights = (belief.mean, belief.shapes.weights) if bank else (belief.means, belief.weights)
    return weights.shape[-1] * (1 + n.shape[0] + n.shape[0] ** 2)


def make_step(
    problem: Problem, index: Array, y: Array | Cells, u: Array | None, varying: dict[str, Array]
) -> Step:
    system, quantizer = system_at(problem.model, varying, u), problem.model.quantizer
    if isinstance(y, Cells):
        bounds, reading = quantizer._completed(bounds_of(y)), (None, None)
    else:
        bounds, reading = quantizer._bounds(y), (y, quantizer)
    return Step(index, system, bounds.shifted(-system.bias), bool(problem.independent), *reading)


def _array_faults(named: dict[str, Array]) -> dict[str, Array]:
    return {
        name: ~(is_covariance(x) if name in COVARIANCES else jnp.isfinite(x).all())
        for name, x in named.items()
    }


def _curve_faults(
    curves: Curves, system: System, lost: Array, filtered: Belief, following: Belief
) -> dict[str, Array]:
    """`lost` says that the correction gave numbers that are not finite."""
    faults = {"output": lost} if curves.output else {}
    if curves.dynamics:
        faults["dynamics"] = ~lost & ~jnp.isfinite(following.components().means).all()
    if curves.dynamics and curves.Q:
        failed = faults["dynamics"] | (~lost & ~jnp.isfinite(following.typical()[1]).all())
        # Of the two, Q is the one that is reported.
        faults["Q"] = failed & lax.stop_gradient(system).lacks_noise(lax.stop_gradient(filtered))
        faults["dynamics"] = failed
    return faults


def _wrapping_faults(
    model: Model, varying: dict[str, Array], u: Array | None, filtered: Belief
) -> dict[str, Array]:
    system, period = system_at(model, varying, u), periods(model)
    if system.f is None or not system.f.function.may_jump:
        return {}
    period = jnp.zeros_like(system.bias) if period is None else period
    output = Partial(System.sensed, system)
    return {"wrapped state": wraps_a_state(system.f, output, period, filtered.components())}


def _checkpointed(step: Callable[[Any, Any], Any], carry: Any, each: Any) -> tuple[Any, Any]:
    """`lax.scan` whose gradient stores about sqrt(T) carries, for one more forward pass."""
    steps = len(jax.tree.leaves(each)[0])
    length = math.isqrt(steps)
    blocks = -(-steps // length)

    def in_blocks(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1:], (blocks * length - steps, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(blocks, length, *x.shape[1:])

    def guarded(carry: Any, item: Any) -> tuple[Any, Any]:
        advanced, report = step(carry, item[1])
        return jax.tree.map(functools.partial(jnp.where, item[0]), advanced, carry), report

    real = (jnp.arange(blocks * length) < steps).reshape(blocks, length)
    block = jax.checkpoint(
        functools.partial(loops.scan, guarded), prevent_cse=False, policy=KEEP_CHOICES
    )
    carry, reports = loops.scan(block, carry, (real, jax.tree.map(in_blocks, each)))
    return carry, jax.tree.map(lambda x: x.reshape(blocks * length, *x.shape[2:])[:steps], reports)
