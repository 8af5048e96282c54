"""What the commands compute from a timeline, as tables with the log's own times and names."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._diagnosis.diagnosis import compared, run_diagnosis
from jaxqgsf._filters.filtering import FilterResult, run_filter
from jaxqgsf._filters.recursion import belief_size
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.steps import Propagate
from jaxqgsf._fitting.fit import FitResult, fit
from jaxqgsf._forecasting import forecast, median_readings
from jaxqgsf._io.bands import Band, make_band
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.model_files.model_file import ModelFile
from jaxqgsf._io.timeline import Timeline, fit_preparation, usual_interval
from jaxqgsf._model.continuous import discretize
from jaxqgsf._monte_carlo.scores import METRICS, MonteCarloResult
from jaxqgsf._plots import plot_diagnosis, thinned
from jaxqgsf._progress import progress_bar
from jaxqgsf._smoothing.smoother import SmoothResult, run_smoother
from jaxqgsf._storage.output import Report

# The progress bar moves once for so many steps.
_STEPS_AT_ONCE = 10_000
# The mixtures that are held for a plot take at most 128 MiB in float64.
_MOST_KEPT_NUMBERS = 2**24
# This is the default of `diagnose`.
_LAGS = 20
_SURPRISES_SHOWN = 5


def estimate_header(log: Log, file: ModelFile) -> list[str]:
    """The column names of what `filter` and `smooth` write."""
    sensors = () if file.model.quantizer._glitch() is None else log.output_names
    outliers = (f"{name}_glitch" for name in sensors)
    return [log.time_name, *_state_columns(file), *outliers, "log_likelihood"]


def _state_columns(file: ModelFile) -> list[str]:
    return [x for name in file.states for x in (name, f"{name}_sd")]


def estimate_rows(result: FilterResult | SmoothResult) -> Float[np.ndarray, "T columns"]:
    """The numbers under `estimate_header`."""
    pairs = _interleaved(result.mean, _deviations(result.cov))
    outliers = [] if result.glitch_probability is None else [result.glitch_probability]
    return np.column_stack([pairs, *outliers, result.step_log_likelihood])


def filter_report(timeline: Timeline, plotted: bool) -> Report:
    numbers, reliable, _, band = _filter_in_parts(timeline, plotted)
    return _estimates(timeline, numbers, reliable)._replace(figure=band and timeline._draw(band))


def smooth_report(timeline: Timeline, plotted: bool) -> Report:
    size = timeline._length * belief_size(timeline.model, timeline.method)
    result = run_smoother(timeline._problem(), plotted and size <= _MOST_KEPT_NUMBERS)
    timeline._check(result.status)
    report = _estimates(timeline, estimate_rows(result), np.asarray(result.reliable))
    return report._replace(figure=timeline.plot(result) if plotted else None)


def forecast_report(timeline: Timeline, u: np.ndarray | None, steps: int, plotted: bool) -> Report:
    """The forecast beyond the end of the log. Without `u`, the log's last inputs are held."""
    file, log, summary = timeline._file, timeline._log, []
    interval = usual_interval(file, log, timeline.rows)
    model = discretize(file.model, interval) if file.continuous else file.model
    if u is None and timeline.u is not None:
        u = np.repeat(timeline.u[-1:], steps, axis=0)
        summary = ["The inputs are held at their last values; --inputs gives others."]
    *_, final, past = _filter_in_parts(timeline, plotted)
    result = forecast(model, final, u, steps=steps)
    if not result.ok:
        raise ValueError(f"the forecast failed {result.status}")

    ahead, figure = interval * np.arange(1, steps + 1), None
    if past is not None:
        shown = thinned(steps)
        time = timeline.time[-1] + ahead[shown]
        future = make_band("forecast", result.mixtures[shown], model, u, shown, time)
        figure = timeline._draw(past, future)
    time_name, times = _times_ahead(file, log, ahead)
    parts = "_predicted", "_predicted_sd", "_reading", "_probability"
    header = [time_name, *_state_columns(file)]
    header += [name + part for name in log.output_names for part in parts]
    states = _interleaved(result.mean, _deviations(result.cov))
    outputs = result.output_mean, _deviations(result.output_cov), *median_readings(result)
    return Report(header, times, np.column_stack([states, _interleaved(*outputs)]), summary, figure)


def diagnosis_report(
    timeline: Timeline, seed: int, particles: int | None, compare: bool, plotted: bool
) -> Report:
    """The diagnosis as the summary, and the residuals as the table."""
    log, names, problem = timeline._log, timeline._log.output_names, timeline._problem()
    diagnosis, status = run_diagnosis(jax.random.key(seed), problem, _LAGS, particles)
    timeline._check(status)
    diagnosis = compared(diagnosis, problem) if compare else diagnosis
    summary = ["The model passes every test." if diagnosis.passed else "The model fails:"]
    summary += [f"  {line}" for line in diagnosis.findings(names)]
    summary.append("The most surprising readings:")
    for step, channel in np.asarray(diagnosis.surprising)[:_SURPRISES_SHOWN]:
        if np.isfinite(chance := diagnosis.tail_probability[step, channel]):
            row = np.searchsorted(timeline.rows, step)
            place, reading = f"row {log.lines[row]}, {names[channel]}", log.outputs[row, channel]
            summary.append(f"  {place} = {reading:g}: probability {chance:.2g}")
    summary += [] if diagnosis.accuracy is None else [str(diagnosis.accuracy)]
    header = [log.time_name, *(f"{name}_residual" for name in names)]
    residuals = np.asarray(diagnosis.residuals)[timeline.rows]
    figure = plot_diagnosis(diagnosis, names) if plotted else None
    return Report(header, log.time_text, residuals, summary, figure)


def fit_timelines(timelines: Sequence[Timeline], free: Sequence[str], iterations: int) -> FitResult:
    """Fit the model of the file that the timelines share. Continuous time stays continuous."""
    file = timelines[0]._file
    for each in timelines:
        # `fit` would refuse a reading that the quantizer cannot give, but could not name its row.
        each._check(run_filter(each._problem().replace(method=Propagate())).status)
    # Where there is no time column, `time` counts steps of `dt`.
    unit = file.dt if file.dt and file.layout.time is None else 1
    return fit(
        file.parts or file.model,
        [each.y for each in timelines],
        [each.u for each in timelines],
        free=free,
        times=[each.time * unit for each in timelines] if file.continuous else None,
        prepare=fit_preparation(timelines),
        method=file.method,
        iterations=iterations,
        progress=True,
    )


def scores_report(result: MonteCarloResult, states: Sequence[str]) -> Report:
    """A study's scores, with a row for each run."""
    columns = {}
    for name, scores in result.items():
        for metric in METRICS:
            x = getattr(scores, metric)
            parts = zip((f"_{s}" for s in states), x.T, strict=True) if x.ndim == 2 else [("", x)]
            columns |= {f"{name}_{metric}{suffix}": values for suffix, values in parts}
    numbers = np.column_stack(list(columns.values()))
    return Report(["run", *columns], [str(i) for i in range(len(numbers))], numbers)


def _filter_in_parts(
    timeline: Timeline, plotted: bool
) -> tuple[np.ndarray, np.ndarray, FilterState | None, Band | None]:
    """Each step's `estimate_rows` and `reliable`, the final state, and the band to plot.

    The log is filtered in parts, so that memory holds the mixtures of only one part.
    """
    total, shown = timeline._length, timeline._plotted_steps()
    size = _MOST_KEPT_NUMBERS // belief_size(timeline.model, timeline.method)
    size = max(1, min(_STEPS_AT_ONCE, size))
    final, numbers, reliable, kept = None, [], [], []
    shown_bar = None if total > size else False
    with progress_bar(shown_bar, desc="filter", total=total, unit=" steps", leave=False) as bar:
        for start in range(0, total, size):
            result = run_filter(timeline._problem(slice(start, start + size), final), plotted)
            timeline._check(result.status)
            final = result.final
            numbers.append(estimate_rows(result))
            reliable.append(result.reliable)
            here = shown[(shown >= start) & (shown < start + size)] - start
            kept.append(jax.tree.map(lambda x, here=here: np.asarray(x)[here], result.mixtures))
            bar.update(len(result.mean))
    mixtures = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    band = timeline._band("filtered", mixtures) if plotted else None
    return np.concatenate(numbers), np.concatenate(reliable), final, band


def _estimates(timeline: Timeline, numbers: np.ndarray, reliable: np.ndarray) -> Report:
    """The table for the log's own rows, from `estimate_rows` and `reliable` for every step."""
    log = timeline._log
    summary = f"Rows: {len(timeline.rows):,}. Log-likelihood: {numbers[:, -1].sum():.3f}."
    header = estimate_header(log, timeline._file)
    if timeline.model.quantizer._glitch() is not None:
        aside = np.sum(numbers[:, -1 - len(log.output_names) : -1] > 0.5)
        summary += f" Glitches set aside: {aside:,}."
    if len(doubted := np.flatnonzero(~reliable[timeline.rows])):
        summary += (
            f" Estimates that may be far off, near a reading that the model did not expect: "
            f"{len(doubted):,}, from row {log.lines[doubted[0]]} on."
        )
    return Report(header, log.time_text, numbers[timeline.rows], [summary])


def _times_ahead(file: ModelFile, log: Log, seconds: np.ndarray) -> tuple[str, list[str]]:
    """The name and the cells of a forecast's time column, which continues the log's if it can."""
    if log.seconds is None:
        return log.time_name, [str(len(log.outputs) + i) for i in range(len(seconds))]
    try:
        last = float(log.time_text[-1].replace(",", "."))
    except ValueError:
        return "seconds_ahead", [f"{x:.12g}" for x in seconds]
    return log.time_name, [f"{last + x / file.layout.unit_seconds:.15g}" for x in seconds]


def _deviations(cov: Float[Array, "T k k"]) -> Float[np.ndarray, "T k"]:
    return np.sqrt(np.diagonal(np.asarray(cov), axis1=1, axis2=2))


def _interleaved(*arrays: Float[Array | np.ndarray, "T k"]) -> Float[np.ndarray, "T columns"]:
    """The first column of each, then the second of each, and so on."""
    return np.stack(arrays, axis=2).reshape(len(arrays[0]), -1)
