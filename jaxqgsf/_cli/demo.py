"""A first run that needs no file: example 2 of the paper."""

from pathlib import Path
from typing import Annotated

import typer

import jaxqgsf as qg
from jaxqgsf._cli.arguments import Seed

_STEPS = 100


def demo(
    plot: Annotated[Path, typer.Option(help="Where the picture goes.")] = Path("demo.png"),
    seed: Seed = 0,
) -> None:
    """Simulate the paper's example 2, filter it, print the errors and draw a picture."""
    import jax
    import numpy as np

    from jaxqgsf._cli.outputs import Outputs, say

    outputs = Outputs(None, plot, ())
    model = qg.Model(
        A=[[0.7362, 0.1636], [0.1636, 0.7362]],
        B=[[0.8, 0.4], [1.2, 0.4]],
        C=[[1.05, 0.35], [1.4, 0.7]],
        D=[[0.4, 0.8], [1.2, 0.16]],
        Q=0.5 * np.eye(2),
        R=0.1 * np.eye(2),
        initial_mean=[1, 2],
        initial_cov=0.01 * np.eye(2),
        quantizer=qg.UniformQuantizer(7),
    )
    say(f"Two states, read by two sensors with a step of 7, for {_STEPS} steps.")
    u = np.random.default_rng(seed).normal([1, 2], 2**0.5, (_STEPS, 2))
    states, y = map(np.asarray, qg.simulate(jax.random.key(seed or 0), model, u))
    exact = qg.filter(model, y, u, method=qg.GridFilter(96))
    if not exact.ok:
        raise FloatingPointError(f"the exact filter failed {exact.status}")
    deviations = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    ours = qg.filter(model, y, u, keep_mixtures=True)
    results = {
        "exact (grid)": exact,
        "GSF()": ours,
        "300 particles": qg.filter(model, y, u, method=qg.ParticleFilter(300)),
        "Kalman filter": qg.filter(model, y, u, method=qg.KalmanFilter()),
    }
    with outputs.writing(qg.plot_estimates(ours, model, y, u, truth=states)) as table:
        print(f"{'':15}{'RMS error':>10}{'error from exact, in sd':>26}", file=table)
        for name, result in results.items():
            mean = np.asarray(result.mean)
            misses = mean - states, (mean - np.asarray(exact.mean)) / deviations
            error, distance = (np.sqrt(np.mean(np.square(x))) for x in misses)
            print(f"{name:15}{error:10.4f}{distance:26.4f}", file=table)
    say(f"Wrote {plot}")
