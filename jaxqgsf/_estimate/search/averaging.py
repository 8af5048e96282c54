"""The estimate: the smoothed signal, averaged over the models that explain the readings.

A coarse sensor crosses few edges, so several models often fit alike and differ between crossings.
A real signal also changes its pace, as no single model does. So the best candidates are joined by
faster and slower copies of the trend, and at each time each counts as far as it predicted the
readings around that time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqgsf._estimate.search.climbing import Fitted
from jaxqgsf._estimate.search.evidence import Evidence, Readings, Signal
from jaxqgsf._model.structural.kinds import Trend

# Every candidate is wrong, so a lead in likelihood counts for only this much of itself.
_TRUST = 1 / 3
_LEAST_WEIGHT = 0.02
_MOST_CANDIDATES = 4
_PACES = (2.5, 0.4, 0.15)
_SWITCHES = 3
_STRETCHES = 200
# Expectation propagation counts a cell anew each time that it is read, so its deviations fall short
# of the exact ones where readings repeat. Few crossings leave the parameters uncertain too.
_WIDENING = 0.1
# A sensor is coarse if the readings' deviation is at most this many steps.
_COARSE = 4
# Noise stands apart from a signal that is known this many times better, in variance.
_APART = 30


class Smoothed(NamedTuple):
    """If `denoised` it is of the signal, and else of the output: the signal with its noise."""

    mean: Float[np.ndarray, " T"]
    deviation: Float[np.ndarray, " T"]
    denoised: bool


def average(
    readings: Readings,
    found: Sequence[Fitted],
    denoise: bool | None,
    paced: bool = True,
    advance: Callable[[float], Any] = lambda _: None,
) -> Smoothed:
    """`found` has the best candidate first. `advance` is told what share of the work is done."""
    signals, prior = _members(found, paced)
    evidence = Evidence(readings)
    posteriors = []
    for signal in signals:
        posteriors.append(evidence.posterior(signal))
        advance(len(posteriors) / len(signals))
    if posteriors[0] is None:
        raise FloatingPointError("the smoother did not settle on these readings")
    if denoise is None:
        denoise = _is_noise_apart(readings, signals[0].R, posteriors[0].signal[1])
    prior = prior[[x is not None for x in posteriors]]
    settled = [x for x in posteriors if x is not None]
    weights = _local_weights(np.array([x.log_likelihood for x in settled]), prior / prior.sum())
    means, variances = np.array([x.signal if denoise else x.output for x in settled]).swapaxes(0, 1)
    mean = (weights * means).sum(0)
    deviation = np.sqrt((weights * (variances + (means - mean) ** 2)).sum(0))

    return Smoothed(mean, deviation * (1 + _WIDENING * _log_run_length(readings)), denoise)


def _log_run_length(readings: Readings) -> float:
    """The logarithm of how many readings in a row share a reading's cell, on average."""
    lower, upper = readings.lower[readings.seen], readings.upper[readings.seen]
    new = (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1]) | (lower == upper)[1:]
    runs = np.diff(np.flatnonzero(np.concatenate([[True], new, [True]])))
    return float(runs @ np.log(runs) / len(lower))


def _members(found: Sequence[Fitted], paced: bool) -> tuple[list[Signal], Float[np.ndarray, " K"]]:
    weights = np.exp(_TRUST * (np.array([x.score for x in found]) - found[0].score))
    near = [(x.signal, w) for x, w in zip(found, weights, strict=True) if w > _LEAST_WEIGHT]
    trends = [x for x in near if paced and isinstance(x[0].parts[0], Trend)]
    members = near[:_MOST_CANDIDATES]
    members += [(_at_pace(x, pace), weight) for x, weight in trends[:1] for pace in _PACES]
    return [signal for signal, _ in members], np.array([weight for _, weight in members])


def _at_pace(signal: Signal, pace: float) -> Signal:
    """With a trend that moves `pace` times as fast."""
    trend, *rest = signal.parts
    assert isinstance(trend, Trend)
    trend = dataclasses.replace(
        trend,
        slope_variance=trend.slope_variance * pace**3,
        level_variance=trend.level_variance * pace**2,
        time_constant=trend.time_constant / pace,
    )
    return Signal((trend, *rest), signal.R)


def _local_weights(
    log_likelihoods: Float[np.ndarray, "K T"], prior: Float[np.ndarray, " K"]
) -> Float[np.ndarray, "K T"]:
    """The posterior of a Markov chain that draws its model from `prior` a few times in the log."""
    steps = log_likelihoods.shape[1]
    length = max(1, steps // _STRETCHES)
    starts = np.arange(0, steps, length)
    fits = np.add.reduceat(log_likelihoods, starts, axis=1).T
    fits = np.exp(np.maximum(fits - fits.max(1, keepdims=True), -300))
    switch = min(0.5, _SWITCHES / len(fits))
    weights, earlier, later = np.empty_like(fits), prior, np.ones_like(prior)
    for at, fit in enumerate(fits):
        weights[at] = earlier * fit / (earlier @ fit)
        earlier = (1 - switch) * weights[at] + switch * prior
    for at, fit in reversed(list(enumerate(fits))):
        weights[at] *= later / (weights[at] @ later)
        later = (1 - switch) * later * fit / (prior @ (later * fit)) + switch
    return np.array([np.interp(np.arange(steps), starts + (length - 1) / 2, x) for x in weights.T])


def _is_noise_apart(readings: Readings, R: float, variances: Float[np.ndarray, " T"]) -> bool:
    """Whether the white part of the output is to be taken for the sensor's own.

    Through a coarse sensor it can seldom be told from quick movements of the signal, and leaving
    those out would do worse than the readings themselves.
    """
    coarse = 0 < np.nanstd(readings.centres) + readings.step <= (_COARSE + 1) * readings.step
    return not coarse or bool(_APART * np.median(variances[readings.seen]) < R)
