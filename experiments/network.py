"""A network inside the model, trained on quantized readings alone.

The true system is driven by a curved function of its input. A network learns that function as the
model's `state_offset`, and is compared with a linear map on held-out log-likelihood.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jaxqgsf as qg
from experiments import common

METHOD = qg.GSF(capacity=4)


def system(A: Array | float, Q: Array | float, offsets: Float[Array, "T 1"]) -> qg.Model:
    sensor = {"C": 1, "R": 0.01, "quantizer": qg.UniformQuantizer(1.5)}
    return qg.Model(A=A, Q=Q, state_offset=offsets, initial_mean=0, initial_cov=1, **sensor)


class Driven(eqx.Module):
    drive: eqx.nn.MLP
    A: Array
    log_Q: Array

    def __call__(self, u: Float[Array, "T 1"]) -> qg.Model:
        return system(self.A, jnp.exp(self.log_Q), jax.vmap(self.drive)(u))


def simulate(key: PRNGKeyArray) -> tuple[Array, Array]:
    driving, simulating = jax.random.split(key)
    u = jax.random.uniform(driving, (50, 1), minval=-2, maxval=2)
    return u, qg.simulate(simulating, system(0.7, 0.05, jnp.sin(2 * u) + u**2 / 2))[1]


def loss(learner: Driven, u: Array, y: Array) -> Array:
    """Minus the log-likelihood a step."""
    each = jax.vmap(lambda u, y: qg.log_likelihood(learner(u), y, method=METHOD))(u, y)
    return -each.mean() / y.shape[1]


def train(learner: Driven, u: Array, y: Array, updates: int) -> Driven:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, updates))

    @eqx.filter_jit
    def update(learner: Driven, state: optax.OptState, key: PRNGKeyArray) -> tuple:
        batch = jax.random.choice(key, len(y), (16,), replace=False)
        change, state = optimizer.update(eqx.filter_grad(loss)(learner, u[batch], y[batch]), state)
        return eqx.apply_updates(learner, change), state

    state = optimizer.init(eqx.filter(learner, eqx.is_array))
    for key in jax.random.split(jax.random.key(1), updates):
        learner, state = update(learner, state, key)
    return learner


def main(sequences: int = 256, updates: int = 1000) -> dict[str, float]:
    u, y = jax.jit(jax.vmap(simulate))(jax.random.split(jax.random.key(0), sequences + 30))
    found = {}
    for name, depth in {"linear": 0, "network": 2}.items():
        drive = eqx.nn.MLP(1, 1, 16, depth, jnp.tanh, key=jax.random.key(2))
        learner = train(
            Driven(drive, jnp.array(0.5, float), jnp.zeros(())), u[30:], y[30:], updates
        )
        found[name] = -float(eqx.filter_jit(loss)(learner, u[:30], y[:30]))
    return found


if __name__ == "__main__":
    common.double_precision()
    common.report("network", ("Drive", "Held-out log-likelihood a step"), main().items())
