"""Expectation propagation over a whole log: roughly where the posterior lies, however far out.

A sweep filters forwards with the readings' sites as they are, and renews each on the way back, as
`_gaussian/sites.py` describes. No matrix is inverted, so Q and R may be singular.

Within a step the state is (x, v), with the sensors' noises, so that R may be dense. A nonlinear
function is replaced by its tangent at the last sweep's mean, as in the iterated extended smoother.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxqgsf._filters.driver import Driver, Sweep, SweepResult
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.recursion import make_step
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import clip, epsilon, rsqrt, tiny
from jaxqgsf._gaussian.sites import Moments, Site, Update, absorb, renew
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.system import System
from jaxqgsf._xla import loops

# Sweeps need not converge, so their number is bounded. The result is then judged by its last move.
_MOST_SWEEPS = 100
# In deviations of the cavity: the largest move at which sweeps stop, and that may then be left.
_SETTLED, _UNSETTLED = 0.05, 2.0
# A site leaves at least this share of the cavity's variance, so that its precision is finite.
_LEAST_SHARE = 1e-4


class Location(NamedTuple):
    """Each noise's posterior mean is its covariance times a multiplier.

    `initial` goes with initial_cov, `state[t]` with Q[t] and `output[t]` with R[t]. They satisfy
    state[t - 1] = A[t]' state[t] + C[t]' output[t], where `initial` stands for state[-1].
    `drift` is Q times `state`. `bend` is the largest of the steps' `_bend`.
    """

    initial: Float[Array, " n"]
    drift: Float[Array, "T n"]
    output: Float[Array, "T p"]
    converged: Bool[Array, ""]
    bend: Float[Array, ""]


class _Guess(NamedTuple):
    """A step's sites, and the state at which its tangents are taken."""

    sites: Site
    point: Float[Array, "*T n"]


_Progress = tuple[_Guess, Float[Array, ""], Int[Array | np.int32, ""]]
"""The guess, its largest move in the last sweep, and the number of sweeps so far."""
_Moments = tuple[Float[Array, " n"], Float[Array, "n n"]]


class _Row(NamedTuple):
    """`move` is how far the guess has moved at most, in deviations."""

    drift: Array
    output: Array
    guess: _Guess
    move: Array
    bend: Array


def locate(
    driver: Driver,
    change: Callable[[PyTree, Step], Step],
    extras: PyTree,
    means: Float[Array, "T n"],
    filtered: tuple[Array, Array],
) -> Location:
    """Run on the steps as `change(extra, step)` gives them. The tangents start at `means`.

    `filtered` has the filter's own means and covariances.
    """
    xp, model = driver.xp, driver.problem.model
    n, p = model.n, model.p
    prior = tuple(xp.asarray(x, means.dtype) for x in (model.initial_mean, model.initial_cov))

    def sweep(
        driver: Driver, prior: PyTree, guess: _Guess, first: ArrayLike, renew: bool
    ) -> SweepResult:
        each = _Propagation(change, xp.asarray(first), xp.asarray(renew))
        return driver.forward_backward(each, prior, (extras, guess, filtered), 8 * (n + p) ** 2)

    def improve(state: _Progress) -> _Progress:
        guess, _, count = state
        rows = sweep(driver.fixed(), driver.held(prior), guess, count == 0, True).rows_back
        return rows.guess, rows.move.max(), count + 1

    def unsettled(state: _Progress) -> ArrayLike:
        return (state[2] == 0) | ((state[1] > _SETTLED) & (state[2] < _MOST_SWEEPS))

    means, filtered = driver.held((means, filtered))
    blank = xp.zeros((means.shape[0], p), means.dtype)
    start = _Guess(Site(blank, blank, blank), means), blank.sum(), np.int32(0)
    guess, move, _ = driver.repeat(unsettled, improve, start)
    # Any sites give multipliers that fit the model, so only this last sweep needs derivatives.
    *_, (initial, _), rows = sweep(driver, prior, guess, False, False)
    return Location(initial, rows.drift, rows.output, move < _UNSETTLED, rows.bend.max())


class _Propagation(Sweep):
    change: Callable[[PyTree, Step], Step] = eqx.field(static=True)
    first: Bool[Array, ""]
    renew: Bool[Array, ""]

    def _linearised(self, problem: Problem, given: Given) -> tuple[System, System, Array, Bounds]:
        """The step's system, the same linearised, the tangents' offsets in z, and the cells."""
        (extra, guess, _), step = given.extra, make_step(problem, given)[0]
        step = self.change(extra, step)
        linear = step._with_tangent_output(guess.point)._with_tangent_dynamics(guess.point).system
        # A sensor that was not read need not be defined.
        C = jnp.where(step.seen[:, None], linear.C, 0)
        offsets = jnp.where(step.seen, linear.bias - step.system.bias, 0)
        return step.system, linear._replace(C=C), offsets, step.bounds

    def forward(
        self, problem: Problem, carry: _Moments, given: Given
    ) -> tuple[_Moments, None, PyTree]:
        (mean, cov), (_, system, offsets, cells) = carry, self._linearised(problem, given)
        p, n = system.C.shape
        cov = jnp.pad(linalg.symmetrize(cov), (0, p)) + jnp.pad(system.R, (n, 0))
        each = _rows(system), offsets, cells, given.extra[1].sites
        take = functools.partial(_absorb, self.first)
        (mean, cov), updates = loops.scan(take, (jnp.pad(mean, (0, p)), cov), each)
        ahead = linalg.apply(system.A, mean[:n]) + system.drift
        following = ahead, linalg.congruence(system.A, cov[:n, :n]) + system.Q
        return following, None, (updates, mean[:n], cov[:n, :n])

    def start_backward(self, problem: Problem, carry: _Moments) -> _Moments:
        return jax.tree.map(jnp.zeros_like, carry)

    def backward(self, problem: Problem, later: PyTree, given: Given, tape: PyTree) -> PyTree:
        (updates, mean, cov), (_, guess, filtered) = tape, given.extra
        exact, system, _, cells = self._linearised(problem, given)
        p, n = system.C.shape
        r, N = linalg.apply(system.A.T, later[0]), linalg.congruence(system.A.T, later[1])
        point, spread = mean + linalg.apply(cov, r), cov - linalg.congruence(cov, N)
        undo, each = functools.partial(_undo, self.renew), (_rows(system), cells, updates)
        joint = jnp.pad(r, (0, p)), jnp.pad(N, (0, p))
        (r, N), (sites, moves) = loops.scan(undo, joint, each, reverse=True)
        move, bend = moves.max(), jnp.zeros_like(r[0])
        if not exact.is_linear:
            away = jnp.abs(point - guess.point) - 8 * epsilon(r) * jnp.abs(point)
            move = jnp.maximum(move, (away * rsqrt(linalg.diagonal(cov) + tiny(cov))).max())
            arguments = exact, cells, (later[0], r[n:]), (guess.point, spread), filtered
            bend = _bend(*lax.stop_gradient(arguments))
        row = _Row(linalg.apply(system.Q, later[0]), r[n:], _Guess(sites, point), move, bend)
        return (r[:n], N[:n, :n]), row


def _bend(
    system: System,
    cells: Bounds,
    multipliers: tuple[Array, Array],
    smoothed: _Moments,
    filtered: _Moments,
) -> Float[Array, ""]:
    """How far the functions, times their multipliers, leave their tangents, in nats.

    That is over one smoothed deviation, and also over a filtered one, where it counts as far as it
    rivals the slope: the readings may then have another explanation, far from this one.
    """
    (state, output), n = multipliers, len(system.A)

    def differences(mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        root = linalg.factor(cov).root
        points = mean[:, None] + jnp.concatenate([root, -root, 0 * root[:, :1]], 1)
        z = system.sensed(points).T
        z = jnp.where(cells.seen[None], z - jax.vmap(cells.unwrapping_shift)(z), 0)
        values = jnp.stack(
            [linalg.apply(system.next_state(points).T, state), linalg.apply(z, output)]
        )
        ahead, behind = (values[:, at : at + n] - values[:, -1:] for at in (0, n))
        # A noise that depends on the state has a factor of its own, whose slope is left out too.
        spread = linalg.congruence(state[None], system.noise_at(points))[0, 0]
        first, second = (0.5 * jnp.abs(x).sum(1) for x in (ahead - behind, ahead + behind))
        return first, second, 0.5 * (spread.max() - spread.min())

    (_, near, noise), (slope, far, _) = differences(*smoothed), differences(*filtered)
    return jnp.maximum(near.sum() + noise, (far - 0.5 * slope).max())


def _rows(system: System) -> Float[Array, "p d"]:
    return jnp.concatenate([system.C, linalg.identity(system.R)], axis=1)


def _matched(cell: Bounds, mean: Array, variance: Array) -> Site:
    """The site that does to N(mean, variance) what the cell does."""
    usable = cell.seen & (variance > tiny(variance))
    scale = rsqrt(jnp.where(usable, variance, 1))
    cell = cell if cell.period is None else cell.shifted(cell.unwrapping_shift(mean))
    truncated = cell.truncate(mean, scale)
    precision = (1 / clip(truncated.variance, _LEAST_SHARE, 1) - 1) * scale * scale
    site = mean + truncated.mean / scale, truncated.mean * scale, precision
    return Site(*(jnp.where(usable, x, 0) for x in site))


def _absorb(first: Array, belief: _Moments, given: PyTree) -> tuple[_Moments, Update]:
    """Kalman's update by a site. The `first` time there is none, and it is matched anew."""
    (mean, cov), (row, offset, cell, site) = belief, given
    cross = linalg.apply(cov, row)
    z, variance = (row * mean).sum() + offset, (row * cross).sum()
    # A z that is known already, to rounding, can tell nothing.
    known = variance <= 16 * epsilon(z) * (row * row * jnp.abs(linalg.diagonal(cov))).sum()
    known |= variance <= (4 * epsilon(z) * z) ** 2
    variance, cross = (jnp.where(known, 0, x) for x in (variance, cross))
    site = jax.tree.map(functools.partial(jnp.where, first), _matched(cell, z, variance), site)
    update = Update(Site(*(jnp.where(known, 0, x) for x in site)), z, variance, cross)
    updated = absorb(belief, row, update)
    return jax.tree.map(functools.partial(jnp.where, known), belief, updated), update


def _undo(wanted: Array, later: Moments, given: tuple) -> tuple[Moments, tuple[Site, Array]]:
    row, cell, update = given
    later, site, move, _ = renew(
        later, row, update, lambda *cavity: (_matched(cell, *cavity), None), wanted & cell.seen
    )
    return later, (site, move)
