"""The readers answer with a sound result or a one-line message that names the file."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxqgsf import read_log
from jaxqgsf._estimate.detectors.levels import infer_quantizer
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._io.logs.read import read_columns, stream_log
from jaxqgsf._io.logs.spacing import StepCounter, even_steps
from tests.logs.forms import FORMS, sample

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
PIECES = [
    *(piece.encode() for piece in ',;\t \n\r"#.-:019e\0\u00b0\u0663'),
    *(b"NA", b"Time", b"T1", b"1e308", b"\xff\xfe", b"\x81", b"01/02/2024", b"23:59:59", b"\r\n"),
]
pieces = st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def check(content, layout, folder):
    path = folder / "fuzzed"
    path.write_bytes(content)

    def whole():
        log = read_columns(path, layout)
        assert np.isfinite(log.inputs).all() and not np.isinf(log.outputs).any()
        steps, _ = even_steps(log, layout)
        assert len(steps) == len(log.outputs) and (np.diff(steps) >= 0).all()

    def live():
        counter = StepCounter()
        for row in stream_log(io.BytesIO(content), layout, source=str(path)):
            assert counter.advance(row, layout)[0] >= 0

    def detected():
        log = read_log(path)
        assert np.array_equal(read_columns(path, log._layout).outputs, log.outputs, equal_nan=True)

    for attempt in (whole, live, detected):
        try:
            attempt()
        except ValueError as error:
            assert str(error).startswith(str(path)) and len(str(error).splitlines()) == 1


@seeded
@given(
    form=st.sampled_from(list(FORMS)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from(PIECES) | st.binary(max_size=4), st.booleans()),
        min_size=1,
        max_size=3,
    ),
)
def test_damaged_files(folder, form, edits):
    path, extra = FORMS[form](sample(), folder)
    content = bytearray(path.read_bytes())
    for where, piece, overwrite in edits:
        at = int(where * len(content))
        content[at : at + len(piece) * overwrite] = piece
    check(bytes(content), Layout.from_table(sample().columns | extra), folder)


@seeded
@given(pieces, st.sampled_from([Layout((1,)), Layout((2,), time=1), Layout(("T1",), time="Time")]))
def test_arbitrary_text(folder, content, layout):
    check(content, layout, folder)


@seeded
@given(st.lists(st.floats() | st.integers(-999, 999).map(lambda k: k / 100), max_size=30))
def test_an_inferred_quantizer_accepts_its_own_readings(values):
    values = np.array(values, dtype=float)
    step, offset, low, high = infer_quantizer(values)
    values = values[np.isfinite(values)]
    assert step >= 0 and low < high
    if step:
        position = (values - offset) / step
        assert np.abs(position - np.rint(position)).max() < 0.25
