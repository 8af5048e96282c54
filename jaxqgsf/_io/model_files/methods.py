"""A method as a model file or the command line names it."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from jaxqgsf._arrays import check_count
from jaxqgsf._filters.baselines.kalman import QKF, UKF, KalmanFilter
from jaxqgsf._filters.baselines.particle import ParticleFilter
from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.baselines.rao_blackwell import RaoBlackwellFilter
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._indicator.indicator import Indicator
from jaxqgsf._io.model_files.tables import check_keys, nearest


def _seeded(kind: type[ParticleFilter], particles: int = 1000, seed: int = 0) -> ParticleFilter:
    return kind(particles, check_count(seed, "seed", 0, 2**31 - 1))


# For each name of a method, its constructor and the keys that its table may have.
KINDS: dict[str, tuple[Callable[..., Method], tuple[str, ...]]] = {
    "gsf": (GSF, ("capacity", "indicator", "reduction", "prune")),
    "paper": (GSF.paper, ("capacity", "indicator", "alpha", "prune")),
    "particle": (partial(_seeded, ParticleFilter), ("particles", "seed")),
    "rao-blackwell": (partial(_seeded, RaoBlackwellFilter), ("particles", "seed")),
    "ukf": (UKF, ("alpha", "beta", "kappa")),
    "qkf": (QKF, ()),
    "kalman": (KalmanFilter, ()),
    "grid": (GridFilter, ("points", "reach")),
}
_TEXT = ("method", "indicator", "reduction")


def make_method(table: object, name: str, folder: Path) -> Method:
    """The method that the table [name] describes. An `indicator` path is relative to `folder`."""
    kind = table.get("method", "gsf") if isinstance(table, Mapping) else "gsf"
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"there is no method {repr(kind)[:40]}; {nearest(str(kind), KINDS)}")
    build, known = KINDS[kind]
    settings = dict(check_keys(table, name, ("method", *known)))
    for key, value in settings.items():
        if type(value) not in ((str,) if key in _TEXT else (int, float)):
            wanted = "text in quotes" if key in _TEXT else "a number"
            raise ValueError(f"[{name}] {key} must be {wanted}; got {repr(value)[:40]}")
    settings.pop("method", None)
    if "indicator" in settings:
        settings["indicator"] = Indicator.load(folder / settings["indicator"])
    return build(**settings)
