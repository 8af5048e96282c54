"""Pictures. Matplotlib is imported only to draw one, and its global state is left alone."""

import contextlib
import functools
import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from jaxqgsf._arrays import Numbers, host_floats
from jaxqgsf._diagnosis.diagnosis import Diagnosis
from jaxqgsf._filters.filtering import DEFAULT, FilterResult, run_filter
from jaxqgsf._filters.problem import in_shape, make_problem
from jaxqgsf._forecasting import Forecast
from jaxqgsf._indicator.indicator import Indicator
from jaxqgsf._io.bands import Band, make_band, mixtures_at
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.model import Model, sizes, varying_arrays, with_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.sensors import is_fixed
from jaxqgsf._model.series import as_series
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._smoothing.smoother import SmoothResult
from jaxqgsf._storage.output import PathLike
from jaxqgsf._xla.boundary import kept

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
# More panels do not fit on a screen, and more points than this share a pixel.
_MOST_PANELS, _MOST_POINTS = 6, 2000
# So many cells are each still wide enough to see.
_CLOSE_UP = 60
# In usual intervals. A line across a gap so long would pass for an estimate.
_LONG_GAP = 10
_UNITS = {"years": 31_556_952, "days": 86_400, "hours": 3600, "minutes": 60}
_BLUE, _ORANGE, _GREY = "#1f5fa8", "#e08214", "#b8b8b8"


class Names(NamedTuple):
    time: str
    outputs: Sequence[str]
    states: Sequence[str]


_cells = kept()(Quantizer.cells)


def _figure(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple["Figure", np.ndarray]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.ticklabel_format(useOffset=False)
    return figure, axes


def _label(setter: Callable[..., object], name: str) -> None:
    """A column's name is shown as it is: a dollar sign starts no formula."""
    setter("".join(x if x.isprintable() else " " for x in name[:60]), parse_math=False)


def plot_estimates(
    result: FilterResult | SmoothResult,
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    truth: Numbers = None,
    forecast: Forecast | None = None,
    future_u: Numbers = None,
) -> "Figure":
    """Draw the estimates with their 95% credible bands, and the readings as cells.

    There is a panel for each output without its noise, and one for each state, up to six of either.
    A long log is thinned to about 2,000 steps, and its end is shown again, close up.

    Args:
        result: What `filter` or `smooth` gave. With `keep_mixtures=True` the bands are the
            mixtures' own; else they are Gaussian, and the legend says so.
        model: The model that gave it.
        y: Its readings, (T, p), or `Cells`.
        u: Its inputs, (T, m).
        truth: The true states, (T, n), to show as dots.
        forecast: What `forecast` gave from the end of `result`, to show after it.
        future_u: That forecast's inputs, if the model has any.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If the shapes do not fit each other, or a run failed.

    Example:
        ```python
        result = qg.filter(model, y, keep_mixtures=True)
        figure = qg.plot_estimates(result, model, y, truth=states)
        ```
    """
    problem = in_shape(make_problem(model, y, u, DEFAULT))
    space = problem.model
    check_result(result, space, problem.steps)
    n, p, shown = space.n, space.p, thinned(problem.steps)
    if truth is not None:
        truth = as_series(host_floats(truth, "truth"), "truth", n, "states")
        if len(truth) != problem.steps:
            raise ValueError(f"truth has {len(truth)} steps, but y has {problem.steps}")
    y = problem.y if is_fixed(space.quantizer) else getattr(result, "cells", None)
    y = run_filter(problem).cells if y is None else y
    y, truth = jax.tree.map(lambda x: np.asarray(x)[shown], (y, truth))
    band = make_band(*mixtures_at(result, shown), space, problem.u, shown, shown)
    names = Names("step", [f"y{i + 1}" for i in range(p)], [f"x{i + 1}" for i in range(n)])
    ahead = [] if forecast is None else [_ahead(forecast, space, future_u, problem.steps)]
    return draw_estimates(space, y, [band, *ahead], names, truth)


def _ahead(forecast: Forecast, model: StateSpace, u: Numbers, start: int) -> Band:
    if not isinstance(forecast, Forecast):
        raise TypeError(f"forecast must come from forecast; got {type(forecast).__name__}")
    lengths, steps = sizes(model), len(forecast.mean)
    if forecast.mean.shape != (steps, lengths["n"]) or not forecast.ok:
        raise ValueError("the forecast must be one run on this model, and must not have failed")
    for name in varying_arrays(model).keys() & {"C", "D", "output_offset"}:
        raise ValueError(f"{name} varies in time and ends with the log, so no forecast is drawn")
    if "m" in lengths:
        u = np.empty((0, lengths["m"])) if u is None else host_floats(u, "future_u")
        u = as_series(u, "future_u", lengths["m"], "inputs")
        if len(u) != steps:
            raise ValueError(f"future_u must have the inputs of the forecast's {steps} steps")
    shown = thinned(steps)
    # Only the outputs' arrays are used, so any of the model's steps will do for the others.
    constant = with_arrays(model, {name: x[-1] for name, x in varying_arrays(model).items()})
    return make_band("forecast", forecast.mixtures[shown], constant, u, shown, start + shown)


def check_result(
    result: FilterResult | SmoothResult, model: Model | StateSpace, steps: int
) -> None:
    if not isinstance(result, FilterResult | SmoothResult):
        raise TypeError(f"result must come from filter or smooth; got {type(result).__name__}")
    if result.mean.shape != (shape := (steps, sizes(model)["n"])) or not steps:
        raise ValueError(
            f"a plot needs one run of one step or more, on this model and these readings: they "
            f"give means of shape {shape}, and the result's are {result.mean.shape}"
        )
    if not result.ok:
        raise ValueError(f"there is nothing to plot, since the run failed {result.status}")


def thinned(count: int) -> Int[np.ndarray, " S"]:
    """The points that a plot shows: evenly spread, and all that it shows close up."""
    spread = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
    return np.union1d(spread, np.arange(max(count - _CLOSE_UP, 0), count))


def time_axis(
    name: str, text: Sequence[str], seconds: Float[np.ndarray, " T"] | None
) -> tuple[str, Float[np.ndarray, " T"]]:
    """A label and each row's place: its own number, or the time since the first in a fit unit."""
    with contextlib.suppress(ValueError):
        numbers = np.array(text, float)
        if seconds is None or abs(numbers[0]) < 1e8:
            return name, numbers
    if seconds is None:
        return "row", np.arange(len(text), dtype=float)
    unit, length = next((x for x in _UNITS.items() if seconds[-1] > 3 * x[1]), ("seconds", 1))
    return f"{unit} from {text[0]}", seconds / length


def draw_estimates(
    model: Model | StateSpace,
    y: Float[np.ndarray, "S p"] | Cells,
    bands: Sequence[Band],
    names: Names,
    truth: Float[np.ndarray, "S n"] | None = None,
) -> "Figure":
    """`y` and `truth` are at the times of the first band."""
    cells = y if isinstance(y, Cells) else _cells(model.quantizer._memoryless(), y)
    lower, upper = np.asarray(cells.lower), np.asarray(cells.upper)
    if (period := model.quantizer._period()) is not None:
        lower, upper = _unwrapped_cells(lower, upper, np.asarray(period), bands[0])
    return draw_cells(lower, upper, bands, names, truth)


def draw_cells(
    lower: Float[np.ndarray, "S p"],
    upper: Float[np.ndarray, "S p"],
    bands: Sequence[Band],
    names: Names,
    truth: Float[np.ndarray, "S n"] | None = None,
    circles: Sequence[tuple[float, float]] = (),
) -> "Figure":
    """`circles` has the start and the period of each output that is drawn as an angle, or zeros.

    In a long log a cell is thinner than a line, which is why its end is shown again.
    """
    starts, periods = np.transpose(circles or np.zeros((lower.shape[1], 2)))
    time, (lower, upper) = bands[0].time, _unwrapped_cells(lower, upper, periods, bands[0])
    n = min(len(names.states), _MOST_PANELS)
    p = min(len(names.outputs), _MOST_PANELS if n else 2 * _MOST_PANELS)
    windows = [(-np.inf, np.inf)]
    if len(time) > 3 * _CLOSE_UP:
        start, end = time[-_CLOSE_UP], time[-1]
        windows.append((start, end + (end - start) / 2))
    size, widths = (10, 0.8 + 1.75 * max(p + n, 2)), (2, 1)[: len(windows)]
    figure, axes = _figure(p + n, len(windows), size, sharex="col", width_ratios=widths)
    for column, window in zip(axes.T, windows, strict=True):
        shown = time >= window[0]
        for i, ax in enumerate(column[:p]):
            _draw_bands(ax, bands, i, window, periods[i])
            _draw_cells(ax, time[shown], lower[shown, i], upper[shown, i])
            if periods[i]:
                ax.set_ylim(np.clip(ax.get_ylim(), starts[i], starts[i] + periods[i]))
        for i, ax in enumerate(column[p:]):
            _draw_bands(ax, bands, len(names.outputs) + i, window)
            if truth is not None:
                ax.plot(time[shown], truth[shown, i], "k.", ms=3, label="true state", zorder=4)
    _label(functools.partial(figure.supxlabel, fontsize=10), names.time)
    for ax, name in zip(axes[:, 0], [*names.outputs[:p], *names.states[:n]], strict=True):
        _label(ax.set_ylabel, name)
    hidden = f" (the first {p} of {len(names.outputs)} sensors)" * (p < len(names.outputs))
    titles = ("Outputs, without noise" if n else "The whole log") + hidden, "The end, close up"
    for ax, title in zip(axes[0], titles, strict=False):
        ax.set_title(title, loc="left", fontsize=10)
    hidden = f" (the first {n} of {len(names.states)})" if n < len(names.states) else ""
    if n:
        axes[p, 0].set_title("States" + hidden, loc="left", fontsize=10)
    legend: dict[str, Artist] = {}
    for ax in axes[:, 0]:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            legend.setdefault(label, handle)
    figure.legend(legend.values(), legend, loc="outside upper right", ncols=5, frameon=False)
    return figure


def _unwrapped_cells(
    lower: np.ndarray, upper: np.ndarray, period: np.ndarray, band: Band
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        count = np.rint((band.mean[:, : lower.shape[1]] - (lower + upper) / 2) / period)
    shift = period * np.where(np.isfinite(count), count, 0)
    return lower + shift, upper + shift


def _draw_bands(
    ax: "Axes", bands: Sequence[Band], i: int, window: tuple[float, float], period: float = 0.0
) -> None:
    """The line is broken across a long gap, and where an angle passes the end of its range."""
    for band, colour in zip(bands, (_BLUE, _ORANGE), strict=False):
        shown = (window[0] <= band.time) & (band.time <= window[1])
        time, mean, *ends = band.time[shown], *(x[shown, i] for x in band[2:])
        gaps, breaks = np.diff(time), np.abs(np.diff(mean)) > (period or np.inf) / 2
        if gaps.size:
            breaks |= gaps > max(_LONG_GAP * np.median(gaps), np.ptp(time) / 100)
        at = np.flatnonzero(breaks) + 1
        time, mean, low, high = np.insert(np.array([time, mean, *ends], float), at, np.nan, axis=1)
        ax.plot(time, mean, color=colour, lw=1, label=band.label, zorder=3)
        ax.fill_between(
            time, low, high, color=colour, alpha=0.3, lw=0, label="95% interval", zorder=2
        )
        missing = np.isnan(np.pad(mean, 1, constant_values=np.nan))
        if (alone := missing[:-2] & missing[2:]).any():
            ax.plot(time[alone], mean[alone], ".", color=colour, ms=3, zorder=3)


def _draw_cells(ax: "Axes", time: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    edges = np.concatenate([lower, upper, ax.get_ylim()])
    bottom, top = edges[np.isfinite(edges)].min(), edges[np.isfinite(edges)].max()
    bottom, top = bottom - 0.03 * (top - bottom), top + 0.03 * (top - bottom)
    time, lower, upper = (x[~np.isnan(lower)] for x in (time, lower, upper))
    # A cell reaches halfway to the sensor's next reading, but not far into a gap.
    gaps = np.diff(time) if len(time) > 1 else np.ones(1)
    usual = np.median(gaps)
    long = np.append(gaps > 1.9 * usual, True)[-len(time) :][: len(time)]
    after = np.where(long, usual, np.resize(gaps, len(time))) / 2
    sides = np.column_stack([time - np.roll(after, 1), time + after, time + after]).ravel()
    low, high = (
        np.column_stack([x, x, np.where(long, np.nan, x)]).clip(bottom, top).ravel()
        for x in (lower, upper)
    )
    ax.fill_between(
        sides, low, high, color=_GREY, alpha=0.6, lw=0, label="reading's cell", zorder=1
    )
    exact = lower == upper
    ax.plot(time[exact], lower[exact], ".", color="0.4", ms=2, zorder=1)
    ax.set_ylim(bottom, top)


def plot_diagnosis(diagnosis: Diagnosis, names: Sequence[str] | None = None) -> "Figure":
    """Draw each channel's residuals, their autocorrelation, and the calibration curve.

    Grey marks where 95% of values lie under a right model.

    Args:
        diagnosis: What `diagnose` returned.
        names: A label for each channel.

    Returns:
        A Matplotlib figure, with a row for each of the first six channels.

    Example:
        ```python
        figure = qg.plot_diagnosis(qg.diagnose(0, model, y), names=["level"])
        figure.savefig("diagnosis.png")
        ```
    """
    residuals, levels = np.asarray(diagnosis.residuals), np.asarray(diagnosis.levels)
    p = min(residuals.shape[1], _MOST_PANELS)
    figure, axes = _figure(p, 3, (11, 0.6 + 2.4 * p), width_ratios=(2, 1, 1))
    stride = -(-len(residuals) // 5000)
    for i, (series, lags, calibration) in enumerate(axes):
        count = max(np.isfinite(residuals[:, i]).sum(), 1)
        series.axhspan(-1.96, 1.96, color=_GREY, alpha=0.5, lw=0)
        series.plot(np.arange(len(residuals))[::stride], residuals[::stride, i], ".", ms=3, c=_BLUE)
        worst = [t for t, channel in np.asarray(diagnosis.surprising) if channel == i]
        series.plot(worst, residuals[worst, i], "o", mfc="none", c=_ORANGE)
        _label(series.set_ylabel, names[i] if names else f"channel {i}")
        correlations = np.asarray(diagnosis.autocorrelation[:, i])
        lags.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color=_GREY, alpha=0.5, lw=0)
        lags.bar(np.arange(len(correlations)) + 1, correlations, color=_BLUE)
        margin = 1.96 * np.sqrt(levels * (1 - levels) / count)
        calibration.fill_between(levels, levels - margin, levels + margin, color=_GREY, lw=0)
        calibration.plot(levels, np.asarray(diagnosis.calibration[:, i]), color=_BLUE)
    titles = (
        "Residuals, at random in their cells; least likely cells ringed",
        "Autocorrelation",
        "Calibration: share below",
    )
    for column, title, label in zip(
        axes.T, titles, ("step", "lag", "predicted share"), strict=True
    ):
        column[0].set_title(title, loc="left", fontsize=10)
        column[-1].set_xlabel(label)
    return figure


def plot_indicators(indicators: dict[str, Indicator], noise: float) -> "Figure":
    """Each indicator as it is, and its error once blurred by `noise`."""
    figure, axes = _figure(1, 2, (10, 3.6))
    z = np.linspace(-0.25, 1.25, 1500)
    sharp = ((z >= 0) & (z <= 1)).astype(float)
    blurred = np.asarray(ndtr(z / noise) - ndtr((z - 1) / noise)) if noise else sharp
    axes[0, 0].fill_between(z, sharp, color=_GREY, alpha=0.5, lw=0, label="indicator of [0, 1]")
    for name, indicator in indicators.items():
        axes[0, 0].plot(z, indicator(z), lw=1.2, label=name)
        axes[0, 1].plot(z, np.asarray(indicator(z, noise)) - blurred, lw=1.2)
    for ax in axes[0]:
        ax.set_xlabel("z, in cells")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    axes[0, 0].set_title("The mixture", loc="left", fontsize=10)
    axes[0, 1].set_title(f"Error after blurring by {noise:g} of a cell", loc="left", fontsize=10)
    return figure


def image_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".") or "png"
    if suffix not in _FORMATS:
        raise ValueError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}")
    return suffix


def render(figure: "Figure", path: PathLike) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A character that the font lacks shows as a box, which says so well enough.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=image_format(path), dpi=110)
    return image.getvalue()
