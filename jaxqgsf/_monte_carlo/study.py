"""What a Monte Carlo study is, and how one of its runs is scored."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxqgsf._arrays import Numbers, as_key, check_count, is_traced
from jaxqgsf._filters import faults
from jaxqgsf._filters.baselines.particle import with_key
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem, validated
from jaxqgsf._filters.recursion import Carry, advance
from jaxqgsf._filters.status import Status, record
from jaxqgsf._filters.traced import Traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.simulation import simulated
from jaxqgsf._model.state_space import count_inputs, state_space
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

    def inputs(self, key: PRNGKeyArray) -> Array | None:
        return self.problem.u if self.draw_inputs is None else self.draw_inputs(key)


def make_study(
    key: PRNGKeyArray | int,
    model: AnyModel,
    u: Numbers | DrawInputs,
    steps: int | None,
    methods: Methods,
    level: float,
) -> Study:
    if is_traced((key, model, u)):
        raise TypeError("monte_carlo compiles and batches by itself; call it outside jit and vmap")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1; got {level}")
    key = as_key(key)
    named = _named(methods)
    draw_inputs, u = (cast(DrawInputs, u), None) if callable(u) else (None, u)
    inputs = count_inputs(u if draw_inputs is None else jax.eval_shape(draw_inputs, key))
    checked = state_space(model, inputs).checked()
    problems = [make_problem(checked, (), u, x) for x in named.values()]
    if problems[0].u is not None and not np.isfinite(problems[0].u).all():
        raise ValueError("u must be finite")
    steps = None if steps is None else check_count(steps, "steps", least=0)

    def trial() -> Array:
        return simulated(key, checked, draw_inputs(key) if draw_inputs else problems[0].u, steps)[0]

    steps = check_count(len(jax.eval_shape(trial)), "steps")
    return Study(key, problems[0], tuple(named.values()), tuple(named), draw_inputs, steps, level)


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


def _score_step(
    problem: Problem, carry: Carry, given: Given, level: float
) -> tuple[Carry, tuple[Array, ...]]:
    """Filter one step and score it. Its true state is `given.extra`."""
    carry, update = advance(problem, carry, given)
    truth, filtered = given.extra, update.filtered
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
    u = study.inputs(driving)
    states, y = simulated(simulating, study.problem.model, u, study.steps)
    problem = validated(study.problem.replace(y=y, u=u))

    def score(method: Method) -> tuple[list[Array], Status]:
        driver = Traced(problem.replace(method=with_key(method, filtering)))
        first = driver.begin()._replace(surprise=None)
        last, rows = driver.forwards(_score_step, first, states, settings=(study.level,))
        scores = [x.mean(0) for x in rows]
        overflowed = ~jnp.isfinite(sum(x.sum() for x in scores) + y.sum())
        return scores, record(driver.status(last), {"overflow": overflowed})

    return [score(method) for method in study.methods]
