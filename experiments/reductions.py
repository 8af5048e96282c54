"""Reductions on the real heater log: `python -m experiments.reductions FOLDER`.

The reference is a particle filter of a million particles, which takes minutes. A JSON file with
its `mean` and `cov` may be given in its place, after the folder.
"""

import functools
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxqgsf as qg
from experiments import common

METHODS = {f"GSF(capacity={x})": qg.GSF(capacity=x) for x in (8, 16)}
METHODS |= {"GSF()": qg.GSF(), 'GSF(reduction="group")': qg.GSF(reduction="group")}
METHODS |= {
    f'GSF(capacity={x}, reduction="kl")': qg.GSF(capacity=x, reduction="kl") for x in (8, 16)
}
METHODS |= {'GSF(capacity=8, reduction="greedy")': qg.GSF(capacity=8, reduction="greedy")}


def main(folder: Path, reference: Path | None = None) -> None:
    log = np.loadtxt(folder / "tclab_sine.csv", delimiter=",", skiprows=1)
    run = functools.partial(
        qg.filter, qg.load_model(common.ROOT / "configs" / "tclab.toml"), log[:, 1:3], log[:, 3]
    )
    if reference is None:
        exact = run(method=qg.ParticleFilter(10**6))
    else:
        exact = SimpleNamespace(**json.loads(reference.read_text()))
    calls = {name: functools.partial(run, method=x) for name, x in METHODS.items()}
    times = common.medians(calls)
    rows = [
        (
            name,
            common.error(call().mean, exact),
            1e6 * times[name] / len(log),
            times[name] / times["GSF(capacity=8)"],
        )
        for name, call in calls.items()
    ]
    common.report("reductions", ("Method", "Error", "µs a step", "Relative time"), rows)


if __name__ == "__main__":
    common.double_precision()
    main(*map(Path, sys.argv[1:]))
