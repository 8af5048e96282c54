"""Error and time on the hard cases, beside the Rao-Blackwellised particle filter: `make bench`."""

import functools
from typing import Any

import numpy as np

import jaxqgsf as qg
from experiments import common
from experiments.hard_models import CASES, RELATIVES, case

METHODS = {
    "32": qg.GSF(capacity=32),
    "GSF()": qg.GSF(),
    "1,024": qg.GSF(capacity=1024),
}
PARTICLES, MOST_PARTICLES, KEYS = (1000, 10_000), 100_000, range(10, 14)

Point = tuple[float, float]
"""An error, and µs a step."""


def measure(name: str, *methods: qg.Method) -> Point:
    """The RMS of the methods' errors, and the time of the first."""
    model, y, exact = case(name)
    errors = [common.error(qg.filter(model, y, method=x).mean, exact) for x in methods]
    call = functools.partial(qg.filter, model, y, method=methods[0])
    once = common.seconds(call)
    return common.rms(errors), 1e6 / len(y) * (once if once > 0.5 else common.medians({0: call})[0])


def particles(name: str, count: int, keys: Any = KEYS) -> Point:
    return measure(name, *(qg.RaoBlackwellFilter(count, key) for key in keys))


def compare(name: str, ax: Any) -> tuple:
    ours = {label: measure(name, method) for label, method in METHODS.items()}
    theirs = [particles(name, count) for count in PARTICLES]
    # Their error falls as the square root of their number. Beyond the cap, the ratio is a bound.
    matching = float(round(PARTICLES[-1] * (theirs[-1][0] / ours["GSF()"][0]) ** 2, -3))
    theirs.append(particles(name, int(min(matching, MOST_PARTICLES)), KEYS[:1]))
    for label, points in (("GSF", ours.values()), ("RaoBlackwellFilter", theirs)):
        errors, times = zip(*points, strict=True)
        ax.loglog(times, errors, "o-", label=label)
    ax.plot(*ours["GSF()"][::-1], "k*", markersize=11, label="GSF()")
    ax.axhline(case(name)[2].own_error, color="0.6", linestyle=":", label="the reference's own")
    ax.set_title(name, fontsize=10)
    bound = "over " if matching > MOST_PARTICLES else ""
    return name, ours["GSF()"][1], matching, f"{bound}{theirs[-1][1] / ours['GSF()'][1]:.0f}"


def accuracy(name: str) -> tuple:
    model, y, exact = case(name)
    methods = qg.KalmanFilter(), qg.GSF(reduction="group"), qg.GSF(), METHODS["1,024"]
    found = [qg.filter(model, y, method=x) for x in methods]
    miss = abs(found[2].log_likelihood - exact.log_likelihood) / len(y)
    errors = [*(common.error(x.mean, exact) for x in found), exact.own_error, miss]
    return name, ", ".join(map(str, model.C.shape[::-1])), *(f"{x:.4f}" for x in errors)


def main() -> None:
    picture, axes = common.figure(3, 3, (10, 8), sharex=True, sharey=True)
    rows = [compare(name, ax) for name, ax in zip(CASES, axes.flat, strict=True)]
    common.report("hard_speed", ("Case", "µs a step", "Particles to match", "Times faster"), rows)
    picture.supxlabel("µs a step", fontsize=10)
    picture.supylabel("error, in posterior standard deviations", fontsize=10)
    axes[0, 0].legend(fontsize=8)
    common.save(picture, "hard")

    rows = [accuracy(name) for name in CASES | RELATIVES]
    mean = np.exp(np.log([[float(x) for x in row[2:6]] for row in rows[: len(CASES)]]).mean(0))
    rows.insert(len(CASES), ("**Geometric mean**", "", *(f"{x:.4f}" for x in mean), "", ""))
    header = "Case", "n, p", "Kalman", "Grouping", "GSF()", "Capacity 1,024", "Reference"
    common.report("hard_accuracy", (*header, "Log-likelihood, a step"), rows)


if __name__ == "__main__":
    common.double_precision()
    main()
