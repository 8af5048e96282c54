"""The models that are tried, as functions of numbers that have no units, with weak priors.

With a handful of crossings between cells, the likelihood says little about some parameters. A prior
keeps those near values that suit the log's own spread and pace. The numbers are logarithms, so a
deviation of 1.5 allows a factor of 20 either way. Their centres are those that did best on the
design signals of `experiments/estimate.py`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqgsf._estimate.search.readings import Readings, Signal
from jaxqgsf._estimate.search.scales import Scales
from jaxqgsf._model.structural.kinds import Cycle, Inputs, Level, Part, Season, Trend

Values = Float[np.ndarray, " P"]


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A part as a function of P numbers, their Gaussian prior, and what else it costs to add it.

    `ease` is about the standard error of each, for the search's first steps. `pairs` is how many
    pairs of states the part fills.
    """

    kind: str
    build: Callable[[Values], Part]
    centre: Sequence[float]
    deviation: Sequence[float]
    cost: float
    ease: Sequence[float] | None = None
    pairs: int = 1


class Candidate(NamedTuple):
    """The first number is the logarithm of the noise, in `unit`, and the terms' follow."""

    terms: tuple[Term, ...]
    unit: float
    noise: tuple[float, float]

    @property
    def centre(self) -> Values:
        return np.concatenate([self.noise[:1], *(x.centre for x in self.terms)])

    @property
    def deviation(self) -> Values:
        return np.concatenate([self.noise[1:], *(x.deviation for x in self.terms)])

    @property
    def ease(self) -> Values:
        return np.concatenate([[0.3], *(x.ease or [0.3] * len(x.centre) for x in self.terms)])

    def split(self, values: Values) -> list[Values]:
        """Each term's own."""
        return np.split(values[1:], np.cumsum([len(x.centre) for x in self.terms])[:-1])

    def signal(self, values: Values) -> Signal:
        parts = (x.build(own) for x, own in zip(self.terms, self.split(values), strict=True))
        return Signal(tuple(parts), (self.unit * math.exp(values[0])) ** 2)


def noise(scales: Scales) -> tuple[float, tuple[float, float]]:
    """A unit for the noise, and the prior of its logarithm. A coarse sensor hides its noise."""
    if scales.step > max(scales.spread / 10, scales.roughness):
        return scales.step, (-2.5, 1.0)
    return max(scales.roughness, scales.step / 4, scales.extent / 1e4), (-0.7, 1.2)


def first_guess(scales: Scales) -> Signal:
    """A level at the centre of its prior, for readings to which nothing can be fitted."""
    candidate = Candidate((level(scales),), *noise(scales))
    return candidate.signal(candidate.centre)


def level(scales: Scales) -> Term:
    def build(x: Values) -> Part:
        variance = (scales.spread * math.exp(x[0])) ** 2 / scales.memory
        return Level(variance=variance, initial_mean=scales.mean, initial_variance=_start(scales))

    return Term("level", build, [-0.7], [2.0], 0.0)


def constant(scales: Scales) -> Term:
    part = Level(variance=0.0, initial_mean=scales.mean, initial_variance=_start(scales))
    return Term("constant", lambda _: part, [], [], 0.0)


def trend(scales: Scales) -> Term:
    """The numbers are the slope's deviation, its time constant, and the level's own noise."""

    def build(x: Values) -> Part:
        slope, lasting = scales.spread / scales.memory * math.exp(x[0]), _time(scales, x[1])
        return Trend(
            slope_variance=slope**2 * _lost(scales, lasting),
            time_constant=lasting,
            level_variance=(scales.spread * math.exp(x[2])) ** 2 / scales.memory,
            initial_mean=scales.mean,
            initial_variance=_start(scales),
        )

    return Term("trend", build, [-0.5, 0.0, -2.5], [1.5, 1.5, 1.5], 0.0)


def cycle(scales: Scales, period: float | None, smooth: bool = True) -> Term:
    """The numbers are its deviation, its period, and its time constant in periods."""
    period = period or 6 * scales.memory

    def build(x: Values) -> Part:
        length = 2 * scales.interval + period * math.exp(x[1])
        lasting = scales.interval / 4 + length * math.exp(x[2])
        variance = (scales.spread * math.exp(x[0])) ** 2 * _lost(scales, lasting)
        variance *= 2 * (1 + (length / (2 * math.pi * lasting)) ** 2) if smooth else 1
        return Cycle(period=length, time_constant=lasting, variance=variance, smooth=smooth)

    return Term("cycle", build, [-0.2, 0.0, -1.0], [1.0, 1.0, 1.5], 1.0, [0.3, 0.15, 0.3])


def season(scales: Scales, period: float, harmonics: int, known: bool) -> Term:
    """The numbers are a harmonic's deviation, its drift over the log, and cycles gained over it."""

    def build(x: Values) -> Part:
        size = (scales.spread * math.exp(x[0])) ** 2
        length = period if known else period * math.exp(x[2] * period / scales.span)
        return Season(
            period=length if scales.continuous else max(length, 2 * harmonics),
            harmonics=harmonics,
            initial_variance=size,
            variance=(scales.spread * math.exp(x[1])) ** 2 / scales.span,
        )

    if known:
        return Term("season", build, [-1.0, -3.0], [1.5, 1.5], 1.0, pairs=harmonics)
    cost = 1 + math.log(scales.span / scales.interval)
    return Term(
        "season", build, [-1.0, -3.0, 0.0], [1.5, 1.5, 0.3], cost, [0.3, 0.3, 0.03], harmonics
    )


def inputs(scales: Scales, readings: Readings, lags: int) -> Term:
    """The numbers are the gains, and then the time constants."""
    u = readings.inputs
    m, sizes = u.shape[1], np.where(u.std(0) > 0, u.std(0), np.inf)

    def build(x: Values) -> Part:
        return Inputs(
            gains=x[:m] * scales.spread / sizes,
            time_constants=[_time(scales, own) for own in x[m:]],
            operating_point=u[0],
            initial_variance=_start(scales) if lags else 0.0,
        )

    centre, deviation = [0.0] * m + [0.0, -1.5][:lags], [3.0] * m + [1.5] * lags
    return Term("inputs", build, centre, deviation, 1.0 + m)


def _start(scales: Scales) -> float:
    """The variance of a first value. A signal seldom reaches far into its outermost cells."""
    return 1.5 * scales.extent**2


def _time(scales: Scales, x: float) -> float:
    return scales.interval / 4 + scales.memory * math.exp(x)


def _lost(scales: Scales, time_constant: float) -> float:
    """The share of a decaying state's variance that noise must make up, a step or a second."""
    return 2 / time_constant if scales.continuous else -math.expm1(-2 / time_constant)
