"""The cascaded tanks benchmark: `python -m experiments.tanks FILE`.

docs/estimate.md says where to get the file.
"""

import dataclasses
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxqgsf as qg
from experiments import common

FULL = 10.0
FREE = "dynamics", "output", "initial_mean"


def _excess(x: Array, width: Array | float) -> Array:
    """max(x, 0), with its corner rounded over about `width`."""
    return width * jax.nn.softplus(x / width)


class Tanks(eqx.Module):
    """Two equal tanks that drain by Torricelli's law, and overflow gradually at their rims."""

    pump: Array
    least_voltage: Array
    outflows: Float[Array, " 2"]
    rims: Float[Array, " 2"]
    log_width: Array
    # The share of the upper tank's spill that reaches the lower.
    caught: Array

    def __call__(self, x: Float[Array, " 2"], u: Float[Array, " 1"]) -> Float[Array, " 2"]:
        flows = self.outflows * jnp.sqrt(_excess(x, 0.1) + 1e-9)
        upper = x[0] + self.pump * (u[0] - self.least_voltage) - flows[0]
        spill = _excess(upper - self.rims[0], jnp.exp(self.log_width))
        lower = x[1] + flows[0] + self.caught * spill - flows[1]
        return jnp.stack([upper - spill, lower - _excess(lower - self.rims[1], 0.1)])


class Gauge(eqx.Module):
    offset: Array

    def __call__(self, x: Float[Array, " 2"], u: Float[Array, " 1"]) -> Array:
        return x[1] + self.offset


def rough_guess(step: float) -> qg.NonlinearModel:
    """Q is small and R stands for the model's own error, so that the fit is one for simulation."""
    return qg.NonlinearModel(
        dynamics=Tanks(*map(jnp.array, (0.16, 0.0, [0.2, 0.2], [10.0, 10.5], -1.0, 0.5))),
        output=Gauge(jnp.array(0.0)),
        Q=1e-4 * np.eye(2),
        R=0.2**2,
        initial_mean=[5.0, 5.0],
        initial_cov=0.01 * np.eye(2),
        quantizer=qg.UniformQuantizer(step, high=FULL),
    )


def simulation_error(model: qg.NonlinearModel, u: np.ndarray, y: np.ndarray) -> float:
    """With no noise and no readings, from the first state that the fit found."""
    silent = {name: 0 * getattr(model, name) for name in ("Q", "R", "initial_cov")}
    model = dataclasses.replace(model, **silent, quantizer=qg.UniformQuantizer(0.0, high=FULL))
    return common.rms(qg.simulate(0, model, u)[1][:, 0] - y)


def main(path: str) -> None:
    u, later_u, fine, later_y = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4)).T
    rows = []
    for step in (0.0, 2.0):
        y = step * np.round(fine / step) if step else fine
        for name, method in {"GSF": qg.GSF(capacity=4), "Extended": qg.KalmanFilter()}.items():
            found = qg.fit(rough_guess(step), y, u, free=FREE, method=method)
            print(step, name, f"{found.log_likelihood:.1f}", found.message, flush=True)
            errors = (simulation_error(found.model, *x) for x in ((u, fine), (later_u, later_y)))
            rows.append((f"Steps of {step:g}" if step else "As measured", name, *errors))
    common.report("tanks", ("Readings", "Filter", "Estimation", "Validation"), rows)


if __name__ == "__main__":
    common.double_precision()
    main(sys.argv[1])
