"""Finding a sensor's glitches and its period from its readings alone, and leaving the rest be."""

import numpy as np
import pytest

from jaxqgsf._estimate.detectors.sensor import infer_sensor

K = np.arange(600)
RANDOM = np.random.default_rng(0)
NOISE, SOME = RANDOM.normal(size=600), RANDOM.choice(600, 60, replace=False)
ROOM = np.round(20 + 2 * np.sin(K / 40) + 0.2 * NOISE)
HEADING = np.round(8 * np.sin(K / 30) + NOISE)
COUNT = 60_000.0 + RANDOM.poisson(300, 600).cumsum()
SQUARE = K % 100 < 50

SPIKED = {
    "one": (ROOM, [100], -127),
    "at both ends": (ROOM, [0, 599], 85),
    "bursts": (ROOM, [100, 101, 102, 300, 302], 0),
    "a tenth": (ROOM, SOME, RANDOM.uniform(40, 200, 60) * np.sign(NOISE[:60])),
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


@pytest.mark.parametrize("name", SPIKED)
def test_spikes_are_set_aside_and_leave_the_step(name):
    clean, rows, junk = SPIKED[name]
    y = clean.copy()
    y[rows] = junk
    found = infer_sensor(y)
    assert np.flatnonzero(found.aside).tolist() == sorted(rows)
    assert found.step == (not (clean % 1).any()) and not found.period
    assert found.glitch == pytest.approx(len(rows) / len(y), rel=0.05)
    assert not infer_sensor(y, glitch=0).aside.any()


@pytest.mark.parametrize("name", INNOCENT)
def test_other_movements_are_neither_glitches_nor_turns(name):
    found = infer_sensor(INNOCENT[name])
    assert not found.period and not found.glitch


@pytest.mark.parametrize("spiked", [False, True])
@pytest.mark.parametrize("name", WRAPPED)
def test_the_period_is_found_and_the_turns_are_counted(name, spiked):
    path, least, period = WRAPPED[name]
    path = path.copy()
    y = (path - least) % period + least
    if spiked and name in ("a heading", "16 bits"):
        y[[30, 90]], path[[30, 90]] = ((y[30] + period / 2) % period, -127), np.nan
    found = infer_sensor(y)
    assert (found.period, found.offset) == (period, least)
    np.testing.assert_allclose(found.path, path - path[0] + y[0])


def test_radians_wrap_though_no_printed_step_divides_a_turn():
    found = infer_sensor(np.round((K / 20 + np.pi) % (2 * np.pi) - np.pi, 2))
    assert (found.step, found.offset, found.period) == (0.01, -3.14, 2 * np.pi)
    np.testing.assert_allclose(found.path, K / 20, atol=0.006)


@pytest.mark.parametrize(("levels", "step"), [((20, 30), 1), ((20.5, 25.5), 0.1), ((0, 5), 5)])
def test_one_jump_is_no_step_of_the_sensors(levels, step):
    assert infer_sensor(np.repeat(np.array(levels, float), 30)).step == step


def test_where_glitches_are_expected_smaller_ones_count():
    y = ROOM + 4 * (K == 60)
    assert not infer_sensor(y).aside.any()
    assert np.flatnonzero(infer_sensor(y, glitch=0.01).aside).tolist() == [60]
