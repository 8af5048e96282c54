"""What a person waits for: first calls, commands, and one reading at a time.

    python -m experiments.waiting [calls] [commands] [latencies]

Each call and command is run with an empty cache folder, and then again in a second process. Times
are CPU time, which other work on the machine changes least, and are single measurements.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxqgsf as qg
from experiments import common, hard_models, peers

STEPS = 100
# Each line is a process, which makes these calls in turn.
CALLS = [
    *((case, x) for case in ("example 2", "encoder") for x in ("filter smooth", "smooth", "fit")),
    ("pendulum", "smooth"),
]


def swing(x: Array, _: None) -> Array:
    speed = x[1] - 0.05 * 9.81 * jnp.sin(x[0])
    return jnp.stack([x[0] + 0.05 * speed, speed])


def model_of(case: str) -> Any:
    if case == "example 2":
        return common.example(2).model
    if case == "encoder":
        return hard_models.CASES["slow encoder"][0]()
    return qg.NonlinearModel(
        dynamics=swing,
        output=lambda x, u: x[:1],
        Q=np.diag([1e-4, 3e-3]),
        R=0.01,
        initial_mean=[np.radians(150), 0],
        initial_cov=0.04 * np.eye(2),
        quantizer=qg.UniformQuantizer(2 * np.pi / 16),
    )


@functools.cache
def log(case: str, steps: int) -> tuple[Any, np.ndarray, np.ndarray | None]:
    model = model_of(case)
    if case != "example 2":
        return model, np.asarray(qg.simulate(0, model, steps=steps)[1]), None
    u, _, y = (np.asarray(x[0]) for x in common.example(2).runs(1, steps))
    return model, y, u


def cpu_seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def first_calls(case: str, verbs: str, readings: str) -> list[float]:
    """Seconds for dynamax's first filter, and then for each verb, with its import."""
    y, u = (x and np.array(x) for x in json.loads(readings))
    model = model_of(case)
    kalman = jax.jit(peers.dynamax_filter(model_of("encoder") if case == "pendulum" else model))

    def call(verb: str) -> Any:
        if verb == "fit":
            # The encoder's position has no noise of its own.
            return qg.fit(model, y, u, free=["A", "Q[nonzero]" if case == "encoder" else "Q"]).model
        return getattr(qg, verb)(model, y, u).mean

    unit = cpu_seconds(lambda: kalman(None, y, np.zeros((len(y), 0)) if u is None else u))
    return [unit, *(cpu_seconds(functools.partial(call, verb)) for verb in verbs.split())]


def twice(*arguments: object) -> list[tuple[str, float]]:
    """What Python prints, and its CPU time, in a first process and in a second."""

    def once(cache: str) -> tuple[str, float]:
        before = sum(os.times()[2:4])
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=common.ROOT,
            env=os.environ | {"JAXQGSF_CACHE": cache},
            stdout=subprocess.PIPE,
            check=True,
        )
        return done.stdout.decode(), sum(os.times()[2:4]) - before

    with tempfile.TemporaryDirectory() as cache:
        return [once(cache), once(cache)]


def calls() -> None:
    rows = []
    for case, verbs in CALLS:
        readings = json.dumps([x if x is None else x.tolist() for x in log(case, STEPS)[1:]])
        runs = twice("-m", "experiments.waiting", "--first", case, verbs, readings)
        units, *each = np.array([json.loads(printed) for printed, _ in runs]).T
        for k, (verb, seconds) in enumerate(zip(verbs.split(), each, strict=True)):
            rows.append((case, f"`{verb}`" + ", after `filter`" * k, *seconds, *seconds / units))
            print(*rows[-1][:2], np.round(rows[-1][2:], 2), file=sys.stderr)
    header = "Seconds: first process", "second", "In dynamax's time: first", "second"
    common.report("first calls", ("Model", "Call", *header), rows)


def commands() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, heater = Path(name), qg.load_model(common.ROOT / "configs" / "heater.toml")
        # The heater is switched on and off every hundred steps, and only its sensor is logged.
        y = qg.simulate(0, heater, np.arange(1000) // 100 % 2 * 1.0)[1]
        np.savetxt(folder / "log.csv", y, "%g", header="sensor", comments="")
        lines = {
            "estimate, 1,000 rows": ("estimate", folder / "log.csv", "-o", folder / "out.csv"),
            "demo": ("demo", "--plot", folder / "demo.png"),
            "--help": ("--help",),
        }
        rows = [
            (name, *(x[1] for x in twice("-m", "jaxqgsf", *line))) for name, line in lines.items()
        ]
    common.report("commands", ("Command", "Seconds: first process", "second"), rows)


def latencies() -> None:
    """Median and 99th percentile, in µs, until a call's mean can be read. The loops take turns."""
    model, y, u = log("example 2", 200)
    A, B, C, D, Q, R = (np.asarray(getattr(model, name)) for name in "ABCDQR")

    @jax.jit
    def kalman_step(mean: Array, cov: Array, y: Array, u: Array) -> tuple[Array, Array]:
        spread = C @ cov @ C.T + R
        gain = jnp.linalg.solve(spread, C @ cov).T
        mean, cov = mean + gain @ (y - C @ mean - D @ u), cov - gain @ spread @ gain.T
        return A @ mean + B @ u, A @ cov @ A.T + Q

    held: dict[str, Any] = {
        "kalman": (model.initial_mean, model.initial_cov),
        "state": qg.filter(model, y, u).final,
    }

    def kalman(y: np.ndarray, u: np.ndarray) -> np.ndarray:
        held["kalman"] = kalman_step(*held["kalman"], y, u)
        return np.asarray(held["kalman"][0])

    def resumed(y: np.ndarray, u: np.ndarray) -> np.ndarray:
        result = qg.filter(model, y[None], u[None], start=held["state"])
        held["state"] = result.final
        return np.asarray(result.mean)

    loops = {
        "A jitted Kalman step": kalman,
        "OnlineFilter": qg.OnlineFilter(model).update,
        "OnlineFilter, capacity 8": qg.OnlineFilter(model, method=qg.GSF(capacity=8)).update,
        "filter with start=": resumed,
    }
    times: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range(26):
        for name, update in loops.items():
            for reading in zip(y, u, strict=True):
                start = time.perf_counter()
                update(*reading)
                times[name].append(time.perf_counter() - start)
    figures = {name: 1e6 * np.percentile(x[len(y) :], [50, 99]) for name, x in times.items()}
    rows = [(name, *x, x[0] / figures["A jitted Kalman step"][0]) for name, x in figures.items()]
    header = "One reading", "Median, µs", "99th percentile", "In the Kalman step's time"
    common.report("one reading", header, rows)


if __name__ == "__main__":
    common.double_precision()
    if sys.argv[1:2] == ["--first"]:
        print(json.dumps(first_calls(*sys.argv[2:])))
    else:
        for part in (calls, commands, latencies):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part()
