"""Going on in continuous time, where the gap to the next reading is known only at the next call."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxqgsf._arrays import cast
from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.recursion import Carry, last_status, resumed_belief, state_of, unread_step
from jaxqgsf._filters.state import FilterState, LastReading
from jaxqgsf._filters.status import record
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.mixture import Mixture, to_mixture
from jaxqgsf._model.continuous import transition
from jaxqgsf._model.model import varying_arrays, with_arrays
from jaxqgsf._model.times import Clock, elapsed
from jaxqgsf._xla.kernel import kernel


def caught_up(problem: Problem) -> Problem:
    """A `validated` problem, with its start predicted to the time of its first reading."""
    start, clock = problem.start, problem.clock
    if clock is None or start is None or start.last_reading is None or not problem.steps:
        return problem
    last = start.last_reading
    gap = jnp.where(last.exists, elapsed(last.time, clock.first), 0)
    steps = start.steps + (clock.steps if problem.count is None else problem.count)
    spacing = elapsed(last.first_time, clock.last) / jnp.maximum(steps - 1, 1)
    faults = {
        "times": ~(gap >= 0),
        "large times": last.exists & (clock.resolution > jnp.abs(spacing)),
    }
    lengths = jnp.maximum(jnp.stack([gap, spacing]), 0).astype(problem.model.R.dtype)
    A, drift, Q = transition(last.A, last.drift, last.Q, lengths)

    filtered = resumed_belief(problem.model, problem.method, last.mixture, last.bank)
    first = {name: x[0] for name, x in varying_arrays(problem.model).items()}
    system = problem.model.at(first, None)._replace(A=A[0], drift=drift[0], Q=Q[0])
    predicted = problem.method._predict(filtered, unread_step(start.steps - 1, system)).belief
    belief = jax.tree.map(lambda x, y: jnp.where(last.exists, x, y), predicted, filtered)
    status = record(start.status, faults, start.steps)
    start = dataclasses.replace(start, mixture=_whole(belief), status=status, bank=belief.bank)
    return problem.replace(start=start, usual={"A": A[1], "Q": Q[1]})


def final_state(problem: Problem, carry: Carry) -> FilterState:
    """What a run of the `validated` problem leaves for the next."""
    # Outside the kernel, XLA drops whatever part of the state is not used.
    state = state_of(carry, kernel(lambda: last_status(problem, carry)))
    if problem.clock is None or carry.last is None:
        return state
    last_reading = _last_reading(problem, problem.clock, carry.last)
    return dataclasses.replace(state, last_reading=last_reading)


def _last_reading(problem: Problem, clock: Clock, filtered: Belief) -> LastReading:
    model, earlier = problem.model, problem.start and problem.start.last_reading
    if earlier is not None and not problem.steps:
        belief = resumed_belief(model, problem.method, earlier.mixture, earlier.bank)
        return dataclasses.replace(earlier, mixture=_whole(belief), bank=belief.bank)
    first, last = clock.first.astype(float), clock.last.astype(float)
    if earlier is not None:
        first = jnp.where(earlier.exists, earlier.first_time, first)
    constant = {name: jnp.zeros(x.shape[1:]) for name, x in varying_arrays(model).items()}
    model = cast(with_arrays(model, constant | clock.rates), model.R.dtype)
    rates = model.at({}, problem.u[-1] if problem.u is not None and problem.steps else None)
    exists = jnp.asarray(problem.steps > 0)
    return LastReading(
        _whole(filtered), rates.A, rates.drift, rates.Q, last, first, exists, filtered.bank
    )


def _whole(belief: Belief) -> Mixture:
    """The belief as a mixture with nothing masked, so that it is restored exactly."""
    mixture = to_mixture(belief.components())
    return Mixture(mixture.weights, mixture.means, mixture.covs)
