import numpy as np
import pytest

from jaxqgsf import read_log
from jaxqgsf._estimate.detectors.levels import infer_quantizer
from jaxqgsf._io.logs.sentinels import likely_sentinels

OPEN = (-np.inf, np.inf)
K = np.arange(900)
NOISE = np.random.default_rng(0).normal(size=900)


def quantized(signal, step, offset=0.0, form="{:.12g}"):
    return np.array(
        [float(form.format(v)) for v in np.rint((signal - offset) / step) * step + offset]
    )


@pytest.mark.parametrize(
    ("step", "offset", "form", "centre", "swing"),
    [
        (0.3223, -50, "{:.2f}", 40, 20),
        (0.3223, -50, "{:.2f}", 40, 2),
        (500 / 1023, -50, "{:.5g}", 40, 20),
        (500 / 1023, -50, "{:.5g}", 100, 30),
        (0.0322265625, -50, "{:.2f}", 40, 20),
        (0.0625, 0, "{:.2f}", 20, 3),
        (5 / 1023, 0, "{!s}", 2, 2),
        (1, 0, "{:.0f}", 20, 2),
        (0.1, 0, "{:.1f}", 0, 5),
        (0.5, 0.25, "{:.2f}", 0, 5),
        (16, 0, "{:.0f}", 1000, 300),
        (0.3223e-6, 0, "{:.4e}", 40e-6, 20e-6),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_lattice_shows_through_the_print(step, offset, form, centre, swing, dtype):
    signal = centre + swing * np.sin(K / 40) + 0.3 * step * NOISE
    values = quantized(signal, step, offset, form).astype(dtype).astype(float)
    values[5] = np.nan
    inferred, start, *limits = infer_quantizer(values)
    assert inferred == pytest.approx(step, rel=2e-3)
    position = (values - start) / inferred
    assert np.nanmax(np.abs(position - np.rint(position))) < 0.25
    assert tuple(limits) == OPEN


@pytest.mark.parametrize("form", ["{:.6f}", "{:.8g}", "{:.9f}", "{!r}"])
@pytest.mark.parametrize(("step", "centre"), [(0.1, 22), (0.01, 1013), (0.1, -300), (0.05, 0)])
def test_decimals_that_passed_through_float32_keep_their_step(step, centre, form):
    single = quantized(centre + 9 * step * np.sin(K / 40), step).astype(np.float32)
    assert infer_quantizer(np.array([float(form.format(x)) for x in single.tolist()]))[:2] == (
        step,
        0,
    )


@pytest.mark.parametrize("values", [NOISE, NOISE.round(6), NOISE[:3], [], [np.nan], [4.0] * 9])
def test_no_lattice(values):
    assert infer_quantizer(np.array(values)) == (0, 0, *OPEN)


@pytest.mark.parametrize("step", [0.25, 1e-9])
def test_clipping_is_saturation(step):
    values = quantized(np.clip(10 * np.sin(K / 20) + 0.2 * NOISE, -6, 7), step)
    assert infer_quantizer(values)[2:] == pytest.approx((-6, 7))


@pytest.mark.parametrize(
    ("signal", "step", "high"),
    [
        (10 * np.sin(np.pi * K / len(K)), 0.25, 7),
        (10 * np.sin(np.pi * K / len(K)), 1e-9, 7),
        (K / 5 + 0.02 * NOISE, 0.01, 7),
        (K / 5, 0.25, np.inf),
        (7.1 - 7 * (2 * K / len(K) - 1) ** 2, 1e-9, 7),
    ],
    ids=["and leaves", "with no step", "and falls silent", "and may only have stopped", "slowly"],
)
def test_a_signal_runs_into_a_limit_once(signal, step, high):
    assert infer_quantizer(quantized(np.minimum(signal, 7), step))[3] == pytest.approx(high)


def test_evenly_spaced_plateaus_are_no_step_if_the_readings_flicker_about_them():
    values = quantized(30 + 50 * (K // 70 % 3) + 2 * NOISE, 10)
    assert infer_quantizer(values, strays=True) == (10, 0, *OPEN)


def test_coming_to_rest_is_no_saturation():
    assert infer_quantizer(quantized(20 + 10 * np.exp(-(K % 300) / 20), 0.25))[2:] == OPEN


def test_kinds(tmp_path):
    rows = [
        f"{k},01.02.2024,10:00:{k:02},ok,7,{[0, 40, 35, 90][k // 15]},{20 + k // 12},{k or 'x'}"
        for k in range(60)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["index,Date,Time,state,c,a,b,b", *rows]))
    log = read_log(tmp_path / "log.csv")
    assert log.settings == {"time": ["Date", "Time"], "inputs": ["a"], "outputs": [7]}
    for part in ("empty: 'state'", "constant: 'c'", "'index'", "row 2, column 'b': 'x'"):
        assert part in " ".join(log.notes)
    assert read_log(tmp_path / "log.csv", outputs="a", time="").settings == {"outputs": ["a"]}


@pytest.mark.parametrize(
    "head", ["time,V", "time,C\n---,---", "time,V\ns,mV", "time,volts\n(s),(V)"]
)
def test_a_header_that_reads_like_units_is_the_header(head, tmp_path):
    names = head.split("\n")[0].split(",")
    (tmp_path / "log.csv").write_text("\n".join([head, *(f"{k},{k % 7}" for k in range(30))]))
    log = read_log(tmp_path / "log.csv")
    assert [log.time_name, *log.output_names] == names and len(log.lines) == 30


@pytest.mark.parametrize("sentinels", [[], [-9999], [85], [-127, 65535]])
def test_likely_sentinels(sentinels):
    assert likely_sentinels(np.array([*np.round(21 + NOISE), np.nan, *sentinels * 3])) == sentinels
