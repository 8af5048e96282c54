"""Time stamps, against the moments that they were written from."""

import io
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqgsf import read_log
from jaxqgsf._io.logs.layout import YEAR, Layout
from jaxqgsf._io.logs.read import read_columns, stream_log

DAY = 86400
START = datetime(2031, 3, 31, 23, 59, 30)
EPOCH = START.replace(tzinfo=UTC).timestamp()


@pytest.fixture
def read(tmp_path):
    """Row k reads k % 7. A model file with the log's settings must read the same."""

    def read(stamps, header="time", **settings):
        path = tmp_path / "log.csv"
        rows = [f"{x};{k % 7}\n" for k, x in enumerate(stamps)]
        path.write_text(f"{header};y\n" * bool(header) + "".join(rows), "utf-8")
        log = read_log(path, **settings)
        again = read_columns(path, log._layout)
        assert_array_equal([again.seconds, again.lines], [log.seconds, log.lines])
        return log

    return read


def written(form, start=START, step=10, count=12):
    return [(start + timedelta(seconds=k * step)).strftime(form) for k in range(count)]


def live(log):
    with Path(log.source).open("rb") as file:
        return list(stream_log(file, log._layout))


def noted(log, text):
    return any(text in note for note in log.notes)


@pytest.mark.parametrize(
    ("form", "hours"),
    [
        ("%a %b %d %H:%M:%S GMT+02:00 %Y", 2),
        ("%a %b %d %H:%M:%S CET %Y", 1),
        ("%a %b %d %H:%M:%S -03 %Y", -3),
        ("%a %b %d %H:%M:%S NZST %Y", 0),
        ("%a %d %b %Y %I:%M:%S %p UTC", 0),
        ("%a, %d %b %Y %H:%M:%S +0530", 5.5),
        ("%a %b %d %Y %H:%M:%S GMT+0200 (Eastern European Time)", 2),
        ("%b %d, %Y, %I:%M:%S\u202f%p", 0),
        ("%A, %B %d, %Y at %H:%M:%S", 0),
        ("%Y-%m-%dT%H:%M:%S+02:00[Europe/Athens]", 2),
        ("%Y-%m-%dT%H:%M:%S,000000000+01:00", 1),
        ("%Y-%m-%d %H: %M: %S", 0),
        ("%Y%m%dT%H%M%S", 0),
        ("%Y%m%dT%H%M%S.%fZ", 0),
        ("%Y%m%dT%H%M%S-0800", -8),
        ("%Y%jT%H%M%S", 0),
        ("%Y-%jT%H:%M:%S", 0),
        ("%GW%V%uT%H%M%SZ", 0),
    ],
)
@pytest.mark.parametrize("header", ["when", ""])
def test_a_written_form_gives_its_moments(read, form, hours, header):
    log = read(written(form), header)
    assert log.seconds.tolist() == list(range(0, 120, 10)) and log.origin == EPOCH - 3600 * hours
    assert [row._last_time for row in live(log)] == (log.origin + log.seconds).tolist()


@pytest.mark.parametrize("kind", [pd.Timedelta, timedelta])
def test_durations_run_past_a_day(read, kind):
    log = read([kind(seconds=86_380 + 7.5 * k) for k in range(9)], "elapsed")
    assert (log.origin, log.period, log.steps[-1]) == (86_380, 7.5, 8)


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
@pytest.mark.parametrize("settings", [{}, {"time": 1}])
def test_unix_time_shows_its_unit(read, unit, scale, settings):
    log = read([(int(EPOCH) + 5 * k) * scale for k in range(9)], "seen", **settings)
    assert log._layout.time_unit == unit and noted(log, "Unix")
    assert_allclose([log.origin - EPOCH, log.period], [0, 5], atol=1e-6)


@pytest.mark.parametrize(("header", "decimals"), [("date", 10), ("time", 10), ("Timestamp", 5)])
def test_a_spreadsheets_serial_dates(read, header, decimals):
    first = (datetime(2031, 3, 4, 9) - datetime(1899, 12, 30)) / timedelta(1)
    log = read([round(first + k / 144, decimals) for k in range(30)], header)
    assert log.seconds.tolist() == list(range(0, 18_000, 600))
    assert log.origin == datetime(2031, 3, 4, 9, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("header", "first", "step"),
    [("time", 45_000, 0.5), ("time", 45_000, 0.0123), ("micros", 10**12, 1000)],
)
def test_other_large_numbers_stay_as_they_are(read, header, first, step):
    log = read([round(first + k * step, 4) for k in range(30)], header)
    assert log._layout.time_unit is None and log.period == pytest.approx(step)


@pytest.mark.parametrize(
    "form", ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%y-%b-%d"]
)
@pytest.mark.parametrize(("year", "count"), [(2024, 120), (2024, 20), (2007, 45), (1999, 400)])
def test_two_digit_years_stand_where_they_fit(read, form, year, count):
    start = datetime(year, 1, 3, tzinfo=UTC)
    log = read(written(form, start, DAY, count))
    assert log.origin == start.timestamp() and log.seconds.tolist() == [*range(0, count * DAY, DAY)]


def test_the_end_of_each_year_is_no_december_of_2031(read):
    assert read([f"31.12.{year}" for year in range(10, 24)]).period == YEAR


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_order_that_keeps_the_rows_in_order_is_taken(read, form, direction):
    days = [datetime(2024, *x) for x in [(1, 9), (2, 3), (4, 11), (5, 2), (8, 7), (9, 1)]]
    log = read([day.strftime(form) for day in days[::direction]])
    assert log.seconds.tolist() == [(day - days[0]).total_seconds() for day in days]


@pytest.mark.parametrize(
    ("form", "days", "period"),
    [
        ("%b %Y", 30.44, YEAR / 12),
        ("%Y", 365.25, YEAR),
        ("%y%m", 30.44, YEAR / 12),
        ("%G:%V", 7, 7 * DAY),
    ],
)
def test_a_format_needs_no_day(read, form, days, period):
    log = read(written(form, datetime(2001, 1, 15), days * DAY, 30), time_format=form)
    assert log.steps.tolist() == list(range(30)) and log.period == pytest.approx(period)


def local(zone, day, step, hours=30):
    start = datetime(*day, 12, tzinfo=UTC)
    moments = (start + timedelta(seconds=x) for x in range(0, 3600 * hours, step))
    return [x.astimezone(ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M:%S") for x in moments]


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", (2024, 10, 26)),
        ("America/Chicago", (2021, 11, 6)),
        ("Australia/Sydney", (2023, 4, 1)),
        ("America/Santiago", (2022, 4, 2)),
    ],
)
@pytest.mark.parametrize("step", [420, 1800, 3600])
def test_the_hour_that_repeats_keeps_the_files_order(read, zone, day, step):
    stamps = local(zone, day, step)
    log = read(stamps)
    assert log.seconds.tolist() == [step * k for k in range(len(stamps))] and noted(log, "summer")
    assert [row.seconds.item() for row in live(log)] == log.seconds.tolist()
    assert_array_equal(read(stamps[::-1]).seconds, log.seconds)


@pytest.mark.parametrize("order", [lambda row: row[0], lambda row: row[1]])
def test_each_sensor_of_a_long_log_passes_the_hour(tmp_path, order):
    stamps = local("Europe/London", (2024, 10, 26), 600)
    rows = sorted(((k, x) for x in "ab" for k in range(len(stamps))), key=order)
    text = "time,sensor,value\n" + "".join(f"{stamps[k]},{x},{k}\n" for k, x in rows)
    (tmp_path / "log.csv").write_text(text)
    assert_array_equal(read_log(tmp_path / "log.csv").outputs.T, [range(len(stamps))] * 2)


def test_other_falls_on_that_night_are_no_change_of_the_clock(read):
    stamps = written("%Y-%m-%d %H:%M", datetime(2024, 10, 27, 2), 60, 20)
    for rows in ([*stamps[:5], stamps[6], stamps[5], *stamps[7:]], stamps + stamps):
        log = read(rows)
        assert log.seconds[-1] == 19 * 60 and noted(log, "sorted")


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%y %H:%M:%S", "%H:%M:%S", "1%S%M"])
@pytest.mark.parametrize("bad", ["", "NOCLOCK", "2031-13-45 09:00:00", "12x"])
@pytest.mark.parametrize("header", ["time", ""])
def test_a_few_bad_stamps_cost_their_rows_alone(read, form, bad, header):
    stamps = written(form, datetime(2031, 3, 14, 9), 60, 30)
    stamps[0] = stamps[17] = bad
    log = read(stamps, header)
    kept = [k for k in range(30) if k not in (0, 17)]
    assert (log.steps + 1).tolist() == kept and log.outputs[:, 0].tolist() == [k % 7 for k in kept]
    assert noted(log, f"rows {1 + bool(header)}, {18 + bool(header)}")
    with pytest.raises(ValueError, match=f"row {1 + bool(header)}, .*bad_times"):
        read(stamps, header, bad_times="refuse")


def test_a_live_log_names_the_rows_that_it_skips():
    stream = io.BytesIO(b"t,y\noops,1\n5,2\n,3\n7,4\n")
    rows = list(stream_log(stream, Layout(("y",), time="t", bad_times="skip")))
    assert [(row._last_time, row.outputs.item()) for row in rows] == [(5, 2), (7, 4)]
    assert noted(rows[0], "row 2") and noted(rows[1], "row 4")


def test_many_bad_stamps_are_an_error(read):
    with pytest.raises(ValueError, match=r"row 14.*'soon' is not a time"):
        read([*written("%Y-%m-%d %H:%M:%S"), *["soon"] * 5])


def test_dates_that_contradict_a_setting_are_not_skipped(read):
    stamps = written("%m/%d/%Y", datetime(2031, 3, 1), DAY, 13)
    with pytest.raises(ValueError, match=r"row 14.*'03/13/2031'"):
        read(stamps, day_first=True)
