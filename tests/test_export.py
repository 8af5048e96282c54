"""An exported step is serialised, and gives the filter's values in another process."""

import subprocess
import sys

import jax
import numpy as np

import jaxqgsf as qg
from tests.cases import ROOT, planar

LOADING = """
import pathlib, sys, jax, numpy as np
import jaxqgsf as qg
jax.config.update("jax_enable_x64", True)
folder = pathlib.Path(sys.argv[1])
step = jax.export.deserialize((folder / "step").read_bytes())
state, y, u = qg.FilterState.load(folder / "state.npz"), *np.load(folder / "rows.npy")
for row in zip(y[:, None], u[:, None]):
    result = step.call(state, *row)
    state = result.final
assert type(result) is qg.FilterResult and result.ok
np.save(folder / "mean.npy", result.mean[0])
"""


def test_a_step_with_our_types_runs_in_a_process_that_has_only_imported_the_package(tmp_path):
    model, method = planar(), qg.KalmanFilter()
    u = np.random.default_rng(0).normal(size=(4, 2))
    y = np.asarray(model.quantizer(5 * u))
    start = qg.filter(model, y[:1], u[:1], method=method).final
    step = jax.jit(lambda state, y, u: qg.filter(model, y, u, method=method, start=state))
    (tmp_path / "step").write_bytes(jax.export.export(step)(start, y[:1], u[:1]).serialize())
    start.save(tmp_path / "state.npz")
    np.save(tmp_path / "rows.npy", [y[1:], u[1:]])
    subprocess.run([sys.executable, "-c", LOADING, tmp_path], cwd=ROOT, check=True)
    expected = qg.filter(model, y, u, method=method).mean[-1]
    np.testing.assert_allclose(np.load(tmp_path / "mean.npy"), expected, rtol=1e-12)


def serialised(tree):
    return jax.export.export(jax.jit(lambda x: x))(tree).serialize()


def test_models_methods_and_a_banked_state_keep_their_structure():
    identity, ones = np.eye(4), np.ones((1, 4))
    rooms = qg.Model(
        A=0.99 * identity,
        C=identity,
        Q=1e-3 * identity,
        R=1e-2 * identity,
        initial_mean=np.zeros(4),
        initial_cov=identity,
        quantizer=qg.UniformQuantizer(1.0, rounding="floor", glitch=0.01),
    )
    result = jax.eval_shape(qg.filter, rooms, ones)
    assert result.final.bank is not None
    tree = rooms, result, qg.GSF(capacity=8, reduction="kl"), qg.UKF(alpha=0.5)
    assert jax.export.deserialize(serialised(tree)).out_tree == jax.tree.structure(tree)
