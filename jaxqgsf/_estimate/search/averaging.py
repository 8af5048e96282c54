"""The smoothed signal, averaged over the models that explain the readings.

A coarse sensor crosses few edges, so several models often fit alike and differ between crossings.
A real signal also changes its pace, as no single model does. So the best candidates are joined by
faster and slower copies of the trend, and at each time each counts as far as it predicted the
readings around that time.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxqgsf._estimate.detectors.moves import Series, run_edges
from jaxqgsf._estimate.search.jumps import Choice
from jaxqgsf._estimate.search.likelihood import Likelihood, Posterior
from jaxqgsf._estimate.search.optimise import Fitted
from jaxqgsf._estimate.search.readings import Signal
from jaxqgsf._estimate.search.transitions import first_pair, models_over
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.model import Model
from jaxqgsf._model.structural.kinds import Trend
from jaxqgsf._smoothing.smoother import smooth

# These were chosen on the design signals of `experiments/estimate.py`, where the error is flat in
# all of them. Every candidate is wrong, so a lead in likelihood counts for only this much.
_TRUST = 1 / 3
_LEAST_WEIGHT, _MOST_CANDIDATES = 0.02, 4
_PACES = (2.5, 0.4, 0.15)
# How often in the log the model is drawn anew, and at how many places that may happen.
_SWITCHES, _STRETCHES = 15, 200
# Where runs of equal readings are shorter, the exact smoother changes the band by a few percent.
_SHORTEST_RUN = 6
# On two states this is within 0.01 deviations of the default, in a third of the time.
_CAPACITY = 32

Moments = tuple[Series, Series]


def average(choice: Choice, paced: bool, on_pass: Callable[[], object]) -> tuple[Moments, Moments]:
    """The means and variances of the signal, and of the output, which has the noise too."""
    signals, prior = _members(choice.fits, paced)
    likelihood = Likelihood(choice.readings)
    posteriors: list[Posterior | None] = [choice.posterior]
    for signal in signals[1:]:
        on_pass()
        posteriors.append(likelihood.posterior(signal))
    prior, settled = prior[[x is not None for x in posteriors]], list(filter(None, posteriors))
    weights = _local_weights(np.array([x.log_likelihood for x in settled]), prior / prior.sum())
    shift, growth = _correction(likelihood, choice.fits)

    def mixed(each: list[Moments], share: Series | float) -> Moments:
        means, variances = np.array(each).swapaxes(0, 1)
        mean = (weights * means).sum(0)
        variance = (weights * (variances * (1 + share * growth) + (means - mean) ** 2)).sum(0)
        return mean + share * shift, variance

    # As far as a reading pins the output down, a change in the signal does not reach it.
    own, output = choice.posterior.signal[1], choice.posterior.output[1]
    share = np.minimum(output / (own + signals[0].R), 1) * own / (own + signals[0].R)
    return mixed([x.signal for x in settled], 1.0), mixed([x.output for x in settled], share)


def _correction(likelihood: Likelihood, fits: Sequence[Fitted]) -> Moments:
    """What the Gaussian sum smoother adds to the mean, and to the variance as a share of it.

    Expectation propagation counts a cell anew each time that it is read, so it is too sure where a
    reading repeats. That fault is much the same for all candidates that fit alike. It is measured
    on one with a level or a trend alone, so that the smoother runs once and has one shape.
    """
    readings, rows = likelihood.readings, len(likelihood.readings.ticks)
    none = np.zeros(rows), np.zeros(rows)
    lower = readings.lower[np.isfinite(readings.upper - readings.lower)]
    runs = np.diff(run_edges(lower))
    near = (x.signal for x in fits if _TRUST * (x.score - fits[0].score) > np.log(_LEAST_WEIGHT))
    signal = next((x for x in near if len(x.parts) == 1), None)
    if signal is None or not readings.step or runs @ runs <= _SHORTEST_RUN * len(lower):
        return none
    models = models_over([signal], likelihood.intervals, readings)
    A, Q = (first_pair(np.asarray(x)) for x in likelihood.moves(models, slice(rows))[:2])
    start = {"initial_mean": models.mean[0, ::2], "initial_cov": models.cov[0, ::2, ::2]}
    with jax.enable_x64(True):
        model = Model(A=A, C=np.eye(1, 2), Q=(Q + Q.mT) / 2, R=signal.R, **start, quantizer=None)
        exact = smooth(model, Cells(readings.lower, readings.upper), method=GSF(capacity=_CAPACITY))
    # From new sites, since another model's leave a trace where the sweeps are slow to settle.
    if not exact.ok or (rough := Likelihood(readings).posterior(signal)) is None:
        return none
    shift = np.asarray(exact.mean)[:, 0] - rough.signal[0]
    growth = np.asarray(exact.cov)[:, 0, 0] / rough.signal[1] - 1
    shift, growth = np.where(np.asarray(exact.reliable), [shift, np.maximum(growth, 0)], 0)
    return shift, growth


def _members(fits: Sequence[Fitted], paced: bool) -> tuple[list[Signal], Float[np.ndarray, " K"]]:
    weights = np.exp(_TRUST * (np.array([x.score for x in fits]) - fits[0].score))
    near = [(x.signal, w) for x, w in zip(fits, weights, strict=True) if w > _LEAST_WEIGHT]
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
