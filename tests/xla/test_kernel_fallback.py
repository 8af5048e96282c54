"""Without the kernel compiler the answers are the same, and the log says why it is not used."""

import json
import logging
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from jaxqgsf._xla.fallback import log_fallback
from jaxqgsf._xla.kernel import kernel
from tests import plain
from tests.cases import ROOT, assert_same, draw, scalar

pytestmark = pytest.mark.optimised

MARK = "xla_cpu_small_call"
U, _, Y = draw(scalar())

FILTER = """
import json, logging.handlers, sys
import chex, equinox, jax, optax
{damage}
import jaxqgsf as qg
from tests.cases import scalar

jax.config.update("jax_enable_x64", True)
logger, log = logging.getLogger("jaxqgsf"), logging.handlers.BufferingHandler(100)
logger.addHandler(log)
logger.setLevel("INFO")
y, u = json.load(sys.stdin)
lowered = jax.jit(lambda: qg.filter(scalar(), y, u).mean).lower()
jax.eval_shape(lambda: qg.filter(scalar(), y, u, method=qg.KalmanFilter()))
said = [(x.levelname, x.getMessage()) for x in log.buffer]
print(json.dumps([lowered.compile()().tolist(), lowered.as_text(), said]))
"""
# Only this package misses them, as if JAX and the other libraries had moved on without it.
ALL_MOVED = """
import builtins
def refusing(name, importer=None, *more, plain=builtins.__import__, **named):
    ours = (importer or {}).get("__name__", "").startswith("jaxqgsf")
    if ours and name.startswith(("jax._src", "jax.extend", "jax.interpreters", "jaxlib")):
        raise ModuleNotFoundError(f"No module named {name!r}")
    return plain(name, importer, *more, **named)
builtins.__import__ = refusing
"""
ONE_MOVED = "del jax.interpreters.mlir.dtype_to_ir_type"
UNTESTED = """
import jaxlib.version
jaxlib.version.__version__, jaxlib.version.__version_info__ = "0.99.0", (0, 99, 0)
"""


def in_new_process(code, switch):
    return subprocess.run(
        [sys.executable, "-c", code],
        input=json.dumps([Y.tolist(), U.tolist()]),
        env=os.environ | {"JAXQGSF_KERNELS": switch},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )


def filtered_rightly(switch, damage=""):
    """The lowered program and the log."""
    done = in_new_process(FILTER.format(damage=damage), switch)
    assert done.returncode == 0, done.stderr
    mean, program, said = json.loads(done.stdout)
    exact = plain.scalar_grid(scalar(), Y[:, 0] - 5, Y[:, 0] + 5, U, np.linspace(-22, 22, 900))
    np.testing.assert_allclose(mean, exact.mean, atol=1e-3)
    return program, said


def test_switched_on_the_filter_is_a_kernel_and_nothing_is_logged():
    program, said = filtered_rightly("1")
    assert MARK in program and said == []


@pytest.mark.parametrize(
    ("switch", "damage", "level", "words"),
    [
        pytest.param("0", "", "INFO", "JAXQGSF_KERNELS", id="switched off"),
        pytest.param("1", ALL_MOVED, "WARNING", "has moved", id="all internals moved"),
        pytest.param("1", ONE_MOVED, "WARNING", "dtype_to_ir_type", id="one name moved"),
        pytest.param("1", UNTESTED, "WARNING", "jaxlib 0.99.0", id="untested jaxlib"),
    ],
)
def test_without_the_compiler_the_filter_is_right_and_says_why_once(switch, damage, level, words):
    program, said = filtered_rightly(switch, damage)
    assert MARK not in program
    assert [(x, words in message) for x, message in said] == [(level, True)]


def test_a_switch_that_is_neither_on_nor_off_is_refused():
    done = in_new_process("from jaxqgsf import filter", "fast")
    assert done.returncode and "JAXQGSF_KERNELS must be 0 or 1; got 'fast'" in done.stderr


@pytest.fixture
def log(caplog):
    log_fallback.cache_clear()
    caplog.set_level(logging.INFO, "jaxqgsf")
    return lambda words: [
        level for name, level, text in caplog.record_tuples if name == "jaxqgsf" and words in text
    ]


def trace_twice(*curves):
    model = scalar(quantizer=qg.WienerQuantizer(qg.UniformQuantizer(10.0), *curves))
    for steps in (3, 4):
        run = jax.jit(lambda y, u: qg.filter(model, y, u, method=qg.GSF(capacity=1)).mean)
        traced = run.trace(Y[:steps], U[:steps])
    return traced


def test_a_curve_with_no_rule_is_warned_of_once(log):
    trace_twice(lambda z: z, lambda v: v + 0 * jax.lax.lgamma(v * v + 1))
    assert log("holds lgamma,") == [logging.WARNING]


def test_a_lookup_table_is_part_of_the_kernel(log):
    knots = np.linspace(-20, 20, 9)
    curves = (lambda z: jnp.interp(z, knots, knots**3), lambda v: jnp.interp(v, knots**3, knots))
    assert MARK in trace_twice(*curves).lower().as_text() and not log("")


def test_a_reading_in_continuous_time_is_one_kernel(log):
    model = scalar(A=-0.1, B=None, D=None)
    start = qg.filter(qg.discretize(model, times=[0.5]), [0.0], method=qg.KalmanFilter()).final
    later = qg.discretize(model, times=[0.75])
    assert qg.filter(later, [0.0], start=start, method=qg.KalmanFilter()).ok
    assert logging.WARNING not in log("")


@pytest.mark.parametrize("method", [qg.ParticleFilter(7), qg.GridFilter(32), qg.GSF.paper(2)])
def test_a_method_that_is_no_kernel_by_design_is_logged_but_not_warned_of(method, log):
    jax.eval_shape(lambda: qg.filter(scalar(), Y[:5], U[:5], method=method))
    assert set(log("no rule")) == {logging.INFO}


def test_what_is_found_only_at_lowering_is_logged_too(log):
    halved = jax.jit(lambda x: kernel(lambda: x.astype(jnp.float16) / 2))
    assert_same(halved(3.0), 1.5)
    assert log("an array of type float16") == [logging.INFO]
    jax.export.export(jax.jit(lambda x: kernel(lambda: x / 2)))(3.0)
    assert log("exported") == [logging.INFO]
