"""Fitting one candidate: a short quasi-Newton search for the top of its likelihood times its prior.

The slopes are only as exact as the sweeps, so this is BFGS in a trust region, with no line search.
SciPy's L-BFGS-B, which `fit` uses, reaches the same tops in 40% more sweeps, and takes longer to
import than the whole search of 1,000 rows takes to run.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqgsf._estimate.search.candidates import Candidate, Values
from jaxqgsf._estimate.search.likelihood import Likelihood
from jaxqgsf._estimate.search.readings import Signal

# For the model's derivatives with respect to its numbers: far above rounding, and below any bend.
_NUDGE = 1e-5
# A fit takes about ten. This bounds the time of one that wanders.
_MOST_TRIALS = 40
# Twice the gain that a Newton step must promise. Less changes no choice between candidates.
_SETTLED = 0.03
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

    def evaluate(x: Values) -> tuple[float, Values]:
        nudged = [x, *(x + _NUDGE * np.eye(len(x)))]
        value, gains = likelihood.slopes([candidate.signal(each) for each in nudged])
        z = (x - centre) / deviation
        return value - float(z @ z) / 2, gains / _NUDGE - z / deviation

    x, (value, slope) = start, evaluate(start)
    if not np.isfinite(value):
        return Fitted(candidate, x, -math.inf, 0.0)
    inverse, reach = np.diag(ease**2), 3.0
    for trial in range(_MOST_TRIALS):
        room = centre - _FARTHEST * deviation - x, centre + _FARTHEST * deviation - x
        free = np.abs(np.where(slope > 0, room[1], room[0])) > 1e-9
        move = free * (inverse @ (free * slope))
        size = np.abs(move / ease).max()
        if (move @ slope < _SETTLED and trial > 2) or min(reach, size) < 1e-3:
            break
        move = np.clip(move * min(1, reach / size), *room)
        higher, there = evaluate(x + move)
        if (curvature := (slope - there) @ move) > 1e-9:
            left = np.eye(len(x)) - np.outer(move, slope - there) / curvature
            inverse = left @ inverse @ left.T + np.outer(move, move) / curvature
        if higher > value:
            x, value, slope, reach = x + move, higher, there, min(2 * reach, 4.0)
        elif (reach := min(reach, size) / 2) < 0.02:
            break
    costs = _COST_OF_A_NUMBER * len(x) + sum(term.cost for term in candidate.terms)
    return Fitted(candidate, x, value - costs, costs + np.sum(((x - centre) / deviation) ** 2) / 2)
