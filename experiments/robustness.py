"""Random models and logs, some of them disturbed, on which the smoother must never be badly wrong.

On a clean log the truth must lie within the band. On any log the smoothed outputs must stay near
the readings, or `ok` must be False. `python -m experiments.robustness [KIND ...]`.
"""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jaxqgsf as qg
from experiments import common

STEPS, PERIOD = 100, 24
# The numbers of states, of sensors and of logs. Logs of one kind share their compiled programs.
KINDS = {
    "one state": (1, 1, 3000),
    "two states": (2, 1, 2000),
    "two sensors": (2, 2, 1200),
    "bank": (3, 2, 300),
    "wrapping": (2, 1, 1200),
    "outliers": (1, 1, 1200),
    "nonlinear": (1, 1, 800),
    "nonlinear, two states": (2, 1, 300),
}
DISTURBANCES = "clean", "clean", "clean", "spike", "jump", "stuck"


class Bent(eqx.Module):
    """A linear map, and a wave along it that leaves it monotone."""

    matrix: jax.Array
    height: jax.Array

    def __call__(self, x: Any, u: Any, xp: Any = jnp) -> Any:
        z = xp.asarray(self.matrix) @ x
        return z + xp.asarray(self.height) * xp.sin(z / 2)


class Case(NamedTuple):
    """`outputs` gives the noiseless outputs of many states."""

    model: Any
    states: np.ndarray
    y: np.ndarray
    disturbance: str
    outputs: Any


class Score(NamedTuple):
    """`miss` is the truth's largest distance in deviations. `stray` is how far the smoothed outputs
    leave the range of the readings, in that range's own width."""

    seed: int
    clean: bool
    ok: bool
    covered: float
    miss: float
    stray: float


def draw(kind: str, seed: int) -> Case:
    """In cells: a process noise from 0.003 to 1, and a sensor noise of 0 or from 0.003 to 1."""
    (n, p, _), random = KINDS[kind], np.random.default_rng([list(KINDS).index(kind), seed])

    def between(low: float, high: float, size: int | None = None) -> Any:
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    skew, C = random.normal(size=(n, n)), random.normal(size=(p, n))
    coupling = [0 * skew, (skew - skew.T) * between(0.01, 0.3), np.eye(n, k=1) * between(0.02, 1)]
    decay = between(3e-4, 0.3, n) * (random.random() < 0.7)
    A = expm(coupling[random.integers(3)] - np.diag(decay))
    C /= np.linalg.norm(C, axis=1)[:, None]
    # A wrapping sensor must not turn unseen between two readings.
    q = between(0.003, 0.3 if kind == "wrapping" else 1) * between(0.3, 1, n)
    r = between(0.003, 1) * (random.random() < 0.8)
    bends = (between(1e-3, 0.1), between(0.01, 1)) if "nonlinear" in kind else (0.0, 0.0)
    dynamics, output = Bent(A, np.array(-bends[0])), Bent(C, np.array(bends[1]))
    start, spread = random.uniform(-0.5, 0.5, n), between(0.1, 1)

    states = [start + spread * random.normal(size=n)]
    for noise in q * random.normal(size=(STEPS - 1, n)):
        states.append(dynamics(states[-1], None, np) + noise)
    states = np.array(states)
    y = np.round(output(states.T, None, np).T + r * random.normal(size=(STEPS, p)))

    disturbance, at, sensor = (random.choice(x) for x in (DISTURBANCES, STEPS, p))
    size = np.round(between(2, 1000)) * random.choice([-1, 1])
    if disturbance == "stuck":
        y[at : at + 30, sensor] = y[at, sensor]
    elif disturbance != "clean":
        y[at : at + 1 if disturbance == "spike" else STEPS, sensor] += size
    settings: dict[str, Any] = {"period": PERIOD} if kind == "wrapping" else {}
    if kind == "outliers":
        settings = {"glitch": 0.02, "junk": (-100, 100)}
        y = np.where(random.random(y.shape) < 0.02, random.integers(-100, 101, y.shape), y)
    y = np.where(random.random(y.shape) < 0.05, np.nan, y % PERIOD if kind == "wrapping" else y)

    rest = {"Q": np.diag(q**2), "R": r**2 * np.eye(p), "initial_mean": start}
    rest |= {"initial_cov": spread**2 * np.eye(n), "quantizer": qg.UniformQuantizer(1, **settings)}
    if "nonlinear" in kind:
        model = qg.NonlinearModel(dynamics=dynamics, output=output, **rest)
    else:
        model = qg.Model(A=A, C=C, **rest)
    return Case(model, states, y, str(disturbance), lambda x: output(x.T, None, np).T)


def score(kind: str, seed: int, dtype: str) -> Score:
    model, states, y, disturbance, outputs = draw(kind, seed)
    found = qg.smooth(*jax.tree.map(lambda x: np.asarray(x, dtype), (model, y)))
    mean = np.asarray(found.mean, float)
    with np.errstate(all="ignore"):
        misses, z = np.abs(mean - states) / common.deviations(found.cov), outputs(mean)
    if kind == "wrapping":
        # Each reading on the turn of its estimate.
        y = y + PERIOD * np.round(np.nan_to_num(z - y) / PERIOD)
    low, high = np.nanmin(y), np.nanmax(y)
    stray = max(low - z.min(), z.max() - high, 0) / (high - low + 4)
    return Score(
        seed, disturbance == "clean", bool(found.ok), np.mean(misses < 1.96), misses.max(), stray
    )


def summary(scores: Iterable[Score]) -> tuple:
    clean, disturbed = ([x for x in scores if x.clean == wanted] for wanted in (True, False))
    sound = [x for x in clean if x.ok]
    miss = max(sound, key=lambda x: x.miss)
    stray = max((x for x in clean + disturbed if x.ok), key=lambda x: x.stray)
    failed = (f"{sum(not x.ok for x in some)} of {len(some)}" for some in (clean, disturbed))
    worst = f"{miss.miss:.1f} (seed {miss.seed})", f"{stray.stray:.2f} (seed {stray.seed})"
    return f"{np.mean([x.covered for x in sound]):.1%}", *worst, *failed


def main(kinds: Iterable[str]) -> None:
    rows = []
    for kind in kinds:
        for first, dtype in enumerate(("float64", "float32")):
            scores = [score(kind, seed, dtype) for seed in range(first, KINDS[kind][2], 2)]
            rows.append((kind, dtype, *summary(scores)))
            print(*rows[-1], sep=" | ", flush=True)
    columns = "Covered", "Worst miss", "Worst stray", "Clean logs failed", "Disturbed logs failed"
    common.report("robustness", ("Kind", "Precision", *columns), rows)


if __name__ == "__main__":
    common.double_precision()
    main(sys.argv[1:] or KINDS)
