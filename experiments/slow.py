"""Slow states, read in whole steps: random walks of every pace, and random models."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

import jaxqgsf as qg
from experiments import common

WALKS, STEPS, PRIOR = 150, 2000, 0.3
MODELS, MODEL_STEPS, SHAPES = 30, 150, [(n, p) for n in (1, 2, 3) for p in (1, 2, 3)]
REFERENCE = qg.GSF(qg.Indicator.pretrained(10), 4096)
COLUMNS = "Median", "90th percentile", "Worst", "Above 0.015"
METHODS = {'GSF(reduction="group")': qg.GSF(reduction="group"), "GSF()": qg.GSF()}


def walk(Q: float, R: float, steps: int, seed: int) -> tuple[qg.Model, np.ndarray, SimpleNamespace]:
    """The model, a log, and its exact filter from a fixed grid."""
    random = np.random.default_rng(seed)
    states = random.normal() * PRIOR**0.5 + np.cumsum(random.normal(size=steps)) * Q**0.5
    y = np.round(states + R**0.5 * random.normal(size=steps))

    spacing, margin = min(Q**0.5 / 1.2, R**0.5 / 2, 0.01), 1 + 5 * (R**0.5 + Q**0.5)
    x = np.arange(y.min() - margin, y.max() + margin, spacing)
    cells = {
        v: np.subtract(*ndtr([(edge - abs(x - v)) / R**0.5 for edge in (0.5, -0.5)]))
        for v in set(y)
    }
    density, moments = np.exp(-0.5 * x * x / PRIOR), []
    for reading in y:
        density = density * cells[reading] / (density @ cells[reading])
        moments.append((mean := density @ x, density @ (x - mean) ** 2))
        density = gaussian_filter1d(density, Q**0.5 / spacing, truncate=7, mode="constant")
    means, variances = np.transpose(moments)
    model = qg.Model(
        A=1, C=1, Q=Q, R=R, initial_mean=0, initial_cov=PRIOR, quantizer=qg.UniformQuantizer(1)
    )
    return model, y, SimpleNamespace(mean=means[:, None], cov=variances[:, None, None])


def random_model(n: int, p: int, seed: int) -> tuple[qg.Model, np.ndarray]:
    """States that decay, turn or integrate one another, sensors that mix them, and a log.

    The process noise is from 0.003 to 0.1 of a cell, and the sensors' from 0.01 to 0.2.
    """
    random = np.random.default_rng([n, p, seed])

    def between(low: float, high: float, size: int | None = None) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    skew, C = random.normal(size=(n, n)), random.normal(size=(p, n))
    coupling = [0 * skew, (skew - skew.T) * between(0.01, 0.1), np.eye(n, k=1) * between(0.02, 0.2)]
    model = qg.Model(
        A=expm(coupling[random.integers(3)] - np.diag(between(3e-4, 0.02, n))),
        C=C / np.linalg.norm(C, axis=1)[:, None],
        Q=between(0.003, 0.1) ** 2 * np.eye(n),
        R=between(0.01, 0.2) ** 2 * np.eye(p),
        initial_mean=random.uniform(-0.5, 0.5, n),
        initial_cov=PRIOR * np.eye(n),
        quantizer=qg.UniformQuantizer(1),
    )
    return model, np.asarray(qg.simulate(seed, model, steps=MODEL_STEPS)[1])


def summary(errors: np.ndarray) -> tuple:
    return *np.percentile(errors, [50, 90, 100]), int((errors > 0.015).sum())


def walks() -> None:
    random, errors = np.random.default_rng(5), []
    for seed in range(100, 100 + WALKS):
        Q, R = 10 ** random.uniform(-6, -2), 10 ** random.uniform(-5, -0.7)
        model, y, exact = walk(Q, R, STEPS, seed)
        found = (qg.filter(model, y, method=x) for x in METHODS.values())
        errors.append([common.error(x.mean, exact) for x in found])
    rows = [(name, *summary(x)) for name, x in zip(METHODS, np.transpose(errors), strict=True)]
    common.report("slow_walks", ("Method", *COLUMNS), rows)


def models() -> None:
    """Particles die out on these models, so the reference is a far larger mixture."""
    rows = []
    for n, p in SHAPES:
        cases = [random_model(n, p, seed) for seed in range(MODELS)]
        exact = [qg.filter(*x, method=REFERENCE) for x in cases]
        errors = [common.error(qg.filter(*x).mean, y) for x, y in zip(cases, exact, strict=True)]
        rows.append((f"{n}, {p}", *summary(np.array(errors))))
    common.report("slow_models", ("n, p", *COLUMNS), rows)


if __name__ == "__main__":
    common.double_precision()
    walks()
    models()
