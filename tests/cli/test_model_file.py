import contextlib
import tomllib

import equinox as eqx
import numpy as np
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqgsf as qg
from jaxqgsf._io.model_files.model_file import read_model_file
from tests.cases import ROOT, planar, scalar
from tests.cli.heater import COLUMNS, MODEL, write_model

SHORT = """
[model]
A = [0.99, 0.98]
B = [0.005, 0.001]
C = 1
Q = 0.01
R = [0.002, 0.002]
state_offset = [0.2, 0.44]
initial_mean = 22
initial_cov = 1
[quantizer]
step = 0.3223
offset = -50
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "other.toml"
    path.write_bytes(text.encode(encoding))
    return qg.load_model(path)


def test_the_configs_are_the_papers_examples():
    for name, model in (("example1", scalar()), ("example2", planar())):
        assert eqx.tree_equal(qg.load_model(ROOT / "configs" / f"{name}.toml"), model)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r\r\n", "\r"])
def test_short_forms_in_any_encoding(encoding, end, tmp_path):
    found = load(tmp_path, f"# In °C{SHORT}".replace("\n", end), encoding)
    assert eqx.tree_equal(found, qg.load_model(write_model(tmp_path)))


def test_thresholds_a_channel_and_a_fixed_interval(tmp_path):
    text = SHORT.split("step")[0] + "thresholds = [[0], [1, 2]]\nlevels = [[0, 1], [5, 6, 7]]"
    model = load(tmp_path, text.replace("[model]", "[model]\ncontinuous = true\ndt = 2"))
    assert model.quantizer([3, 1.5]).tolist() == [1, 6]
    assert model.A[0, 0] == pytest.approx(np.exp(2 * 0.99))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("initial_cov", "intial_cov", "did you mean initial_cov"),
        ("Q =", "q =", "did you mean Q"),
        ("[quantizer]", "[quantiser]", "did you mean quantizer"),
        ("step", "stepp", "did you mean step"),
        ("[quantizer]", "", r"step is under \[model\], but belongs under \[quantizer\]"),
        ("[model]", "", r"A belongs under \[model\]"),
        ("C = 1", "", "needs C"),
        ("C = 1", 'C = "1"', "C must hold numbers"),
        ("C = 1", "C = true", "C must hold numbers"),
        ("C = 1", "C = [[1, 0], [1]]", "rows of C differ"),
        ("C = 1", "C = [1, 0, 0]", "C must be 2 x 2"),
        ("B = [0.005, 0.001]", "B = 1", "B must be 2 x 1"),
        ("Q = 0.01", "Q = 0,01", "line 6"),
        ("Q = 0.01", "Q = -1", "Q must be positive"),
        ("[model]", "version = 4\n[model]", "version is 4"),
        ("[model]", "[model]\ndt = 1", "continuous = true"),
        ("[model]", "[model]\ncontinuous = true", "needs dt"),
        ("[model]", '[filter]\nmethod = "kalmann"\n[model]', "did you mean kalman"),
        ("[model]", "[filter]\ncapacity = 2.5\n[model]", "capacity must be a whole number"),
        (
            "[model]",
            '[columns]\noutputs = ["a", "b"]\nstates = ["x"]\n[model]',
            "2 different names",
        ),
    ],
)
def test_a_mistake_is_named(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=f"other.toml: .*{message}"):
        load(tmp_path, SHORT.replace(old, new))


VALUES = st.recursive(
    st.one_of(
        st.floats(), st.integers(-(2**70), 2**70), st.booleans(), st.text(max_size=3), st.dates()
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=6,
)
PLACES = [
    (name, key)
    for name, keys in {
        "model": [*tomllib.loads(MODEL)["model"], "D", "continuous", "dt"],
        "quantizer": ["step", "offset", "low", "high", "rounding", "levels"],
        "columns": list(COLUMNS),
        "filter": ["method", "capacity", "reduction", "indicator"],
        "simulation": ["steps", "seed", "input_mean", "input_cov"],
        "fit": ["free"],
        "methods": ["mine"],
    }.items()
    for key in [*keys, None]
]


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from(PLACES), VALUES, st.integers(0, 600), st.binary(max_size=2))
def test_any_file_gives_a_model_or_a_clear_error(tmp_path_factory, place, value, at, junk):
    tables, (name, key) = tomllib.loads(MODEL) | {"columns": dict(COLUMNS)}, place
    tables[name] = value if key is None else tables.get(name, {}) | {key: value}
    content = tomlkit.dumps(tables).encode()
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    for variant in (content, content[:at] + junk + content[at + 1 :]):
        path.write_bytes(variant)
        with contextlib.suppress(OSError):
            try:
                assert isinstance(read_model_file(path).model, qg.Model)
            except ValueError as error:
                assert str(error).startswith(f"{path}: ")
