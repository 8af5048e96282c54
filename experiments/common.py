"""What the experiments share: the paper's examples, measures, and where results go."""

import dataclasses
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure

import jaxqgsf as qg

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"


def double_precision() -> None:
    jax.config.update("jax_enable_x64", True)


@dataclasses.dataclass(frozen=True)
class Example:
    model: qg.Model
    settings: dict[str, Any]

    def inputs(self, key: PRNGKeyArray, steps: int | None = None) -> Array:
        mean = np.atleast_2d(self.settings["input_mean"])
        white = jax.random.normal(key, (steps or self.settings["steps"], mean.size))
        return mean + self.settings["input_cov"] ** 0.5 * white

    def runs(self, count: int, steps: int | None = None, seed: int = 0) -> tuple[Array, ...]:
        """Inputs, states and readings, with runs on the first axis."""

        def one(key: PRNGKeyArray) -> tuple[Array, ...]:
            driving, simulating = jax.random.split(key)
            u = self.inputs(driving, steps)
            return u, *qg.simulate(simulating, self.model, u)

        key = jax.random.fold_in(jax.random.key(self.settings["seed"]), seed)
        return jax.jit(jax.vmap(one))(jax.random.split(key, count))


def example(number: int) -> Example:
    path = ROOT / "configs" / f"example{number}.toml"
    return Example(qg.load_model(path), tomllib.loads(path.read_text("utf-8"))["simulation"])


def deviations(cov: Any) -> np.ndarray:
    return np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


def rms(x: Any) -> float:
    return float(np.sqrt(np.mean(np.square(x))))


def error(mean: Any, exact: Any) -> float:
    """RMS distance from the exact mean, in the exact posterior's standard deviations."""
    return rms((np.asarray(mean) - np.asarray(exact.mean)) / deviations(exact.cov))


def total_variation(mixtures: qg.Mixture, grids: qg.Mixture, steps: slice = slice(None)) -> float:
    """Between a filter's mixtures and `GridFilter`'s points, averaged over the steps."""
    distances = []
    for t in range(len(grids.weights))[steps]:
        points = np.asarray(grids.means[t])
        axes = points[[1, round(len(points) ** 0.5)]] - points[0]
        volume = abs(np.linalg.det(axes)) if points.shape[1] == 2 else axes[0, 0]
        distances.append(np.abs(mixtures[t].density(points) * volume - grids.weights[t]).sum() / 2)
    return float(np.mean(distances))


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def medians(calls: Mapping[Any, Callable[[], Any]], rounds: int = 7) -> dict[Any, float]:
    """Seconds a call, compilation apart. Calls take turns, so that a busy spell hits all alike."""
    times: dict[Any, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        seconds(call)
    for _ in range(rounds):
        for name, call in calls.items():
            end = time.perf_counter() + 0.05
            while not times[name] or time.perf_counter() < end:
                times[name].append(seconds(call))
    return {name: float(np.median(x)) for name, x in times.items()}


def report(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, and keep it under results/."""

    def cell(x: Any) -> str:
        if not isinstance(x, float):
            return str(x)
        return f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"

    lines = [header, ["---"] * len(header), *([cell(x) for x in row] for row in rows)]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(f"\n{name}\n\n{text}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text, "utf-8")


def figure(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    picture = Figure(figsize=size, layout="constrained")
    axes = picture.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return picture, axes


def save(picture: Figure, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    picture.savefig(RESULTS / f"{name}.png", dpi=90)
