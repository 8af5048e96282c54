"""Where a filter stopped: all that it needs to go on, in this process or another."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._arrays import AnyArray
from jaxqgsf._filters.status import REASONS, Status
from jaxqgsf._gaussian.bank import Bank
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture
from jaxqgsf._model.times import Instant
from jaxqgsf._storage.output import PathLike
from jaxqgsf._storage.versions import load_arrays, save_arrays

_MIXTURE = ("weights", "means", "covs", "mask")
_BANK = ("mean", "root", "loadings", "weights", "means", "covs", "groups")
# The keys of fields that a file may lack. The last two came with version 4.
_OPTIONAL = {"outlier_runs": "streaks", "memory": "memory", "surprise": "surprise"}
_LAST_READING = ("A", "drift", "Q", "time", "first_time", "exists")


class LastReading(eqx.Module):
    """The filtered mixture at the last reading's time, and the rates that hold from then on.

    `first_time` is that of the whole log's first reading. Until there has been one, `exists` is
    False and `mixture` is the prior.
    """

    mixture: Mixture
    A: Float[Array, "n n"]
    drift: Float[Array, " n"]
    Q: Float[Array, "n n"]
    time: Instant
    first_time: Instant
    exists: Bool[Array, ""]
    bank: Bank | None = None


class FilterState(eqx.Module):
    """Where a filter stopped: a result's `final`, and the `start` of the next call.

    It also keeps things that are not public. With many states or sensors, that is each group
    of sensors' own mixture, which is used as long as `mixture` has the same mean and covariance.
    After a model from `discretize(times=...)`, it is the belief at the last reading, from which the
    next such model goes on instead, over the true gap. With `glitch`, it is the count of the latest
    readings that were set aside as outliers. A quantizer's memory is here too, and so is any doubt
    that `reliable` still has. To go on from a mixture that you have changed, make a new
    `FilterState(mixture, final.steps, final.status)`.

    Attributes:
        mixture: The prediction of the next state, x[steps], given the readings so far.
        steps: How many steps have been filtered, in all calls.
        status: The first failure, if there was one.

    Example:
        ```python
        state = qg.filter(model, y).final
        assert qg.filter(model, y, start=state).final.steps == 200
        ```
    """

    mixture: Mixture
    steps: Int[Array, ""]
    status: Status
    last_reading: LastReading | None = None
    bank: Bank | None = None
    outlier_runs: Float[Array, "2 p"] | None = None
    memory: Float[Array, "..."] | None = None
    surprise: Float[Array, ""] | None = None

    def save(self, path: PathLike) -> None:
        """Write it as an npz file of plain arrays, whole or not at all.

        Args:
            path: The file's name.

        Example:
            ```python
            qg.filter(model, y).final.save("state.npz")
            ```
        """
        save_arrays(path, "filter state", to_arrays(self))

    @classmethod
    def load(cls, path: PathLike) -> "FilterState":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file's name.

        Returns:
            The state.

        Raises:
            ValueError: If the file is not a saved filter state.

        Example:
            ```python
            qg.filter(model, y).final.save("state.npz")
            assert qg.FilterState.load("state.npz").steps == 100
            ```
        """
        return from_arrays(load_arrays(path, "filter state"))


def _bank_to_arrays(bank: Bank | None, prefix: str) -> dict[str, AnyArray]:
    names = (prefix + name for name in _BANK)
    return {} if bank is None else dict(zip(names, jax.tree.leaves(bank), strict=True))


def _bank_from_arrays(arrays: Mapping[str, np.ndarray], prefix: str) -> Bank | None:
    """Files before version 3 have none."""
    if prefix + "root" not in arrays:
        return None
    mean, root, loadings, *shapes, groups = (jnp.asarray(arrays[prefix + x]) for x in _BANK)
    return Bank(mean, root, loadings, Components(*shapes), groups)


def to_arrays(state: FilterState) -> dict[str, AnyArray]:
    arrays = {name: getattr(state.mixture, name) for name in _MIXTURE} | {
        "steps": state.steps,
        # By name, so that a later release may number its reasons as it likes.
        "reason": np.array(REASONS)[np.asarray(state.status.code)],
        "failed_step": state.status.step,
        "failed_channel": state.status.channel,
    }
    if (last := state.last_reading) is not None:
        arrays |= {f"last_{name}": getattr(last.mixture, name) for name in _MIXTURE}
        arrays |= {f"last_{name}": getattr(last, name) for name in _LAST_READING}
        arrays |= _bank_to_arrays(last.bank, "last_bank_")
    optional = {key: getattr(state, name) for name, key in _OPTIONAL.items()}
    arrays |= {key: x for key, x in optional.items() if x is not None}
    return arrays | _bank_to_arrays(state.bank, "bank_")


def from_arrays(arrays: Mapping[str, np.ndarray]) -> FilterState:
    code = np.vectorize(REASONS.index)(arrays["reason"])
    counts = code, arrays["failed_step"], arrays["failed_channel"], arrays["steps"]
    *status, steps = (jnp.asarray(x, jnp.int32) for x in counts)
    mixture, last = Mixture(*(arrays[name] for name in _MIXTURE)), None
    if "last_time" in arrays:
        filtered = Mixture(*(arrays[f"last_{name}"] for name in _MIXTURE))
        rest = (jnp.asarray(arrays[f"last_{x}"]) for x in _LAST_READING)
        last = LastReading(filtered, *rest, bank=_bank_from_arrays(arrays, "last_bank_"))
    optional = {name: jnp.asarray(arrays[key]) for name, key in _OPTIONAL.items() if key in arrays}
    bank = _bank_from_arrays(arrays, "bank_")
    return FilterState(mixture, steps, Status(*status), last, bank, **optional)
