"""Outliers and lasting jumps, told apart with hindsight.

The filter sets the first readings after a jump aside, and then believes the next, which lies far in
its tails. With hindsight they were all true. So such a log is smoothed again: with the outliers
left out, every other reading believed, and the filter recentred.
"""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float

from jaxqgsf._filters.step import Screening

# A reading that is less likely than this to be an outlier is out of a jump's reach.
_CALM = 0.01


def without_level_shifts(screening: Screening, xp: Any) -> Float[Any, "T p"]:
    """The probabilities of outliers, but zero in the runs that end up believed, and in the readings
    before them that only they cast doubt on."""
    seen, suspect, continues, believed = screening[:4]
    glitch = screening.probability
    steps = xp.arange(len(seen))[:, None]

    def believed_before(stops: Any) -> Any:
        """Whether the next reading that is believed comes before the next of `stops`."""
        codes = xp.where(believed, 2 * steps, xp.where(stops, 2 * steps + 1, 2 * len(seen) + 1))
        codes = xp.concatenate([codes[1:], xp.full_like(codes[:1], 2 * len(seen) + 1)])[::-1]
        least = np.minimum.accumulate(codes) if xp is np else lax.cummin(codes)
        return least[::-1] % 2 == 0

    in_run = suspect & believed_before(seen & ~continues)
    doubted = seen & ~suspect & believed_before(seen & ~suspect & (glitch < _CALM))
    return xp.where(believed | in_run | doubted, 0, glitch)
