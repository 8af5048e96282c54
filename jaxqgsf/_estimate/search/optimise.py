"""Fitting one candidate: a short search for the top of its likelihood times its prior."""

import math
from typing import NamedTuple

import numpy as np

from jaxqgsf._estimate.search.candidates import Candidate, Values
from jaxqgsf._estimate.search.likelihood import Likelihood
from jaxqgsf._estimate.search.readings import Signal
from jaxqgsf._fitting.ascent import Point, ascend

# For the model's derivatives with respect to its numbers: far above rounding, and below any bend.
_NUDGE = 1e-5
# A fit takes about ten. This bounds the time of one that wanders.
_MOST_TRIALS = 40
# The gain that a Newton step must promise. Less changes no choice between candidates.
_SETTLED = 0.015
# In deviations of the prior. Further out, variances are too far apart for the arithmetic.
_FARTHEST = 4.5
# Half of Akaike's penalty, since the prior already holds each number back.
_COST_OF_A_NUMBER = 0.5


class Fitted(NamedTuple):
    """`score` is the log-likelihood less `penalty`, which is the prior's and the parts' costs."""

    candidate: Candidate
    values: Values
    score: float
    penalty: float

    @property
    def signal(self) -> Signal:
        return self.candidate.signal(self.values)


def optimise(likelihood: Likelihood, candidate: Candidate, start: Values) -> Fitted:
    """If the sweeps fail at the start, the score is minus infinity."""
    centre, deviation, ease = candidate.centre, candidate.deviation, candidate.ease

    def evaluate(move: Values) -> tuple[float, Values]:
        x = start + ease * move
        nudged = [x, *(x + _NUDGE * np.eye(len(x)))]
        value, gains = likelihood.slopes([candidate.signal(each) for each in nudged])
        z = (x - centre) / deviation
        return value - float(z @ z) / 2, ease * (gains / _NUDGE - z / deviation)

    point = Point(0 * start, *evaluate(0 * start))
    if not np.isfinite(point.value):
        return Fitted(candidate, start, -math.inf, 0.0)
    low, high = ((centre + side * deviation - start) / ease for side in (-_FARTHEST, _FARTHEST))
    points = ascend(evaluate, point, least_gain=_SETTLED / 10, bounds=(low, high))
    for trial, point in enumerate(points):
        # The first trials have too little of the curvature to promise anything.
        if trial == _MOST_TRIALS or (trial > 2 and point.promise < _SETTLED):
            break
    x, value = start + ease * point.x, point.value
    costs = _COST_OF_A_NUMBER * len(x) + sum(term.cost for term in candidate.terms)
    return Fitted(candidate, x, value - costs, costs + np.sum(((x - centre) / deviation) ** 2) / 2)
