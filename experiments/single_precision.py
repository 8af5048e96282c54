"""The log-likelihood's gradient and the filter's means, in float32 against float64.

Rounding can send a child to another bin of the lattice, and the two runs then part for good. To
tell that from a loss of precision, float64 is also compared with itself, from a prior that has been
moved by a negligible amount.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import expm

import jaxqgsf as qg
from experiments import common

STEPS, TOLERANCE = 200, 0.05
# In cells, where the prior's deviation is about one.
NUDGE = 1e-4


class Log(NamedTuple):
    """A model's numbers and its readings. Each is a float32, so both precisions get the same."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray
    step: np.ndarray
    offset: np.ndarray
    y: np.ndarray


def simulated(random: np.random.Generator, *arrays: np.ndarray) -> Log:
    A, C, Q, R, mean, cov, step, offset = (x.astype(np.float32) for x in arrays)
    x = [random.multivariate_normal(mean, cov)]
    for noise in random.multivariate_normal(0 * mean, Q, STEPS - 1):
        x.append(A @ x[-1] + noise)
    z = np.array(x) @ C.T + random.multivariate_normal(0 * step, R, STEPS)
    y = offset + step * np.round((z - offset) / step)
    return Log(A, C, Q, R, mean, cov, step, offset, y.astype(np.float32))


def mixed(n: int, p: int, seed: int) -> Log:
    """States that decay, turn or integrate one another, and sensors that mix them.

    The process noise is from 0.001 of a cell to a whole one, and the sensors' from 0.0003 to 0.5.
    """
    random = np.random.default_rng([n, p, seed])

    def between(low: float, high: float, size: int | None = None) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    skew, C = random.normal(size=(n, n)), random.normal(size=(p, n))
    coupling = [0 * skew, (skew - skew.T) * between(0.01, 0.1), np.eye(n, k=1) * between(0.02, 0.2)]
    A = expm(coupling[random.integers(3)] - np.diag(between(3e-4, 0.1, n)))
    C /= np.linalg.norm(C, axis=1)[:, None]
    Q, R = between(0.001, 1) ** 2 * np.eye(n), between(0.0003, 0.5) ** 2 * np.eye(p)
    prior = random.uniform(-0.5, 0.5, n), 0.3 * np.eye(n)
    return simulated(random, A, C, Q, R, *prior, np.ones(p), np.zeros(p))


def tracked(p: int, seed: int) -> Log:
    """A position and its speed, with sharp sensors on the position whose edges may coincide."""
    random = np.random.default_rng(seed)
    q, r = 10 ** random.uniform(-6, -2), 10 ** random.uniform(-7, -2)
    step = np.array([1, random.choice([1, 0.5, 1.1])])
    offset = np.array([0, random.choice([0, 0.25, random.random()])])
    A, C = np.array([[1, 1], [0, 1]]), np.array([[1, 0]] * p)
    Q, prior = q * np.array([[1 / 3, 0.5], [0.5, 1]]), (np.zeros(2), np.diag([1, 0.01]))
    return simulated(random, A, C, Q, r * np.eye(p), *prior, step[:p], offset[:p])


class Found(NamedTuple):
    """The gradient is by the entries of A and C, and by the logarithms of factors on Q and R."""

    gradient: Array
    mean: np.ndarray
    cov: np.ndarray
    ok: bool


@functools.partial(jax.jit, static_argnums=1)
def _differentiated(log: Log, reduction: str) -> Found:
    def log_likelihood(A: Array, C: Array, log_factors: Array) -> tuple[Array, tuple]:
        model = qg.Model(
            A=A,
            C=C,
            Q=jnp.exp(log_factors[0]) * log.Q,
            R=jnp.exp(log_factors[1]) * log.R,
            initial_mean=log.initial_mean,
            initial_cov=log.initial_cov,
            quantizer=qg.UniformQuantizer(log.step, log.offset),
        )
        result = qg.filter(model, log.y, method=qg.GSF(reduction=reduction))
        return result.log_likelihood, (result.mean, result.cov, result.ok)

    gradient = jax.grad(log_likelihood, (0, 1, 2), has_aux=True)
    parts, rest = gradient(log.A, log.C, jnp.zeros(2, log.A.dtype))
    return Found(jnp.concatenate([x.ravel() for x in parts]), *rest)


def run(log: Log, reduction: str, dtype: type, nudge: float = 0.0) -> Found:
    log = Log(*(x.astype(dtype) for x in log))
    with jax.enable_x64(dtype is np.float64):
        found = _differentiated(log._replace(initial_mean=log.initial_mean + nudge), reduction)
    return jax.device_get(found)


def distance(found: Found, exact: Found) -> float:
    """Between the gradients, as a share of the exact one's norm."""
    return float(np.linalg.norm(found.gradient - exact.gradient) / np.linalg.norm(exact.gradient))


def sweep(draw: Callable[[int], Log], reduction: str, count: int) -> tuple:
    rows = []
    for log in map(draw, range(count)):
        single, double = (run(log, reduction, x) for x in (np.float32, np.float64))
        if single.ok:
            nudged = run(log, reduction, np.float64, NUDGE)
            means = common.error(single.mean, double)
            rows.append((distance(single, double), distance(nudged, double), means))
    single, nudged, means = np.transpose(rows)
    # A NaN counts as too far.
    beyond = (int((~(x <= TOLERANCE)).sum()) for x in (single, nudged))
    worst = single.max(), nudged.max(), means.max()
    return count, count - len(rows), np.median(single), *beyond, *worst


CASES = (
    ("Mixed, 3, 2", functools.partial(mixed, 3, 2), "auto", 100),
    ("Two sharp sensors, 2, 2", functools.partial(tracked, 2), "auto", 300),
    ("Mixed, 2, 2", functools.partial(mixed, 2, 2), "auto", 300),
    ("Two sharp sensors, 2, 2", functools.partial(tracked, 2), "group", 600),
    ("Mixed, 2, 2", functools.partial(mixed, 2, 2), "group", 400),
    ("One sharp sensor, 2, 1", functools.partial(tracked, 1), "auto", 300),
    ("Mixed, 2, 1", functools.partial(mixed, 2, 1), "auto", 300),
    ("Mixed, 1, 1", functools.partial(mixed, 1, 1), "auto", 700),
)
COLUMNS = (
    *("Models, n, p", "Reduction", "Logs", "Flagged", "Median"),
    *("Above 5%", "Above 5%, nudged float64", "Worst", "Worst, nudged float64"),
    "Worst RMS of the means, in deviations",
)

if __name__ == "__main__":
    found = [(name, reduction, *sweep(draw, reduction, n)) for name, draw, reduction, n in CASES]
    common.report("single_precision", COLUMNS, found)
