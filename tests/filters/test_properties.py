"""What holds for any model, on random stable and unstable ones with random quantizers."""

import numpy as np
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import assert_same, deviations, draw, with_gaps

STEPS = 24


def random_case(seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(3, 3))
    Q, R, initial_cov = (plain.random_components(seed + k, 1, k)[2][0] for k in (3, 2, 3))
    step = np.exp(random.uniform(-2, 2.5, 2)) * (random.random(2) > 0.2)
    offset = random.normal(size=2)
    limit = np.where(random.random(2) < 0.5, np.inf, np.where(step > 0, 2 * step, 3))
    arrays = dict(
        A=A * random.uniform(0.3, 1.15) / np.abs(np.linalg.eigvals(A)).max(),
        B=random.normal(size=(3, 1)),
        C=random.normal(size=(2, 3)),
        Q=Q * np.exp(random.uniform(-5, 0)),
        R=R * np.exp(random.uniform(-5, 0)),
        initial_mean=random.normal(size=3),
        initial_cov=initial_cov,
        state_offset=np.zeros(3),
        output_offset=np.zeros(2),
    )
    numbers = np.array([step, offset, offset - limit, offset + limit])
    model = qg.Model(**arrays, quantizer=qg.UniformQuantizer(*numbers))
    u, x, y = draw(model, STEPS, seed)
    return model, arrays, numbers, u, x, with_gaps(y, seed)


def test_estimates_are_calibrated():
    scores = []
    for seed in range(150):
        model, _, _, u, x, y = random_case(seed)
        found = qg.filter(model, y, u)
        assert found.ok and np.linalg.eigvalsh(found.cov).min() > 0
        scores.append(np.mean(((found.mean - x) / deviations(found)) ** 2))
    assert np.mean(scores) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(10))
def test_scaling_and_shifting_units(seed):
    model, arrays, numbers, u, _, y = random_case(seed)
    random = np.random.default_rng(seed)
    s, t = 10 ** random.uniform(-5, 5, 3), 10 ** random.uniform(-5, 5, 2)
    a, b = 100 * s * random.normal(size=3), 100 * t * random.normal(size=2)
    A, C = s[:, None] * arrays["A"] / s, t[:, None] * arrays["C"] / s
    changed = qg.Model(
        A=A,
        B=s[:, None] * arrays["B"],
        C=C,
        Q=arrays["Q"] * np.outer(s, s),
        R=arrays["R"] * np.outer(t, t),
        initial_mean=s * arrays["initial_mean"] + a,
        initial_cov=arrays["initial_cov"] * np.outer(s, s),
        state_offset=a - A @ a,
        output_offset=b - C @ a,
        quantizer=qg.UniformQuantizer(t * numbers[0], *(t * numbers[1:] + b)),
    )
    usual, found = qg.filter(model, y, u), qg.filter(changed, t * y + b, u)
    undone = (np.asarray(found.mean) - a) / s, np.asarray(found.cov) / np.outer(s, s)
    assert_same(undone, (usual.mean, usual.cov), 1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_splitting_a_run_and_padding_it(seed):
    model, _, _, u, _, y = random_case(seed)
    whole, final = qg.filter(model, y, u), None
    for t in range(0, STEPS, 8):
        part = qg.filter(model, y[t : t + 8], u[t : t + 8], start=final)
        final = part.final
        assert_same((part.mean, part.cov), (whole.mean[t : t + 8], whole.cov[t : t + 8]))
    assert_same(final, whole.final)
    padded = qg.filter(model, np.where(np.arange(STEPS)[:, None] < 8, y, np.nan), u)
    assert_same(padded.log_likelihood, whole.step_log_likelihood[:8].sum())
