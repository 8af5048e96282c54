import os
import shutil
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxqgsf as qg
from experiments import hard_models
from jaxqgsf._monte_carlo import chunks
from jaxqgsf._monte_carlo import monte_carlo as module
from jaxqgsf._monte_carlo import processes as peers
from jaxqgsf._monte_carlo.identity import fingerprint_of, terms_of
from jaxqgsf._monte_carlo.study import make_study
from tests.cases import ROOT, T, assert_same, compilations, scalar

KALMAN = qg.KalmanFilter()
METHODS = {"ours": qg.GSF(), "particles": qg.ParticleFilter(50)}


def inputs(key):
    return 2**0.5 * jax.random.normal(key, (T,))


def numbers(result):
    return [(x.mse, x.nees, x.coverage, x.log_score) for x in result.values()]


@pytest.mark.optimised
def test_scores_are_those_of_each_run_filtered_by_hand_and_are_calibrated():
    found = qg.monte_carlo(5, scalar(), inputs, runs=500, methods=METHODS, chunk=64)
    simulating, driving, filtering = jax.random.split(jax.random.fold_in(jax.random.key(5), 77), 3)
    x, y = qg.simulate(simulating, scalar(), inputs(driving))
    result = qg.filter(scalar(), y, inputs(driving), keep_mixtures=True)
    lower, upper = result.mixtures.interval()
    expected = (
        ((result.mean - x) ** 2).mean(0),
        ((result.mean - x) ** 2 / result.cov[:, 0]).mean(),
        np.mean((np.asarray(lower) < x) & (x < np.asarray(upper)), dtype=float),
        result.mixtures.log_density(x).mean(),
    )
    assert_same([x[77] for x in numbers(found)[0]], list(expected))
    particles = qg.filter(scalar(), y, inputs(driving), method=qg.ParticleFilter(50, filtering))
    assert_same(found["particles"].mse[77], ((particles.mean - x) ** 2).mean(0))

    ours = found["ours"]
    assert 0.94 < ours.mean("coverage") < 0.96
    assert abs(ours.mean("nees") - 1) < 3 * ours.standard_error("nees") < 0.05
    assert_same(ours.standard_error("mse"), np.std(ours.mse, ddof=1) / 500**0.5)
    assert "particles" in str(found) and "±" in str(found)

    fewer = qg.monte_carlo(5, scalar(), inputs, runs=100, methods=METHODS, chunk=7)
    assert_same(numbers(fewer), jax.tree.map(lambda x: x[:100], numbers(found)), 0)


@pytest.mark.optimised
def test_runs_that_go_side_by_side_depend_on_neither_their_number_nor_the_chunk(monkeypatch):
    def study(runs, chunk):
        method = qg.GSF(capacity=4)
        return numbers(qg.monte_carlo(0, scalar(), inputs, runs=runs, methods=method, chunk=chunk))

    sizes, compile = [], chunks._Scorer._compile

    def note(scorer):
        sizes.append((scorer._slots(), scorer._batch))
        return compile(scorer)

    monkeypatch.setattr(chunks._Scorer, "_compile", note)
    abreast = study(50, 21)
    with compilations() as seen:
        assert_same(study(7, 3), jax.tree.map(lambda x: x[:7], abreast), 0)
    assert not seen
    assert_same(study(1100, 1100)[0][0][:50], abreast[0][0], 0)
    monkeypatch.setattr(chunks, "_SMALL_BELIEF", 0)
    assert_same(abreast, study(50, 8))
    assert sizes == [(1024, 8), (1024, 8), (2048, 8), (1024, 1)]


def test_a_killed_study_resumes_and_another_is_refused(tmp_path, monkeypatch):
    def study(seed=0, **settings):
        return qg.monte_carlo(seed, scalar(), inputs, runs=50, methods=KALMAN, chunk=8, **settings)

    whole, written, write = study(), [], module.write_chunk

    def write_until_killed(*arguments):
        if len(written) == 3:
            written.append(None)
            raise KeyboardInterrupt
        written.append(write(*arguments))

    monkeypatch.setattr(module, "write_chunk", write_until_killed)
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=tmp_path)
    assert_same(numbers(study(checkpoint=tmp_path)), numbers(whole), 0)
    assert len(written) == 7 + 1
    with pytest.raises(ValueError, match="another study"):
        study(1, checkpoint=tmp_path)


def test_a_study_grows_from_a_run_in_the_middle_of_a_set(tmp_path):
    def study(runs, **settings):
        return numbers(qg.monte_carlo(0, scalar(), inputs, runs=runs, methods=KALMAN, **settings))

    study(11, checkpoint=tmp_path)
    assert_same(study(30, checkpoint=tmp_path, chunk=9), study(30), 0)


def test_a_checkpoint_of_version_1_resumes_with_the_reduction_that_it_began_with(tmp_path):
    model = qg.Model(
        A=[[0.75, 0.25], [0.0, 0.5]],
        B=[[0.0], [1.0]],
        C=[[1.0, 0.0]],
        Q=np.eye(2) / 4,
        R=0.125,
        initial_mean=[0.0, 1.0],
        initial_cov=np.eye(2),
        quantizer=qg.UniformQuantizer(2.0),
    )

    def drive(key):
        return jax.random.normal(key, (10,))

    def study(reduction="auto", **settings):
        methods = [qg.GSF(reduction=reduction), KALMAN]
        return numbers(qg.monte_carlo(7, model, drive, runs=5, methods=methods, **settings))

    folder = shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-1", tmp_path / "study")
    (stored,) = folder.iterdir()
    resumed = study(checkpoint=folder)
    first = jax.tree.map(lambda x: x[:3], resumed)
    assert_same(first, numbers(qg.MonteCarloResult.load(stored)), 0)
    assert_same(resumed, study("group"), 1e-9)
    with pytest.raises(ValueError, match="holds another study"):
        study("tree", checkpoint=folder)


@pytest.mark.parametrize(
    ("dynamics", "u", "released"),
    [
        (lambda x, u: 0.9 * x, None, "b3a3bda3231a3702"),
        (lambda x, u: 0.9 * x + u[0], np.linspace(0, 1, 6), "61f502001f400cda"),
    ],
)
def test_a_nonlinear_study_has_the_fingerprint_that_its_checkpoints_hold(dynamics, u, released):
    model = qg.NonlinearModel(
        dynamics=dynamics,
        output=lambda x, u: x[:1] ** 2,
        Q=np.eye(2) / 4,
        R=0.5,
        initial_mean=[0.0, 1.0],
        initial_cov=np.eye(2),
        quantizer=qg.UniformQuantizer(1.0),
    )
    study = make_study(3, model, u, 6, [qg.GSF(), qg.ParticleFilter(20)], 0.95)
    assert fingerprint_of(study).startswith(released)


def terms(**changes):
    given = dict(key=0, model=scalar(), u=inputs, steps=None, methods=METHODS, level=0.95)
    return terms_of(make_study(**given | changes))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"u": lambda key: inputs(key), "key": jax.random.key(0)}, []),
        ({"key": 1}, ["seed"]),
        ({"level": 0.9}, ["level (0.95 and 0.9)"]),
        ({"u": np.zeros(7)}, ["steps (40 and 7)", "inputs"]),
        ({"u": lambda key: 1.000001 * inputs(key)}, ["inputs"]),
        ({"model": scalar(Q=1.000001, D=None)}, ["the model's D", "the model's Q"]),
        ({"model": scalar(9.0)}, ["the model's quantizer"]),
        (
            {"model": scalar(quantizer=qg.UniformQuantizer(10.0, rounding="floor"))},
            ["the model's quantizer"],
        ),
        ({"methods": METHODS | {"ours": qg.GSF(capacity=4)}}, ["method ours"]),
        ({"methods": METHODS | {"ours": KALMAN}}, ["method ours"]),
        (
            {"methods": dict(reversed(METHODS.items()))},
            ["methods (ours + particles and particles + ours)"],
        ),
    ],
)
def test_what_differs_between_two_studies_is_named(changes, named):
    assert peers._differences(terms(), terms(**changes)) == named


def test_another_precision_is_not_blamed_on_the_model():
    with jax.enable_x64(False):
        single = terms(methods=KALMAN)
    (named,) = peers._differences(terms(methods=KALMAN), single)
    assert named.startswith("precision (float64") and "and float32" in named


def test_failed_runs_are_named_and_not_averaged(tmp_path):
    model = scalar(quantizer=qg.UniformQuantizer(10.0, high=20.0))
    method = qg.GSF.paper(2, indicator=qg.Indicator.pretrained(4))
    result = qg.monte_carlo(0, model, inputs, runs=20, methods=method)
    result.save(tmp_path / "result.npz")
    scores = qg.MonteCarloResult.load(tmp_path / "result.npz")["GSF"]
    assert 0 < len(scores.failed) < 20 and scores.failed == result["GSF"].failed
    assert all("open-ended cell" in reason for reason in scores.failed.values())
    assert np.flatnonzero(np.isnan(scores.nees)).tolist() == list(scores.failed)
    assert_same(scores.mean("mse"), np.nanmean(result["GSF"].mse))


@pytest.mark.slow
def test_two_processes_with_two_devices_each_equal_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "jaxqgsf", "montecarlo", ROOT / "configs" / "example1.toml"]
    command += ["--runs", "37", "--method", "kalman", "--method", "gsf", "-o"]
    environment = {k: x for k, x in os.environ.items() if "proxy" not in k.lower()}
    job = [tmp_path / "two.npz", "--coordinator", address, "--processes", "2", "--process-id"]
    processes = [
        subprocess.Popen([*command, *job, str(i)], env=environment | {"JAX_NUM_CPU_DEVICES": "2"})
        for i in range(2)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    subprocess.run([*command, tmp_path / "one.npz"], check=True, timeout=300)
    one, two = (qg.MonteCarloResult.load(tmp_path / name) for name in ("one.npz", "two.npz"))
    assert np.isfinite(two["gsf"].mse).all() and len(two["gsf"].mse) == 37
    assert_same(numbers(one), numbers(two), 0)


def test_a_study_of_one_slow_state_that_began_with_plain_grouping_keeps_it(tmp_path):
    model = qg.Model(
        A=1, C=1, Q=1e-4, R=0.01, initial_mean=0, initial_cov=1, quantizer=qg.UniformQuantizer(1)
    )

    def study(runs, reduction, **settings):
        methods = qg.GSF(reduction=reduction)
        return numbers(qg.monte_carlo(7, model, runs=runs, steps=50, methods=methods, **settings))

    study(2, "group", checkpoint=tmp_path)
    assert_same(study(4, "auto", checkpoint=tmp_path), study(4, "group"))


def test_a_checkpoint_of_a_replaced_default_keeps_its_runs_and_says_so(tmp_path):
    """The stored runs are the tree's, from the last release in which it was the default."""
    folder = shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-1-tree", tmp_path / "study")
    (stored,) = map(qg.MonteCarloResult.load, folder.iterdir())
    model = hard_models.CASES["slow encoder"][0]()

    def study(**settings):
        return qg.monte_carlo(7, model, runs=4, steps=30, chunk=2, **settings)

    fresh = study()
    for resumed in (study(checkpoint=folder), study(checkpoint=folder)):
        assert_same(resumed["GSF"].mse, np.vstack([stored["GSF"].mse, fresh["GSF"].mse[2:]]), 0)
        assert resumed.earlier_runs.tolist() == [0, 1] and "changed from run 2 on" in str(resumed)
    assert not len(fresh.earlier_runs) and "changed" not in str(fresh)
    resumed.save(tmp_path / "study.npz")
    assert str(qg.MonteCarloResult.load(tmp_path / "study.npz")) == str(resumed)
