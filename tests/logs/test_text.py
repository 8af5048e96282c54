import gzip
import io
import tracemalloc

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.read import read_columns, stream_log


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, Layout.from_table({"outputs": "y"} | settings))

    return read


T = {"time": "t"}


@pytest.mark.parametrize(
    ("content", "settings", "values"),
    [
        ("y\n22,5\n23\n", {}, [22.5, 23]),
        ("t,y\n0,5\n1,6\n", {"outputs": 2}, [5, 6]),
        ("y\n22,5\n23\n", {"outputs": 1}, [22.5, 23]),
        ("22,5\n23,5\n", {"outputs": 1, "decimal": ","}, [22.5, 23.5]),
        ("22,5\n23,5\n", {"outputs": 1, "delimiter": ","}, [22, 23]),
        ("t;y\n0;1.234,5\n1;1.234\n", {}, [1234.5, 1234]),
        ('t,y\n0,"1,234.5"\n1,"1,234"\n', {}, [1234.5, 1234]),
        ("t;y\n0;1.234\n", {"decimal": "."}, [1.234]),
        ("t,y\n0,\u22121.5\n1,1e3\n2,+.5\n", {}, [-1.5, 1000, 0.5]),
        ("t,y\n0,TRUE\n1,false\n", {}, [1, 0]),
        ("y,t\n#N/A,0\n#DIV/0!,1\n3,2\n", {}, [nan, nan, 3]),
        ("y\nERROR\n1\n", {}, [nan, 1]),
        ("ERROR\n1\n", {"outputs": 1}, [nan, 1]),
        ("y\n1\n\n2\n\n", {"blank_rows": "missing"}, [1, nan, 2]),
        ("y\n1\n\n2\n", {"blank_rows": "skip"}, [1, 2]),
        ('y\n1\n""\n2\n', {}, [1, nan, 2]),
        ("t,y\n0,inf\n1,2\n", {"missing": "inf"}, [nan, 2]),
        ("t;y\n0;-99,90\n1;2,5\n", {"missing": "-99.9"}, [nan, 2.5]),
        ('t,y,note\n0,1\n1,2,"a,\nb"\n2,3,5" pipe\n', {}, [1, 2, 3]),
        ("y of run 5\nby Ann\nt,y\n0,1\n", {}, [1]),
        ("Y,y\n1,2\n", {}, [2]),
        ("0,1\n5,6\n", {"outputs": 2, "header_row": 1}, [6]),
        ("sensor,y\nrate,1\nt,y\n0,7\n", {"header_row": 3}, [7]),
    ],
)
def test_values(read, content, settings, values):
    assert_array_equal(read(content, **settings).outputs[:, 0], values)


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "empty"),
        ("t,y\n", {}, "no rows"),
        ("# a\r\r\nt,y\r\r\n\r\r\n0,oops\r\r\n", {}, "row 4, column 'y': 'oops'.*missing = "),
        ("y\noops\n1\n", {}, "row 2, column 'y'"),
        ("0,oops\n1,2\n2,3\n", {"outputs": 2}, "row 1, column 'column 2'"),
        ("t,y\n0,1_0\n", {}, "'1_0' is not"),
        ("t,y\n0,1e999\n", {}, "not a finite"),
        ("t,u,y\n0,1,2\n1,,2\n", {"inputs": "u"}, "row 3, column 'u': an input is missing"),
        ("t,y,z\n0,1,2\n1,2\n", {}, "row 3: it has 2 cells"),
        ("t,y\n0,1\n1,22,5\n", {}, "row 3: it has 3 cells"),
        ("5\n0,1\n1,2\n", {"outputs": 2}, "row 1: it has 1 cell "),
        ('t,y\n0,1\n1,"2\n2,3\n', {}, "row 3: a quote"),
        ("t;y\n0;1.234\n", {}, "row 2.*set decimal"),
        ("t;y\n0;1.5\n1;2,5\n", {}, "row 3.*decimal mark"),
        ("22,5\n23,5\n", {"outputs": 1}, "one number or two"),
        ("y\n1\n\n2\n", {}, "row 3.*blank_rows"),
        ("t,y,y\n0,1,2\n", {}, "both named"),
        ("t,y\n0,1\n", {"outputs": ["y", 2]}, "twice"),
        ("t,y\n0,1\n", {"outputs": 3}, "no column 3"),
        ("t,Temp1\n0,1\n", {"outputs": "Tmp1"}, "did you mean 'Temp1'"),
        ("0,1\n1,2\n", {}, "by position"),
        ("t,y\n0,1\n\0\0\n", {}, "row 3.*NUL"),
        ("t,y\n1,1\n0,2\n", T, "row 3.*earlier"),
        ("t,y\n0,1\n,2\n", T, "row 3.*time is missing"),
        ("t,y\n12:00:01,1\n12:00:00,2\n", T, "earlier"),
        ("t,y\n12:00,1\n12:01,2\n", T, "time_format"),
        ("t,y\n01/02/2024,1\n02/02/2024,2\n", T, "day_first"),
        ("t,y\n2024-02-30,1\n", T, "row 2.*not a time"),
        ("t,y\n2024-02-01T00:00Z,1\n2024-02-01T01:00,1\n", T, "row 3.*zone"),
        (gzip.compress(b"t,y\n0,1\n")[:-6], {}, "damaged"),
        (b"\xd0\xcf\x11\xe0", {}, "Excel"),
    ],
)
def test_faults_name_their_place(read, content, settings, message):
    with pytest.raises(ValueError, match=r"log\.csv.*" + message):
        read(content, **settings)


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00", 3600),
        ("01/02/2024 10:00", "01/02/2024 10:01", 60),
        ("12/02/2024", "13/02/2024", 86400),
        ("02/12/2024", "02/13/2024", 86400),
        ("20240201105959", "20240201110000", 1),
        ("59:59.5", "60:00.0", 0.5),
    ],
)
def test_intervals(read, first, second, seconds):
    assert read(f"t,y\n{first},1\n{second},2\n", **T).seconds.tolist() == [0, seconds]


def test_a_log_without_times_counts_its_rows(read):
    log = read("title\na,Y\n5,1\n\n6,2\n")
    assert (log.time_text, log.seconds, log.lines.tolist()) == (["0", "1"], None, [3, 5])
    assert (log.output_names, log.inputs.shape) == (("y",), (2, 0))


@pytest.mark.parametrize(
    ("limit", "value", "what"),
    [("ROWS", 100, "rows"), ("TEXT_BYTES", 5000, "bytes"), ("VALUES", 100, "values")],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_limits(read, monkeypatch, limit, value, what, pack):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(ValueError, match=f"limit of {value:,} {what}"):
        read(pack(b"t,y\n" + b"0,1\n" * 2000))


def test_a_log_of_many_batches(read):
    rows = [f"{k};{k % 7},5;x" for k in range(60_000)]
    rows[50_000:50_000] = ["# lid off;;", ";;", "t;y;note"]
    log = read("\r\n".join(["t;y;note", *rows]), **T)
    assert log.outputs[:, 0].tolist() == [k % 7 + 0.5 for k in range(60_000)]
    assert (log.seconds[-1], log.lines[-1]) == (59_999, 60_004)
    rows[30_000] = "30000;oops;x"
    with pytest.raises(ValueError, match="row 30002, column 'y'"):
        read("\r\n".join(["t;y;note", *rows]), **T)


@pytest.mark.parametrize("decimal", ".,")
def test_long_columns_are_read_as_short_ones_are(read, decimal):
    cells = {"1.5": 1.5, "-.25": -0.25, "+3.": 3, "1e-2": 0.01, "2.5E+1": 25, "NA": nan, "<4": 4}
    rows = [f'{k};"{cell.replace(".", decimal)}"' for k, cell in enumerate([*cells] * 2000)]
    for count in (7, 14_000):
        log = read("\n".join(["t;y", *rows[:count]]), **T)
        assert_array_equal(log.outputs[:, 0], [*cells.values()] * (count // 7))
    with pytest.raises(ValueError, match=r"row 14002.*not a finite"):
        read("\n".join(["t;y", *rows, "14000;1e999"]), **T)


def test_too_many_columns(read):
    with pytest.raises(ValueError, match="10,000 columns"):
        read("y" + ",a" * 10_000)


@pytest.mark.parametrize("filler", [b"1\n", b"11"])
def test_a_gzip_bomb_is_refused_before_it_is_stored(read, filler):
    bomb = gzip.compress(b"y\n") + gzip.compress(filler * 2**20) * 100
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="over the limit"):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("header", "output"), [(["t,y"], "y"), (["t,y"], 2), ([], 2)])
def test_a_stream_is_not_read_beyond_the_row(end, header, output):
    waiting = [(line + end).encode() for line in [*header, "0,5", "1,6", "2,7"]]

    class Live(io.BytesIO):
        def read1(self, size=-1):
            return waiting.pop(0) if waiting else b""

    seen = [(row.outputs.item(), len(waiting)) for row in stream_log(Live(), Layout((output,)))]
    assert seen == [(5, 2), (6, 1), (7, 0)]


def test_a_stream_yields_the_rows_before_a_fault():
    rows = stream_log(io.BytesIO(b"t,y\n1,1\n0,2\n"), Layout(("y",), time="t"))
    assert next(rows).lines.item() == 2
    with pytest.raises(ValueError, match=r"standard input, row 3.*earlier"):
        next(rows)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"output": "y"}, "did you mean 'outputs'"),
        ({"state": "y"}, "did you mean 'states'"),
        ({"outputs": []}, "must name the readings"),
        ({"outputs": [0]}, "counted from 1"),
        ({"inputs": True}, "inputs must be"),
        ({"period": "1"}, "period must be"),
        ({"period": nan}, "period must be"),
        ({"skipped": ["hold"]}, '"hold" or "ignore"'),
        ({"encoding": "hex"}, "encoding must be"),
    ],
)
def test_settings_are_checked(table, message):
    with pytest.raises(ValueError, match=message):
        Layout.from_table({"outputs": "y"} | table)
