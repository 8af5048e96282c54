"""Run time and compile time with the kernel compiler on and off, on example 2.

The switch is read on import, so each setting has a process. The two take turns and report CPU time,
of which the least counts, so that other work on the machine matters little.
"""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

import jaxqgsf as qg
from experiments import common

ROUNDS = 15
# The number of steps, and of runs under vmap.
SIZES = {"one sequence": (1000, 1), "64 under vmap": (100, 64)}
CASES = [
    (task, capacity, size)
    for task in ("filter", "gradient")
    for capacity in (8, 64)
    for size in SIZES
]


def program(task: str, capacity: int, size: str) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The function to compile, and its arguments."""
    two, (steps, runs) = common.example(2), SIZES[size]
    method = qg.GSF(capacity=capacity, reduction="group")

    def estimate(model: qg.Model, y: Array, u: Array) -> tuple[Array, ...]:
        found = qg.filter(model, y, u, method=method)
        return found.mean, found.cov, found.log_likelihood

    def gradient(model: qg.Model, y: Array, u: Array) -> Any:
        def arrays(m: qg.Model) -> tuple[Any, ...]:
            return m.A, m.B, m.C, m.D, m.Q

        def value(free: tuple[Array, ...]) -> Array:
            return qg.log_likelihood(eqx.tree_at(arrays, model, free), y, u, method=method)

        return jax.value_and_grad(value)(arrays(model))

    function = functools.partial(estimate if task == "filter" else gradient, two.model)
    us, ys = readings(steps, runs)
    return (jax.vmap(function), (ys, us)) if runs > 1 else (function, (ys[0], us[0]))


@functools.cache
def readings(steps: int, runs: int) -> tuple[Array, Array]:
    us, _, ys = common.example(2).runs(runs, steps)
    return us, ys


def serve() -> None:
    """For each case's number that is read, compile or else run it, and print the CPU time."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    calls: dict[int, Callable[[], Any]] = {}
    for number in map(int, sys.stdin):
        if number in calls:
            start = time.process_time()
            jax.block_until_ready(calls[number]())
        else:
            function, arguments = program(*CASES[number])
            jax.clear_caches()
            start = time.process_time()
            compiled = jax.jit(function).lower(*arguments).compile()
            calls[number] = functools.partial(compiled, *arguments)
        print(time.process_time() - start, flush=True)


def started(switch: str) -> subprocess.Popen[str]:
    """On one core where the system allows, since threads that wait for work spend CPU time too."""
    code = (
        "import os\n"
        "if hasattr(os, 'sched_setaffinity'):\n"
        "    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        "from experiments import common, kernel\n"
        "common.double_precision()\n"
        "kernel.serve()\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"JAXQGSF_KERNELS": switch}
    return subprocess.Popen([sys.executable, "-c", code], cwd=common.ROOT, env=environment, **pipes)


def seconds(process: subprocess.Popen[str], number: int) -> float:
    print(number, file=process.stdin, flush=True)
    answer = process.stdout.readline()
    if not answer:
        raise RuntimeError(f"the process that ran {CASES[number]} has ended")
    return float(answer)


def main() -> None:
    rows = []
    with started("1") as on, started("0") as off:
        for number, (task, capacity, size) in enumerate(CASES):
            times = np.array([[seconds(x, number) for x in (on, off)] for _ in range(1 + ROUNDS)])
            fast, slow = 1e6 * times[1:].min(0) / np.prod(SIZES[size])
            rows.append((f"{task}, {size}", capacity, fast, slow, slow / fast, *times[0]))
    header = "µs a step, on", "off", "Times faster", "Compilation, s, on", "off"
    common.report("kernel", ("Case", "Capacity", *header), rows)


if __name__ == "__main__":
    main()
