"""Smoothing: filter forwards, and then take each step back.

The paper stops at the filter, equations (8) and (9). `backward.py` and `banked.py` have a step of
the way back, and `recentring.py` the second pass that follows a surprise.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._arrays import MOST_RESULT_NUMBERS, Numbers, check_size
from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method, Step, Trail
from jaxqgsf._filters.precision import unresolved_variances
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_bad_input
from jaxqgsf._filters.scan import Carry, Given, advance, mixture_size
from jaxqgsf._filters.status import Status, no_failure, record
from jaxqgsf._filters.sweeps import Log, Sweep, driven
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.mixture import Mixture, to_mixture
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.series import system_at
from jaxqgsf._smoothing.backward import ByMoments, OnTheGrid, ThroughMerges, WayBack
from jaxqgsf._smoothing.banked import ThroughTheBank
from jaxqgsf._smoothing.checks import has_unsound_variance, is_ruled_out
from jaxqgsf._smoothing.recentring import (
    Changes,
    Changing,
    Estimates,
    Filtered,
    Pass,
    depth,
    recentred,
)
from jaxqgsf._smoothing.turns import other_turns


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
        glitch_probability: (T, p), that each reading is junk, given all of y. It is 0 for a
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
    result = compiled_smooth(problem, method, bool(keep_mixtures))
    raise_for_bad_input(problem, result.status)
    return result


def compiled_smooth(problem: Problem, method: Method, keep_mixtures: bool) -> SmoothResult:
    """`smooth`, without raising for bad values."""
    return driven(_smooth, problem, method, None, keep_mixtures)


def _smooth(log: Log, _: None, keep_mixtures: bool) -> SmoothResult:
    first, method, xp = log.begin(), log.method, log.xp
    n, kept = log.problem.model.A.shape[-1], keep_mixtures * mixture_size(first.belief)
    size = 4 * kept * log.problem.steps
    check_size(size, MOST_RESULT_NUMBERS, "the mixtures", "do without keep_mixtures")
    numbers = 8 * n * n + kept
    if isinstance(method, GSF):
        way = (ThroughTheBank if isinstance(first.belief, Bank) else ThroughMerges)(keep_mixtures)
        # A short block's tape stays in the cache, and its padding takes little time to clear.
        numbers += 4 * method._trail_size(first.belief, log.problem.model)
    elif isinstance(method, GridFilter):
        way, numbers = OnTheGrid(keep_mixtures, method), numbers + mixture_size(first.belief)
    else:
        way = ByMoments(keep_mixtures)

    def attempt(carry: Carry, changes: Changes) -> Pass:
        start = carry, xp.zeros(n, carry.surprise.dtype)
        found = log.there_and_back(_Smoothing(method, way), start, changes, numbers)
        return Pass(log.status(found.carry[0]), found.rows, found.earliest.check, found.rows_back)

    (mean, cov, _, outliers, mixtures), steps, reliable, status = recentred(log, first, attempt)
    assert cov is not None
    ok = xp.asarray(status.code == 0)
    total = steps.sum() * xp.where(ok, 1, xp.nan).astype(steps.dtype)
    return SmoothResult(mean, cov, total, steps, mixtures, status, ok, outliers, reliable)


class _Tape(NamedTuple):
    """`mean` and `cov` are the filtered ones, and `turns` is from `other_turns`."""

    number: Int[Array, ""]
    cells: Bounds
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    turns: tuple[Float[Array, " n"], Float[Array, "n n"]] | None
    way: Any


class _Later(NamedTuple):
    """`known` is from `unresolved_variances`, over the whole log.

    `exact` says whether a later reading had no step, and so could leave a state no variance.
    """

    way: Any
    known: Float[Array, " n"]
    exact: Bool[Array, ""]
    check: Status


class _Taping(Changing):
    way: WayBack

    reverses = "moments"

    @property
    def reports_glitches(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return isinstance(self.way, ByMoments)

    def step(self, step: Step, extra: Changes) -> Step:
        return super().step(step, extra)._replace(trail=Trail())

    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Any) -> Any:
        turns = other_turns(step, predicted, self.way)
        way = self.way.tape(step, predicted, filtered)
        tape = _Tape(step.number, step.bounds, *filtered.moments(), turns, way)
        return tape, step.surprise, step.verdict


class _Smoothing(Sweep):
    method: Method
    way: WayBack

    def forward(self, problem: Problem, carry: Any, item: Given) -> tuple[Any, Filtered, _Tape]:
        following, rows = advance(problem, self.method, _Taping(self.way), carry[0], item)
        tape, surprise, verdict = rows.reports
        R = system_at(problem.model, item.varying, item.u).R
        known = unresolved_variances(tape.mean, problem.model.initial_cov, R)
        row = Filtered(rows.log_likelihood, surprise, verdict, (tape.mean, tape.cov))
        return (following, jnp.maximum(carry[1], known)), row, tape

    def turn(self, carry: Any) -> _Later:
        return _Later(self.way.last(carry[0].belief), carry[1], jnp.array(False), no_failure())

    def backward(
        self, problem: Problem, later: _Later, item: Given, tape: _Tape
    ) -> tuple[_Later, Estimates]:
        earlier, found = self.way.back(later.way, tape.way, later.known)
        if tape.turns is not None:
            earlier = self.way.widened(earlier, *tape.turns)
        exact = later.exact | (tape.cells.width == 0).any()
        faults = {"variance": has_unsound_variance(found, tape.cov, later.known, exact)}
        if isinstance(self.method, GSF):
            system = system_at(problem.model, item.varying, item.u)
            faults["ruled out"] = is_ruled_out(found, system, tape.cells)
        mixture = to_mixture(found.mixture) if found.mixture and self.way.keeps_mixtures else None
        far = found.depth
        if far is None:
            far = depth(found.mean - tape.mean, tape.cov, later.known)
        row = Estimates(found.mean, found.cov, far, found.outliers, mixture)
        return _Later(earlier, later.known, exact, record(later.check, faults, tape.number)), row
