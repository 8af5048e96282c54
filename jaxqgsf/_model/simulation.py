"""Drawing states and readings from a model, for given inputs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxqgsf._arrays import (
    MOST_RESULT_NUMBERS,
    Numbers,
    as_key,
    cast,
    check_size,
    is_traced,
)
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.adaptive import AdaptiveQuantizer
from jaxqgsf._model.model import is_covariance, varying_arrays, with_arrays
from jaxqgsf._model.sensors import Memory, first_memory, sensors_at
from jaxqgsf._model.series import as_inputs
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled, is_eager
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.padding import draws_by_position, padded, room_for


class Noises(NamedTuple):
    """A step's standard normal numbers, and the uniform ones that make outliers."""

    process: Float[Array, "*T n"]
    sensor: Float[Array, "*T p"]
    outliers: Float[Array, "*T 2 p"] | None

    def output(self, system: System, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """Equation (2) of the paper."""
        return system.output(x) + _coloured(system.R, self.sensor)

    def next_state(self, system: System, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Equation (1)."""
        return system.next_state(x) + _coloured(system.noise_at(x), self.process)


def draw_noises(key: PRNGKeyArray, model: StateSpace, steps: int) -> tuple[Array, Noises]:
    """The first state, and all steps' noises."""
    n, p, dtype = model.n, model.p, model.R.dtype
    check_size(steps * (n + p), MOST_RESULT_NUMBERS, "the simulation", "lower steps")
    white, uniform = jax.random.normal(key, (steps + 1, n + p), dtype), None
    if model.quantizer._glitch() is not None:
        uniform = jax.random.uniform(jax.random.fold_in(key, 1), (steps, 2, p), dtype)
    first = kernel(lambda: model.initial_mean + _coloured(model.initial_cov, white[0, :n]))
    return first, Noises(white[1:, :n], white[1:, n:], uniform)


def _coloured(cov: Float[Array, "d d"], white: Float[Array, " d"]) -> Float[Array, " d"]:
    return linalg.apply(linalg.factor(cov).root, white)


def check_rows(model: StateSpace, steps: int) -> None:
    if (rows := model.quantizer._rows()) is not None and isinstance(steps, int) and rows < steps:
        raise ValueError(f"the quantizer has rows for {rows} steps, but {steps} are needed")


def simulated(
    key: PRNGKeyArray | int, model: StateSpace, u: Array | None, steps: int | None
) -> tuple[Float[Array, "T n"], Float[Array, "T p"]]:
    """`simulate`, with no filter in the loop."""
    model = model if is_traced(model) else model.checked()
    if u is not None and not is_traced(u) and not np.isfinite(u).all():
        raise ValueError(f"u must be finite; row {np.argwhere(~np.isfinite(u))[0, 0]} is not")
    key = as_key(key)
    if is_eager((key, model, u)) and draws_by_position(key):
        states, y = _simulate_with_padding(key, model, u, steps)
    else:
        states, y = _simulate(key, model, u, steps, None)
    if is_traced(y):
        return states, y
    # With a memory, NaN is silence.
    lost = np.isinf(y) if isinstance(model.quantizer, AdaptiveQuantizer) else ~np.isfinite(y)
    if not model.is_linear:
        _raise_for_functions(model, np.asarray(states), np.asarray(lost.any(1)), u)
    if lost.any():
        raise ValueError(
            f"the reading at step {np.argwhere(lost)[0, 0]} is not finite: the state "
            "has overflowed, or z has left the domain of the sensor's curve"
        )
    return states, y


def _raise_for_functions(
    model: StateSpace, states: np.ndarray, unread: np.ndarray, u: Numbers
) -> None:
    lost = np.asarray(~np.isfinite(states).all(1))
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
    check_rows(model, steps)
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
    model = cast(model, model.dtype(u))
    check_rows(model, steps if count is None else 0)
    first, noises = draw_noises(key, model, steps)

    def step(carry: tuple[Array, Memory], given: PyTree) -> tuple[PyTree, tuple[Array, Array]]:
        (x, memory), (number, varying, u, noise) = carry, given
        system, sensors = model.at(varying, u), sensors_at(model.quantizer, memory, number)
        x = x if u is None else jnp.where(jnp.isnan(u).any(), jnp.nan, x)
        z = noise.output(system, x)
        y = sensors.read(z, sensors.quantizer.quantize(z), noise.outliers)
        if system.h is not None or memory is not None:
            # A quantizer may turn a NaN or an infinity into a reading.
            y = jnp.where(jnp.isfinite(z), y, jnp.nan if memory is None else jnp.inf)
        return (noise.next_state(system, x), sensors.remembered(y)), (x, y)

    if not steps:
        return noises.process, noises.sensor
    start = first, first_memory(model.quantizer, model.R)
    each = jnp.arange(steps, dtype=jnp.int32), varying_arrays(model), u, noises
    return kernel(lambda: loops.scan(step, start, each, count=count)[1])
