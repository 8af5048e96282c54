"""A second pass for a smoother, when later readings put the posterior far in the filter's tails.

A mixture is accurate where it has mass. After a jump of a hundred deviations, the states before it
lie where the mixture's tails are anyone's guess. An exact change of measure brings them back. For
any numbers nu[t], write each cell's indicator as

    1(z in cell) = exp(nu z) * [exp(-nu z) 1(z in cell)].

The first factors only give the Gaussian noises a mean, so the posterior is that of a model with
other offsets, whose likelihood decays within each cell. With nu from expectation propagation, that
model's filter has its mass where the posterior has. A rough nu costs no exactness.

In a nonlinear model the same offsets leave out a factor: the exponential of nu times the part of
each function that its tangent misses. The second pass is kept only if that factor is nearly level.
"""

import abc
import functools
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxqgsf._filters.driver import Driver, Sweep
from jaxqgsf._filters.precision import Reversed, unresolved_variances
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.recursion import Carry, Update, advance
from jaxqgsf._filters.status import Status, failure
from jaxqgsf._filters.step import Screening, Step
from jaxqgsf._filters.surprise import HOPELESS, SURPRISING
from jaxqgsf._gaussian import linalg
from jaxqgsf._smoothing.expectation_propagation import locate
from jaxqgsf._smoothing.level_shifts import without_level_shifts

# In nats: how far in the filter's tails a smoothed state may lie, and one more for each state. At
# these depths the error is about 0.05 deviations. A nonlinear model's mixture has rougher tails.
_DEEP, _DEEP_IF_NONLINEAR = 9.0, 5.5
# In nats: how much the factor left out for a nonlinear model may change over one deviation.
_MOST_BEND = 1.0


class Changes(NamedTuple):
    """Changes to a step: offsets from `locate`, outliers to drop, and whether to trust the rest."""

    drift: Float[Array, "*T n"] | None
    output: Float[Array, "*T p"] | None
    outliers: Bool[Array, "*T p"] | None
    trusting: Bool[Array, " *T"]


class ForwardRows(NamedTuple):
    """What the forward pass gives for each step."""

    log_likelihood: Float[Array, " *T"]
    surprise: Float[Array, " *T"]
    screening: Screening | None
    moments: tuple[Float[Array, "*T n"], Float[Array, "*T n n"]]


class BackwardRows(NamedTuple):
    """What the backward pass gives. `depth` is how far in the filter's tails it lies, in nats."""

    mean: Float[Array, "*T n"]
    cov: Float[Array, "*T n n"] | None
    depth: Float[Array, " *T"]
    outliers: Float[Array, "*T p"] | None
    kept: PyTree


class Pass(NamedTuple):
    """One sweep. `status` is that of its forward pass, and `check` that of its backward pass."""

    status: Status
    filtered: ForwardRows
    check: Status
    estimates: BackwardRows


class Recentred(NamedTuple):
    """The result. Its likelihoods are always those of the model and readings as given."""

    estimates: BackwardRows
    step_log_likelihood: Float[Array, " T"]
    reliable: Bool[Array, " T"]
    status: Status


class _Plan(NamedTuple):
    initial_mean: Float[Array, " n"]
    changes: Changes
    sound: Bool[ArrayLike, ""]


class ForwardCarry(NamedTuple):
    """`floor` is the largest of `unresolved_variances` so far: a smaller variance counts as 0."""

    carry: Carry
    floor: Float[Array, " n"]


class SmoothingSweep(Sweep):
    """The forward pass of a verb that goes back through the filter's beliefs.

    The backward carry must have a `check`, which is a `Status`, and its rows are `BackwardRows`.
    """

    reverses: ClassVar[Reversed]

    @abc.abstractmethod
    def tape(self, update: Update) -> PyTree:
        """What the backward pass needs of a step."""

    def tells_outliers(self) -> bool:
        """Whether the backward pass gives outlier probabilities, in place of the filter's."""
        return False

    def forward(
        self, problem: Problem, carry: ForwardCarry, given: Given
    ) -> tuple[ForwardCarry, ForwardRows, PyTree]:
        change = functools.partial(changed, given.extra)
        following, update = advance(problem, carry.carry, given, change, self.reverses)
        moments, screening = update.filtered.moments(), update.step.screening
        if screening is not None and not self.tells_outliers():
            screening = screening._replace(probability=update.outliers(problem.method))
        assert following.surprise is not None
        row = ForwardRows(update.log_likelihood, following.surprise, screening, moments)
        floor = unresolved_variances(moments[0], problem.model.initial_cov, update.step.R)
        return ForwardCarry(following, jnp.maximum(carry.floor, floor)), row, self.tape(update)


def changed(changes: Changes, step: Step) -> Step:
    system, bounds = step.system, step.bounds
    if bounds.outlier is not None and changes.outliers is not None:
        prior = jnp.where(changes.trusting, 0, bounds.outlier.probability)
        outlier = bounds.outlier._replace(probability=prior)
        bounds = bounds.without(changes.outliers)._replace(outlier=outlier)
    if changes.drift is not None and changes.output is not None:
        noise = linalg.apply(system.R, changes.output)
        system = system._replace(drift=system.drift + changes.drift, bias=system.bias + noise)
        decay = jnp.where(bounds.width > 0, changes.output, 0)
        bounds = bounds.shifted(-noise)._replace(decay=decay)
    return step._replace(system=system, bounds=bounds)


def depth(shift: Float[Array, " n"], cov: Float[Array, "n n"], floor: Array) -> Float[Array, ""]:
    """How far in the tails of the filtered Gaussian a smoothed mean lies, in nats."""
    unknown = linalg.diagonal(cov) > 1e3 * floor
    factor = linalg.factor(linalg.restricted(cov, unknown), 1e3 * float(jnp.finfo(cov.dtype).eps))
    white = jax.lax.stop_gradient(linalg.apply(factor.whitener, shift))
    return 0.5 * (white * white).sum()


def recentred(driver: Driver, first: Carry, sweep: SmoothingSweep, numbers: int) -> Recentred:
    """Run the sweep, and again if the log has a surprise, or a level shift among outliers."""
    xp, model, steps = driver.xp, driver.problem.model, driver.problem.steps
    n, p, dtype = model.n, model.p, first.belief.dtype
    remedy = driver.problem.traits.after_a_surprise
    recentres, deep = remedy == "recentre", n + (_DEEP if model.is_linear else _DEEP_IF_NONLINEAR)
    drift, output = (xp.zeros((steps, k), dtype) if recentres else None for k in (n, p))
    outliers = None if first.outlier_runs is None else xp.zeros((steps, p), bool)
    none = Changes(drift, output, outliers, xp.zeros(steps, bool))
    plain = _Plan(xp.asarray(model.initial_mean, dtype), none, np.False_)

    def planned(plan: _Plan) -> Pass:
        start = first if plan is plain else driver.begin(initial_mean=plan.initial_mean)
        carry = ForwardCarry(start, xp.zeros(n, dtype))
        swept = driver.forward_backward(sweep, carry, plan.changes, numbers)
        status = driver.status(swept.carry.carry)
        return Pass(status, swept.rows, swept.earliest.check, swept.rows_back)

    def in_the_tails(one: Pass) -> Bool[Array, " T"]:
        return (one.filtered.surprise > SURPRISING) | (one.estimates.depth > deep)

    def failed(one: Pass) -> Bool[Array, ""]:
        _, surprise, screening, _ = one.filtered
        # Without its doubtful readings a log would lose a little, so with outliers it takes more.
        if screening is None:
            lost = in_the_tails(one)
        else:
            lost = screening.believed.any(1) | (surprise > HOPELESS)
        return (lost.any() | (one.check.code != 0)) & (one.status.code == 0)

    def revise(one: Pass) -> _Plan:
        changes = none
        if (probability := _outliers(one, xp)) is not None:
            changes = none._replace(outliers=probability > 0.5, trusting=xp.ones(steps, bool))
        if not recentres:
            return plain._replace(changes=changes, sound=np.True_)
        at = locate(driver, changed, changes, one.estimates.mean, one.filtered.moments)
        mean = plain.initial_mean + (xp.asarray(model.initial_cov, dtype) * at.initial[None]).sum(1)
        changes = changes._replace(drift=at.drift, output=at.output)
        return _Plan(mean, changes, at.converged & (at.bend < _MOST_BEND))

    if not steps or (not recentres and outliers is None):
        one = planned(plain)
        better, other = np.False_, one
    else:
        one, plan, other = driver.twice(planned, plain, failed, revise)
        better = failed(one) & plan.sound & (other.status.code == 0) & (other.check.code == 0)

    hopeless, status = one.filtered.surprise > HOPELESS, one.check
    if steps:
        status = driver.where(hopeless.any(), failure("surprise", hopeless.argmax()), status)
    status = driver.where(better | (one.status.code != 0), one.status, status)
    estimates = driver.where(better, other.estimates, one.estimates)
    estimates = estimates._replace(outliers=_outliers(one, xp))
    doubted = driver.where(better, other.estimates.depth > deep, in_the_tails(one))
    reliable = ~doubted | (remedy is None)
    return Recentred(estimates, one.filtered.log_likelihood, reliable, status)


def _outliers(one: Pass, xp: ModuleType) -> Float[Array, "T p"] | None:
    """Each reading's probability of being one: the backward pass's, or else the filter's."""
    screening, smoothed = one.filtered.screening, one.estimates.outliers
    if screening is None:
        return None
    if smoothed is not None:
        screening = screening._replace(probability=xp.clip(smoothed + screening.probability, 0, 1))
    return without_level_shifts(screening, xp)
