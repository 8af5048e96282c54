"""How well and how fast `estimate` recovers real signals that were quantized again, coarsely.

    python -m experiments.estimate FOLDER [accuracy|switched|time]

docs/estimate.md says which logs the folder holds. The other series come with statsmodels.
"""

import importlib
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxqgsf as qg

LEVELS = range(3, 9)


def signals(folder: Path) -> dict[str, dict[str, pd.Series]]:
    """The priors and weights were chosen on the first set, with no look at the second."""

    def shipped(name: str) -> pd.DataFrame:
        dataset = importlib.import_module(f"statsmodels.datasets.{name}")
        return dataset.load_pandas().data.reset_index(drop=True)

    sine, tanks = (pd.read_csv(folder / x) for x in ("tclab_sine.csv", "cascaded_tanks.csv"))
    two = pd.read_csv(folder / "tclab_two_heaters_averaged.txt")
    raw = pd.read_csv(folder / "tclab_two_heaters_raw.txt", header=None)
    room = pd.read_csv(folder / "dht11_dht22.csv", na_values="ERROR", index_col="Date")
    room.index = pd.to_datetime(room.index)
    economy, co2 = shipped("macrodata"), shipped("co2").co2
    return {
        "Used in design": {
            "heater on a sine": sine.T1,
            "two heaters, 1": two.iloc[:, 3],
            "two heaters, 2": two.iloc[:, 4],
            "tank, estimation": tanks.yEst,
            "room temperature": room["DHT22#3 Temperature"],
            "room humidity": room["DHT22#3 Humidity"],
            "CO2, first 1,000 weeks": co2[:1000],
            "sunspots": shipped("sunspots").SUNACTIVITY,
            "Nile": shipped("nile").volume,
            "El Nino": pd.Series(shipped("elnino").to_numpy()[:, 1:].ravel()),
            "unemployment": economy.unemp,
            "GDP": economy.realgdp,
        },
        "Held out": {
            "heater on a sine, its neighbour": sine.T2,
            "two heaters, another run, 1": raw[3],
            "two heaters, another run, 2": raw[4],
            "tank, validation": tanks.yVal,
            "pump voltage": tanks.uVal,
            "CO2, the rest": co2[1000:],
            "electrical equipment": shipped("elec_equip").iloc[:, 0],
            "investment": economy.realinv,
            "treasury bills": economy.tbilrate,
            "inflation": economy.infl,
            "Danish money": shipped("danish_data").lrm,
            "German interest": shipped("interest_inflation").R,
        },
    }


def quantized(signal: pd.Series, levels: int, generator: np.random.Generator) -> pd.Series:
    """With just so many levels, placed at random."""
    step = (signal.max() - signal.min()) / (levels - 1)
    offset = signal.min() + step * generator.uniform(-0.45, 0.45)
    return (offset + step * np.round((signal - offset) / step)).rename("y")


def error(estimate: np.ndarray, truth: pd.Series) -> float:
    return float(np.sqrt(np.nanmean((estimate - truth.to_numpy()) ** 2)))


def rival(readings: pd.Series, truth: pd.Series) -> float:
    """The error of the best centred moving average of all odd widths, which takes the truth."""
    windows = (readings.rolling(x, center=True, min_periods=1) for x in range(1, len(truth), 2))
    return min(error(window.mean().to_numpy(), truth) for window in windows)


def scores(truth: pd.Series, seed: int) -> np.ndarray:
    """For each number of levels, the error over the rival's, and the share inside the band."""
    generator, rows = np.random.default_rng(seed), []
    for levels in LEVELS:
        readings = quantized(truth, levels, generator)
        dated = isinstance(readings.index, pd.DatetimeIndex)
        result = qg.estimate(readings if dated else readings.to_numpy())
        mean, sd = result.mean[:, 0], result.sd[:, 0]
        inside = (np.abs(mean - truth) <= 1.96 * sd)[truth.notna()].mean()
        rows.append((error(mean, truth) / rival(readings, truth), inside))
    return np.array(rows)


def accuracy(folder: Path) -> None:
    print("| Signal | Rows | Error over the rival's | Worst | Inside the band | Least |")
    print("|---|---|---|---|---|---|")

    def line(name: str, rows: int | str, cases: np.ndarray) -> None:
        ratios, inside = cases.T
        figures = f"{np.exp(np.log(ratios).mean()):.2f} | {ratios.max():.2f}"
        print(f"| {name} | {rows} | {figures} | {inside.mean():.0%} | {inside.min():.0%} |")

    for title, group in signals(folder).items():
        cases = []
        for seed, (name, truth) in enumerate(group.items()):
            cases.append(scores(truth, seed))
            line(name, f"{len(truth):,}", cases[-1])
        ratios, inside = np.concatenate(cases).T
        line(f"**{title}**", "", np.concatenate(cases))
        print(
            f"{title}: of {len(ratios)} cases, {np.sum(ratios > 1.05)} are above 1.05, and "
            f"{np.sum(inside < 0.85)} have under 85% inside the band.",
            file=sys.stderr,
        )


def switched_signal(rows: int, dwell: int, generator: np.random.Generator) -> np.ndarray:
    """Two to five levels between 0 and 100, each held for `dwell` rows on average, and a drift."""
    levels = generator.permutation(np.linspace(0, 100, generator.integers(2, 6)))
    changes = (generator.random(rows) < 1 / dwell) * generator.integers(1, len(levels), rows)
    walk = generator.normal(size=rows).cumsum() * 3 / rows**0.5
    swing = 3 * np.sin(generator.uniform(3, 20) * np.arange(rows) / rows)
    return 30 + levels[changes.cumsum() % len(levels)] + walk + swing


def switched(_: Path) -> None:
    """The rival is the centred running median whose width is best, which takes the truth."""
    print(
        "| Step | Noise | Error over the median's | Worst | Over the readings' | Worst | Inside |"
    )
    print("|---|---|---|---|---|---|---|")
    generator = np.random.default_rng(3000)
    for step, noise in ((0.1, 1), (1, 0.2), (1, 3), (1, 8), (5, 0.5), (5, 2.5), (10, 1), (10, 5)):
        cases = []
        for rows, dwell in ((300, 10), (300, 40), (600, 25), (1000, 100), (1000, 200)):
            truth = pd.Series(switched_signal(rows, dwell, generator))
            y = step * ((truth + noise * generator.normal(size=rows)) / step).round()
            medians = (y.rolling(x, center=True, min_periods=1).median() for x in range(1, 200, 2))
            result = qg.estimate(y.to_numpy())
            own, best = error(result.mean[:, 0], truth), min(error(x, truth) for x in medians)
            inside = np.mean(np.abs(result.mean[:, 0] - truth) <= 1.96 * result.sd[:, 0])
            cases.append((own / best, own / error(y.to_numpy(), truth), inside))
        *ratios, inside = np.transpose(cases)
        figures = " | ".join(f"{np.exp(np.log(x).mean()):.2f} | {x.max():.2f}" for x in ratios)
        print(f"| {step} | {noise} | {figures} | {inside.mean():.0%} |")


def command(log: Path, cache: Path) -> tuple[float, float, int]:
    """Seconds on the clock and of CPU time, and the number of programs in the cache after it."""
    arguments = ["estimate", log, "-o", log.with_name("out.csv"), "--plot", log.with_name("x.png")]
    environment = os.environ | {"JAXQGSF_CACHE": str(cache)}
    before, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "jaxqgsf", *arguments],
        env=environment,
        check=True,
        capture_output=True,
    )
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return time.perf_counter() - start, cpu, len(list(cache.glob("*.jaxqgsf")))


def timing(folder: Path) -> None:
    """The logs are the tank's level in six levels: repeated, or shifted for more sensors."""
    tanks = pd.read_csv(folder / "cascaded_tanks.csv")
    readings = np.round(np.concatenate([tanks.yEst, tanks.yVal[::-1]]) / 1.5) * 1.5
    print("| Sensors | Rows | Cache | Seconds | CPU seconds | Programs compiled |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        log, cache, known = Path(name) / "log.csv", Path(name) / "cache", 0
        for sensors, rows in ((1, 1000), (1, 1000), (8, 1000), (1, 10_000), (1, 100_000)):
            table = {f"s{i}": np.resize(np.roll(readings, 250 * i), rows) for i in range(sensors)}
            pd.DataFrame(table).rename_axis("time").to_csv(log)
            clock, cpu, programs = command(log, cache)
            figures = f"{clock:.1f} | {cpu:.1f} | {programs - known}"
            print(f"| {sensors} | {rows:,} | {'warm' if known else 'empty'} | {figures} |")
            known = programs


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for part, measure in {"accuracy": accuracy, "switched": switched, "time": timing}.items():
        if part in (sys.argv[2:] or [part]):
            measure(Path(sys.argv[1]))
