"""Smoothing: filter forwards, and then take each step back.

The paper stops at the filter, equations (8) and (9). `backward.py` and `banked.py` have a step of
the backward pass, and `recentring.py` the second pass that follows a surprise.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxqgsf._arrays import MOST_RESULT_NUMBERS, Numbers, check_size
from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.filtering import DEFAULT, with_cells
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_bad_input
from jaxqgsf._filters.recursion import Update, mixture_size
from jaxqgsf._filters.run import driven
from jaxqgsf._filters.status import Status, no_failure, record
from jaxqgsf._gaussian.mixture import Mixture, to_mixture
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._smoothing.backward import BackwardPass, GridPass, MixturePass, MomentPass
from jaxqgsf._smoothing.banked import BankPass
from jaxqgsf._smoothing.checks import has_unsound_variance, is_ruled_out
from jaxqgsf._smoothing.recentring import (
    BackwardRows,
    ForwardCarry,
    SmoothingSweep,
    depth,
    recentred,
)
from jaxqgsf._smoothing.wrapping import wrapping_uncertainty


class SmoothResult(eqx.Module):
    """The distribution of x[t] given all of y, for each t.

    Attributes:
        mean: (T, n).
        cov: (T, n, n), always positive semi-definite.
        log_likelihood: log P(y[0..T-1]), or NaN after a failure.
        step_log_likelihood: (T,), as the filter's.
        mixtures: Each step's distribution, with a first axis of T, if `keep_mixtures` was set.
        status: The first failure's reason, step and channel. It prints as a sentence.
        ok: False if the smoother failed. Then no estimate means anything.
        glitch_probability: (T, p), that each reading is an outlier, given all of y. It is 0 for a
            missing one, and None if the quantizer has no `glitch`.
        reliable: (T,), False where an estimate still rests on the far tails of the filter's
            mixtures, because a second pass could not bring them there. It may be rough.

    Example:
        ```python
        assert qg.smooth(model, y).cov.mean() < qg.filter(model, y).cov.mean()
        ```
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    log_likelihood: Float[Array, ""]
    step_log_likelihood: Float[Array, " T"]
    mixtures: Mixture | None
    status: Status
    ok: Bool[Array, ""]
    glitch_probability: Float[Array, "T p"] | None = None
    reliable: Bool[Array, " T"] | None = None


def smooth(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: Method = DEFAULT,
    keep_mixtures: bool = False,
) -> SmoothResult:
    """Estimate each state from the whole log.

    $$p(x_t \\mid y_{0:T-1}) \\propto p(x_t \\mid y_{0:t}) \\, P(y_{t+1:T-1} \\mid x_t).$$

    The first factor is the filter's, equation (8) of the paper. `GSF` finds the second by going
    back through its own merges, and `GridFilter` on its grid. Any other method gets the
    Rauch-Tung-Striebel recursion on its filtered moments. After a reading far from its prediction
    the log is smoothed again, with the mixtures moved to where the posterior is.

    Args:
        model: The model.
        y: (T, p), the readings, as for `filter`.
        u: (T, m), the inputs, if the model has any.
        method: How to filter.
        keep_mixtures: Also return each step's whole distribution.

    Returns:
        A `SmoothResult`.

    Raises:
        ValueError: For bad input. Under `jit` or `vmap`, bad values set `ok` to False instead.

    Example:
        ```python
        result = qg.smooth(model, y)
        assert jnp.mean((result.mean - states) ** 2) < 0.06
        ```
    """
    problem = make_problem(model, y, u, method)
    result = run_smoother(problem, bool(keep_mixtures))
    raise_for_bad_input(problem, result.status)
    return result


def run_smoother(problem: Problem, keep_mixtures: bool) -> SmoothResult:
    """`smooth`, without raising for bad values."""
    return driven(_smooth, with_cells(problem), keep_mixtures)


def _smooth(driver: Driver, keep_mixtures: bool) -> SmoothResult:
    problem, first = driver.problem, driver.begin()
    method, kept = problem.method, keep_mixtures * mixture_size(first.belief)
    size = 4 * kept * problem.steps
    check_size(size, MOST_RESULT_NUMBERS, "the mixtures", "do without keep_mixtures")
    # A short block's tape stays in the cache, and its padding takes little time to clear.
    numbers = 8 * problem.model.n**2 + kept + 4 * problem.traits.tape_size
    if isinstance(method, GSF):
        smoother = (BankPass if first.belief.bank else MixturePass)(keep_mixtures)
    elif isinstance(method, GridFilter):
        smoother, numbers = GridPass(keep_mixtures, method), numbers + mixture_size(first.belief)
    else:
        smoother = MomentPass(keep_mixtures)
    estimates, steps, reliable, status = recentred(driver, first, _Smoothing(smoother), numbers)
    assert estimates.cov is not None
    return SmoothResult(
        mean=estimates.mean,
        cov=estimates.cov,
        log_likelihood=driver.total(steps, status),
        step_log_likelihood=steps,
        mixtures=estimates.kept,
        status=status,
        ok=driver.xp.asarray(status.code == 0),
        glitch_probability=estimates.outliers,
        reliable=reliable,
    )


class _SmootherTape(NamedTuple):
    """`mean` and `cov` are the filtered ones, and `own` is the backward pass's own tape."""

    number: Int[Array, ""]
    cells: Bounds
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    wrapping: tuple[Float[Array, " n"], Float[Array, "n n"]] | None
    own: PyTree


class _SmootherCarry(NamedTuple):
    """`floor` is the variance floor from `unresolved_variances`, over the whole log.

    `exact` says whether a later reading was unquantized, and so could leave a state no variance.
    """

    smoothed: PyTree
    floor: Float[Array, " n"]
    exact: Bool[Array, ""]
    check: Status


class _Smoothing(SmoothingSweep):
    smoother: BackwardPass

    reverses = "merges"

    def tape(self, update: Update) -> _SmootherTape:
        step, (mean, cov) = update.step, update.filtered.moments()
        wrapping = wrapping_uncertainty(step, update.predicted, self.smoother)
        own = self.smoother.tape(update)
        return _SmootherTape(step.number, step.bounds, mean, cov, wrapping, own)

    def tells_outliers(self) -> bool:
        return not isinstance(self.smoother, MomentPass)

    def start_backward(self, problem: Problem, carry: ForwardCarry) -> _SmootherCarry:
        last = self.smoother.last(carry.carry.belief)
        return _SmootherCarry(last, carry.floor, jnp.array(False), no_failure())

    def backward(
        self, problem: Problem, later: _SmootherCarry, given: Given, tape: _SmootherTape
    ) -> tuple[_SmootherCarry, BackwardRows]:
        earlier, smoothed = self.smoother.back(later.smoothed, tape.own, later.floor)
        if tape.wrapping is not None:
            earlier = self.smoother.widened(earlier, *tape.wrapping)
        exact = later.exact | (tape.cells.width == 0).any()
        faults = {"variance": has_unsound_variance(smoothed, tape.cov, later.floor, exact)}
        if isinstance(problem.method, GSF):
            system = problem.model.at(given.varying, given.u)
            faults["ruled out"] = is_ruled_out(smoothed, system, tape.cells)
        kept = self.smoother.keeps_mixtures
        mixture = to_mixture(smoothed.mixture) if smoothed.mixture and kept else None
        far = smoothed.depth
        if far is None:
            far = depth(smoothed.mean - tape.mean, tape.cov, later.floor)
        row = BackwardRows(smoothed.mean, smoothed.cov, far, smoothed.outliers, mixture)
        check = record(later.check, faults, tape.number)
        return _SmootherCarry(earlier, later.floor, exact, check), row
