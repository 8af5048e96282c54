"""`estimate` on logs that no smooth model suits: it must never be worse than the log."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxqgsf as qg
from jaxqgsf._estimate.search.likelihood import Likelihood

pytestmark = pytest.mark.optimised

K = np.arange(300)
RANDOM = np.random.default_rng(0)
NOISE, LOAD = RANDOM.normal(size=300), RANDOM.uniform(5, 60, 300)
SPELL = np.cumsum(RANDOM.random(300) < 1 / 25)
DAY = np.sin(2 * np.pi * K / 48)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def estimated(y, step, **settings):
    """The means and the notes, once the estimate has been held against its readings."""
    result = qg.estimate(y, **settings)
    mean, notes = result.mean[:, 0], " ".join(result.notes)
    removed = re.search(r"noise of (\S+), removed", notes)
    # The notes give the noise to two digits.
    reach = step / 2 + (4 * 1.05 * float(removed[1]) if removed else 0) + 1e-9
    assert (np.abs(mean - np.asarray(y))[~result.glitches[:, 0]] <= reach).all()
    return mean, result.sd[:, 0], notes


@pytest.mark.parametrize(("step", "noise"), [(0.1, 1), (1, 4), (5, 2.5), (5, 0.5)])
def test_a_switched_signal_is_sharper_than_a_running_median_and_smoother_than_its_log(step, noise):
    truth = np.array([30, 130, 80, 55])[SPELL % 4] + 3 * np.sin(K / 40)
    y = pd.Series(step * np.round((truth + noise * NOISE) / step))
    mean, sd, notes = estimated(y, step)
    medians = (y.rolling(x, center=True, min_periods=1).median() for x in range(1, 60, 2))
    assert rms(mean - truth) < 0.8 * min(rms(x - truth) for x in medians)
    assert np.mean(np.abs(mean - truth) < 1.96 * sd) > 0.85 and f"{SPELL[-1]} jumps" in notes


def test_a_smooth_signal_gets_no_jumps_where_its_noise_grows():
    truth = 30 + 5 * np.sin(K / 30)
    y = np.round(truth + NOISE * np.where(K > 150, 2, 0.5), 1)
    mean, _, notes = estimated(y, 0.1)
    assert "jump" not in notes and rms(mean - truth) < rms(y - truth) / 3


@pytest.mark.parametrize(
    ("truth", "noise"), [(240.0 * (SPELL % 2), 3 * (SPELL % 2)), (K / 50 - 40, 1)]
)
def test_noise_is_removed_between_power_cuts_and_below_zero(truth, noise):
    y = np.round(truth + noise * NOISE, 1)
    assert rms(estimated(y, 0.1)[0] - truth) < rms(y - truth) / 2


AS_THEY_ARE = {
    "a washer": (np.select([K < 30, K < 70], [3.5 + NOISE / 20, 2548 + 8 * NOISE], LOAD), 0.1),
    "a washer that idles": (np.select([SPELL % 3 == 0, K < 70], [3.5, 2548 + NOISE], LOAD), 0.1),
    "rain": (np.maximum(NOISE - 0.8, 0) * LOAD / 10, 0.2),
    "sunlight that flickers": (900 * np.maximum(DAY, 0) * (1 + NOISE / 12), 1),
    "a gusty wind": (50 + lfilter([3], [1, -0.8], NOISE), 0.1),
    "a random walk": (100 + np.cumsum(NOISE), 0.1),
    "a meter": (5000 + np.cumsum(LOAD), 1),
    "occupancy": (1.0 * (SPELL % 2), 1),
    "a valve": (20.0 + 60 * (SPELL % 2), 1),
    "a heater's three settings": (600.0 * (SPELL % 3), 1),
}


@pytest.mark.parametrize("name", AS_THEY_ARE)
def test_what_has_no_noise_to_remove_stays_as_it_was_read(name):
    signal, step = AS_THEY_ARE[name]
    y = (step * np.round(signal / step)).round(6)
    mean, sd, _ = estimated(y, step)
    assert np.abs(mean - y).max() <= step / 2 and mean.min() >= 0 and sd.max() <= step / 2
    assert np.mean(np.abs(mean - signal) <= 1.96 * sd) > 0.9


def test_a_kettle_that_reports_on_change_boils():
    y = np.where((K == 100) | (K == 200), 1800 + NOISE, LOAD).round(1)
    seconds = np.cumsum(np.where(np.roll(y, 1) > 1000, 180, 4 + NOISE % 2))
    mean, _, notes = estimated(pd.Series(y, pd.to_datetime(seconds, unit="s")), 0.1)
    assert np.abs(mean - y)[[100, 200]].max() < 5 and "outlier" not in notes


def test_a_rest_at_0_or_100_is_a_bound_unless_the_sensor_is_said_to_saturate():
    light = np.round(np.maximum(500 * DAY + 3 * NOISE, 0))
    mean, sd, notes = estimated(light, 1)
    assert (mean[DAY < -0.1] == 0).all() and sd[DAY < -0.1].max() < 1 and "bounded at 0" in notes
    assert qg.estimate(light, low=0).mean.min() < -400
    assert estimated(np.round(np.minimum(85 + 30 * DAY + NOISE, 100)), 1)[0].max() == 100


def test_a_set_point_that_ramps_and_holds_does_not_saturate():
    rows, values = [0, 40, 70, 110, 150, 200, 240, 299], [21, 55, 55, 87, 87, 44, 44, 15]
    y = np.interp(K, rows, values).round(1)
    mean, _, notes = estimated(y, 0.1)
    assert "saturating" not in notes and np.abs(mean - y).max() <= 0.05


def test_where_saturation_is_only_a_guess_the_band_reaches_back_to_the_reading():
    y = np.minimum(70 + 20 * np.sin(K / 13) + NOISE / 5, 83).round(1)
    guessed, told = qg.estimate(y), qg.estimate(y, high=83)
    for result, reaches in ((guessed, True), (told, False)):
        assert result.mean.max() > 88 and ("--high=inf" in " ".join(result.notes)) == reaches
        assert ((result.mean - 1.96 * result.sd).max() < 83.1) == reaches


def test_a_trace_of_rain_lies_between_none_and_the_least_amount(tmp_path):
    day = ["0.00"] * 12 + ["T", "0.01", "0.07", "0.02", "T", "T"] + ["0.00"] * 6
    (tmp_path / "log.csv").write_text("\n".join(["rain", *day * 3]))
    mean, text = qg.estimate(tmp_path / "log.csv").mean[:, 0], np.array(day * 3)
    assert 0 <= mean.min() <= mean[text == "0.00"].max() <= mean[text == "T"].min()
    assert mean[text == "T"].max() <= 0.01


def test_a_model_that_misses_its_readings_gives_them_back():
    # Without jumps or a level, the pulses can only be noise, and are far too large for that.
    y = np.round(20 + NOISE / 4 + 30 * (K % 47 == 3), 1)
    mean, sd, notes = estimated(y, 0.1, parts="season", seasons=100, glitch=0, denoise=True)
    assert "No model keeps to it" in notes
    np.testing.assert_allclose([mean, sd], [y, np.full(300, 0.1 / 12**0.5)])


def test_if_no_model_can_be_fitted_the_readings_are_given_back(monkeypatch):
    monkeypatch.setattr(Likelihood, "_settle", lambda *_: None)
    y = np.round(20 + 3 * DAY)
    mean, sd, notes = estimated(y, 1)
    assert (mean == y).all() and np.allclose(sd, 12**-0.5) and "given back" in notes
