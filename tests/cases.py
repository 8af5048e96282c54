"""Models and measures for the tests. Compiling is most of their time, so they share shapes."""

import ast
import contextlib
import functools
import logging
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxqgsf as qg
from experiments import common

ROOT = Path(__file__).parents[1]
T = 40

SCALAR = dict(A=0.8, B=1.5, C=2.8, D=1.8, Q=1.0, R=0.1, initial_mean=1.0, initial_cov=2.0)
PLANAR = dict(
    A=[[0.7362, 0.1636], [0.1636, 0.7362]],
    B=[[0.8, 0.4], [1.2, 0.4]],
    C=[[1.05, 0.35], [1.4, 0.7]],
    D=[[0.4, 0.8], [1.2, 0.16]],
    Q=0.5 * np.eye(2),
    R=0.1 * np.eye(2),
    initial_mean=[1.0, 2.0],
    initial_cov=0.01 * np.eye(2),
)
DENSE_R = [[1.0, 0.7], [0.7, 0.8]]


def scalar(step=10.0, **changes):
    """The paper's example 1."""
    return qg.Model(**({"quantizer": qg.UniformQuantizer(step)} | SCALAR | changes))


def planar(step=7.0, **changes):
    """The paper's example 2."""
    return qg.Model(**({"quantizer": qg.UniformQuantizer(step)} | PLANAR | changes))


class Bistable(eqx.Module):
    gain: jax.Array

    def __call__(self, x, u):
        return 0.5 * x + self.gain * jnp.tanh(x) + 0.4 * u


def _square(x, u):
    return x**2


def bent(step=1.0, A=0.8):
    """Two stable points, seen through a square law."""
    return qg.NonlinearModel(
        dynamics=Bistable(jnp.array(A, float)),
        output=_square,
        Q=0.2,
        R=0.04,
        initial_mean=0.3,
        initial_cov=1.0,
        quantizer=qg.UniformQuantizer(step),
    )


def draw(model, steps=T, seed=0):
    """Inputs, states and readings, as NumPy arrays."""
    m = model.B.shape[-1] if isinstance(model, qg.Model) else 1
    u = np.random.default_rng(seed).normal(size=(steps, m)) * 2**0.5
    states, y = qg.simulate(jax.random.key(seed), model, u)
    return u, np.array(states), np.array(y)


def with_gaps(y, seed=0):
    return np.where(np.random.default_rng(seed).random(y.shape) < 0.25, np.nan, y)


def deviations(result):
    return common.deviations(result.cov)


def error(result, exact):
    return common.error(result.mean, exact)


def total_variation(mixtures, grids):
    return common.total_variation(mixtures, grids, slice(1, None, 4))


def assert_same(a, b, tolerance=1e-9):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)


@functools.cache
def from_the_manual(page):
    """The classes that a page defines, without running its examples."""
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.M | re.S
    )
    tree = ast.parse("".join(blocks))
    tree.body = [x for x in tree.body if isinstance(x, ast.Import | ast.ImportFrom | ast.ClassDef)]
    exec(compile(tree, page, "exec"), names := {"__name__": "manual"})
    return names


def is_finite(tree):
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree))


@contextlib.contextmanager
def compilations():
    """A list that grows by one for each new program, whether it is compiled or read from disk."""
    seen, logger = [], logging.getLogger("jaxqgsf")

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    class Loads(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Loaded"):
                seen.append(record.getMessage())

    level, loads = logger.level, Loads()
    logger.setLevel(logging.DEBUG)
    logger.addHandler(loads)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
        logger.removeHandler(loads)
        logger.setLevel(level)
