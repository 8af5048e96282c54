"""The mean of a cost over simulated runs, with the gradient of its expectation.

A reading is a step function of the state, so differentiating a simulation misses how a parameter
changes which readings occur. The filter knows each reading's probability, which supplies the
missing term. Hold the readings fixed, let c[t] be the cost averaged over the posterior, and l[t]
the step's log-likelihood. Then

    d E[c[t]] = E[d c[t] + (c[t] - baseline[t]) * sum of d l[s] over s <= t].

The baseline is that step's mean cost in earlier runs, which lowers the variance and adds no bias.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxqgsf._arrays import Numbers, as_key, check_count
from jaxqgsf._control.loop import (
    Cost,
    Loop,
    Policy,
    first_state_and_noises,
    loop_problem,
    loop_step,
    with_cost_checked,
)
from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, raise_for_failure, validated
from jaxqgsf._filters.status import Status, no_failure
from jaxqgsf._filters.traced import Traced
from jaxqgsf._gaussian import householder, linalg
from jaxqgsf._gaussian.components import Components
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled, standard_arithmetic

# How many runs go side by side. A CPU core is about as quick with one after another.
_WIDTH_ON_CPU, _WIDTH_ELSEWHERE = 1, 64


def expected_cost(
    key: PRNGKeyArray | int,
    model: AnyModel,
    cost: Cost,
    steps: int | None = 100,
    runs: int = 1000,
    policy: Policy | None = None,
    *,
    u: Numbers = None,
    method: Method = DEFAULT,
    batches: int | None = None,
) -> Float[Array, " *batches"]:
    r"""The mean of a cost over simulated steps and runs, with the gradient of its expectation.

    $$J = \frac{1}{T} \sum_t \mathrm{E}\left[ c(x_t, \hat{x}_t, u_t) \right].$$

    `jax.grad` of it is unbiased for the policy, the quantizer's numbers, the model and the cost,
    where that of `simulate` is not. The cost and the policy must be continuous functions. The
    gradient's noise grows with `steps`, so prefer many short runs. Memory does not grow with them.

    Args:
        key: A JAX key, or a seed. Run i has the noises of run i in `monte_carlo`.
        model: The system, both to simulate and to filter with.
        cost: `cost(x, mean, u)` returns a number, from the true state, the filtered mean and the
            input, which is None if there are no inputs. It is averaged over the posterior of x.
        steps: T, the length of each run.
        runs: How many to simulate.
        policy: `policy(mean, cov)` returns the input, as for `simulate`.
        u: (T, m), the inputs of all runs, in place of a policy.
        method: A `GSF` or a `GridFilter`, whose posterior is taken for the exact one.
        batches: Divide the runs into this many batches, and return the mean of each. Their standard
            deviation over the root of their number is the standard error, and so is that of the
            rows of `jax.jacobian` for the gradient.

    Returns:
        A scalar, or (batches,).

    Raises:
        ValueError: If the cost or the policy has the wrong shape or is not finite, or for other bad
            input. Under `jit`, bad values make the result and its gradient NaN instead.
        FloatingPointError: If the filter fails in a run. Likewise.

    Example:
        ```python
        def squared_error(x, mean, u):
            return ((x - mean) ** 2).sum()


        each = qg.expected_cost(0, model, squared_error, steps=20, runs=50, batches=10)
        assert 0.04 < each.mean() < 0.07 and each.std() / 10**0.5 < 0.003
        ```
    """
    problem = loop_problem(model, u, steps, method, policy, cost)
    if not isinstance(method, GSF | GridFilter):
        raise ValueError(
            "expected_cost needs the posterior, which GSF and GridFilter give; to score "
            f"{type(method).__name__} in a loop, use monte_carlo with policy= and cost="
        )
    check_count(problem.steps, "steps")
    runs = check_count(runs, "runs", most=2**30)
    count = 1 if batches is None else check_count(batches, "batches")
    if runs % count:
        raise ValueError(f"runs must be a multiple of batches; got {runs} and {count}")
    means, status = _expected_cost(problem, as_key(key), runs, count, batches is None)
    raise_for_failure(problem, status)
    return means


@compiled(2, 3, 4)
def _expected_cost(
    problem: Problem, key: PRNGKeyArray, runs: int, batches: int, as_scalar: bool
) -> tuple[Array, Status]:
    means, status = _means(runs, batches, validated(problem), key)
    return (means[0] if as_scalar else means) * jnp.where(status.ok, 1, jnp.nan), status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _means(runs: int, batches: int, problem: Problem, key: PRNGKeyArray) -> tuple[Array, Status]:
    def run(number: Int[Array, ""], baseline: Array) -> tuple[Array, Array, Status]:
        costs, _, status = _run(problem, key, number)
        return costs.mean(), costs, status

    return _averaged(run, problem, runs, batches, pilot=False)


@standard_arithmetic()
def _means_jvp(runs: int, batches: int, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Each run is differentiated as it is made, so that nothing of it need be stored."""
    (problem, key), (leaves, structure) = primals, jax.tree.flatten(primals[0])
    tangents = structure.flatten_up_to(tangents[0])
    free = [k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]

    def surrogate(values: list[Array], number: Array, baseline: Array) -> tuple[Array, PyTree]:
        moved = dict(zip(free, values, strict=True))
        own = structure.unflatten(moved.get(k, x) for k, x in enumerate(leaves))
        costs, log_likelihoods, status = _run(own, key, number)
        so_far = jnp.cumsum(log_likelihoods)
        # The likelihood ratio is 1, and its derivative is the score.
        ratios = jnp.exp(so_far - lax.stop_gradient(so_far))
        return ((costs - baseline) * ratios).mean(), (costs, status)

    def run(number: Int[Array, ""], baseline: Array) -> tuple[PyTree, Array, Status]:
        values = [leaves[k] for k in free]
        slopes, (costs, status) = jax.grad(surrogate, has_aux=True)(values, number, baseline)
        return (costs.mean(), slopes), costs, status

    (means, slopes), status = _averaged(run, problem, runs, batches, pilot=True)
    pairs = zip(slopes, (tangents[k] for k in free), strict=True)
    change = sum(((x * d[None]).reshape(batches, -1).sum(1) for x, d in pairs), 0 * means)
    still = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), status)
    return (means, status), (change, still)


_means.defjvp(_means_jvp, symbolic_zeros=True)


class _Totals(NamedTuple):
    """Over the runs so far: each batch's sums, each step's mean cost, and the first failure."""

    sums: PyTree
    baseline: Float[Array, " T"]
    status: Status


def _averaged(
    run: Callable[[Array, Array], tuple[PyTree, Array, Status]],
    problem: Problem,
    runs: int,
    batches: int,
    pilot: bool,
) -> tuple[PyTree, Status]:
    """Each batch's mean of `run(number, baseline)[0]`. A `pilot` gives the first baseline."""
    width = min(runs, _WIDTH_ON_CPU if jax.default_backend() == "cpu" else _WIDTH_ELSEWHERE)
    rounds = -(-runs // width)

    @jax.jit
    def some(numbers: Array, baseline: Array) -> tuple[PyTree, Array, Status]:
        if width > 1:
            return jax.vmap(run, (0, None))(numbers, baseline)
        return jax.tree.map(lambda x: x[None], run(numbers[0], baseline))

    def add(totals: _Totals, done: Int[Array, ""]) -> tuple[_Totals, None]:
        # The pilot's numbers come after the last run's.
        numbers = (done - pilot) % (rounds + 1) * width + jnp.arange(width, dtype=done.dtype)
        results, costs, statuses = some(numbers, totals.baseline)
        batch = jnp.where(numbers < runs, numbers % batches, batches)
        sums = jax.tree.map(lambda x, new: x.at[batch].add(new, mode="drop"), totals.sums, results)
        baseline = totals.baseline + (costs.mean(0) - totals.baseline) / (done + 1)
        worst = jax.tree.map(lambda x: x[(statuses.code != 0).argmax()], statuses)
        status = jax.tree.map(functools.partial(jnp.where, totals.status.ok), worst, totals.status)
        return _Totals(sums, lax.stop_gradient(baseline), status), None

    baseline = jnp.zeros(problem.steps, problem.model.R.dtype)
    shapes = some.eval_shape(jnp.zeros(width, jnp.int32), baseline)[0]
    sums = jax.tree.map(lambda x: jnp.zeros((batches, *x.shape[1:]), x.dtype), shapes)
    start = loops.varying_like(_Totals(sums, baseline, no_failure()), problem)
    totals, _ = loops.scan(add, start, jnp.arange(rounds + pilot, dtype=jnp.int32))
    return jax.tree.map(lambda x: x * (batches / runs), totals.sums), totals.status


def _run(
    problem: Problem, key: PRNGKeyArray, number: Int[Array, ""]
) -> tuple[Float[Array, " T"], Float[Array, " T"], Status]:
    """Each step's cost and log-likelihood, for a run whose outcome is held fixed."""
    simulating, _, integrating = jax.random.split(jax.random.fold_in(key, number), 3)
    first, noises = lax.stop_gradient(first_state_and_noises(simulating, problem, problem.steps))
    n, driver = problem.model.n, Traced(problem)
    draws = jax.random.normal(integrating, (problem.steps, n * n + n + 2), first.dtype)
    start = Loop(driver.begin()._replace(surprise=None), first)
    last, rows = driver.forwards(_step, start, (noises, draws))
    return *rows, driver.status(last.carry)


def _step(problem: Problem, loop: Loop, given: Given) -> tuple[Loop, tuple[Array, Array]]:
    (noises, draws), cost = given.extra, problem.cost
    assert cost is not None
    loop, step = loop_step(problem, loop, given._replace(extra=noises), held=True)
    posterior = step.update.filtered.components()
    average = _average(lambda x: cost(x, step.mean, step.u)[0], posterior, draws)
    return with_cost_checked(loop, average), (average, step.update.log_likelihood + step.log_slope)


def _average(
    function: Callable[[Array], Array], mixture: Components, draws: Float[Array, " n*n+n+2"]
) -> Float[Array, ""]:
    """A function's mean under the mixture, by Genz and Monahan's stochastic rule of degree 3.

    The points lie along random orthogonal axes, at a random radius. That is exact for a cubic, and
    unbiased for any other function, as fixed sigma points would not be.
    """
    (weights, means, covs), n = mixture, len(mixture.means)
    columns = draws[: n * n].reshape(n, n)
    axes = householder.basis(columns / jnp.abs(columns).sum(0, keepdims=True))
    squared_radius = (draws[n * n :] ** 2).sum()
    directions = jnp.sqrt(squared_radius) * jnp.concatenate([0 * axes[:, :1], axes, -axes], 1)
    moves = linalg.multiply_each(linalg.factor(covs).root, directions[..., None])
    values = function(means[:, None] + moves)
    each = values[0] + (values[1:] - values[:1]).sum(0) / (2 * squared_radius)
    return jnp.where(weights > 0, weights * each, 0).sum()
