"""Whole trajectories from the posterior: filter forwards, then sample backwards."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxqgsf._arrays import (
    MOST_RESULT_NUMBERS,
    MOST_WORKING_NUMBERS,
    Numbers,
    as_key,
    check_count,
    check_size,
)
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.filtering import DEFAULT, with_cells
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_failure
from jaxqgsf._filters.recursion import Update, mixture_size
from jaxqgsf._filters.run import driven
from jaxqgsf._filters.status import Status, no_failure
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import draw
from jaxqgsf._gaussian.regression import count_pieces
from jaxqgsf._gaussian.reversal import reverse
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.system import System
from jaxqgsf._smoothing.recentring import (
    BackwardRows,
    ForwardCarry,
    SmoothingSweep,
    depth,
    recentred,
)

# A step's samples, and roughly their covariance.
_Drawn = tuple[Float[Array, "n S"], Float[Array, "n n"]]


def sample_posterior(
    key: PRNGKeyArray | int,
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    samples: int = 1,
    method: Method = DEFAULT,
) -> Float[Array, "samples T n"]:
    """Draw whole trajectories given the whole log, backwards through the filtered mixtures.

    $$p(x_t \\mid x_{t+1}, y_{0:T-1}) \\propto p(x_t \\mid y_{0:t}) \\, p(x_{t+1} \\mid x_t).$$

    Args:
        key: A key or a seed.
        model: The model.
        y: (T, p), the readings, as for `filter`.
        u: (T, m), the inputs, if the model has any.
        samples: How many trajectories.
        method: How to filter. One that carries points needs a Q that is not singular.

    Returns:
        The trajectories, (samples, T, n).

    Raises:
        ValueError: For bad input, or if the filter fails. Under `jit`, they are NaN instead.

    Example:
        ```python
        paths = qg.sample_posterior(1, model, y, samples=200)
        chance_of_exceeding_one = (paths.max(axis=1) > 1).mean()
        ```
    """
    problem = make_problem(model, y, u, method)
    key, samples = as_key(key), check_count(samples, "samples")
    paths, status = driven(_sample, with_cells(problem), samples, arrays=(key,))
    raise_for_failure(problem, status)
    return paths


def _sample(driver: Driver, samples: int, key: PRNGKeyArray) -> tuple[Array, Status]:
    first, xp, model = driver.begin(), driver.xp, driver.problem.model
    n, count = model.n, first.belief.capacity
    pieces = count * (1 if model.is_linear else count_pieces(n, count))
    size = samples * driver.problem.steps * n
    check_size(size, MOST_RESULT_NUMBERS, "the trajectories", "lower samples")
    check_size(samples * n * max(pieces, n), MOST_WORKING_NUMBERS, "a step", "lower samples")
    numbers = 4 * (mixture_size(first.belief) + samples * n)
    estimates, *_, status = recentred(driver, first, _Sampling(key, samples), numbers)
    paths = xp.moveaxis(estimates.kept, -1, 0)
    return driver.where(status.code == 0, paths, xp.full_like(paths, xp.nan)), status


class _SamplerTape(NamedTuple):
    number: Int[Array, ""]
    filtered: Components
    system: System


class _SamplerCarry(NamedTuple):
    drawn: _Drawn
    floor: Float[Array, " n"]
    check: Status


class _Sampling(SmoothingSweep):
    key: PRNGKeyArray
    samples: int = eqx.field(static=True)

    reverses = "components"

    def tape(self, update: Update) -> _SamplerTape:
        step = update.step
        return _SamplerTape(step.number, update.filtered.components(), step.system._replace(h=None))

    def start_backward(self, problem: Problem, carry: ForwardCarry) -> _SamplerCarry:
        """The samples start one step beyond the log, so that the last step is like any other."""
        beyond = carry.carry.belief.components()
        samples = draw(jax.random.fold_in(self.key, carry.carry.steps), beyond, self.samples)
        return _SamplerCarry((samples, beyond.moments()[1]), carry.floor, no_failure())

    def backward(
        self, problem: Problem, later: _SamplerCarry, given: Given, tape: _SamplerTape
    ) -> tuple[_SamplerCarry, BackwardRows]:
        (samples, spread), (number, belief, system) = later.drawn, tape
        key = jax.random.fold_in(self.key, number)
        if system.f is None:
            samples, spread = _draw_earlier(key, belief, system, samples, spread, later.floor)
        else:
            samples = _draw_from_pieces(key, belief, system, samples)
        (mean, cov), own = belief.moments(), samples.mean(1)
        # The mean of few samples is itself some way off.
        far = depth(own - mean, (1 + 1 / self.samples) * cov, later.floor)
        return later._replace(drawn=(samples, spread)), BackwardRows(own, None, far, None, samples)


def _draw_earlier(
    key: PRNGKeyArray,
    belief: Components,
    system: System,
    later: Float[Array, "n S"],
    later_cov: Float[Array, "n n"],
    floor: Float[Array, " n"],
) -> _Drawn:
    """Draw x[t] given x[t+1] and y[0..t], whose distribution is again a mixture."""
    choosing, spreading = jax.random.split(key)
    ahead = system.predict(belief)
    gain, covs, factor = reverse(belief.covs, system.A, system.Q, later_cov, floor)
    pick = _chooser(choosing, ahead, factor, later)

    # Draw a pair (x[t], x[t+1]) freely and move it onto the given x[t+1]. No conditional
    # covariance is formed, so none can come out negative.
    noise = jax.random.normal(spreading, (2, *later.shape), later.dtype)
    free = pick(belief.means) + linalg.apply_each(pick(linalg.pivoted_root(belief.covs)), noise[0])
    miss = later - system.next_state(free)
    miss -= linalg.apply(linalg.factor(system.Q).root, noise[1])
    return free + linalg.apply_each(pick(gain), miss), (belief.weights[None, None] * covs).sum(2)


def _draw_from_pieces(
    key: PRNGKeyArray, belief: Components, system: System, later: Float[Array, "n S"]
) -> Float[Array, "n S"]:
    """The same for nonlinear dynamics, which are linear within each piece."""
    choosing, spreading = jax.random.split(key)
    pieces = system.pieces(belief)
    ahead = pieces.mapped(system.drift, system.Q)
    factor = linalg.factor(ahead.covs)
    pick = _chooser(choosing, ahead, factor, later)
    free, noise = jax.random.normal(spreading, (2, *later.shape), later.dtype)
    spread = linalg.pivoted_root(pieces.leftover + system.Q[..., None])
    miss = later - pick(ahead.means) - linalg.apply_each(pick(pieces.slopes), free)
    miss -= linalg.apply_each(pick(spread), noise)
    white = linalg.multiply_each(factor.whitener, pieces.slopes)
    gain = linalg.multiply_each(linalg.transpose(white), factor.whitener)
    free += linalg.apply_each(pick(gain), miss)
    return pick(pieces.x.means) + linalg.apply_each(pick(pieces.roots), free)


def _chooser(
    key: PRNGKeyArray, ahead: Components, factor: linalg.Factor, later: Float[Array, "n S"]
) -> Callable[[Array], Array]:
    """Draw the component from which each sample came. The result picks that one's arrays."""
    each = linalg.Factor(*(x[..., None] for x in factor))
    logs = each.log_density(later[:, None] - ahead.means[..., None])
    running = jnp.cumsum(jax.nn.softmax(logs + jnp.log(ahead.weights)[:, None], axis=0), axis=0)
    levels = jax.random.uniform(key, (1, later.shape[1]), later.dtype)
    chosen = (running[:-1] <= levels * running[-1:]).sum(0)

    def pick(x: Array) -> Array:
        return x if x.shape[-1] == 1 else x[..., chosen]

    return pick
