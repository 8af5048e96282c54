import datetime
import io
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.read import read_columns
from tests.logs.forms import FORMS, sample

Y = Layout(("y",))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": np.array([{}, {}])}, "never loaded"),
        ({"y": np.ones((2, 3))}, "transpose"),
        ({"y": np.ones(4)}, "one length"),
        ({"y": np.ones(3) * 1j}, "real numbers"),
        ({"y": [1, np.inf, 2]}, "row 2, column 'y'"),
        ({"yy": np.ones(3)}, "did you mean 'yy'"),
    ],
)
def test_npz_faults(tmp_path, arrays, message):
    np.savez(tmp_path / "log.npz", t=np.arange(3), **arrays)
    with pytest.raises(ValueError, match=message):
        read_columns(tmp_path / "log.npz", Layout(("y",), time="t"))


def test_dates_and_single_precision_sentinels(tmp_path):
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(2) * np.timedelta64(5, "s")
    np.savez(tmp_path / "log.npz", t=times, y=np.float32([1, -9999.99]))
    log = read_columns(tmp_path / "log.npz", Layout(("y",), time="t", missing=(-9999.99,)))
    assert_array_equal(log.outputs[:, 0], [1, np.nan])
    assert log.seconds.tolist() == [0, 5]


def test_a_false_shape_is_not_allocated(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"limit of .* values"):
        read_columns(tmp_path / "log.npz", Y)


@pytest.mark.parametrize("form", ["xlsx", "npz-matrix", "mat-matrix"])
def test_the_unpacked_size_is_limited(tmp_path, monkeypatch, form):
    path, _ = FORMS[form](sample(300), tmp_path)
    monkeypatch.setattr(limits, "BINARY_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="bytes when unpacked"):
        read_columns(path, Y)


def test_mat_positions_pass_over_other_variables(tmp_path):
    data = np.arange(6, dtype=np.int16).reshape(3, 2)
    scipy.io.savemat(tmp_path / "log.mat", {"Ts": 0.1, "note": "text", "data": data})
    log = read_columns(tmp_path / "log.mat", Layout((2,), time=1))
    assert (log.outputs[:, 0].tolist(), log.output_names) == ([1, 3, 5], ("data[2]",))


def test_mat_73_says_how_to_save(tmp_path):
    (tmp_path / "log.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(ValueError, match="'-v7'"):
        read_columns(tmp_path / "log.mat", Y)


def save_sheets(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_two_fitting_sheets_need_a_choice(tmp_path):
    path = save_sheets(tmp_path / "log.xlsx", a=[["y"], [1.234]], b=[["y"], [2]])
    with pytest.raises(ValueError, match=r"set sheet .* 'a', 'b'"):
        read_columns(path, Y)
    assert read_columns(path, Layout(("y",), sheet="B")).outputs.item() == 2
    assert read_columns(path, Layout(("y",), sheet=1, decimal=",")).outputs.item() == 1.234


def test_a_formula_without_a_value_is_no_missing_reading(tmp_path):
    path = save_sheets(tmp_path / "log.xlsx", a=[["t", "y"], [0, 1], [1, "=B2+1"]])
    with pytest.raises(ValueError, match="row 3, column 'y': '=B2"):
        read_columns(path, Y)


def with_cells(path, cells, calculation):
    """Rows t = 0, 1, 2, with the cells in `cells` as another program would have stored them."""
    save_sheets(path, a=[["t", "y", "z"], [0, 5, 5], [1, 6, 6], [2, 7, 7]])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    book, sheet = "xl/workbook.xml", "xl/worksheets/sheet1.xml"
    parts[book] = re.sub("<calcPr[^>]*>", f"<calcPr {calculation}/>", parts[book])
    for name, rest in cells.items():
        parts[sheet] = re.sub(f'<c r="{name}".*?</c>', f'<c r="{name}"{rest}</c>', parts[sheet])
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


CALCULATED, STALE = 'calcId="191029"', 'calcId="124519" fullCalcOnLoad="1"'


@pytest.mark.parametrize("calculation", [STALE, 'calcMode="manual" calcOnSave="0"'])
@pytest.mark.parametrize(
    "cells",
    [
        {"B3": "><f>B2+1</f><v>0</v>"},
        {"A3": '><f t="array" ref="A3:B3">A2:B2+1</f><v>0</v>', "B3": "><v>0</v>"},
    ],
)
def test_the_zero_that_xlsxwriter_stores_for_a_formula_is_no_reading(tmp_path, cells, calculation):
    path = with_cells(tmp_path / "log.xlsx", cells, calculation)
    with pytest.raises(ValueError, match=r"row 3, column 'y': '=.*recalculate"):
        read_columns(path, Y)
    assert read_columns(path, Layout(("z",))).outputs[:, 0].tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("cell", "calculation", "value"),
    [
        ("><f>B2-5</f><v>0</v>", CALCULATED, 0),
        ("><f>B2+3</f><v>8</v>", STALE, 8),
        ("><v>0</v>", STALE, 0),
        (' t="str"><f>IF(A3,"",1)</f><v></v>', CALCULATED, np.nan),
        (' t="str"><f>IF(A3,"",1)</f><v/>', STALE, np.nan),
        (' t="e"><f>NOPE()</f><v>#NAME?</v>', CALCULATED, np.nan),
    ],
)
def test_a_saved_value_is_read(tmp_path, cell, calculation, value):
    cells = {"B3": cell, "C3": "><f>C2+1</f><v/>"}
    path = with_cells(tmp_path / "log.xlsx", cells, calculation)
    assert_array_equal(read_columns(path, Layout(("y",), time="t")).outputs[:, 0], [5, value, 7])


ERRORS = """#NULL! #DIV/0! #VALUE! #REF! #NAME? #NUM! #N/A #GETTING_DATA #SPILL! #CALC! #FIELD!
#BLOCKED! #CONNECT! #BUSY! #UNKNOWN! #PYTHON! #ERROR! Err:502 #WERT! #NV #¡VALOR! #N/D #ЗНАЧ!"""


def test_every_error_value_is_a_missing_reading_even_at_the_start_of_a_row(tmp_path):
    rows = [["y", "t"], *([x, t] for t, x in enumerate([*ERRORS.split(), 1.5]))]
    text = "#note! by hand\n" + "".join(f"{y},{t}\n" for y, t in rows)
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    for path in (tmp_path / "log.csv", save_sheets(tmp_path / "log.xlsx", a=rows)):
        values = read_columns(path, Layout(("y",), time="t")).outputs[:, 0]
        assert_array_equal(values, [np.nan] * len(ERRORS.split()) + [1.5])


@pytest.mark.parametrize("unit", [None, "ms", "h", "d"])
def test_durations_have_their_own_unit(tmp_path, unit):
    seconds = [0, 90, 3600, 100_000]
    rows = [[datetime.timedelta(seconds=x)] * 2 for x in seconds]
    np.savez(tmp_path / "log.npz", **dict.fromkeys("ty", np.array(seconds, "m8[s]")))
    for path in (tmp_path / "log.npz", save_sheets(tmp_path / "log.xlsx", a=[["t", "y"], *rows])):
        log = read_columns(path, Layout(("y",), time="t", time_unit=unit))
        assert_allclose([log.seconds, log.outputs[:, 0]], [seconds, seconds], rtol=1e-14)


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize(
    ("stored", "seconds"),
    [([86399, 86400, 86401.5, 200_000], [0, 1, 2.5, 113_601]), ([86399, 0, 1.5], [0, 1, 2.5])],
)
def test_times_of_day_run_past_midnight(tmp_path, epoch, stored, seconds):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["t", "y"])
    for row, time in enumerate(stored, 2):
        book.active.append([time / 86400, 1])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    assert read_columns(tmp_path / "log.xlsx", Layout(("y",), time="t")).seconds.tolist() == seconds


def test_a_vector_may_lie_along_any_axis(tmp_path):
    arrays = {"y": np.arange(4.0).reshape(1, 1, 4), "cube": np.ones((2, 1, 4))}
    scipy.io.savemat(tmp_path / "log.mat", arrays)
    assert read_columns(tmp_path / "log.mat", Y).outputs[:, 0].tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match=r"shape is \(2, 1, 4\)"):
        read_columns(tmp_path / "log.mat", Layout(("cube",)))


def test_a_damaged_mat_file_that_crashes_scipy_is_refused(tmp_path):
    """The reason for a reader of our own."""
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, {"y": np.arange(4.0)})
    content = bytearray(path.read_bytes())
    # The values' type, 9 for double, becomes one that the format leaves unused.
    assert content[176] == 9
    content[176] = 8
    path.write_bytes(content)
    with pytest.raises(ValueError, match="MATLAB file is damaged"):
        read_columns(path, Y)
    script = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1])"
    ended = subprocess.run([sys.executable, "-c", script, path], cwd=tmp_path, capture_output=True)
    if ended.returncode in (0, 1):
        pytest.skip("this SciPy survives it, so loadmat may now do in place of our reader")
    assert b"Traceback" not in ended.stderr
