"""The README's table: an encoder and the paper's example 2, beside dynamax: `make bench`."""

import functools
from typing import Any

import jax
import numpy as np

import jaxqgsf as qg
from experiments import common, hard_models, peers
from experiments.speed import ours

METHODS = {"GSF()": qg.GSF(), 'GSF(reduction="group")': qg.GSF(reduction="group")}


def measure(model: qg.Model, y: Any, u: Any, exact: Any) -> dict[str, tuple[float, float]]:
    """Each filter's error, and its µs a step under `jit`."""
    filters = {name: ours(model, x) for name, x in METHODS.items()}
    calls = {name: functools.partial(jax.jit(f), None, y, u) for name, f in filters.items()}
    inputs = np.zeros((len(y), 0)) if u is None else u
    calls["dynamax"] = functools.partial(jax.jit(peers.dynamax_filter(model)), None, y, inputs)
    times = common.medians(calls)
    return {x: (common.error(f()[0], exact), 1e6 * times[x] / len(y)) for x, f in calls.items()}


def main() -> None:
    model, y, exact = hard_models.case("slow encoder")
    encoder = measure(model, jax.device_put(y), None, exact)
    two = common.example(2)
    u, _, y = (x[0] for x in two.runs(1, len(y)))
    paper = measure(two.model, y, u, qg.filter(two.model, y, u, method=qg.GridFilter()))
    header = "Method", "Encoder: error", "µs a step", "Example 2: error", "µs a step"
    common.report("headline", header, [(x, *encoder[x], *paper[x]) for x in encoder])


if __name__ == "__main__":
    common.double_precision()
    main()
