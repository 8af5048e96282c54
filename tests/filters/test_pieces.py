"""A continuous-time log gives the same answer however it is cut into calls."""

import dataclasses
import datetime
import itertools
import zoneinfo

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqgsf as qg
from tests.cases import assert_same, scalar

KALMAN = qg.KalmanFilter()
WALK = dict(A=0, C=1, Q=1, R=1, initial_mean=0, initial_cov=1, quantizer=None)
TIMES = np.array([0.0, 0.25, 2.0, 2.0, 2.5, 6.0])
U = np.array([1.0, -2.0, 0.5, 3.0, -1.0, 0.0])
Y = np.array([4.0, 0.0, np.nan, 6.0, 4.0, -2.0])


def rates(**changes):
    return scalar(2.0, **{"A": -0.4, "R": 1.0, "state_offset": 0.3} | changes)


def in_pieces(model, times, y, u, cuts, method=KALMAN, between=lambda x: x):
    final, found = None, []
    for a, b in itertools.pairwise(cuts):
        piece = qg.discretize(model(a, b) if callable(model) else model, times=times[a:b])
        result = qg.filter(piece, y[a:b], u if u is None else u[a:b], method=method, start=final)
        final = between(result.final)
        found.append((result.mean, result.cov, result.step_log_likelihood))
    assert final.status.ok
    return jax.tree.map(lambda *x: np.concatenate(x), *found)


def whole(model, times, y, u, method=KALMAN):
    return in_pieces(model, times, y, u, [0, len(y)], method)


def test_a_random_walk_read_once_a_call():
    times, y = np.arange(4) * 10.0, np.arange(4) * 5.0
    found = in_pieces(qg.Model(**WALK), times, y, None, range(5))
    mean, variance = 0, 1
    for reading in y:
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (reading - mean), gain + 10
    assert_same((found[0][-1, 0], found[1][-1, 0, 0]), (mean, variance - 10))


@pytest.mark.parametrize(
    "method",
    [
        KALMAN,
        qg.GSF(capacity=4),
        qg.ParticleFilter(200),
        pytest.param(qg.GridFilter(400), marks=pytest.mark.slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_method_goes_on_from_a_file(method, tmp_path):
    def through_a_file(state):
        state.save(tmp_path / "state.npz")
        return qg.FilterState.load(tmp_path / "state.npz")

    found = in_pieces(rates(), TIMES, Y, U, [0, 2, 4, 6], method, through_a_file)
    assert_same(found, whole(rates(), TIMES, Y, U, method), 1e-7)


def test_empty_pieces_and_rates_that_vary():
    A = -np.arange(1, 7.0)[:, None, None] / 5
    found = in_pieces(lambda a, b: rates(A=A[a:b]), TIMES, Y, U, [0, 0, 2, 2, 4, 6])
    assert_same(found, whole(rates(A=A), TIMES, Y, U))


@pytest.mark.parametrize("kind", ["seconds", "datetimes"])
def test_clock_times_in_float32(kind):
    # These straddle a multiple of 128, where float32's own steps lie.
    times = 1_700_000_000 - 0.002 + TIMES / 1000
    if kind == "datetimes":
        times = np.datetime64(1_699_999_999_998, "ms") + (TIMES * 1000).astype("timedelta64[us]")
    fast = dict(A=-400.0, B=1500.0, Q=1000.0, state_offset=300.0)
    expected = whole(rates(**fast), times, Y, U)
    with jax.enable_x64(False):
        assert_same(in_pieces(rates(**fast), times, Y, U, range(7)), expected, 1e-5)


def test_a_scan_of_ones_own_and_its_gradient():
    def streamed(A, times):
        def step(state, row):
            time, y, u = row
            model = qg.discretize(rates(A=A), times=time)
            result = qg.filter(model, y, u, start=state, method=KALMAN)
            return result.final, result.log_likelihood

        empty = qg.filter(qg.discretize(rates(A=A), times=[]), Y[:0], U[:0], method=KALMAN)
        return jax.lax.scan(step, empty.final, (times[:, None], Y[:, None], U[:, None]))[1].sum()

    def at_once(A, times):
        return qg.log_likelihood(qg.discretize(rates(A=A), times=times), Y, U, method=KALMAN)

    times = 1e6 + TIMES + np.arange(6) / 10
    assert_same(*(jax.jit(jax.value_and_grad(f, (0, 1)))(-0.4, times) for f in (streamed, at_once)))


def test_bad_times_between_calls():
    def go_on(first, second):
        start = qg.filter(qg.discretize(rates(), times=first), Y[:1], U[:1], method=KALMAN).final
        model = qg.discretize(rates(), times=second)
        return qg.filter(model, Y[:1], U[:1], method=KALMAN, start=start).status

    with pytest.raises(ValueError, match="times must not run backwards"):
        go_on([5.0], [4.0])
    compiled = jax.jit(go_on)
    assert compiled(jnp.float32([5]), jnp.float32([4])).reason == "times"
    assert compiled(jnp.float32([1.7e9]), jnp.float32([1.7e9 + 10])).reason == "large times"
    assert compiled(jnp.float32([5]), jnp.float32([6])).ok


def test_forecasts_and_models_without_times():
    timed = qg.discretize(rates(), times=TIMES[:2])
    final = qg.filter(timed, Y[:2], U[:2], method=KALMAN).final
    ahead = qg.forecast(qg.discretize(rates(), times=TIMES[2:]), final, U[2:])
    expected = whole(rates(), TIMES, np.where(np.arange(6) < 2, Y, np.nan), U)
    assert_same((ahead.mean, ahead.cov), (expected[0][2:], expected[1][2:]))

    even = qg.discretize(rates(), dt=0.25)
    assert_same(final.mixture, qg.filter(even, Y[:2], U[:2], method=KALMAN).final.mixture)
    assert_same(qg.forecast(even, final, U[:1]).mean, final.mixture.means)
    assert_same(dataclasses.replace(timed, R=2.0).A, timed.A)


def test_a_model_cut_from_a_longer_one():
    model = qg.discretize(rates(), times=TIMES)

    def part(cut):
        def varying(x):
            return x.A, x.B, x.Q, x.state_offset

        return eqx.tree_at(varying, model, replace_fn=lambda x: x[cut])

    first = qg.filter(part(slice(2)), Y[:2], U[:2], method=KALMAN)
    rest = qg.filter(part(slice(2, 6)), Y[2:], U[2:], method=KALMAN, start=first.final)
    assert_same(rest.mean, whole(rates(), TIMES, Y, U)[0][2:])


BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")
SPRING = [datetime.datetime(2024, 3, 31, *x, tzinfo=BERLIN) for x in ((1, 59), (3, 0))]


@pytest.mark.parametrize(
    "times",
    [
        SPRING,
        [
            datetime.datetime(2024, 10, 27, 2, 59, tzinfo=BERLIN),
            datetime.datetime(2024, 10, 27, 2, 0, tzinfo=BERLIN, fold=1),
        ],
        pd.DatetimeIndex(SPRING),
        pd.Series(SPRING),
        [x.isoformat() for x in SPRING],
        pd.Series(["2024-03-31 00:59:00Z", "2024-03-31T03:00+02:00"]),
        np.array(["2024-02-29T23:59:30", "2024-03-01T00:00:30"]),
        [datetime.timedelta(0), pd.Timedelta(minutes=1)],
    ],
)
def test_a_minute_however_it_is_written(times):
    assert_same(qg.discretize(qg.Model(**WALK), times=times).Q[0], 60.0)
    found = in_pieces(qg.Model(**WALK), times, Y[:2], None, range(3))
    assert_same(found[1][1], 60.5 / 61.5)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["2024-03-31", "31/03/2024"], "step 1: '31/03/2024' is not an ISO 8601"),
        (["2024-03-31T01:00", "2024-03-31T02:00Z"], "one kind"),
        ([SPRING[0], pd.NaT], "missing; see step 1"),
        ([np.nan], "NaN"),
    ],
)
def test_times_that_are_refused(times, words):
    with pytest.raises(ValueError, match=words):
        qg.discretize(rates(), times=times)
