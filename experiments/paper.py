"""The paper's figures and its timing table: `make paper`."""

import functools
from typing import Any

import jax
import numpy as np
from matplotlib.ticker import LogLocator
from scipy.stats import gaussian_kde

import jaxqgsf as qg
from experiments import common

METHODS = {
    "GSF.paper()": qg.GSF.paper(),
    "GSF()": qg.GSF(reduction="group"),
    "300 particles": qg.ParticleFilter(300),
    "UKF": qg.UKF(),
    "QKF": qg.QKF(),
    "KalmanFilter": qg.KalmanFilter(),
}
ALPHA = 1e-3
DENSITY_STEPS = (1, 10, 25, 40, 60, 90)
# The grid is slow with two states, so only this many runs are compared with it.
EXACT_RUNS = 3


def indicators() -> None:
    plain = qg.GSF.paper().indicator
    picture, axes = common.figure(2, 3, (11, 6))
    for row, indicator, label in zip(
        axes, (plain, plain.regularized(ALPHA)), (0, ALPHA), strict=True
    ):
        for ax, (a, b) in zip(row, ((0, 1), (5, 15)), strict=False):
            z, mixture = (
                np.linspace(a - (b - a) / 4, b + (b - a) / 4, 1500),
                indicator.on_cell(a, b),
            )
            ax.fill_between(z, (a <= z) & (z <= b), color="0.88", lw=0)
            for j in range(mixture.capacity):
                one = qg.Mixture(mixture.weights, mixture.means, mixture.covs, np.arange(20) == j)
                ax.plot(z, one.density(z), color="0.55", lw=0.5)
            ax.plot(z, mixture.density(z))
            ax.set_title(f"[{a}, {b}], alpha = {label}", loc="left", fontsize=10)
        x, y = np.meshgrid(np.linspace(2, 12, 200), np.linspace(-5, 5, 200))
        height = indicator.on_cell([3.5, -3.5], [10.5, 3.5]).density(np.stack([x, y], -1))
        picture.colorbar(row[2].pcolormesh(x, y, height, vmin=0, vmax=1.2, cmap="Blues"))
        row[2].set_title(f"[3.5, 10.5] x [-3.5, 3.5], alpha = {label}", loc="left", fontsize=10)
    common.save(picture, "paper_indicator")


def density(mixture: qg.Mixture, x: np.ndarray) -> np.ndarray:
    """Particles are smoothed by a Gaussian kernel, with Scott's bandwidth."""
    if np.any(mixture.covs > 0):
        return np.asarray(mixture.density(x))
    if mixture.capacity == 1:
        # The UKF's variance can collapse to zero, and a point overlaps nothing.
        return np.zeros_like(x)
    return gaussian_kde(mixture.means[:, 0], weights=mixture.weights)(x)


def densities() -> None:
    one = common.example(1)
    u, _, y = (x[0] for x in one.runs(1))
    methods = {"20,000 particles": qg.ParticleFilter(20_000), **METHODS}
    run = functools.partial(qg.filter, one.model, y, u, keep_mixtures=True)
    found = {name: run(method=method).mixtures for name, method in methods.items()}
    grids = run(method=qg.GridFilter(1024)).mixtures
    picture, axes = common.figure(2, 3, (11, 5.5))
    panels, distances = (
        dict(zip(DENSITY_STEPS, axes.flat, strict=True)),
        {name: [] for name in found},
    )
    for t in range(len(y)):
        x, weights = np.asarray(grids.means[t, :, 0]), np.asarray(grids.weights[t])
        exact, ax = weights / (x[1] - x[0]), panels.get(t)
        if ax:
            ax.fill_between(x, exact, color="0.85", lw=0, label="grid")
            held = x[weights > 1e-3 * weights.max()]
            ax.set(xlim=(held[0] - 1, held[-1] + 1), ylim=(0, 1.8 * exact.max()), title=f"t = {t}")
        for name, mixtures in found.items():
            curve = density(mixtures[t], x)
            # One less the overlap also counts what a method puts beyond the grid.
            distances[name].append(1 - np.minimum(curve, exact).sum() * (x[1] - x[0]))
            if ax:
                ax.plot(x, curve, "--" if name == "GSF()" else "-", lw=1.1, label=name)
    picture.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    common.save(picture, "paper_densities")
    rows = [(name, float(np.mean(x))) for name, x in distances.items()]
    common.report("paper_densities", ("Example 1", "TV from the grid"), rows)


def plus_minus(x: np.ndarray) -> str:
    return f"{x.mean():.4f} ± {x.std(ddof=1) / len(x) ** 0.5:.4f}"


def timed_runs(
    model: qg.Model, method: Any, readings: list[Any], inputs: list[Any]
) -> tuple[list[qg.FilterResult], np.ndarray, float]:
    """Each run's result and seconds, as a plain call from Python, and the seconds to compile."""
    methods = [method] * len(readings)
    if isinstance(method, qg.ParticleFilter):
        keys = jax.random.split(jax.random.key(0), len(readings))
        methods = [qg.ParticleFilter(method.particles, key) for key in keys]
    results = []

    def call(i: int) -> qg.FilterResult:
        results.append(qg.filter(model, readings[i], inputs[i], method=methods[i]))
        return results[-1]

    jax.clear_caches()
    first, *times = (common.seconds(functools.partial(call, i)) for i in (0, *range(len(inputs))))
    assert all(result.ok for result in results)
    return results[1:], np.array(times), max(first - times[0], 0)


def study(number: int) -> None:
    example = common.example(number)
    model = example.model
    inputs, states, readings = (list(x) for x in example.runs(example.settings["runs"]))
    grid = functools.partial(qg.filter, model, method=qg.GridFilter())
    exact = [grid(readings[i], inputs[i]) for i in range(EXACT_RUNS)]
    rows, squares, times = [], {}, {}
    for name, method in METHODS.items():
        results, times[name], compiling = timed_runs(model, method, readings, inputs)
        means = np.stack([result.mean for result in results])
        squares[name] = ((means - np.stack(states)) ** 2).mean(1)
        error = common.rms([common.error(*x) for x in zip(means, exact, strict=False)])
        timing = f"{1e3 * times[name].mean():.4g} ± {1e3 * times[name].std(ddof=1):.3g}"
        rows.append((name, plus_minus(squares[name].mean(1)), error, timing, f"{compiling:.1f}"))
        if results[0].dropped is not None:
            dropped = np.stack([result.dropped for result in results])
            print(
                f"{name} drops {dropped.mean():.2g} of the mass a step, at most {dropped.max():.2g}"
            )
    header = f"Example {number}", "MSE", "Error", "ms a run", "Compilation, s"
    common.report(f"paper_example{number}", header, rows)
    for name in ("GSF.paper()", "GSF()"):
        ratio = times[name].mean() / times["300 particles"].mean()
        gap = plus_minus((squares["300 particles"] - squares[name]).mean(1))
        print(f"{name}: {ratio:.3g} of the particles' time, and an MSE lower by {gap}")
    boxes(number, squares)
    clouds(number, example)


def boxes(number: int, squares: dict[str, np.ndarray]) -> None:
    n = squares["GSF()"].shape[1]
    picture, axes = common.figure(1, n, (4 + 3.5 * n, 3), sharey=True)
    for i, ax in enumerate(axes[0]):
        values = [x[:, i] for x in squares.values()][::-1]
        ax.boxplot(values, tick_labels=list(squares)[::-1], orientation="horizontal")
        ax.set(xscale="log", xlabel=f"Example {number}: MSE of state {i + 1}")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    common.save(picture, f"paper_mse{number}")


def clouds(number: int, example: common.Example) -> None:
    """All runs share one input here, as they must for their estimates to form a cloud."""
    model, steps = example.model, 30
    u = example.inputs(jax.random.key(0), steps)
    keys = jax.random.split(jax.random.key(1), example.settings["runs"])
    states, readings = jax.vmap(lambda key: qg.simulate(key, model, u))(keys)
    n = states.shape[-1]
    picture, axes = common.figure(2 * n, 3, (11, 0.5 + 4 * n**0.7), sharex=True, sharey=True)
    for k, (name, method) in enumerate(METHODS.items()):
        means = np.asarray(
            jax.vmap(lambda y, m=method: qg.filter(model, y, u, method=m).mean)(readings)
        )
        for i in range(n):
            ax = axes[2 * i + k // 3, k % 3]
            ends = means[..., i].min(0), means[..., i].max(0)
            ax.fill_between(np.arange(steps), *ends, color="lightblue", lw=0, label="all estimates")
            ax.plot(states[..., i].mean(0), "b", lw=1.6, label="mean true state")
            ax.plot(means[..., i].mean(0), "r", lw=0.9, label="mean estimate")
            ax.set_title(f"{name}, state {i + 1}", loc="left", fontsize=10)
    picture.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    common.save(picture, f"paper_clouds{number}")


if __name__ == "__main__":
    common.double_precision()
    indicators()
    densities()
    study(1)
    study(2)
