"""Choosing one sensor's model by penalised likelihood, a part at a time."""

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from jaxqgsf._estimate.search import candidates
from jaxqgsf._estimate.search.candidates import Candidate, Term
from jaxqgsf._estimate.search.likelihood import Likelihood
from jaxqgsf._estimate.search.optimise import Fitted, optimise
from jaxqgsf._estimate.search.readings import TICKS, Readings
from jaxqgsf._estimate.search.scales import scales_of, sharp_periods, strongest_period
from jaxqgsf._estimate.search.sweeps import PAIRS
from jaxqgsf._model.structural.kinds import Season

# More rows than this change the parameters by less than the estimate notices.
_MOST_ROWS = 6144
# Half of those rows lie in this many unbroken stretches: early, in the middle and late.
_STRETCHES = 3
# A day, a week and a year.
MOST_PERIODS = 3
# Five is skipped to save a fit. Six give any pattern of twelve months.
_HARMONICS = (1, 2, 3, 4, 6)
# A season whose first harmonics leave it this far behind is not saved by more of them.
_HOPELESS = 15


def search(
    readings: Readings,
    kinds: Collection[str] | None = None,
    periods: Sequence[float] = (),
    driven: bool = False,
    on_fit: Callable[[], object] = lambda: None,
) -> list[Fitted]:
    """The candidates that were fitted, the best first. There are none if every sweep failed.

    With `kinds`, there is one, of just those parts. Each of `periods` has a season in every
    candidate, and no other is looked for. If `driven`, every candidate has the inputs.
    """
    own = _Search(readings, on_fit)
    fits = own.freely(periods, driven) if kinds is None else [own.as_told(kinds, periods)]
    return sorted((x for x in fits if np.isfinite(x.score)), key=lambda x: -x.score)


def gain_by_noise(readings: Readings, fitted: Fitted) -> float:
    """How much of a candidate's log-likelihood is lost if it is fitted again with no noise."""
    quiet = fitted.candidate._replace(unit=fitted.signal.R**0.5 / 100, noise=(0.0, 0.3))
    other = optimise(Likelihood(_sample(readings)), quiet, np.append(0, fitted.values[1:]))
    return fitted.score + fitted.penalty - other.score - other.penalty


class _Search:
    def __init__(self, readings: Readings, on_fit: Callable[[], object]) -> None:
        self.readings, self.scales, self.on_fit = readings, scales_of(readings), on_fit
        self.likelihood = Likelihood(_sample(readings))
        self.tried: list[Fitted] = []
        self.level, self.trend = candidates.level(self.scales), candidates.trend(self.scales)
        self.constant = candidates.constant(self.scales)
        self.cycle = candidates.cycle(self.scales, strongest_period(self.scales))

    def freely(self, periods: Sequence[float], driven: bool) -> list[Fitted]:
        """Inputs and seasons are chosen beside a trend, and then what else might take its place."""
        best = self.fit([self.trend])
        if self.readings.inputs.shape[1]:
            best = self.with_inputs(best, driven)
        best = self.with_given_seasons(best, periods)
        for period in () if periods else sharp_periods(self.scales)[:MOST_PERIODS]:
            best = _best([best, self.with_season(best, period, given=False)])

        added = best.candidate.terms[1:]
        kept = tuple(x for x in added if (driven if x.kind == "inputs" else periods))
        for rest in dict.fromkeys([kept, added]):
            like = best if rest == added else self.tried[0]
            self.fit([self.level, *rest], like)
            if _pairs(rest) + 2 <= PAIRS:
                # A season has taken the strongest movement, and the cycle is for what is left.
                cycle = candidates.cycle(self.scales, None) if rest else self.cycle
                swinging = self.fit([self.constant, cycle, *rest], like)
                better = _best([swinging, self.fit([self.level, cycle, *rest], swinging)])
                # Beside that smooth cycle, the signal's own quick movements may pass for noise.
                if better is _best(self.tried) and self.scales.step**2 < better.signal.R:
                    rough = candidates.cycle(self.scales, None, smooth=False)
                    self.fit([better.candidate.terms[0], rough, *rest])
        return [x for x in self.tried if set(kept) <= set(x.candidate.terms)]

    def as_told(self, kinds: Collection[str], periods: Sequence[float]) -> Fitted:
        terms = [getattr(self, kind) for kind in ("level", "trend", "cycle") if kind in kinds]
        best = self.fit(terms if {"level", "trend"} & set(kinds) else [self.constant, *terms])
        if "inputs" in kinds:
            best = self.with_inputs(best, True)
        best = self.with_given_seasons(best, periods)
        if "season" in kinds and not periods:
            periods = sharp_periods(self.scales)[:MOST_PERIODS] or [strongest_period(self.scales)]
            best = _best([self.with_season(best, x, given=False) for x in periods])
        return best

    def with_inputs(self, base: Fitted, required: bool) -> Fitted:
        terms = (candidates.inputs(self.scales, self.readings, lags) for lags in range(3))
        fits = [self.fit([*base.candidate.terms, term], base) for term in terms]
        return _best(fits if required else [base, *fits])

    def with_given_seasons(self, best: Fitted, periods: Sequence[float]) -> Fitted:
        for done, period in enumerate(periods, 1):
            best = self.with_season(best, period, given=True, spare=len(periods) - done)
        return best

    def with_season(self, base: Fitted, period: float, given: bool, spare: int = 0) -> Fitted:
        """Harmonics are added while they help, but that a square wave has no second one."""
        room = PAIRS - _pairs(base.candidate.terms) - spare
        shown = math.floor(period / self.scales.interval / 2 + 0.05)
        most = min(room, max(shown, 1))
        fits: list[Fitted] = []
        for harmonics in dict.fromkeys(min(x, most) for x in _HARMONICS if most):
            if len(fits) > 2 and fits[-1] is not _best(fits):
                break
            if fits and not given and _best(fits).score < base.score - _HOPELESS:
                break
            term = candidates.season(self.scales, period, harmonics, given)
            fits.append(self.fit([*base.candidate.terms, term], fits[-1] if fits else base))
        best = _best(fits or [base])
        return best if given or best.score <= base.score else self.rounded(best)

    def rounded(self, best: Fitted) -> Fitted:
        """With the last season's period a whole number of steps or hours, if that fits as well."""
        season, scales = best.signal.parts[-1], self.scales
        assert isinstance(season, Season)
        unit = 3600 if scales.continuous else 1
        whole = max(round(season.period / unit), 1) * unit
        if abs(scales.span / whole - scales.span / season.period) > 0.1:
            return best
        *others, last = best.candidate.terms
        term = candidates.season(scales, whole, season.harmonics, True)
        # It was searched for all the same, but among fewer periods.
        term = dataclasses.replace(term, cost=last.cost - 1.5)
        return _best([best, self.fit([*others, term], best)])

    def fit(self, terms: Sequence[Term], like: Fitted | None = None) -> Fitted:
        """Each term starts where `like` left the one in its place, if that is of its kind."""
        candidate = Candidate(tuple(terms), *candidates.noise(self.scales))
        start = candidate.centre
        if like is not None:
            start[0] = like.values[0]
            theirs = list(zip(like.candidate.terms, like.candidate.split(like.values), strict=True))
            for i, (term, own) in enumerate(zip(terms, candidate.split(start), strict=True)):
                same = [x for other, x in theirs if other is term]
                same += [x for other, x in theirs[i : i + 1] if other.kind == term.kind]
                for x in same[:1]:
                    own[:] = x[: len(own)]
        self.tried.append(optimise(self.likelihood, candidate, start))
        self.on_fit()
        return self.tried[-1]


def _best(fits: Sequence[Fitted]) -> Fitted:
    return max(fits, key=lambda x: x.score)


def _pairs(terms: Sequence[Term]) -> int:
    return sum(term.pairs for term in terms)


def _sample(readings: Readings) -> Readings:
    """The rows to search on, which are chosen without a look at their values.

    Of a long log, a few whole stretches show the quick movements, and rows from all over it the
    slow ones. Uneven times are rounded to an eighth of an interval, so that few intervals differ.
    """
    rows = np.flatnonzero(readings.seen)
    if len(rows) > _MOST_ROWS:
        half = _MOST_ROWS // 2
        starts = (np.arange(_STRETCHES) + 0.5) * len(rows) // _STRETCHES
        stretches = starts[:, None] + np.arange(half // _STRETCHES) - half // _STRETCHES // 2
        # The golden ratio keeps the rows out of step with every period.
        spread = (np.arange(half) + np.arange(half) * (5**0.5 - 1) / 2 % 1) * len(rows) / half
        rows = rows[np.union1d(stretches.astype(int), spread.astype(int))]
    sample = readings.at(rows)
    if sample.tick is None:
        return sample
    eighth = TICKS // 8
    return dataclasses.replace(sample, ticks=(sample.ticks + eighth // 2) // eighth * eighth)
