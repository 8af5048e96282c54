"""`simulate`, in an open loop or a closed one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqgsf._arrays import Numbers, as_floats, as_key, check_count, host_floats
from jaxqgsf._control.loop import Loop, Policy, first_state_and_noises, loop_problem, loop_step
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, raise_for_failure
from jaxqgsf._filters.run import driven
from jaxqgsf._filters.status import Status
from jaxqgsf._model.nonlinear import AnyModel, check_model
from jaxqgsf._model.sensors import uses_prediction
from jaxqgsf._model.simulation import simulated
from jaxqgsf._model.state_space import count_inputs, state_space
from jaxqgsf._xla.padding import draws_by_position, room_for

_Run = tuple[Float[Array, "T n"], Float[Array, "T p"], Float[Array, "T m"] | None]


def simulate(
    key: PRNGKeyArray | int,
    model: AnyModel,
    u: Numbers = None,
    *,
    steps: int | None = None,
    policy: Policy | None = None,
    method: Method = DEFAULT,
    keep_inputs: bool = False,
) -> tuple[Any, ...]:
    r"""Draw states and their readings from the model: $x_{0:T-1}, y_{0:T-1} \sim p(x, y \mid u)$.

    With a `policy` the loop is closed: each step's readings are filtered, and the estimate sets
    that step's input. A key gives the same noises with any policy and method, or with none.

    Warning:
        `jax.grad` through a quantized simulation is biased, and may have the wrong sign: it misses
        how a parameter changes which readings occur. Use `expected_cost` for that gradient.

    Args:
        key: A JAX key, or a seed.
        model: The system.
        u: (T, m), the inputs, if the model has any and there is no `policy`.
        steps: T, if neither `u` nor an array that varies in time sets it.
        policy: `policy(mean, cov)` returns the input, (m,), from the filtered estimate. It is a JAX
            function or an Equinox module. The outputs must not depend on the input.
        method: The filter that feeds the policy, or a quantizer that uses its prediction.
        keep_inputs: Also return the inputs.

    Returns:
        states: (T, n).
        y: (T, p), the readings.
        u: (T, m), only with `keep_inputs`.

    Raises:
        ValueError: If T is not set or is set twice over to different lengths, if `u` or the
            policy's result is not finite or has the wrong shape, or if the state overflows.
        FloatingPointError: If the filter in the loop fails. Under `jit` the states and readings
            are NaN from that step on.

    Example:
        ```python
        states, y = qg.simulate(0, model, steps=100)
        assert states.shape == y.shape == (100, 1)
        ```
    """
    if policy is None and not uses_prediction(check_model(model).quantizer):
        steps = None if steps is None else check_count(steps, "steps", least=0)
        u = None if u is None else host_floats(u, "u")
        states, y = simulated(key, state_space(model, count_inputs(u)), u, steps)
        u = as_floats(u, "u").reshape(len(y), -1) if keep_inputs and u is not None else None
    else:
        problem = loop_problem(model, u, steps, method, policy)
        (states, y, u), status = driven(_closed_loop, problem, arrays=(as_key(key),))
        raise_for_failure(problem, status)
    return (states, y, u) if keep_inputs else (states, y)


def _closed_loop(driver: Driver, key: PRNGKeyArray) -> tuple[_Run, Status]:
    problem, steps = driver.problem, driver.problem.steps
    if driver.xp is np and draws_by_position(key):
        # One program then draws the noises for logs of many lengths.
        steps = room_for(steps, problem.model.n + problem.model.p)
    first, noises = first_state_and_noises(key, problem, steps)
    start = Loop(driver.begin()._replace(surprise=None), first)
    last, run = driver.forwards(_step, start, jax.tree.map(driver.xp.asarray, noises))
    return run, driver.status(last.carry)


def _step(problem: Problem, loop: Loop, given: Given) -> tuple[Loop, _Run]:
    loop, step = loop_step(problem, loop, given)
    run = step.state, step.y, step.u
    return loop, jax.tree.map(lambda x: jnp.where(loop.carry.status.ok, x, jnp.nan), run)
