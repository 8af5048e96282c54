"""Logs in the forms that real tools export, read with no settings."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from jaxqgsf import read_log
from jaxqgsf._io.logs.layout import YEAR, Layout
from jaxqgsf._io.logs.read import read_columns, stream_log

DAY = 86400


@pytest.fixture
def read(tmp_path):
    """Rows are set apart by " / ". A model file with the log's settings must read the same."""

    def read(content, **settings):
        path = tmp_path / "log.csv"
        path.write_text(content.replace(" / ", "\n") + "\n", "utf-8")
        log = read_log(path, **settings)
        again = read_columns(path, Layout.from_table(log.settings))
        assert_array_equal(again.outputs, log.outputs)
        assert again.time_text == log.time_text
        return log

    return read


def columns(log):
    return dict(zip(log.output_names, log.outputs.T, strict=True))


def noted(log, text):
    return any(text in note for note in log.notes)


HISTORY = (
    "entity_id,state,last_changed / sensor.t,20.5,2024-03-01T00:00:00.000Z"
    " / sensor.t,unavailable,2024-03-01T00:00:20.000Z / sensor.t,21,2024-03-01T00:00:30.000Z"
    " / door,on,2024-03-01T00:00:05.000Z / door,off,2024-03-01T00:00:30.000Z"
    " / sky,cloudy,2024-03-01T00:00:00.000Z"
)
MONITOR = (
    "09:46:54.698 -> Connected to TMP102! / 09:46:54.794 -> Temperature: 25.38"
    " / 09:46:54.794 -> Humidity: 53% / 09:46:55.794 -> Temperature: 25.31"
    " / 09:46:55.844 -> Humidity: 54%"
)
# The content, the seconds, and each sensor's readings.
FORMS = {
    "history": (
        HISTORY,
        [0, 5, 20, 30],
        {"sensor.t": [20.5, nan, nan, 21], "door": [nan, 1, nan, 0]},
    ),
    "one entity": (
        "entity_id,state,last_changed / a.b,1,2024-03-01T00:00:00Z / a.b,3,2024-03-01T00:00:09Z",
        [0, 9],
        {"a.b": [1, 3]},
    ),
    "short rows": (
        "entity_id,state,last_changed,target / c,heat,2024-03-01T00:00:00Z,20"
        " / s,1,2024-03-01T00:00:00Z / s,3,2024-03-01T00:00:09Z",
        [0, 9],
        {"s": [1, 3]},
    ),
    "unnamed entity": (
        "t,what,x / 0,a,1 / 1,b,5 / 2,a,2 / 3,b,6",
        [0, 1, 2, 3],
        {"a": [1, nan, 2, nan], "b": [nan, 5, nan, 6]},
    ),
    "numbered entity": (
        "time,sensor,value / 0,1,7 / 0,2,5 / 9,1,8 / 9,2,6",
        [0, 9],
        {"1": [7, 8], "2": [5, 6]},
    ),
    "stations": (
        "station,valid,tmpf,relh / A,2020-01-01 00:53,30,M / A,2020-01-01 01:53,31,80"
        " / B,2020-01-01 00:53,40,60 / B,2020-01-01 01:53,42,61 / B,2020-01-01 01:53,43,61",
        [0, 3600, 3600],
        {"A tmpf": [30, 31, nan], "B tmpf": [40, 42, 43], "B relh": [60, 61, 61]},
    ),
    "an accent stored in two ways": (
        "time,sensor,value / 0,caf\u00e9,1 / 0,b,5 / 1,cafe\u0301,2 / 1,b,7",
        [0, 1],
        {"caf\u00e9": [1, 2], "b": [5, 7]},
    ),
    "devices that share a count": (
        "0,up,1 / 0,down,5 / 7,up,2 / 7,down,7 / 14,up,1 / 14,down,5",
        [0, 7, 14],
        {"up": [1, 2, 1], "down": [5, 7, 5]},
    ),
    "two units": (
        "time,parameter,value,unit / 0,N,1,mg / 1,N,2,mg / 2,N,900,ug / 3,N,800,ug",
        [0, 1, 2, 3],
        {"N mg": [1, 2, nan, nan], "N ug": [nan, nan, 900, 800]},
    ),
    "a status is no entity": (
        "time,value,label / 0,1,ok / 1,2,ok / 2,9,bad / 3,2,ok",
        [0, 1, 2, 3],
        {"value": [1, 2, 9, 2]},
    ),
    "monitor": (
        MONITOR,
        [0, 1, 1.05],
        {"Temperature": [25.38, 25.31, nan], "Humidity": [53, nan, 54]},
    ),
    "labels on a line": (
        "DHT test! / Humidity: 53.00 %  Temperature: 25.0°C 77.0°F  Heat index: 26 *C"
        " / Failed to read! / Humidity: 54.00 %  Temperature: 26.0°C 78.8°F  Heat index: 27 *C",
        None,
        {
            "Humidity": [53, 54],
            "Temperature": [25, 26],
            "Temperature °F": [77, 78.8],
            "Heat index": [26, 27],
        },
    ),
    "labels in turn": (
        "T = 1 C / H = 5 / ---- / T = 2 C / H = nan / T = 4 C / H = 7",
        None,
        {"T": [1, 2, 4], "H": [5, nan, 7]},
    ),
    "short labels": (
        "a: 1 m: 2 V = 3 / a: 2 m: 4 V = 5",
        None,
        {"a": [1, 2], "m": [2, 4], "V": [3, 5]},
    ),
    "plotter": (
        "millis:0,PM2.5:3,x:-1 / millis:50,PM2.5:4,x:2",
        [0, 50],
        {"PM2.5": [3, 4], "x": [-1, 2]},
    ),
    "bare monitor": (
        "10:00:00.0 -> 512,3 / 10:00:01.0 -> 513,4",
        [0, 1],
        {"value": [512, 513], "value 2": [3, 4]},
    ),
    "json lines": (
        '{"time": "2024-01-01T00:00:00Z", "device": "a", "t": 1.5} / '
        '{"time": "2024-01-01T00:01:00Z", "device": "a", "t": 2}',
        [0, 60],
        {"a t": [1.5, 2]},
    ),
    "states for names": ("High,Low / 5,1 / 4,3", None, {"High": [5, 4], "Low": [1, 3]}),
    "a table above the table": (
        "lat,lon,timezone / 52,13,GMT /  / time,y / 0,1 / 1,3 / 2,2",
        [0, 1, 2],
        {"y": [1, 3, 2]},
    ),
    "a start-up message": ("ets Jun 8 2016 00:22:57 / T: 1 / T: 3 / T: 2", None, {"T": [1, 3, 2]}),
    "a monitor's header": (
        "10:00:00.0 -> a,b / 10:00:01.0 -> 1,5 / 10:00:02.0 -> 3,7",
        [0, 1],
        {"a": [1, 3], "b": [5, 7]},
    ),
    "units without times": (
        "a,b,c / ,-, / 1,5,2 / 3,7,1 / 1,5,2",
        None,
        {"a": [1, 3, 1], "b": [5, 7, 5], "c": [2, 1, 2]},
    ),
    "dotted clock": (
        "Date;Time;y / 31/01/2024;23.00.00;1 / 01/02/2024;00.00.00;3",
        [0, 3600],
        {"y": [1, 3]},
    ),
    "no estimates": ("e1,e2 / 5,E 2 / 3,5 / 4,E1.5", None, {"e1": [5, 3, 4], "e2": [2, 5, 1.5]}),
    "spaces in cells": ("t,y / 0,1 234 / 1,2 345", [0, 1], {"y": [1234, 2345]}),
    "a state that is a date": (
        "entity_id,state,last_changed / sun,2020-01-02T07:00Z,2020-01-01T10:00Z"
        " / a,5,2020-01-01T10:00Z / a,7,2020-01-01T10:01Z",
        [0, 60],
        {"a": [5, 7]},
    ),
    "a sensor's label": (
        "Sensor: 5, V: 2 / Sensor: 7, V: 3",
        None,
        {"Sensor": [5, 7], "V": [2, 3]},
    ),
    "a device's state": (
        "time,device,y,state / 0,a,1,1 / 0,b,5,0 / 1,a,3,1 / 1,b,5,1",
        [0, 1],
        {"a y": [1, 3], "b state": [0, 1]},
    ),
    "settings above a table": ("Rate: 5 / Gain: 2 / t,y / 0,1 / 1,3", [0, 1], {"y": [1, 3]}),
    "units in cells": (
        "time,rh,T / 0,53%,21.5 °C / 1,54%,22 °C",
        [0, 1],
        {"rh": [53, 54], "T": [21.5, 22]},
    ),
    "units with commas": ("time;T / 0;21,5°C / 1;22°C", [0, 1], {"T": [21.5, 22]}),
    "depths for names": (
        "time,10cm,20cm / 0,1,5 / 1,3,7",
        [0, 1],
        {"10cm": [1, 3], "20cm": [5, 7]},
    ),
    "dashes for units": ("time,a,b / ,-, / 0,1,5 / 1,3,7", [0, 1], {"a": [1, 3], "b": [5, 7]}),
    "datalogger": (
        '"TOA5","x","CR1000" / "TIMESTAMP","RECORD","PAR" / "TS","RN","umol/m2/s" / "","","Avg"'
        ' / "2020-01-01 23:00:00",0,5 / "2020-01-01 24:00:00",1,"NAN" / "2020-01-02 01:00:00",2,7',
        [0, 3600, 7200],
        {"PAR": [5, nan, 7]},
    ),
    "footer": (
        "Month,Sales / 1998-10,5 / 1998-11,7 / Monthly sales, Ohio, in tons",
        [0, 31 * DAY],
        {"Sales": [5, 7]},
    ),
    "gauge": (
        "# USGS / agency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd"
        " / 5s\t15s\t20d\t6s\t14n\t10s"
        " / USGS\t01\t2020-11-01 01:30\tEDT\t5\tA / USGS\t01\t2020-11-01 01:00\tEST\tIce\tP"
        " / USGS\t01\t2020-11-01 01:30\tEST\t7\tA:e",
        [0, 1800, 3600],
        {"1_00060": [5, nan, 7]},
    ),
    "buoy": (
        "#YY  MM DD hh mm WSPD GST / #yr  mo dy hr mn m/s m/s / 2020 01 31 23 50 5.5 MM"
        " / 2020 02 01 00 00 MM MM / 2020 02 01 00 10 6.0 MM",
        [0, 600, 1200],
        {"WSPD": [5.5, nan, 6]},
    ),
    "date and time": (
        "Date,Time,y / 31/01/2024,23:59,1 / 01/02/2024,00:00,3",
        [0, 60],
        {"y": [1, 3]},
    ),
    "date and hour": ("Date,Hour,y / 20240131,2300,1 / 20240131,2400,3", [0, 3600], {"y": [1, 3]}),
    "day of year": ("YEAR,DOY,y / 2023,365,1 / 2024,1,3", [0, DAY], {"y": [1, 3]}),
    "hours and minutes": ("time,y / 23:50,1 / 00:10,3", [0, 1200], {"y": [1, 3]}),
    "year last": (
        "when,y / Wed Jan 31 23:59:59 2024,1 / Thu Feb  1 00:00:01 2024,3",
        [0, 2],
        {"y": [1, 3]},
    ),
    "newest first": (
        "date,y / 2024-01-03,1 / 2024-01-02,. / 2024-01-01,3",
        [0, DAY, 2 * DAY],
        {"y": [3, nan, 1]},
    ),
    "a repeated time": ("t,y / 0,1 / 1,2 / 1,4 / 2,3", [0, 1, 1, 2], {"y": [1, 2, 4, 3]}),
    "the steadier order": (
        "time,y / 01/02/2024 22:00,1 / 01/02/2024 23:00,2 / 02/02/2024 00:00,4"
        " / 02/02/2024 01:00,3",
        [0, 3600, 7200, 10800],
        {"y": [1, 2, 4, 3]},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_needs_no_settings(read, form):
    content, seconds, readings = FORMS[form]
    log = read(content)
    assert log.output_names == tuple(readings)
    np.testing.assert_equal(columns(log), readings)
    assert log.seconds is None if seconds is None else np.allclose(log.seconds, seconds)
    assert all(len(note.splitlines()) == 1 for note in log.notes)


@pytest.mark.parametrize(
    "form",
    [
        "numbered entity",
        "monitor",
        "labels on a line",
        "labels in turn",
        "gauge",
        "units in cells",
        "date and hour",
    ],
)
def test_a_live_log_gives_the_same_readings(read, form):
    log = read(FORMS[form][0])
    stream = io.BytesIO(FORMS[form][0].replace(" / ", "\n").encode())
    rows = list(stream_log(stream, Layout.from_table(log.settings | {"day_first": True})))
    live = np.concatenate([row.outputs for row in rows])
    for x, y in zip(live.T, log.outputs.T, strict=True):
        assert_array_equal(x[x == x], y[y == y])
    assert rows[-1].time_text == log.time_text[-1:]


def test_a_sensor_of_a_long_log_can_be_chosen_or_be_an_input(read):
    log = read(HISTORY, outputs="sensor.t", inputs="door")
    assert log.inputs[:, 0].tolist() == [1, 1, 1, 0] and log.output_names == ("sensor.t",)
    assert noted(
        read(HISTORY.rpartition(" / door,on")[0] + " / b,1,2024-03-02T00:00Z", entity=""),
        "one series",
    )
    assert read(HISTORY).binary.tolist() == [False, True] and noted(read(HISTORY), "'sky'")


@pytest.mark.parametrize(
    ("header", "times", "months"),
    [
        ("month", "1998-11 1998-12 1999-02", 1),
        ("month", "199811 199812 199902", 1),
        ("date", "1998.11 1998.12 1999.02", 1),
        ("month", "Nov-68 Dec-68 Feb-69", 1),
        ("month", "1998M11 1998M12 1999M02", 1),
        ("date", "11/1998 12/1998 2/1999", 1),
        ("date", "1998-12-31 1999-01-31 1999-03-31", 1),
        ("year,month", "1998,11 1998,12 1999,2", 1),
        ("Year,Month", "1998,Nov 1998,Dec 1999,Feb", 1),
        ("period", "1998Q3 1998Q4 1999Q2", 3),
        ("year,quarter", "1998,3 1998,4 1999,2", 3),
        ("year", "1700 1701 1703", 12),
        ("week", "2020-W52 2020-W53 2021-W02", 12 * 7 * DAY / YEAR),
    ],
)
def test_a_calendar_period_is_one_step(read, header, times, months):
    log = read(
        " / ".join(f"{t},{y}" for t, y in zip([header, *times.split()], "y574", strict=True))
    )
    assert log.steps.tolist() == [0, 1, 3] and log.outputs[:, 0].tolist() == [5, 7, 4]
    assert log.period == pytest.approx(months * YEAR / 12)


@pytest.mark.parametrize(
    "content",
    [
        "t,y / 0,<0.05 / 1,0.3 / 2,< 0.2 / 3,>200",
        "t;y / 0;<0,05 / 1;0,3 / 2;≤0,2 / 3;>=200",
        "t,remark,y / 0,<,0.05 / 1,E,0.3 / 2,<,0.2 / 3,>,200",
        "t,y,y_cd,z / 0,0.05,A:<,1 / 1,0.3,A,1 / 2,0.2,P:<,1 / 3,200,A:>,1",
        "t,z,r00631,p00631 / 0,1,<,0.05 / 1,1,,0.3 / 2,1,<,0.2 / 3,1,>,200",
        "t,y,unit,qualifier / 0,0.05,mg,U / 1,0.3,mg,J / 2,0.2,mg,ND / 3,200,mg,GT",
        "t,y,censored / 0,0.05,TRUE / 1,0.3,FALSE / 2,0.2,TRUE / 3,>200,FALSE",
        "t,CharacteristicName,ResultDetectionConditionText,ResultMeasureValue,DetectionLimit"
        " / 0,N,Not Detected,,0.05 / 1,N,,0.3,0.05 / 2,N,Not Detected,,0.2"
        " / 3,N,Present Above Quantification Limit,,200",
    ],
)
def test_a_limit_is_a_cell_with_an_open_end(read, content):
    log = read(content)
    assert_array_equal(log.censored, [[-1], [0], [-1], [1]])
    assert_allclose(log.cells.lower[:, 0], [-inf, 0.3, -inf, 200])
    assert_allclose(log.cells.upper[:, 0], [0.05, 0.3, 0.2, inf])
    assert noted(log, "open end")


def test_a_limit_that_is_not_stated_is_the_least_number(read):
    log = read("t,y / 0,0.4 / 1,ND / 2,0.2")
    assert (log.outputs[1, 0], log.censored[1, 0]) == (0.2, -1) and noted(log, "below 0.2")
    assert np.isnan(read("t,y / 0,0.4 / 1,ND / 2,0.2", missing="ND").outputs[1, 0])


def test_a_remark_between_two_columns_needs_a_setting(read):
    content = "t,a,remark,b / 0,1,<,5 / 1,3,,7"
    with pytest.raises(ValueError, match=r"column 'remark'.*set remarks"):
        read(content)
    assert read(content, remarks="before").censored[0].tolist() == [0, -1]
    assert read(content, remarks="after").censored[0].tolist() == [-1, 0]


@pytest.mark.parametrize("states", ["0 1", "off ON", "False True", "no yes", "closed open"])
def test_both_cells_of_a_binary_sensor_are_open(read, states):
    low, high = states.split()
    log = read(f"t,door / 0,{low} / 1,{high} / 2,-9999.99 / 3,{low}")
    assert_array_equal(log.cells.lower[:, 0], [-inf, 0.5, nan, -inf])
    assert_array_equal(log.cells.upper[:, 0], [0.5, inf, nan, 0.5])
    assert noted(log, "Binary") and noted(log, "-9999.99") and log.settings["missing"] == [-9999.99]


@pytest.mark.parametrize(
    ("values", "missing"),
    [
        ([310, -99.99, 420, 350], 1),
        ([10, 999, 360, 0], 1),
        ([20, -127, -127, 21], 2),
        ([20, -127, 22, 21], 0),
        ([1003, 999, 1001, 1002], 0),
        ([-80, -99, -99, -70], 0),
        ([0, 255, 255, 0], 0),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_code_far_from_the_readings_is_missing(values, missing, dtype):
    values = np.array(values, dtype)
    assert np.isnan(read_log(values).outputs).sum() == missing
    assert_array_equal(read_log(values, sentinels="keep").outputs[:, 0], values)


def test_a_code_is_never_taken_for_an_input(read):
    content = "t,fan,y / 0,0,5 / 1,-9999,7 / 2,1,6"
    assert_array_equal(columns(read(content))["fan"], [0, nan, 1])
    with pytest.raises(ValueError, match=r"row 3, column 'fan': an input is missing"):
        read(content, inputs="fan")


def test_a_code_of_one_sensor_may_be_a_reading_of_another(read):
    log = read("t,wind,hPa / 0,10,998 / 1,999,999 / 2,30,1000")
    assert_array_equal(log.outputs[1], [nan, 999])


@pytest.mark.parametrize("step", [1, 0.5, 0.3223])
def test_a_few_readings_between_levels_leave_the_step(step):
    y = (step * np.round(66 + 4 * np.sin(np.arange(200) / 9))).round(4)
    y[[20, 90]] = np.round(np.array([66.2, 64.4]) * step, 4)
    log = read_log(y)
    assert log.quantizer.step == pytest.approx(step, rel=1e-3) and noted(log, "rows 21, 91")
    assert_allclose(
        [log.cells.lower[90, 0], log.cells.upper[90, 0]],
        y[90] + step * np.array([-0.5, 0.5]),
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("y", "step"),
    [
        (np.interp(range(600), [100, 110, 300, 310, 500, 510], [20, 21, 21, 22, 22, 21]), 0.1),
        (np.tile([0, 0, 3, 3, 0, 0, 3, 3, 2, 0, 0, 3, 3, 0, 1, 3], 9), 1),
        (np.tile([0, 2, 4, 2, 0, 2, 4, 3, 0, 2, 4, 2, 0, 1, 4, 2], 9), 1),
    ],
)
def test_a_sensor_that_favours_some_levels_keeps_its_step(y, step):
    assert read_log(y.round(1)).quantizer.step == pytest.approx(step)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y / 0,5 mV / 1,2 V", "row 3.*in 'mv'"),
        ("t,y / 0,21 / 1,2O", "row 3.*plain numbers"),
        ("t,y / 0,21 / 1,oops / 2,20", "row 3.*'oops'"),
        ("t,y / 0,210 / 1,High / 2,200", "row 3.*'High'"),
        ("millis: 0", "no readings"),
        ("t,y / 0,ND / 1,ND", "no column looks"),
        ("time,y / 5,1 / 6,2 / 0,3 / 1,2", "row 4.*earlier"),
        ("time,sensor_id,value / 5,1,1 / 5,2,2 / 6,1,3 / 0,1,2 / 7,2,3", "row 5.*earlier"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("index", "period"),
    [
        (pd.date_range("2024-03-31 00:00", periods=4, freq="h", tz="Europe/Berlin"), 3600),
        (pd.date_range("2024-01-31", periods=4, freq="ME"), YEAR / 12),
        (pd.period_range("1998Q3", periods=4, freq="Q"), YEAR / 4),
        (pd.period_range("1998", periods=4, freq="Y"), YEAR),
        (pd.period_range("1998-01-05", periods=4, freq="W"), 7 * DAY),
        (pd.to_timedelta([0, 5, 10, 15], "s"), 5),
        (pd.Index([0.0, 0.5, 1.0, 1.5]), 0.5),
        (pd.RangeIndex(4), None),
    ],
)
def test_the_index_of_a_series_is_its_time(index, period):
    log = read_log(pd.Series([1, None, 4, 2], index, "Int64", name="level"))
    np.testing.assert_equal(columns(log), {"level": [1, nan, 4, 2]})
    assert log.steps.tolist() == [0, 1, 2, 3] and log.period == pytest.approx(period)


@pytest.mark.parametrize("form", ["history", "stations", "units in cells", "newest first"])
def test_a_dataframe_reads_as_its_file_does(form):
    content, seconds, readings = FORMS[form]
    log = read_log(pd.read_csv(io.StringIO(content.replace(" / ", "\n"))))
    np.testing.assert_equal((log.seconds, columns(log)), (seconds, readings))


def test_every_column_of_an_array_is_a_sensor():
    y = np.ma.masked_equal([[0, 5, 7], [1, -1, 7], [2, 6, 7]], -1)
    assert_array_equal(read_log(y).outputs, [[0, 5, 7], [1, nan, 7], [2, 6, 7]])
    assert read_log(y, time=1).output_names == ("y[2]",)
    with pytest.raises(ValueError, match="transpose"):
        read_log(np.ones((2, 5)))
    with pytest.raises(TypeError, match="a path, a DataFrame"):
        read_log(None)
