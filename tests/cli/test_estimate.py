"""`estimate` from the command line and from pandas, and the model file that it saves."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxqgsf as qg
from tests.cases import compilations
from tests.cli.heater import run, table

pytestmark = pytest.mark.optimised

ROWS = np.arange(150)
SIGNALS = np.column_stack([20 + 2 * np.sin(ROWS / 9), 50 + ROWS / 20])
READINGS = np.round(SIGNALS / [1, 2]) * [1, 2]
TIMES = pd.date_range("2024-01-01", periods=150, freq="10min", name="when")


@pytest.fixture
def log(tmp_path):
    pd.DataFrame(READINGS, TIMES, ["room °C", "level"]).to_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


def test_from_a_log_to_a_table_a_plot_and_a_model_that_other_commands_take(log, tmp_path, capsys):
    plot, model = tmp_path / "out.png", tmp_path / "model.toml"
    out, said = run(capsys, "estimate", log, "--plot", plot, "--save-model", model)
    assert out.splitlines()[0] == "when,room °C,room °C_sd,level,level_sd"
    assert out.splitlines()[1].startswith("2024-01-01 00:00:00,")
    assert "level: a step of 2. Model: " in said and plot.read_bytes().startswith(b"\x89PNG")
    errors = np.std(table(out)[:, ::2] - SIGNALS, 0)
    assert (errors < np.std(READINGS - SIGNALS, 0) / 2).all()

    filtered = run(capsys, "filter", model, log, "--method", "kalman")[0]
    header = filtered.splitlines()[0].split(",")[1:]
    signals = table(filtered)[:, [header.index("room °C"), header.index("level")]]
    assert (np.std(signals - SIGNALS, 0) < [0.4, 0.8]).all()
    assert tomllib.loads(model.read_text("utf-8"))["columns"]["period"] == 600


def test_fit_rewrites_a_file_of_parts(log, tmp_path, capsys):
    model = tmp_path / "model.toml"
    qg.estimate(log, outputs="room °C", parts="level").save_model(model)
    text, _ = run(capsys, "fit", model, log, "--free", "level.variance", "--method", "kalman")
    before, after = (tomllib.loads(x)["parts"]["level"] for x in (model.read_text("utf-8"), text))
    assert 0 < abs(np.log(after.pop("variance") / before.pop("variance"))) < 2
    assert after == before and "# standard errors" in text


def test_flags_override_what_is_inferred(log, capsys):
    flags = "--outputs level --step level=1 --high 58 --parts level --season 7 --denoise"
    out, said = run(capsys, "estimate", log, *flags.split(), "--time", "")
    assert out.startswith("row,level,level_sd\n") and said.endswith("removed.\n")
    assert "a step of 1, saturating at 58. Model: level + season of 7 steps" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--step 3", "a step of 3 with an offset of"),
        ("--step -1", "step not negative"),
        ("--step levle=1", "did you mean level"),
        ("--step one", "--step takes a number"),
        ("--step 1 --step level=2", "one number for all sensors"),
        ("--high level=54", "is not a reading that the quantizer gives"),
        ("--glitch 1", "glitch a probability below 1"),
        ("--wrap 360 --high 58", "no room for low and high"),
        ("--parts trned", "did you mean trend"),
        ("--parts inputs", "no column is one"),
        ("--season 1", "counts in steps here"),
        ("--inputs heater", "heater"),
        ("--set source=x", "no setting 'source'"),
        ("--set outptus=level", "did you mean"),
    ],
)
def test_a_wrong_flag_is_one_line_and_writes_nothing(log, tmp_path, capsys, flags, message):
    out, said = run(capsys, "estimate", log, "-o", tmp_path / "out.csv", *flags.split(), code=1)
    assert message in said and said.count("\n") == 1 and not out
    assert [x.name for x in tmp_path.iterdir()] == ["log.csv"]


def test_sensors_at_their_own_uneven_times_share_one_program(tmp_path):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 3000, 200)).round()
    signals = {"sensor.a": 20 + 2 * np.sin(times / 200), "sensor.b": 5 - times / 1000}
    which = rng.choice(list(signals), 200)
    frame = pd.DataFrame(
        {
            "entity_id": which,
            "state": np.round(np.where(which == "sensor.a", *signals.values()) * 2) / 2,
            "last_changed": pd.Timestamp("2024-01-01") + pd.to_timedelta(times, "s"),
        }
    )
    qg.estimate(frame, parts="level"), qg.estimate(frame, seasons=400)
    with compilations() as seen:
        result = qg.estimate(frame)
    assert not seen
    estimates, first = result.to_frame(), np.unique(times, return_index=True)[1]
    assert list(estimates["last_changed"]) == list(frame["last_changed"][first])
    for name, signal in signals.items():
        own = times[which == name]
        within = (own.min() <= times[first]) & (times[first] <= own.max())
        assert (estimates[name].notna() == within).all()
        assert np.std(estimates[name] - signal[first]) < 0.1
    result.save_model(tmp_path / "model.toml")
    frame.to_csv(tmp_path / "log.csv", index=False)
    saved = qg.Timeline.load(tmp_path / "model.toml", tmp_path / "log.csv").model
    np.testing.assert_allclose(saved.Q[:-1], result.model.Q[:-1], atol=1e-12)
    assert len(result.plot().axes) >= 2


def test_a_series_keeps_its_index_and_a_forecast_is_drawn():
    result = qg.estimate(pd.Series(READINGS[:, 0], TIMES, name="room"), parts="level")
    frame = result.to_frame()
    assert list(frame) == ["when", "room", "room_sd"] and frame.index.equals(TIMES)
    assert list(frame["when"]) == list(TIMES)

    y = READINGS[:, 0]
    filtered = qg.filter(result.model, y, method=qg.KalmanFilter())
    ahead = qg.forecast(result.model, filtered.final, steps=5)
    lines = qg.plot_estimates(filtered, result.model, y, forecast=ahead).axes[0].lines
    drawn = next(x for x in lines if x.get_label() == "forecast")
    np.testing.assert_allclose(drawn.get_xydata(), np.c_[150:155, ahead.mean])


def test_outliers_and_wrapping_are_inferred_saved_and_overridden(tmp_path, capsys):
    truth = np.column_stack(
        [SIGNALS[:, 0] + 10 * (ROWS >= 100), 8 * np.sin(ROWS / 15), 900.0 * ROWS]
    )
    y = np.round(truth) % [np.inf, 360, 2**16]
    y[40, 0] = -127
    log, model = tmp_path / "log.csv", tmp_path / "model.toml"
    pd.DataFrame(y, TIMES, ["room", "heading", "pulses"]).to_csv(log)
    out, said = run(capsys, "estimate", log, "--save-model", model)
    assert "room: 1 outlier set aside (-127; row 42)" in said and "period of 65536" in said
    result = table(out)[:, ::2]
    assert result[:, 1].min() >= 0 and result[:, 1].max() < 360
    result[:, 1] = (result[:, 1] + 180) % 360 - 180
    assert np.abs(result - truth).max() < 1.5

    out, said = run(capsys, "filter", model, log, "--method", "kalman")
    filtered = pd.read_csv(io.StringIO(out))
    assert np.flatnonzero(filtered.room_glitch).tolist() == [40, 100, 101, 102]
    assert np.abs(filtered[["room", "heading", "pulses"]] - truth)[110:].max(axis=None) < 1.5

    first = tomllib.loads(run(capsys, "init", log, "--wrap", "pulses=0")[0])["quantizer"]
    assert first["period"] == [0, 360, 0] and first["glitch"] == [0.0067, 0, 0]
    assert "glitch" not in tomllib.loads(run(capsys, "init", log, "--glitch", 0)[0])["quantizer"]


def test_a_sensor_that_sticks_beyond_its_limits_gives_outliers():
    stuck = abs(ROWS - 70) < 6
    result = qg.estimate(np.where(stuck, 85, READINGS[:, 0]), low=0, high=50, glitch=0.01)
    assert (result.glitches[:, 0] == stuck).all() and np.abs(
        result.mean - SIGNALS[:, :1]
    ).max() < 0.5


def test_the_table_has_the_digits_that_count_and_nothing_before_a_first_reading(tmp_path, capsys):
    frame = pd.DataFrame(READINGS * [1, 1000], TIMES, ["room", "level"])
    frame.iloc[:20, 1] = np.nan
    frame.to_csv(tmp_path / "log.csv")
    out = run(capsys, "estimate", tmp_path / "log.csv")[0]
    exact, written = qg.estimate(frame), pd.read_csv(io.StringIO(out))
    assert out.splitlines()[1].endswith(",,") and written.level.isna().sum() == 20
    assert max(len(x) for line in out.splitlines()[1:] for x in line.split(",")[1:]) <= 7
    assert np.nanmax(np.abs(written[["room", "level"]] - exact.mean) / exact.sd) <= 0.05


def test_many_sensors_get_one_table_and_a_plot_that_says_what_it_leaves_out():
    y = np.round(20 + 5 * np.sin(ROWS[:40, None] / 5 + ROWS[:13]))
    y[20, 3] = -127
    result = qg.estimate(pd.DataFrame(y).add_prefix("s"), parts="level", time="")
    header, *rows, _ = result.notes[-15:]
    assert [row.split()[0] for row in rows] == list(result.names)
    assert [row[header.index("outliers") :] for row in rows] == [""] * 3 + ["1"] + [""] * 9
    assert "the first 12 of 13 sensors" in result.plot().axes[0].get_title("left")


def test_the_plot_breaks_at_a_long_gap_and_keeps_an_angle_in_its_range():
    times = TIMES + pd.to_timedelta(5 * (ROWS >= 75), "D")
    frame = pd.DataFrame({"room": READINGS[:, 0], "vane": 10 * np.round(0.9 * ROWS) % 360}, times)
    room, vane = qg.estimate(frame, parts="level").plot().axes
    assert np.nanmax(np.diff(room.lines[0].get_xdata())) < 0.01
    assert min(vane.get_ylim()) >= 0 and max(vane.get_ylim()) <= 360
    assert np.nanmax(np.abs(np.diff(vane.lines[0].get_ydata()))) < 30
