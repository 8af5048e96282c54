"""One step of a closed loop: the plant is read, the filter corrects, and the policy acts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqgsf._arrays import Numbers, cast, check_count, host_floats, is_traced
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem
from jaxqgsf._filters.recursion import Carry, Update, correct, predict, sensors_for
from jaxqgsf._filters.status import record
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, tiny
from jaxqgsf._model.functions import Function, Signature, as_function
from jaxqgsf._model.model import Model, arrays, sizes, varying_arrays, with_arrays
from jaxqgsf._model.nonlinear import AnyModel, check_model
from jaxqgsf._model.series import as_inputs
from jaxqgsf._model.simulation import Noises, check_rows, draw_noises
from jaxqgsf._model.state_space import StateSpace, count_inputs, state_space
from jaxqgsf._xla.boundary import compiled

Policy = Callable[[Array, Array], Numbers]
Cost = Callable[[Array, Array, Array | None], Numbers]


class Loop(NamedTuple):
    """The filter's carry, and the plant's true state."""

    carry: Carry
    state: Float[Array, " n"]


class LoopStep(NamedTuple):
    """What happened in one step of the loop. `log_slope` is that of `Quantizer._held`."""

    state: Float[Array, " n"]
    y: Float[Array, " p"]
    u: Float[Array, " m"] | None
    mean: Float[Array, " n"]
    update: Update
    log_slope: Float[Array, ""] | float


def loop_step(
    problem: Problem, loop: Loop, given: Given, held: bool = False
) -> tuple[Loop, LoopStep]:
    """`given.extra` has the plant's noises. With `held`, the outcome has no derivative."""
    model, (carry, x), noise = problem.model, loop, given.extra
    if problem.policy is not None:
        # The sensors are read before the input is known.
        given = given._replace(u=jnp.full(sizes(model)["m"], jnp.nan, x.dtype))
    system = model.at(given.varying, given.u)
    sensors, z = sensors_for(problem, system, carry), noise.output(system, x)
    if held:
        mean, cov = carry.belief.moments()
        variance = (linalg.apply(system.C, cov) * system.C).sum(1) + linalg.diagonal(system.R)
        sd = jnp.sqrt(at_least(variance, tiny(z))) if system.h is None else jnp.ones_like(z)
        y, log_slope = sensors.held(z, system.output(mean), sd)
    else:
        y, log_slope = sensors.quantizer.quantize(z), 0.0
    y = jnp.where(jnp.isfinite(z), sensors.read(z, y, noise.outliers), jnp.inf)
    lost = {"output" if system.h else "overflow": ~jnp.isfinite(z).all()}
    carry = carry._replace(status=record(carry.status, lost, carry.steps))
    carry, update = correct(problem, carry, given._replace(y=y))

    (mean, cov), step = update.filtered.moments(), update.step
    if problem.policy is not None:
        given = given._replace(u=(u := problem.policy(mean, cov)))
        status = record(carry.status, {"policy": ~jnp.isfinite(u).all()}, carry.steps)
        carry, system = carry._replace(status=status), model.at(given.varying, u)
        dynamics = {name: getattr(system, name) for name in ("drift", "Q", "f", "noise")}
        step = step._replace(system=step.system._replace(**dynamics))
    carry, following = predict(problem, carry, given, step)[0], noise.next_state(system, x)
    if model.dynamics:
        lost = {"dynamics": ~jnp.isfinite(following).all()}
        carry = carry._replace(status=record(carry.status, lost, step.number))
    following = lax.stop_gradient(following) if held else following
    return Loop(carry, following), LoopStep(x, y, given.u, mean, update, log_slope)


def with_cost_checked(loop: Loop, cost: Float[Array, ""]) -> Loop:
    status = record(loop.carry.status, {"cost": ~jnp.isfinite(cost)}, loop.carry.steps - 1)
    return loop._replace(carry=loop.carry._replace(status=status))


def first_state_and_noises(key: PRNGKeyArray, problem: Problem, steps: int) -> tuple[Array, Noises]:
    """Those that an open loop has with this key."""
    model = problem.model
    # Nothing that varies in time is needed, and without it one program serves logs of any length.
    unneeded = dict.fromkeys(varying_arrays(model)) | {"R": np.eye(model.p)}
    return _drawn(key, with_arrays(model, unneeded), steps, jax.tree.leaves(problem.y)[0].dtype)


@compiled(2, 3)
def _drawn(
    key: PRNGKeyArray, model: StateSpace, steps: int, dtype: np.dtype
) -> tuple[Array, Noises]:
    return draw_noises(key, cast(model, dtype), steps)


def loop_problem(
    model: AnyModel,
    u: Numbers,
    steps: int | None,
    method: Method,
    policy: Policy | None,
    cost: Cost | None = None,
) -> Problem:
    """With the user's functions checked, and with missing readings for the loop to fill in."""
    n, dtype = sizes(check_model(model))["n"], jnp.result_type(*arrays(model).values())
    u = None if u is None else host_floats(u, "u")
    if u is not None and not is_traced(u) and not np.isfinite(u).all():
        raise ValueError(f"u must be finite; row {np.argwhere(~np.isfinite(u))[0, 0]} is not")
    acting, m = (None, count_inputs(u)) if policy is None else _policy(policy, model, u, dtype)
    space = state_space(model, m)
    space = space if is_traced(space) else space.checked()
    if acting is not None:
        _check_no_feedthrough(space)
    steps = None if steps is None else check_count(steps, "steps", least=0)
    u, steps = as_inputs(space, u, steps, chosen=acting is not None)
    check_rows(space, steps)
    y = (np if isinstance(steps, int) else jnp).full((steps, space.p), np.nan, space.dtype(u))
    problem = make_problem(space, (), u, method).replace(y=y, policy=acting)
    if cost is None:
        return problem
    parameters = ("x", (n,)), ("mean", (n,)), ("u", (m,) if m else None)
    signature = Signature("cost", parameters, (1,), "one number", dtype)
    return problem.replace(cost=_traced(cost, signature))


def _policy(policy: Policy, model: AnyModel, u: Numbers, dtype: np.dtype) -> tuple[Function, int]:
    """The policy, and how many inputs it gives."""
    n, m = sizes(model)["n"], sizes(model).get("m")
    if u is not None:
        raise ValueError("give u or policy, not both")
    if isinstance(model, Model) and not m:
        raise ValueError("the model has no B, so a policy has nothing to act through")
    meaning = f"shape ({m},), for the {m} inputs of B" if m else "a vector of inputs"
    signature = Signature(
        "policy", (("mean", (n,)), ("cov", (n, n))), (m,) if m else None, meaning, dtype
    )
    function = _traced(policy, signature)
    return function, m or jax.eval_shape(function, *signature.arguments(jax.ShapeDtypeStruct)).size


def _traced(function: Callable[..., Numbers], signature: Signature) -> Function:
    if not callable(function):
        raise TypeError(f"{signature} must be a function; got {type(function).__name__}")
    return as_function(function, signature)


def _check_no_feedthrough(model: StateSpace) -> None:
    """A D that is traced is checked as the loop runs."""
    direct = model.D is not None and not is_traced(model.D) and np.any(model.D)
    if direct or (model.output and model.output.reads_input):
        raise ValueError(
            "with a policy the outputs must not depend on u, which is chosen only once they have "
            "been read; leave D out, or keep the last input as a state"
        )
