"""The posterior of Q by BlackJAX's NUTS, on `log_likelihood` as it is, beside quadrature."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxqgsf as qg
from experiments import common
from experiments.hard_models import CASES, readings


def main(steps: int = 300, draws: int = 2000) -> dict[str, tuple[float, float]]:
    one = common.example(1)
    u, _, y = (x[0] for x in one.runs(1, steps))

    def log_density(log_Q: Array) -> Array:
        """With a standard normal prior on log Q."""
        model = eqx.tree_at(lambda m: m.Q, one.model, jnp.exp(log_Q))
        return qg.log_likelihood(model, y, u, method=qg.GSF(capacity=6)) - log_Q**2 / 2

    # The posterior of a log variance is about this wide, so no adaptation is needed.
    nuts = blackjax.nuts(log_density, step_size=(2 / steps) ** 0.5, inverse_mass_matrix=jnp.ones(1))

    def advance(state: blackjax.mcmc.hmc.HMCState, key: Array) -> tuple:
        state, _ = nuts.step(key, state)
        return state, jnp.exp(state.position)

    keys = jax.random.split(jax.random.key(0), draws + 50)
    samples = jax.lax.scan(advance, jax.jit(nuts.init)(jnp.ones(())), keys)[1][50:]

    grid = np.linspace(-2.5, 2.5, 60)
    weights = jax.nn.softmax(jax.vmap(log_density)(grid))
    mean = weights @ np.exp(grid)
    return {
        "NUTS": (float(samples.mean()), float(samples.std())),
        "quadrature": (float(mean), float(weights @ (np.exp(grid) - mean) ** 2) ** 0.5),
    }


def acceptance(method: qg.GSF, draws: int = 200) -> float:
    """The mean acceptance rate of NUTS for log Q of the slow encoder, through any jumps."""
    build, steps = CASES["slow encoder"]
    model = build()
    y = readings(model, steps)

    def log_density(x: Array) -> Array:
        scaled = eqx.tree_at(lambda m: m.Q, model, model.Q * jnp.exp(x))
        return qg.log_likelihood(scaled, y, method=method) - x**2 / 2

    nuts = blackjax.nuts(log_density, step_size=0.4, inverse_mass_matrix=jnp.ones(1))
    advance, state, rates = jax.jit(nuts.step), jax.jit(nuts.init)(jnp.zeros(())), []
    for key in jax.random.split(jax.random.key(0), draws):
        state, info = advance(key, state)
        rates.append(info.acceptance_rate)
    return float(np.mean(rates))


if __name__ == "__main__":
    common.double_precision()
    common.report("sampler", ("Q, truly 1", "Mean", "sd"), [(k, *x) for k, x in main().items()])
    rates = [(name, acceptance(qg.GSF(reduction=name))) for name in ("auto", "group")]
    common.report("sampler_acceptance", ("Reduction", "Acceptance rate"), rates)
