"""Finding a sensor's outliers and its period from its readings alone, and leaving the rest be."""

import numpy as np
import pytest

import jaxqgsf as qg
from jaxqgsf._estimate.detectors.sensor import infer_sensor

K = np.arange(600)
RANDOM = np.random.default_rng(0)
NOISE, SOME = RANDOM.normal(size=600), RANDOM.choice(600, 60, replace=False)
ROOM = np.round(20 + 2 * np.sin(K / 40) + 0.2 * NOISE)
HEADING = np.round(8 * np.sin(K / 30) + NOISE)
COUNT = 60_000.0 + RANDOM.poisson(300, 600).cumsum()
SQUARE = K % 100 < 50

WITH_OUTLIERS = {
    "one": (ROOM, [100], -127),
    "as the sensor starts": (ROOM, [0], 85),
    "bursts": (ROOM, [100, 101, 102, 300, 302], 0),
    "a tenth": (ROOM, SOME % 590, RANDOM.uniform(40, 200, 60) * np.sign(NOISE[:60])),
    "too large to square": (ROOM, [5], 1e300),
    "all that moves": (np.full(50, 20.0), [10], -127),
    "in five readings": (np.array([20.0, 20, 20, 20, 21]), [2], -127),
    "evenly spaced": (ROOM, K[5::20], 85),
    "beside a jump": (ROOM + 10 * (K > 300), [302], -127),
    "within a steep signal's range": (100 * np.sin(K / 8) + 0.1 * NOISE, [50, 200], 55),
}
INNOCENT = {
    "a pulse": ROOM + 30 * (abs(K - 300) < 5),
    "corners": np.abs(K % 50 - 25) * 3.3,
    "a saw": K % 37 * 2.7,
    "peaks that die away": 5 + 100 * 0.5 ** (K % 40) + 0.01 * NOISE,
    "rain": np.round(RANDOM.exponential(2, 600) * (NOISE > 1.7), 1),
    "each December": 100 + K / 5 + 40 * (K % 12 == 11) + NOISE,
    "noise": RANDOM.normal(size=20_000),
    "flicker": 10 + 95 * np.round(0.25 * NOISE),
    "a count that is reset": COUNT % 47_000,
    "a switch across 8 bits": 255.0 * SQUARE,
    "a noisy switch across 10 bits": np.clip(np.round(1023 * SQUARE + NOISE), 0, 1023),
    "a switch across most of a turn": np.round(10 + 340 * SQUARE + NOISE),
    "anything up to 360": RANDOM.uniform(0, 360, 600),
    "a last row": np.where(K == 599, 85, ROOM),
    "a first row before a device is on": np.where(K == 0, 0, ROOM),
    "a brief visit to a level that also lasts": ROOM + 50 * ((abs(K - 100) < 20) | (K == 400)),
    "a load that is on for one reading": np.round(
        2 + NOISE / 10 + (K * K % 97 == 1) * (1800 + 9 * NOISE), 1
    ),
    "two readings in five": np.round(20 + 60 * (K % 5 < 2) + NOISE / 2, 1),
    "brief loads in a house": np.round(
        150 + 90 * SQUARE + (K * K % 97 == 1) * (900 + 2 * K) + NOISE
    ),
    "smooth peaks": np.round(50 * np.exp(-(((K * 1.01) % 50 - 25) ** 2) / 2) + 0.3 * NOISE, 1),
    "a quiet switch across most of a turn": 350.0 * SQUARE,
    "a heater of nearly 2,048 W": np.round(np.where(SQUARE, 2040 + 2 * NOISE, 3 + NOISE / 2)),
    "a load that is off or nearly 512 W": np.round((K % 16 < 8) * (500 + 6 * NOISE)),
    "a swing of half of 8,192": np.round(np.where(K % 40 < 20, 2050, -2050) + 40 * NOISE),
    "a meter that is reset daily, near 1,000": (COUNT - COUNT[K // 24 * 24]) // 7.2,
    "a lamp of nearly 360 W": np.round(np.where(SQUARE, 354 + 2 * NOISE, 0)),
}
WRAPPED = {
    "a heading": (HEADING, 0, 360),
    "359 and 1": (np.tile([359.0, 361], 20), 1, 360),
    "from -180": (HEADING + 180, -180, 360),
    "eight points": (45 * np.round(NOISE.cumsum() / 4), 0, 360),
    "a gusty vane": (10 * np.round(0.3 * NOISE.cumsum() + 2.5 * NOISE[::-1]), 0, 360),
    "16 bits": (COUNT, 0, 2**16),
    "in eight readings": (65_400.0 + 40 * K[:8], 0, 2**16),
    "signed": (COUNT - 2**15, -(2**15), 2**16),
    "fast": (30 * COUNT, 0, 2**16),
    "through a gap of more than a turn": (np.where(abs(K - 350) < 150, np.nan, COUNT), 0, 2**16),
    "an encoder going to and fro": (np.round(300 * np.sin(K / 50)), 0, 4096),
}


@pytest.mark.parametrize("name", WITH_OUTLIERS)
def test_outliers_are_set_aside_and_leave_the_step(name):
    clean, rows, values = WITH_OUTLIERS[name]
    y = clean.copy()
    y[rows] = values
    sensor = infer_sensor(y)
    assert np.flatnonzero(sensor.aside).tolist() == sorted(set(rows))
    assert sensor.step == (not (clean % 1).any()) and not sensor.period
    assert sensor.glitch == pytest.approx(len(rows) / len(y), rel=0.05)
    assert not infer_sensor(y, glitch=0).aside.any()


@pytest.mark.parametrize("name", INNOCENT)
def test_other_movements_are_neither_outliers_nor_wrapping(name):
    sensor = infer_sensor(INNOCENT[name])
    assert not sensor.period and not sensor.glitch


@pytest.mark.parametrize("faulty", [False, True])
@pytest.mark.parametrize("name", WRAPPED)
def test_the_period_is_inferred_and_the_readings_are_unwrapped(name, faulty):
    path, least, period = WRAPPED[name]
    path = path.copy()
    y = (path - least) % period + least
    if faulty and name in ("a heading", "16 bits"):
        y[[30, 90]], path[[30, 90]] = ((y[30] + period / 2) % period, -127), np.nan
    sensor = infer_sensor(y)
    assert (sensor.period, sensor.offset) == (period, least)
    np.testing.assert_allclose(sensor.path, path - path[0] + y[0])


def test_radians_wrap_though_no_printed_step_divides_a_turn():
    sensor = infer_sensor(np.round((K / 20 + np.pi) % (2 * np.pi) - np.pi, 2))
    assert (sensor.step, sensor.offset, sensor.period) == (0.01, -3.14, 2 * np.pi)
    np.testing.assert_allclose(sensor.path, K / 20, atol=0.006)


@pytest.mark.parametrize(("levels", "step"), [((20, 30), 1), ((20.5, 25.5), 0.1), ((0, 5), 5)])
def test_one_jump_is_no_step_of_the_sensors(levels, step):
    assert infer_sensor(np.repeat(np.array(levels, float), 30)).step == step


def test_where_outliers_are_expected_smaller_ones_count():
    y = ROOM + 4 * (K == 60)
    assert not infer_sensor(y).aside.any()
    assert np.flatnonzero(infer_sensor(y, glitch=0.01).aside).tolist() == [60]


@pytest.mark.parametrize(("held", "outlier"), [(5, True), (120, False), (400, False)])
@pytest.mark.parametrize("usual", [5, 300])
def test_a_value_that_is_held_in_a_log_that_reports_on_change_is_believed(usual, held, outlier):
    intervals = np.where(K == 301, held, usual * (0.2 + np.abs(NOISE[::-1])))
    y = np.where(K == 300, 1800, 30 + 5 * NOISE)
    assert np.flatnonzero(infer_sensor(y, intervals.cumsum()).aside).tolist() == [300] * outlier


@pytest.mark.parametrize("lengths", [(200, 150), (200, 200)])
def test_a_guess_from_several_experiments_is_not_misled_by_their_joins(lengths):
    walks = [100 * i + 0.5 * NOISE[200 * i :][:n].cumsum() for i, n in enumerate(lengths)]
    model = qg.guess_model([np.round(x, 1) for x in walks], [x[:, None] for x in walks])
    assert model.quantizer.step == 0.1 and model.B.shape == (1, 1)
    assert 0.25 / 2 < model.Q[0, 0] < 0.25 * 8
    with pytest.raises(ValueError, match="lists of as many"):
        qg.guess_model(walks, walks[0])
