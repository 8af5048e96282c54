"""What a Monte Carlo study is, and how one of its runs is scored."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxqgsf._arrays import Numbers, as_key, check_count, host_floats, is_traced
from jaxqgsf._control.loop import (
    Cost,
    Loop,
    Policy,
    first_state_and_noises,
    loop_problem,
    loop_step,
    with_cost_checked,
)
from jaxqgsf._filters import faults
from jaxqgsf._filters.baselines.particle import with_key
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, validated
from jaxqgsf._filters.recursion import Carry, Update, advance
from jaxqgsf._filters.status import Status, record
from jaxqgsf._filters.traced import Traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.sensors import is_fixed, uses_prediction
from jaxqgsf._model.simulation import simulated
from jaxqgsf._xla.boundary import standard_arithmetic

DrawInputs = Callable[[PRNGKeyArray], Array]
Methods = Method | Sequence[Method] | Mapping[str, Method]
# For each method, its scores in the order of `METRICS`, and its status.
RunScores = list[tuple[list[Array], Status]]


class Study(eqx.Module):
    """The checked arguments of `monte_carlo`. The `problem` has no readings yet."""

    key: PRNGKeyArray
    problem: Problem
    methods: tuple[Method, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    draw_inputs: DrawInputs | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    level: float = eqx.field(static=True)

    @property
    def is_closed(self) -> bool:
        """Whether each method needs a plant of its own, or a cost needs the loop's inputs."""
        problem = self.problem
        return bool(problem.policy or problem.cost) or uses_prediction(problem.model.quantizer)

    def inputs(self, key: PRNGKeyArray) -> Array | None:
        return self.problem.u if self.draw_inputs is None else self.draw_inputs(key)


def make_study(
    key: PRNGKeyArray | int,
    model: AnyModel,
    u: Numbers | DrawInputs,
    steps: int | None,
    methods: Methods,
    level: float,
    policy: Policy | None = None,
    cost: Cost | None = None,
) -> Study:
    if is_traced((key, model, u, policy, cost)):
        raise TypeError("monte_carlo compiles and batches by itself; call it outside jit and vmap")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1; got {level}")
    key = as_key(key)
    named = _named(methods)
    draw_inputs, u = (cast(DrawInputs, u), None) if callable(u) else (None, u)
    # Inputs that are drawn have their shape checked as zeros.
    shape = draw_inputs and jax.eval_shape(draw_inputs, key)
    trial = u if shape is None else np.zeros(shape.shape, shape.dtype)
    problems = [loop_problem(model, trial, steps, x, policy, cost) for x in named.values()]
    steps = check_count(problems[0].steps, "steps")
    problem = problems[0].replace(y=np.zeros(0), u=None if u is None else host_floats(u, "u"))
    return Study(key, problem, tuple(named.values()), tuple(named), draw_inputs, steps, level)


def _named(methods: Methods) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = {str(name): method for name, method in methods.items()}
    else:
        listed = list(methods) if isinstance(methods, Sequence) else [methods]
        named = {type(method).__name__: method for method in listed}
        if len(named) < len(listed):
            raise ValueError("two methods are of one kind; give methods as a dict, to name them")
    if not named:
        raise ValueError("methods is empty")
    return named


def _open_step(
    problem: Problem, carry: Carry, given: Given, level: float
) -> tuple[Carry, tuple[Array, ...]]:
    """Filter one step and score it. Its true state is `given.extra`."""
    carry, update = advance(problem, carry, given)
    return _scored(problem, carry, given, update, given.extra, level)


def _closed_step(
    problem: Problem, loop: Loop, given: Given, level: float
) -> tuple[Loop, tuple[Array, ...]]:
    """The same with the filter in the loop, and with a last score for any cost."""
    loop, step = loop_step(problem, loop, given)
    given = given._replace(u=step.u)
    carry, scores = _scored(problem, loop.carry, given, step.update, step.state, level)
    if problem.cost is None:
        return Loop(carry, loop.state), scores
    cost = problem.cost(step.state, step.mean, step.u)[0]
    return with_cost_checked(Loop(carry, loop.state), cost), (*scores, cost)


def _scored(
    problem: Problem, carry: Carry, given: Given, update: Update, truth: Array, level: float
) -> tuple[Carry, tuple[Array, ...]]:
    filtered = update.filtered
    if not problem.traits.takes_functions:
        # A linearised method filters a wrapped state well, but may be whole periods from the truth.
        wrapped = faults.of_wrapping(problem.model, given, filtered)
        carry = carry._replace(status=record(carry.status, wrapped, update.step.number))
    (mean, cov), mixture = filtered.moments(), filtered.components()
    error, factor = truth - mean, linalg.factor(cov)
    are_points = mixture.covs.shape[-1] < len(mixture.weights)
    return carry, (
        error**2,
        (linalg.apply(factor.whitener, error) ** 2).sum(),
        # The distribution function at the truth tells whether the interval covers it.
        (jnp.abs(filtered.cdf(truth) - 0.5) <= level / 2).astype(error.dtype),
        factor.log_density(error) if are_points else mixture.log_density(truth),
    )


@standard_arithmetic()
def score_run(study: Study, number: Int[Array, ""]) -> RunScores:
    """Simulate the run of this number, and filter it with each method."""
    simulating, driving, filtering = jax.random.split(jax.random.fold_in(study.key, number), 3)
    u, model = study.inputs(driving), study.problem.model
    if study.is_closed:
        y = np.full((study.steps, model.p), np.nan, model.dtype(u))
        problem = validated(study.problem.replace(y=y, u=u))
        state, extras = first_state_and_noises(simulating, problem, study.steps)
    else:
        extras, y = simulated(simulating, model, u, study.steps)
        problem, state = validated(study.problem.replace(y=y, u=u)), None

    def score(method: Method) -> tuple[list[Array], Status]:
        driver = Traced(problem.replace(method=with_key(method, filtering)))
        first, settings = driver.begin()._replace(surprise=None), (study.level,)
        if state is None:
            last, rows = driver.forwards(_open_step, first, extras, settings=settings)
        else:
            (last, _), rows = driver.forwards(_closed_step, Loop(first, state), extras, 0, settings)
        scores = [x.mean(0) for x in rows]
        # A NaN that a sensor's curve gave would pass for a missing reading.
        readings = y.sum() if state is None and is_fixed(model.quantizer) else 0
        overflowed = ~jnp.isfinite(sum(x.sum() for x in scores) + readings)
        return scores, record(driver.status(last), {"overflow": overflowed})

    return [score(method) for method in study.methods]
