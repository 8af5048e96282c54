"""Tables of other libraries, and text whose shape could be mistaken."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_array_equal

from jaxqgsf import read_log

TIMES = [datetime(2031, 3, 4, 9) + timedelta(minutes=k) for k in (0, 1, 2, 4)]
READINGS = {"rh": [40, 41, None, 43], "T": [20.5, 21.0, 21.5, 21.0]}
EXPECTED = [[40, 20.5], [41, 21], [nan, 21.5], [43, 21]]


@pytest.fixture
def read(tmp_path):
    def read(*rows):
        (tmp_path / "log.csv").write_text("\n".join(rows) + "\n")
        return read_log(tmp_path / "log.csv")

    return read


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, pa.record_batch])
@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        [x.replace(tzinfo=UTC) for x in TIMES],
        [x - TIMES[0] for x in TIMES],
        [x.time() for x in TIMES],
        list(map(str, TIMES)),
    ],
)
def test_an_arrow_table_keeps_its_names_and_times(table, times):
    log = read_log(table(READINGS | {"at": times}))
    assert (log.time_name, log.output_names) == ("at", ("rh", "T"))
    assert log.seconds.tolist() == [0, 60, 120, 240]
    assert_array_equal(log.outputs, EXPECTED)


def test_a_long_table_and_a_series_of_polars():
    days = [x.date() for x in (TIMES[0], TIMES[0] + timedelta(1))]
    rooms = pl.Series(["a", "b"] * 2, dtype=pl.Categorical)
    log = read_log(pl.DataFrame({"day": sorted(days * 2), "room": rooms, "T": [1, 5, 2, 7]}))
    assert (log.output_names, log.outputs.tolist()) == (("a", "b"), [[1, 5], [2, 7]])
    assert read_log(pl.Series("level", [1, None, 3])).output_names == ("level",)
    with pytest.raises(ValueError, match="empty"):
        read_log(rooms.to_frame().clear())


def test_xarray_keeps_its_names_and_times():
    places = {"place": ["rh", "T"], "time": TIMES, "height": 2.0}
    array = xr.DataArray(np.transpose(EXPECTED), places, ("place", "time"), name="a")
    for data, names in [(array, ("a rh", "a T")), (array.to_dataset("place"), ("rh", "T"))]:
        log = read_log(data)
        assert (log.output_names, log.seconds.tolist()) == (names, [0, 60, 120, 240])
        assert_array_equal(log.outputs, EXPECTED)
    assert read_log(xr.DataArray([5, 7, 6], {"x": [0, 2, 4]})).period == 2
    assert read_log(array.expand_dims(depth=1)).output_names == ("a rh", "a T")
    with pytest.raises(ValueError, match="select one beside the time"):
        read_log(array.expand_dims(depth=2))
    with pytest.raises(ValueError, match="is the time"):
        read_log(xr.DataArray(np.ones((3, 2))))


@pytest.mark.parametrize("header", [["GPS,Device,speed"], []])
def test_a_table_of_clocks_is_no_labelled_lines(read, header):
    stamps = ["-"] * 3 + [f"Tue Mar 04 09:00:{k:02} GMT+02:00 2031" for k in range(3, 20)]
    log = read(*header, *(f"{x},04-Mar-2031 09:00:{k:02},{k % 3}" for k, x in enumerate(stamps)))
    assert log.seconds.tolist() == list(range(20)) and log.outputs.shape == (20, 1)


def test_a_header_outweighs_cells_that_look_labelled(read):
    log = read("status,time,y", *(f"code={k % 2},{k},{k % 3}" for k in range(9)))
    assert log.time_name == "time" and np.nansum(log.outputs) == 9


@pytest.mark.parametrize(
    "names", [("a4:c1:38:0f:1b:01", "a4:c1:38:0f:1b:02"), ("left", "right"), ("7", "9")]
)
@pytest.mark.parametrize("form", ["{name},{y},{time}", "{time}000,{name},{y}"])
def test_devices_are_told_apart_without_a_header(read, names, form):
    y = np.random.default_rng(0).integers(0, 4, (30, 2)) - np.array([45, 70])
    cells = [(names[at], y[k, at], 1_930_000_000 + 2 * k) for k in range(30) for at in (0, 1)]
    log = read(*(form.format(name=name, y=x, time=time) for name, x, time in cells))
    assert (log.output_names, log.period, log.outputs.tolist()) == (names, 2, y.tolist())


@pytest.mark.parametrize("time", ["", "{}0,"])
def test_devices_need_not_keep_to_an_order_or_have_a_time(read, time):
    which = np.random.default_rng(0).integers(0, 2, 60)
    log = read(*(f"{time.format(k + 1)}{'pq'[x]},{x + k % 3}" for k, x in enumerate(which)))
    assert_array_equal(np.isnan(log.outputs[:, log.output_names.index("p")]), which)


def test_a_status_is_no_device_and_a_meter_is_no_time(read):
    status = np.random.default_rng(0).choice(["ok", "warning"], 40)
    assert read(*(f"{k},{x},{k % 3}" for k, x in enumerate(status))).outputs.shape == (40, 1)
    log = read("T,gas", *(f"{k % 3},{1_700_000_000 + k * k}" for k in range(40)))
    assert (log.seconds, log.output_names) == (None, ("T", "gas"))


@pytest.mark.parametrize(
    ("header", "row", "more"), [("T", "{}", ",5,6"), ("t T", "{} 1", " 5"), ("id,t", "a,{}", ",5")]
)
def test_any_table_may_gain_columns(read, header, row, more):
    with pytest.raises(ValueError, match="row 7: it has"):
        read(header, *(row.format(k) + more * (k > 4) for k in range(50)))


@pytest.mark.parametrize("above", [["ms,ppm"], ["A logger", "ms,ppm"], []])
@pytest.mark.parametrize("between", [[], ["clock,ms,ppm,V"]])
@pytest.mark.parametrize("later", [3, 300])
def test_a_file_that_gains_columns_is_blamed_where_it_does(read, above, between, later):
    between = between * bool(above)
    rows = [*above, *(f"{k},60{k}" for k in range(8)), *between]
    with pytest.raises(ValueError, match=f"row {len(rows) + 1}: it has 4 cells"):
        read(*rows, *(f"NOCLOCK,{k},620,0.5" for k in range(later)))


def test_libraries_are_imported_only_to_read_and_pandas_never(tmp_path):
    rows = (f"04/03/2031 09:{k // 60 % 60:02}:{k % 60:02},a,{k % 5}.5\n" for k in range(3600))
    (tmp_path / "log.csv").write_text("time,sensor,value\n" + "".join(rows))
    script = (
        "import sys, jaxqgsf as qg; read = qg.read_log\n"
        "assert not {'pyarrow', 'dateutil'} & sys.modules.keys()\n"
        "assert len(read(sys.argv[1]).time_text) == 3600\n"
        "assert 'pyarrow.csv' in sys.modules and 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "log.csv"], check=True)
