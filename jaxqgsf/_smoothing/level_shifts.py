"""Outliers and level shifts, told apart once the whole log is known.

The filter sets the first readings after a level shift aside as outliers, and then believes the
next, which lies far in its tails. In fact they were all true. So such a log is smoothed again, with
the outliers left out, every other reading believed, and the filter recentred.
"""

from types import ModuleType

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._filters.step import Screening

# A reading less likely than this to be an outlier is taken to be unaffected by a later shift.
_CALM = 0.01


def without_level_shifts(screening: Screening, xp: ModuleType) -> Float[Array, "T p"]:
    """Each reading's probability of being an outlier, but zero in a run that ends up believed, and
    in the readings before it that only that run casts doubt on."""
    seen, suspect, continues, believed = screening[:4]
    probability = screening.probability
    steps = xp.arange(len(seen))[:, None]

    def believed_before(stops: Array) -> Array:
        """Whether the next reading that is believed comes before the next of `stops`."""
        codes = xp.where(believed, 2 * steps, xp.where(stops, 2 * steps + 1, 2 * len(seen) + 1))
        codes = xp.concatenate([codes[1:], xp.full_like(codes[:1], 2 * len(seen) + 1)])[::-1]
        least = np.minimum.accumulate(codes) if xp is np else lax.cummin(codes)
        return least[::-1] % 2 == 0

    in_run = suspect & believed_before(seen & ~continues)
    doubted = seen & ~suspect & believed_before(seen & ~suspect & (probability < _CALM))
    return xp.where(believed | in_run | doubted, 0, probability)
