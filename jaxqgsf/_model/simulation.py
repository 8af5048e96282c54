"""Drawing states and readings from a model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqgsf._arrays import (
    MOST_RESULT_NUMBERS,
    Numbers,
    as_key,
    cast,
    check_count,
    check_size,
    host_floats,
    is_traced,
)
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.model import is_covariance, varying_arrays, with_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.series import as_inputs
from jaxqgsf._model.state_space import StateSpace, count_inputs, state_space
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled, is_eager
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.padding import draws_by_position, padded, room_for


def simulate(
    key: PRNGKeyArray | int, model: AnyModel, u: Numbers = None, *, steps: int | None = None
) -> tuple[Float[Array, "T n"], Float[Array, "T p"]]:
    r"""Draw states and their readings from the model: $x_{0:T-1}, y_{0:T-1} \sim p(x, y \mid u)$.

    Args:
        key: A JAX key, or a seed.
        model: The system.
        u: (T, m), the inputs, if the model has any.
        steps: T, if neither `u` nor an array that varies in time sets it.

    Returns:
        states: (T, n).
        y: (T, p), the readings.

    Raises:
        ValueError: If T is not set or is set twice over to different lengths, if `u` is not finite,
            or if the state overflows.

    Example:
        ```python
        states, y = qg.simulate(0, model, steps=100)
        assert states.shape == y.shape == (100, 1)
        ```
    """
    steps = None if steps is None else check_count(steps, "steps", least=0)
    u = None if u is None else host_floats(u, "u")
    return simulated(key, state_space(model, count_inputs(u)), u, steps)


def simulated(
    key: PRNGKeyArray | int, model: StateSpace, u: Array | None, steps: int | None
) -> tuple[Float[Array, "T n"], Float[Array, "T p"]]:
    """`simulate`, for a model in the verbs' own form."""
    model = model if is_traced(model) else model.checked()
    if u is not None and not is_traced(u) and not np.isfinite(u).all():
        raise ValueError(f"u must be finite; row {np.argwhere(~np.isfinite(u))[0, 0]} is not")
    key = as_key(key)
    if is_eager((key, model, u)) and draws_by_position(key):
        states, y = _simulate_with_padding(key, model, u, steps)
    else:
        states, y = _simulate(key, model, u, steps, None)
    if not is_traced(y) and not model.is_linear:
        _raise_for_functions(model, np.asarray(states), np.asarray(y), u)
    if not is_traced(y) and not np.isfinite(y).all():
        raise ValueError(
            f"the reading at step {np.argwhere(~np.isfinite(y))[0, 0]} is not finite: the state "
            "has overflowed, or z has left the domain of the sensor's curve"
        )
    return states, y


def _raise_for_functions(model: StateSpace, states: np.ndarray, y: np.ndarray, u: Numbers) -> None:
    lost, unread = (np.asarray(~np.isfinite(x).all(1)) for x in (states, y))
    for step in np.flatnonzero(lost | unread)[:1]:
        name, step = ("dynamics", step - 1) if lost[step] else ("output", step)
        if name == "dynamics" and model.noise and step >= 0:
            x, given = jnp.asarray(states[step]), None if u is None else jnp.ravel(u[step])
            if not is_covariance(model.noise(x, given).reshape(len(x), -1)):
                raise ValueError(
                    f"at step {step}: Q(x, u) is not finite, symmetric and positive "
                    f"semi-definite, for x = {states[step]}"
                )
        if getattr(model, name) and step >= 0:
            raise ValueError(
                f"at step {step}: {name}(x, u) is NaN or infinite, for x = {states[step]}"
            )


def _simulate_with_padding(
    key: PRNGKeyArray, model: StateSpace, u: Numbers, steps: int | None
) -> tuple[Array, Array]:
    u, steps = as_inputs(model, None if u is None else np.asarray(u), steps)
    varying = varying_arrays(model)
    room = room_for(
        steps, model.n + model.p + sum(math.prod(x.shape[1:]) for x in varying.values())
    )
    varying, u = padded((varying, u), room)
    drawn = _simulate(key, with_arrays(model, varying), u, room, np.int32(steps))
    return jax.device_put(padded(drawn, steps))


@compiled(3)
def _simulate(
    key: PRNGKeyArray, model: StateSpace, u: Array | None, steps: int | None, count: Numbers
) -> tuple[Array, Array]:
    model = model.checked()
    u, steps = as_inputs(model, u, steps)
    dtype, n, p = model.dtype(u), model.n, model.p
    check_size(steps * (n + p), MOST_RESULT_NUMBERS, "the simulation", "lower steps")
    model = cast(model, dtype)
    noise = jax.random.normal(key, (steps + 1, n + p), dtype)

    def colour(cov: Array, white: Array) -> Array:
        return linalg.apply(linalg.factor(cov).root, white)

    def step(x: Array, given: tuple[dict[str, Array], Array | None, Array]) -> tuple[Array, tuple]:
        varying, u, white = given
        system = model.at(varying, u)
        x = x if u is None else jnp.where(jnp.isnan(u).any(), jnp.nan, x)
        z = system.output(x) + colour(system.R, white[n:])
        following = system.next_state(x) + colour(system.noise_at(x), white[:n])
        y = model.quantizer.quantize(z)
        # A quantizer may turn a NaN or an infinity into a reading.
        return following, (x, y if system.h is None else jnp.where(jnp.isfinite(z), y, jnp.nan))

    def run() -> tuple[Array, Array]:
        first = model.initial_mean + colour(model.initial_cov, noise[0, :n])
        return loops.scan(step, first, (varying_arrays(model), u, noise[1:]), count=count)[1]

    states, y = kernel(run) if steps else (jnp.zeros((0, n), dtype), jnp.zeros((0, p), dtype))
    if (glitch := model.quantizer._glitch()) is None:
        return states, y
    uniform = jax.random.uniform(jax.random.fold_in(key, 1), (steps, 2, p), dtype)
    chance, place = uniform.swapaxes(0, 1)
    outlier = (chance < glitch.reshape(1, -1)) & jnp.isfinite(y)
    return states, jnp.where(outlier, model.quantizer._outlier_readings(place), y)
