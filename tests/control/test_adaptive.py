"""Quantizers that have a memory, or vary by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from tests.cases import T, assert_same

SMALL, KALMAN = qg.GSF(capacity=4), qg.KalmanFilter()


def walk(quantizer, **changes):
    arrays = {"A": 0.95, "C": 1, "Q": 0.1, "R": 0.02, "initial_mean": 0, "initial_cov": 1}
    return qg.Model(**(arrays | changes), quantizer=quantizer)


def outputs(steps=T):
    return np.asarray(qg.simulate(0, walk(None), steps=steps)[1])[:, 0]


def sent_on_delta(z, delta):
    """The readings, and their cells."""
    last, rows = np.nan, []
    for value in z:
        silent = abs(value - last) <= delta
        rows.append((np.nan, last - delta, last + delta) if silent else (value,) * 3)
        last = last if silent else value
    y, lower, upper = np.transpose(rows)[..., None]
    return y, qg.Cells(lower, upper)


def test_silence_is_a_cell_around_the_last_value_sent(tmp_path):
    model, (y, cells) = walk(qg.SendOnDelta(0.5)), sent_on_delta(outputs(), 0.5)
    assert_same(qg.simulate(0, model, steps=T)[1], y)
    assert 5 < np.isnan(y).sum() < T - 5
    for verb in (qg.filter, qg.smooth):
        result, expected = verb(model, y, method=SMALL), verb(walk(None), cells, method=SMALL)
        assert_same((result.mean, result.log_likelihood), (expected.mean, expected.log_likelihood))

    whole, cut = qg.filter(model, y, method=SMALL), int(np.flatnonzero(np.isnan(y))[3])
    assert_same(whole.cells, cells)
    qg.filter(model, y[:cut], method=SMALL).final.save(tmp_path / "state.npz")
    rest = qg.filter(
        model, y[cut:], method=SMALL, start=qg.FilterState.load(tmp_path / "state.npz")
    )
    assert_same(rest.mean, whole.mean[cut:])


def test_padding_and_sensors_that_did_not_report_are_not_silence():
    model, (y, _) = walk(qg.SendOnDelta(0.5)), sent_on_delta(outputs(), 0.5)
    fitted = qg.fit(model, [y, y[:9]], free="Q", method=KALMAN)
    each = (qg.log_likelihood(fitted.model, x, method=KALMAN) for x in (y, y[:9]))
    assert fitted.converged and fitted.log_likelihood == pytest.approx(float(sum(each)))
    missing = qg.filter(model, [1.0, -np.inf, np.nan, 1.0], method=KALMAN)
    assert_same(missing.cells.upper[:, 0], np.array([1, np.nan, 1.5, 1.5]))


def test_one_bit_at_the_prediction_follows_the_sign_of_innovations_riccati_equation():
    model, variance, expected = walk(qg.InnovationQuantizer([0.0])), 1.0, []
    for _ in range(T):
        variance -= 2 / np.pi * variance**2 / (variance + 0.02)
        expected.append(variance)
        variance = 0.95**2 * variance + 0.1
    _, y = qg.simulate(0, model, steps=T, method=KALMAN)
    result = qg.filter(model, y, method=KALMAN)
    assert_same(result.cov.ravel(), np.array(expected), 1e-6)
    predicted = 0.95 * np.r_[0, result.mean[:-1, 0]]
    assert_same(y[:, 0], outputs() >= predicted)

    # The smoother goes back with the cells that the filter saw.
    smoothed = qg.smooth(model, y, method=KALMAN)
    assert_same((smoothed.mean[-1], smoothed.cov[-1]), (result.mean[-1], result.cov[-1]))
    study = qg.monte_carlo(0, model, runs=400, steps=T, methods=KALMAN)["KalmanFilter"]
    assert study.mean("mse")[0] == pytest.approx(np.mean(expected), rel=0.06)


@pytest.mark.parametrize("kind", ["offset", "thresholds"])
def test_a_known_dither_moves_each_steps_cells(kind):
    dither, z = np.random.default_rng(0).uniform(-0.5, 0.5, (T, 1)), outputs()[:, None]
    if kind == "offset":
        model = walk(qg.UniformQuantizer(1.0, dither))
        y = dither + np.round(z - dither)
        cells = qg.Cells(y - 0.5, y + 0.5)
    else:
        model, y = walk(qg.ThresholdQuantizer(dither[..., None], [0, 1])), 1.0 * (z >= dither)
        cells = qg.Cells(np.where(y, dither, -np.inf), np.where(y, np.inf, dither))
    assert_same(qg.simulate(0, model, steps=T)[1], y)
    first = qg.filter(model, y[:10], method=KALMAN)
    rest = qg.filter(model, y[10:], method=KALMAN, start=first.final)
    assert_same(jax.tree.map(lambda *x: np.concatenate(x), first.cells, rest.cells), cells)
    with pytest.raises(ValueError, match="no row for this step"):
        qg.filter(model, y[:10], method=KALMAN, start=rest.final)
    with pytest.raises(ValueError, match=f"rows for {T} steps"):
        qg.simulate(0, model, steps=T + 1)


class Logger(qg.AdaptiveQuantizer):
    """Whole numbers, sent when z is over 0.8 from the last one."""

    uses_prediction = False

    def at(self, memory, number, mean, sd):
        return qg.UniformQuantizer(1.0)

    def silence(self, memory, number, mean, sd):
        return memory - 0.8, memory + 0.8

    def remember(self, memory, y):
        return jnp.where(jnp.isnan(y), memory, y)


def test_a_users_quantizer_has_cells_that_hold_z_and_leave_out_the_silence():
    model = walk(Logger())
    y = qg.simulate(0, model, steps=T)[1]
    cells, z = qg.filter(model, y, method=KALMAN).cells, outputs()[:, None]
    assert ((cells.lower <= z) & (z <= cells.upper)).all()
    assert set(np.round(np.asarray(cells.upper - cells.lower), 6).ravel()) == {0.7, 1.6}


def test_mistakes_are_named():
    class Forgetful(Logger):
        def remember(self, memory, y):
            return jnp.tile(y, 2)

    with pytest.raises(ValueError, match=r"Forgetful.remember must return the shape"):
        qg.simulate(0, walk(Forgetful()), steps=T)
    for make, message in (
        (lambda: qg.SendOnDelta(-1), "delta must be finite and not negative"),
        (lambda: qg.InnovationQuantizer([1, 0]), "thresholds must rise"),
        (lambda: qg.SendOnDelta(1)([1.0, 2.0]), "has a memory"),
        (lambda: walk(qg.SendOnDelta([1, 2])), "2 channels"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
