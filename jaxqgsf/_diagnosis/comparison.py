"""Whether one of `estimate`'s standard models explains the readings far better than the user's.

Tests on residuals have little power where a coarse sensor seldom changes its reading, since each
residual is then mostly the random place in its cell. The likelihoods still tell two models apart.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._estimate.detectors.moves import unwrapped
from jaxqgsf._estimate.search.jumps import choice_for
from jaxqgsf._estimate.search.readings import readings_of
from jaxqgsf._estimate.search.search import search
from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.filtering import run_filter
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem
from jaxqgsf._model.cells import Bounds, Cells, bounds_of
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._xla.boundary import compiled
from jaxqgsf._xla.padding import padded, room_for

# What a lead must come to, beyond what fitting the standard model's numbers could gain by chance.
_FAR = 10
# With fewer, a standard model's priors decide more than the readings do.
_FEWEST_READINGS = 20


def better_model(problem: Problem, method: Method) -> tuple[float, tuple[str, ...]] | None:
    """How much higher its log-likelihood is, and each channel's parts; or None if not by far.

    The other methods' likelihoods are too rough to compare.
    """
    if not isinstance(method, GSF | GridFilter):
        return None
    own = run_filter(problem)
    lower, upper, log_slope = _cells(problem, own.glitch_probability)
    counts = np.sum(~np.isnan(lower), axis=0)
    if ((counts > 0) & (counts < _FEWEST_READINGS)).any():
        return None
    steps = len(lower)
    u = np.empty((steps, 0)) if problem.u is None else np.asarray(problem.u, float)
    u = u.reshape(steps, u.size // steps)
    total, chance, names = log_slope, 0.0, []
    for at, count in enumerate(counts):
        if not count:
            continue
        readings = readings_of(lower[:, at], upper[:, at], None, None, u[:, ~np.isnan(u).any(0)])
        if (choice := choice_for(readings, search)) is None:
            return None
        best, posterior = choice.fits[0], choice.posterior
        total += posterior.log_likelihood.sum()
        chance += len(best.values) + sum(term.cost for term in best.candidate.terms)
        names.append(" + ".join(term.kind for term in best.candidate.terms))
    lead = float(total) - float(own.log_likelihood)
    return (lead, tuple(names)) if lead > chance + _FAR else None


def _cells(
    problem: Problem, glitch: Float[Array, "T p"] | None
) -> tuple[Float[np.ndarray, "T p"], Float[np.ndarray, "T p"], float]:
    """The edges, unwrapped and without outliers, and the rest of the log-likelihood."""
    steps = problem.steps
    y = jax.tree.map(lambda x: np.asarray(x).reshape(steps, -1), problem.y)
    y = padded(y, room_for(steps, jax.tree.leaves(y)[0].shape[1]), np.nan)
    cells, bounds = padded(_of_readings(problem.model.quantizer, y), steps)
    used, logs = bounds.seen, np.array(bounds.log_slope, float)
    if bounds.outlier is not None:
        (chance, likelihood), outlier = bounds.outlier, np.asarray(glitch) > 0.5
        logs += np.log(np.where(outlier, chance * likelihood, np.where(used, 1 - chance, 1)))
        used = used & ~outlier
    lower, upper = (np.where(used, np.asarray(x, float), np.nan) for x in jax.tree.leaves(cells))
    for at, period in enumerate(() if bounds.period is None else bounds.period.T):
        rows = np.flatnonzero(used[:, at] & (period > 0))
        shift = unwrapped(lower[rows, at], rows.astype(float), period.max()) - lower[rows, at]
        lower[rows, at], upper[rows, at] = lower[rows, at] + shift, upper[rows, at] + shift
    return lower, upper, float(logs.sum())


@compiled()
def _of_readings(quantizer: Quantizer, y: Float[Array, "T p"] | Cells) -> tuple[Cells, Bounds]:
    if isinstance(y, Cells):
        bounds = quantizer._completed(bounds_of(y))
    else:
        bounds = quantizer._bounds(quantizer._restored(y))
    return bounds.cells(), bounds
