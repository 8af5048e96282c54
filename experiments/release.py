"""This checkout beside an earlier commit, whose package is unpacked under results/: `make bench`.

A process for each takes turns at the same calls, so that a busy spell hits both alike. Arguments
choose tables, cases and ways by name, as in `python -m experiments.release hard servo jit`.
"""

import functools
import io
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxqgsf as qg
from experiments import common, hard_models, nonlinear_models

COMMIT = "8ec8e81"
# A batch has this many runs, of this many steps.
RUNS, SHORT = 256, 10
ROUNDS = 3
METHODS = {
    "GSF()": qg.GSF(),
    "GSF(capacity=8)": qg.GSF(capacity=8),
    'GSF(reduction="group")': qg.GSF(reduction="group"),
}
EXAMPLES = "example 1", "example 2"
# Each table's cases, methods, and ways to call the filter.
TABLES = {
    "hard": (
        hard_models.CASES,
        ["GSF()"],
        ["plain", "jit", "vmap", "gradient"],
    ),
    "paper": (EXAMPLES, METHODS, ["plain", "jit", "vmap"]),
    "nonlinear": (nonlinear_models.CASES, ["GSF()"], ["plain", "jit"]),
    "smoothing": (
        [*EXAMPLES, "slow encoder", "servo", "rod", "square law", "pendulum"],
        ["GSF()"],
        ["plain", "smooth"],
    ),
    "large": (["32 states", "64 states"], ["GSF()"], ["plain", "jit"]),
}
FIRST_CALLS = "example 2", "slow encoder", "servo", "one-bit array", "mixed sensors", "four rooms"


def problem(name: str) -> tuple[Any, Any, Any]:
    """The model, its readings and its inputs."""
    if name in nonlinear_models.CASES:
        return nonlinear_models.case(name)
    if name in EXAMPLES:
        example = common.example(int(name[-1]))
        u, _, y = example.runs(1, 1000)
        return example.model, y[0], u[0]
    build, steps = hard_models.CASES.get(name, (lambda: hard_models.rod(int(name[:2]), 4), 100))
    return build(), hard_models.readings(build(), steps), None


@functools.lru_cache(1)
def prepared(name: str, method: str, way: str) -> tuple[Callable[[], Any], int]:
    """A call, and how many steps it takes."""
    (model, y, u), settings = problem(name), {"method": METHODS[method]}

    def means(y: Any) -> Any:
        return qg.filter(model, y, u, **settings).mean

    def log_likelihood(arrays: Any) -> Any:
        moved = eqx.tree_at(lambda m: (m.A, m.C, m.Q, m.R), model, arrays)
        return qg.log_likelihood(moved, y, u, **settings)

    if way == "smooth":
        return lambda: qg.smooth(model, y, u, **settings).mean, len(y)
    if way == "gradient":
        arrays = model.A, model.C, model.Q, model.R
        return functools.partial(jax.jit(jax.value_and_grad(log_likelihood)), arrays), len(y)
    if way == "vmap":
        u, keys = None if u is None else u[:SHORT], jax.random.split(jax.random.key(0), RUNS)
        y = jax.vmap(lambda key: qg.simulate(key, model, u, steps=SHORT)[1])(keys)
        return functools.partial(jax.jit(jax.vmap(means)), y), SHORT * RUNS
    return functools.partial(means if way == "plain" else jax.jit(means), y), len(y)


def serve() -> None:
    """Answer each line with the seconds of one call, and then with the least µs a step."""
    for line in sys.stdin:
        call, steps = prepared(*line.strip().split("|"))
        first, times, end = common.seconds(call), [], time.perf_counter() + 0.05
        while not times or time.perf_counter() < end:
            times.append(common.seconds(call))
        print(first, 1e6 * min(times) / steps, flush=True)


def unpacked() -> Path:
    folder = common.RESULTS / COMMIT
    if not folder.exists():
        command = "git", "archive", COMMIT, "jaxqgsf"
        archive = subprocess.run(command, cwd=common.ROOT, check=True, stdout=subprocess.PIPE)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def worker(package: Path) -> subprocess.Popen[str]:
    paths = os.pathsep.join(map(str, (package, common.ROOT)))
    command = sys.executable, "-P", "-m", "experiments.release", "--serve"
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, **pipes)


def ask(processes: Sequence[Any], *call: str) -> list[list[float]]:
    """All of them at once."""
    for process in processes:
        print(*call, sep="|", file=process.stdin, flush=True)
    return [[float(x) for x in process.stdout.readline().split()] for process in processes]


def in_turn(processes: Sequence[Any], *call: str) -> list[list[float]]:
    """Each round's times, after both have compiled."""
    ask(processes, *call)
    return [[ask([x], *call)[0][1] for x in processes] for _ in range(ROUNDS)]


def compare(table: str, cases: Iterable[str], ways: Sequence[str], earlier: Any, ours: Any) -> None:
    methods, rows, ratios = TABLES[table][1], [], []
    for name in cases:
        for method in methods:
            times = np.array([in_turn((earlier, ours), name, method, way) for way in ways])
            ratios.append(np.median(times[..., 0] / times[..., 1], 1))
            cells = zip(np.median(times[..., 1], 1), ratios[-1], strict=True)
            rows.append((name, method, *(f"{us:.3g} ({ratio:.2f})" for us, ratio in cells)))
    means = (f"({x:.2f})" for x in np.exp(np.log(ratios).mean(0)))
    header = "Case", "Method", *(f"{way}: µs a step (times faster)" for way in ways)
    common.report(f"release_{table}", header, [*rows, ("Geometric mean", "", *means)])


def first_calls(cases: Iterable[str]) -> None:
    def first(package: Path, name: str) -> float:
        with worker(package) as process:
            return ask([process], name, "GSF()", "plain")[0][0]

    rows = []
    for name in cases:
        pairs = np.array(
            [(first(unpacked(), EXAMPLES[1]), first(common.ROOT, name)) for _ in "123"]
        )
        rows.append((name, np.median(pairs[:, 1]), np.median(pairs[:, 1] / pairs[:, 0])))
    common.report("release_first", ("Case", "Seconds", f"In example 2's at {COMMIT}"), rows)


def main(chosen: list[str]) -> None:
    def among(names: Iterable[str]) -> list[str]:
        return [x for x in names if x in chosen] or list(names)

    tables = among([*TABLES, "first"])
    with worker(unpacked()) as earlier, worker(common.ROOT) as ours:
        for table in (x for x in tables if x in TABLES):
            compare(table, among(TABLES[table][0]), among(TABLES[table][2]), earlier, ours)
    if "first" in tables:
        first_calls(among(FIRST_CALLS))


if __name__ == "__main__":
    common.double_precision()
    serve() if "--serve" in sys.argv else main(sys.argv[1:])
