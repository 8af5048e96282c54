"""Parts added up to a model, with a name for each of their parameters."""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxqgsf._arrays import MOST_OUTPUTS, MOST_STATES, Numbers, check_count, host_floats, is_traced
from jaxqgsf._model.model import Model
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.structural.kinds import (
    KINDS,
    Autoregression,
    Cycle,
    Inputs,
    Part,
    Season,
    Subsystem,
    Trend,
)

_LISTS = ("coefficients", "gains", "time_constants")
_TIMES = ("period", "time_constant", "time_constants")


class Parts(eqx.Module):
    """A model as a sum of parts: each sensor reads the sum of its own, plus noise, quantized.

    The parts are `Level`, `Trend`, `Season`, `Cycle`, `Autoregression` and `Inputs`. `fit` takes
    this in place of a `Model`, and frees its `parameters` by name.

    Args:
        *parts: Their names must differ.
        R: The variance of the noise ahead of the quantizer: a number, or (p,) with one a sensor.
        quantizer: As for `Model`.
        continuous: If True, `model` holds rates, for `discretize` or `fit` with `times`. Periods,
            time constants and variances then count in the unit of those times, and not in steps.

    Raises:
        ValueError: If a value is out of its range, two parts have one name, or a sensor has no
            part. The message names the parameter.
        TypeError: If something else is given as a part.

    Example:
        ```python
        parts = qg.Parts(
            qg.Trend(slope_variance=1e-4, time_constant=50, initial_mean=0, initial_variance=4),
            qg.Season(period=24, initial_variance=1),
            R=0.01,
            quantizer=qg.UniformQuantizer(1.0),
        )
        assert parts.parameters["season.period"] == 24 and parts.model.A.shape == (4, 4)
        ```
    """

    parts: tuple[Part, ...]
    R: Float[Numbers, " *p"]
    quantizer: Quantizer | None
    continuous: bool = eqx.field(static=True)

    def __init__(
        self, *parts: Part, R: Numbers, quantizer: Quantizer | None, continuous: bool = False
    ) -> None:
        if not parts:
            raise ValueError("give one part or more, such as qg.Level(...)")
        self.parts = tuple(_checked(part, continuous) for part in parts)
        self.R, self.quantizer, self.continuous = host_floats(R, "R"), quantizer, bool(continuous)
        _check_together(self.parts, self.R)

    @property
    def model(self) -> Model:
        """The `Model`. Its states are the parts' own, in order, but that each sensor's first is
        the sum of its parts: see `states` and `loadings`."""
        xp: ModuleType = jnp if is_traced((self.parts, self.R)) else np
        blocks = self._blocks(xp)
        p, (into, back) = _outputs(self.parts), _summing(blocks)
        own = [xp.asarray(x) for x in np.split(into, _ends(blocks)[:-1], axis=1)]
        inverse = np.split(back, _ends(blocks)[:-1])
        each = list(zip(own, inverse, *zip(*blocks, strict=True), strict=True))
        arrays: dict[str, Any] = {
            "A": sum(T @ block.A @ back for T, back, _, block in each),
            "Q": sum(T @ block.Q @ T.T for T, _, _, block in each),
            "initial_mean": sum(T @ block.initial_mean for T, _, _, block in each),
            "initial_cov": sum(T @ block.initial_cov @ T.T for T, _, _, block in each),
            "C": sum(np.outer(np.eye(p)[x.output], b.loading @ back) for _, back, x, b in each),
        }
        if lagged := [(T, block) for T, _, _, block in each if block.B is not None]:
            arrays["B"] = sum(T @ block.B for T, block in lagged)
            arrays["state_offset"] = sum(T @ block.state_offset for T, block in lagged)
        if direct := [(np.eye(p)[x.output], block) for x, block in blocks if block.D is not None]:
            arrays["D"] = sum(xp.outer(row, block.D) for row, block in direct)
            arrays["output_offset"] = sum(row * block.output_offset for row, block in direct)
        return Model(**arrays, R=xp.diag(self.R * xp.ones(p)), quantizer=self.quantizer)

    @property
    def parameters(self) -> dict[str, Numbers]:
        """Every number by its name, such as "trend.slope_variance", and "R"."""
        own = {f"{x.name}.{key}": value for x in self.parts for key, value in numbers(x).items()}
        return own | {"R": self.R}

    @property
    def states(self) -> tuple[str, ...]:
        """A name for each state. A sensor's sum is "signal", or "signal_0" and so on."""
        p = _outputs(self.parts)
        return state_names(self, [f"signal_{i}" for i in range(p)] if p > 1 else ["signal"])

    @property
    def loadings(self) -> dict[str, Float[np.ndarray, " n"]]:
        """For each part with states, the vector c for which `result.mean @ c` is that part."""
        blocks = self._blocks(jnp if is_traced(self.parts) else np)
        loadings: dict[str, Any] = {}
        rows = np.split(_summing(blocks)[1], _ends(blocks)[:-1])
        for (part, block), back in zip(blocks, rows, strict=True):
            if len(back):
                loadings[part.name] = loadings.get(part.name, 0) + block.loading @ back
        return loadings

    def replace(self, values: Mapping[str, Numbers]) -> "Parts":
        """Change some of the parameters.

        Args:
            values: New values by name, such as the `parameters` of a `FitResult`.

        Returns:
            The same parts with those values.

        Raises:
            ValueError: If there is no such parameter, or a value is out of its range.

        Example:
            ```python
            level = qg.Level(variance=1, initial_mean=0, initial_variance=4)
            parts = qg.Parts(level, R=0.01, quantizer=None).replace({"level.variance": 0.25})
            assert parts.model.Q == 0.25
            ```
        """
        for name in values:
            check_name(self, name)
        parts = [
            dataclasses.replace(
                part,
                **{key: values.get(f"{part.name}.{key}", x) for key, x in numbers(part).items()},
            )
            for part in self.parts
        ]
        R = values.get("R", self.R)
        return Parts(*parts, R=R, quantizer=self.quantizer, continuous=self.continuous)

    def _blocks(self, xp: ModuleType) -> list[tuple[Part, Subsystem]]:
        return [(part, block) for part in self.parts for block in part._blocks(xp, self.continuous)]


def numbers(part: Part) -> dict[str, Numbers]:
    """A part's parameters. Its other fields are settings."""
    fields = (x.name for x in dataclasses.fields(part) if not x.metadata.get("static"))
    return {name: getattr(part, name) for name in fields}


def kind_of(part: Part) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(part, kind))


def is_positive(name: str) -> bool:
    """Whether a parameter of this name is a variance or a length of time."""
    return name == "R" or name.endswith(("variance", *_TIMES))


def usually_free(parts: Parts) -> list[str]:
    """A variance of 0, or a time constant that is infinite, was meant, and stays."""
    names = [*(f"{part.name}.{key}" for part in parts.parts for key in part._fitted), "R"]
    values = {name: np.asarray(parts.parameters[name]) for name in names}
    return [
        name
        for name, x in values.items()
        if x.size and (not is_positive(name) or ((x > 0) & (x < np.inf)).all())
    ]


def check_name(parts: Parts, name: object) -> None:
    if name not in (known := list(parts.parameters)):
        near = difflib.get_close_matches(str(name), known, 1)
        hint = f"did you mean {near[0]}?" if near else f"they have {', '.join(known)}"
        raise ValueError(f"the parts have no parameter {name!r}; {hint}")


def state_names(parts: Parts, signals: Sequence[str]) -> tuple[str, ...]:
    """`signals` has a name for each sensor's sum."""
    blocks = parts._blocks(jnp if is_traced(parts.parts) else np)
    names = [part.name + suffix for part, block in blocks for suffix in block.suffixes]
    for output, at in _firsts(blocks).items():
        names[at] = signals[output]
    return tuple(names)


def _outputs(parts: tuple[Part, ...]) -> int:
    return 1 + max(part.output for part in parts)


def _ends(blocks: list[tuple[Part, Subsystem]]) -> np.ndarray:
    return np.cumsum([len(block.loading) for _, block in blocks])


def _firsts(blocks: list[tuple[Part, Subsystem]]) -> dict[int, int]:
    """Each sensor's first state."""
    owners = [part.output for part, block in blocks for _ in block.loading]
    return {output: owners.index(output) for output in set(owners)}


def _summing(blocks: list[tuple[Part, Subsystem]]) -> tuple[np.ndarray, np.ndarray]:
    """From the parts' own states to the model's, and back.

    With the sum as a state, every verb and command reports the signal itself, and its deviation.
    """
    owners = np.array([part.output for part, block in blocks for _ in block.loading])
    loadings = np.concatenate([block.loading for _, block in blocks])
    into = np.eye(len(owners))
    for output, at in _firsts(blocks).items():
        into[at] = loadings * (owners == output)
    return into, 2 * np.eye(len(owners)) - into


def _checked(part: object, continuous: bool) -> Part:
    """The part, checked, with its default name filled in and its numbers as arrays."""
    if not isinstance(part, Part):
        kinds = ", ".join(kind.__name__ for kind in KINDS.values())
        raise TypeError(f"a part is one of {kinds}; got {type(part).__name__}")
    name = part.name or kind_of(part)
    if not isinstance(name, str):
        raise ValueError(f"a part's name must be text; got {name!r}")
    check_count(part.output, f"{name}.output", 0, MOST_OUTPUTS - 1)
    values = {key: host_floats(x, f"{name}.{key}") for key, x in numbers(part).items()}
    for key, x in values.items():
        values[key] = x = x.reshape(1) if key in _LISTS and not x.ndim else x
        _check_number(f"{name}.{key}", x, endless=isinstance(part, Trend) and key in _TIMES)
    part = dataclasses.replace(part, name=name, **values)
    _check_kind(part, continuous)
    return part


def _check_number(name: str, x: Numbers, endless: bool = False) -> None:
    key = name.rpartition(".")[2]
    if x.ndim > (key in (*_LISTS, "operating_point", "R")):
        wanted = "a list of numbers" if key in _LISTS else "one number"
        raise ValueError(f"{name} must be {wanted}; got shape {x.shape}")
    if not x.size and key != "time_constants":
        raise ValueError(f"{name} is empty")
    if is_traced(x):
        return
    x = np.asarray(x)
    if not (np.isfinite(x) | (endless & (x > 0))).all():
        raise ValueError(f"{name} must be finite; got {x}")
    if key in _TIMES and (x <= 0).any():
        raise ValueError(f"{name} must be above 0; got {x}")
    if is_positive(key) and (x < 0).any():
        raise ValueError(f"{name} must not be negative; got {x}")


def _check_kind(part: Part, continuous: bool) -> None:
    if isinstance(part, Season):
        check_count(part.harmonics, f"{part.name}.harmonics", most=MOST_STATES // 2)
    if isinstance(part, Cycle) and not isinstance(part.smooth, bool):
        raise ValueError(f"{part.name}.smooth must be true or false; got {part.smooth!r}")
    if isinstance(part, Inputs) and part.operating_point.size not in (1, len(part.gains)):
        raise ValueError(f"{part.name}.operating_point must be one number, or one for each gain")
    if isinstance(part, Autoregression):
        check_count(len(part.coefficients), f"the order of {part.name}", most=32)
        if continuous:
            raise ValueError(f"{part.name} counts in steps; in continuous time, use a cycle")
    if is_traced(part) or continuous:
        return
    if isinstance(part, Season | Cycle) and part.period < 2 * getattr(part, "harmonics", 1):
        raise ValueError(
            f"{part.name}.period must be at least two steps for each harmonic; got {part.period}"
        )
    if isinstance(part, Autoregression):
        roots = np.roots(np.append(1, -np.asarray(part.coefficients)))
        if np.abs(roots).max() >= 1:
            raise ValueError(
                f"{part.name}.coefficients must be those of a stationary process; for one that "
                "wanders off, add a level or a trend"
            )


def _check_together(parts: tuple[Part, ...], R: Numbers) -> None:
    names, p = [part.name for part in parts], _outputs(parts)
    for name in (x for x in names if names.count(x) > 1):
        raise ValueError(f"two parts are called {name!r}; give one another name")
    moving = {x.output for x in parts if not isinstance(x, Inputs) or len(x.time_constants)}
    for output in sorted(set(range(p)) - moving):
        raise ValueError(f"output {output} has no part with a state; give it a level")
    if len({len(x.gains) for x in parts if isinstance(x, Inputs)}) > 1:
        raise ValueError("every part's gains must have one number for each input")
    _check_number("R", R)
    if R.size not in (1, p):
        raise ValueError(f"R must be one number, or one for each of the {p} outputs; got {R.size}")
