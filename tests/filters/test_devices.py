"""What can be shown of a GPU without one."""

import re

import jax
import numpy as np
import pytest

import jaxqgsf as qg
from experiments.hard_models import rod
from jaxqgsf._monte_carlo.chunks import score_chunk
from jaxqgsf._monte_carlo.study import make_study
from tests.cases import planar

DATA = np.zeros((10, 2))
EYE = np.eye(12)
LARGE = qg.Model(
    A=EYE, C=EYE[:2], Q=EYE, R=EYE[:2, :2], initial_mean=EYE[0], initial_cov=EYE, quantizer=None
)
METHODS = [qg.GSF(), qg.ParticleFilter(), qg.UKF(), qg.QKF(), qg.KalmanFilter()]
PROGRAMS = {
    "filter": lambda: (qg.filter, planar(), DATA, DATA),
    "paper": lambda: (lambda *x: qg.filter(*x, method=qg.GSF.paper()), planar(), DATA, DATA),
    "gradient": lambda: (jax.grad(qg.log_likelihood), planar(), DATA, DATA),
    "large batch": lambda: (jax.vmap(lambda y: qg.smooth(LARGE, y)), np.zeros((3, 10, 2))),
    "bank": lambda: (jax.grad(qg.log_likelihood), rod(), np.zeros((10, 3))),
    "monte carlo": lambda: (
        lambda *x: score_chunk(*x, 4, 4),
        make_study(0, planar(), DATA, None, METHODS, 0.95),
        np.arange(4),
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_cuda_with_no_callback_and_full_precision(name):
    function, *arguments = PROGRAMS[name]()
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    # A scatter would add the children up in another order at each run.
    assert name != "filter" or (products and "stablehlo.scatter" not in text)
    assert all("[HIGHEST, HIGHEST]" in line for line in products)
    assert products or "large" not in name


def test_the_bank_lowers_for_a_tpu_and_has_no_loop_of_unknown_length():
    arguments = rod(), np.zeros((10, 3))
    traced = jax.jit(qg.filter).trace(*arguments)
    assert "scan[" in str(traced.jaxpr) and "while[" not in str(traced.jaxpr)
    text = jax.export.export(jax.jit(qg.filter), platforms=["tpu"])(*arguments).mlir_module()
    assert "stablehlo.dot_general" in text and "custom_call" not in text
