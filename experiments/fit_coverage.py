"""Bias and coverage of `fit` over 200 simulated data sets, beside a Kalman filter's."""

import jax
import numpy as np

import jaxqgsf as qg
from experiments import common

TRUTH = {"A": 0.9, "B": 0.3, "Q": 0.04}
START = {"A": 0.5, "B": 1.0, "Q": 0.4}
DATA_SETS, STEPS = 200, 500
METHODS = {"Grouping": qg.GSF(reduction="group"), "KalmanFilter": qg.KalmanFilter()}


def make(values: dict[str, float]) -> qg.Model:
    """The step is 7.5 times the process noise, and 15 times the sensor's."""
    return qg.Model(
        **values, C=1, R=0.01, initial_mean=0, initial_cov=1, quantizer=qg.UniformQuantizer(1.5)
    )


def main() -> None:
    rows, truth = [], np.array(list(TRUTH.values()))
    for name, method in METHODS.items():
        fits = []
        for seed in range(DATA_SETS):
            u = np.random.default_rng(seed).normal(size=STEPS)
            y = qg.simulate(jax.random.key(seed), make(TRUTH), u)[1]
            fits.append(qg.fit(make(START), y, u, free=list(TRUTH), method=method))
        misses = np.array([[x.parameters[k].item() for k in TRUTH] for x in fits]) - truth
        errors = np.array([[x.standard_errors[k].item() for k in TRUTH] for x in fits])
        covered = (np.abs(misses) < 1.96 * errors) & np.isfinite(errors)
        for i, parameter in enumerate(TRUTH):
            bias = f"{misses[:, i].mean():+.4f} ± {misses[:, i].std(ddof=1) / DATA_SETS**0.5:.4f}"
            rows.append((name, f"{parameter} = {truth[i]}", bias, f"{covered[:, i].mean():.1%}"))
        print(f"{name}: {sum(x.converged for x in fits)} of {DATA_SETS} converged")
    common.report("fit_coverage", ("Method", "Truth", "Bias", "95% coverage"), rows)


if __name__ == "__main__":
    common.double_precision()
    main()
