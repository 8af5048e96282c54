"""Example 2 beside cuthbert and dynamax, in one run: `make bench`."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray

import jaxqgsf as qg
from experiments import common, peers

RUNS, EXACT_RUNS = 256, 3
SMALL, DEFAULT = "GSF(capacity=8)", "GSF()"
CUTHBERT = "cuthbert, {:,} particles"


def ours(model: qg.Model, method: Any) -> peers.Filter:
    def run(key: PRNGKeyArray, y: Array, u: Array) -> tuple[Array, Array, Array]:
        keyed = (
            qg.ParticleFilter(method.particles, key)
            if isinstance(method, qg.ParticleFilter)
            else method
        )
        found = qg.filter(model, y, u, method=keyed)
        return found.mean, found.cov, found.log_likelihood

    return run


def contenders(model: qg.Model) -> dict[str, peers.Filter]:
    methods = {f"GSF(capacity={x})": qg.GSF(capacity=x) for x in (1, 4, 8, 16, 256)}
    methods |= {
        DEFAULT: qg.GSF(),
        'GSF(reduction="group")': qg.GSF(reduction="group"),
        'GSF(capacity=16, reduction="kl")': qg.GSF(capacity=16, reduction="kl"),
    }
    methods |= {f"ParticleFilter({x})": qg.ParticleFilter(x) for x in (300, 20_000)}
    methods |= {"GSF.paper()": qg.GSF.paper(), "UKF()": qg.UKF(), "QKF()": qg.QKF()}
    found = {
        name: ours(model, x)
        for name, x in (methods | {"KalmanFilter()": qg.KalmanFilter()}).items()
    }
    for count in (300, 20_000):
        found[CUTHBERT.format(count)] = peers.cuthbert_filter(model, count, as_shipped=False)
        found[CUTHBERT.format(count) + ", as shipped"] = peers.cuthbert_filter(
            model, count, as_shipped=True
        )
    return found | {"dynamax": peers.dynamax_filter(model)}


def frontier(times: dict[str, float], errors: dict[str, float]) -> None:
    picture, axes = common.figure(1, 1, (9, 5))
    ax = axes[0, 0]
    for name in times:
        colour = "C0" if name.startswith("GSF") else "C1" if name[0].islower() else "C2"
        label = name.replace("capacity=", "").replace("reduction=", "").replace(" particles", "")
        ax.loglog(1e4 * times[name], errors[name], "o", color=colour)
        below = "shipped" in name or "kl" in name or name == "dynamax"
        left = name.startswith("ParticleFilter")
        ax.annotate(
            label,
            (1e4 * times[name], errors[name]),
            (-5 if left else 5, -10 if below else 3),
            textcoords="offset points",
            ha="right" if left else "left",
            fontsize=8,
        )
    ax.set(xlabel="µs a step", ylabel="error, in posterior standard deviations", title="Example 2")
    ax.margins(x=0.12)
    common.save(picture, "frontier")


def started(code: str, cores: set[int] | None = None, setup: str = "") -> subprocess.Popen[bytes]:
    limit = f"import os; os.sched_setaffinity(0, {cores})\n" if cores else ""
    start = "import jax, jaxqgsf as qg\nfrom experiments import common\ncommon.double_precision()\n"
    command = [sys.executable, "-c", limit + start + setup + "two = common.example(2)\n" + code]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    return subprocess.Popen(command, cwd=common.ROOT, **pipes)


def in_new_process(code: str, cores: set[int] | None = None, setup: str = "") -> float:
    """The number that `code` prints last."""
    process = started(code, cores, setup)
    printed, _ = process.communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return float(printed.split()[-1])


AT_ONCE = "jax.config.update('jax_cpu_enable_async_dispatch', False)\n"
STUDY = """
import sys
inputs = two.inputs
for _ in sys.stdin:
    qg.monte_carlo(0, two.model, inputs, runs=8000, methods=qg.GSF(capacity=8), progress=False)
    print(flush=True)
"""
RATIO = """
from experiments import speed
print(speed.against_particles({runs}))
"""


def against_particles(runs: int | None) -> float:
    """How many times faster capacity 8 is than 300 particles, alone or for `runs` under vmap."""
    two = common.example(2)
    us, _, ys = two.runs(runs or 1)
    data = jax.random.split(jax.random.key(0), len(ys)), ys, us
    data = data if runs else [x[0] for x in data]
    filters = {
        "ours": ours(two.model, qg.GSF(capacity=8)),
        "theirs": peers.cuthbert_filter(two.model, 300, as_shipped=False),
    }
    compiled = {name: jax.jit(jax.vmap(f) if runs else f) for name, f in filters.items()}
    times = common.medians({name: functools.partial(f, *data) for name, f in compiled.items()})
    return times["theirs"] / times["ours"]


def on_one_core() -> tuple[float, float] | tuple[str, str]:
    """The ratio under vmap with one core for both, and what a second core gives `monte_carlo`."""
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        return "not measured", "not measured"

    def study(process: subprocess.Popen[bytes]) -> None:
        process.stdin.write(b"\n")
        assert process.stdout.readline(), "the study failed"

    with started(STUDY, {cores[0]}) as one, started(STUDY, set(cores[:2])) as two:
        times = common.medians({x: functools.partial(study, x) for x in (one, two)})
    return in_new_process(RATIO.format(runs=RUNS), {cores[0]}), times[one] / times[two]


def gradient_ratio(model: qg.Model, y: Array, u: Array, method: Any) -> float:
    def value(arrays: tuple[Array, ...]) -> Array:
        changed = eqx.tree_at(lambda m: (m.A, m.B, m.C, m.D, m.Q), model, arrays)
        return qg.log_likelihood(changed, y, u, method=method)

    arrays = model.A, model.B, model.C, model.D, model.Q
    functions = jax.jit(value), jax.jit(jax.value_and_grad(value))
    times = common.medians({i: functools.partial(f, arrays) for i, f in enumerate(functions)})
    return times[1] / times[0]


def main() -> None:
    two = common.example(2)
    model, (us, _, ys) = two.model, two.runs(RUNS)
    keys = jax.random.split(jax.random.key(0), RUNS)
    filters = contenders(model)
    compiled = {name: jax.jit(f) for name, f in filters.items()}
    runs = [(keys[i], ys[i], us[i]) for i in range(EXACT_RUNS)]
    exact = [qg.filter(model, y, u, method=qg.GridFilter()) for _, y, u in runs]
    errors = {
        name: common.rms([common.error(f(*run)[0], x) for run, x in zip(runs, exact, strict=True)])
        for name, f in compiled.items()
    }
    one = common.medians({name: functools.partial(f, *runs[0]) for name, f in compiled.items()}, 5)

    names = SMALL, DEFAULT, "ParticleFilter(300)", CUTHBERT.format(300), "dynamax"
    calls: dict[str, Callable[[], Any]] = {
        name: functools.partial(jax.jit(jax.vmap(filters[name])), keys, ys, us) for name in names
    }
    single, ys32, us32 = jax.tree.map(lambda x: x.astype("float32"), (model, ys, us))
    calls["float32"] = functools.partial(
        jax.jit(jax.vmap(ours(single, qg.GSF(capacity=8)))), keys, ys32, us32
    )
    many = common.medians(calls, 5)
    shipped = CUTHBERT.format(300) + ", as shipped"
    slow = jax.jit(jax.vmap(filters[shipped])).lower(keys, ys, us).compile()
    many[shipped] = common.seconds(lambda: slow(keys, ys, us))

    rows = [(x, errors[x], 1e4 * one[x], 1e4 * many[x] / RUNS if x in many else "") for x in one]
    common.report(
        "methods", ("Method", "Error", "µs a step", f"µs a step and run, {RUNS} under vmap"), rows
    )
    frontier(one, errors)

    def faster(times: dict[str, float], name: str, count: int) -> str:
        peer = CUTHBERT.format(count)
        return f"{times[peer] / times[name]:.3g} ({times[peer + ', as shipped'] / times[name]:.3g})"

    batch_on_one_core, second_core = on_one_core()
    rows = [
        ("GSF() against 20,000 particles, times faster", faster(one, DEFAULT, 20_000)),
        ("its share of their error", errors[DEFAULT] / errors[CUTHBERT.format(20_000)]),
        (f"{SMALL} against 300 particles, times faster", faster(one, SMALL, 300)),
        (
            "the same with no asynchronous dispatch",
            in_new_process(RATIO.format(runs=None), setup=AT_ONCE),
        ),
        (f"{SMALL} against 300 particles under vmap, times faster", faster(many, SMALL, 300)),
        ("the same with one core for both", batch_on_one_core),
        ("GSF() against 300 particles under vmap, times faster", faster(many, DEFAULT, 300)),
        (f"{SMALL}, in dynamax's time", one[SMALL] / one["dynamax"]),
        (
            f"value and gradient, in the value's time: {SMALL}",
            gradient_ratio(model, ys[0], us[0], qg.GSF(capacity=8)),
        ),
        (f"the same for {DEFAULT}", gradient_ratio(model, ys[0], us[0], qg.GSF())),
        *(
            (
                f"ParticleFilter({x}) against as many particles, times faster",
                faster(one, f"ParticleFilter({x})", x),
            )
            for x in (300, 20_000)
        ),
        ("float32 under vmap, in float64's time", many["float32"] / many[SMALL]),
        ("monte_carlo on two cores against one", second_core),
    ]
    common.report("ratios", (f"On {jax.devices()[0].device_kind}", "Measured"), rows)


if __name__ == "__main__":
    common.double_precision()
    main()
