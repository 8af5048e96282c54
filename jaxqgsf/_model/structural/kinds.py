"""The kinds of part, each a small linear system, as in Harvey's structural time series."""

import abc
import dataclasses
import math
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxqgsf._arrays import AnyArray, Numbers


class Subsystem(NamedTuple):
    """A part's k states. It adds `loading @ x + D @ u + output_offset` to its output.

    In continuous time A, Q, B and `state_offset` are rates. `suffixes` tell the states apart.
    """

    A: Float[AnyArray, "k k"]
    Q: Float[AnyArray, "k k"]
    initial_mean: Float[AnyArray, " k"]
    initial_cov: Float[AnyArray, "k k"]
    loading: Float[np.ndarray, " k"]
    suffixes: tuple[str, ...]
    B: Float[AnyArray, "k m"] | None = None
    state_offset: Float[AnyArray, " k"] | None = None
    D: Float[Numbers, " m"] = None
    output_offset: ArrayLike = 0.0


class Part(abc.ABC):
    """A kind of part, as a dataclass. `_fitted` names the parameters that are free by default."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    name: str
    output: int
    _fitted: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        """The part's linear systems, made with NumPy or jax.numpy."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Level(Part):
    r"""A part that wanders at random: $\mu_{t+1} = \mu_t + w_t$.

    Args:
        variance: That of $w$. With 0 the level is a constant.
        initial_mean: Where it starts.
        initial_variance: How uncertain that is.
        name: What its parameters are called by, if not "level".
        output: The sensor that it adds to, counted from 0.

    Example:
        ```python
        level = qg.Level(variance=0.05, initial_mean=20, initial_variance=4)
        assert qg.Parts(level, R=0.01, quantizer=None).model.A == 1
        ```
    """

    variance: Numbers
    initial_mean: Numbers
    initial_variance: Numbers
    name: str = eqx.field(default="", static=True)
    output: int = eqx.field(default=0, static=True)
    _fitted = ("variance",)

    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        one = xp.ones((1, 1))
        start = self.initial_mean * one[0], self.initial_variance * one
        return [Subsystem(one * (not continuous), self.variance * one, *start, np.ones(1), ("",))]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Trend(Part):
    r"""A level with a slope, which wanders too and may be damped.

    $$\mu_{t+1} = \mu_t + \nu_t + w_t, \qquad \nu_{t+1} = e^{-1/\tau} \nu_t + \zeta_t$$

    Args:
        slope_variance: That of $\zeta$.
        initial_mean: Where the level starts. The slope's mean starts at 0.
        initial_variance: How uncertain the level's start is. The slope starts with this variance
            too, or with its stationary one if that is less.
        level_variance: That of $w$. With 0 the trend is smooth.
        time_constant: $\tau$, how long a slope lasts. By default it is not damped.
        name: What its parameters are called by, if not "trend".
        output: The sensor that it adds to, counted from 0.

    Example:
        ```python
        trend = qg.Trend(slope_variance=1e-4, time_constant=50, initial_mean=20, initial_variance=4)
        assert qg.Parts(trend, R=0.01, quantizer=None).model.A.shape == (2, 2)
        ```
    """

    slope_variance: Numbers
    initial_mean: Numbers
    initial_variance: Numbers
    level_variance: Numbers = 0.0
    time_constant: Numbers = math.inf
    name: str = eqx.field(default="", static=True)
    output: int = eqx.field(default=0, static=True)
    _fitted = ("level_variance", "slope_variance", "time_constant")

    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        rate = 1 / self.time_constant
        A = [[0, 1], [0, -rate]] if continuous else [[1, 1], [0, xp.exp(-rate)]]
        lost = 2 * rate if continuous else -xp.expm1(-2 * rate)
        settles = self.slope_variance < lost * self.initial_variance
        slope = self.slope_variance / xp.where(settles, lost, 1)
        start = [self.initial_variance, xp.where(settles, slope, self.initial_variance)]
        return [
            Subsystem(
                xp.array(A, float),
                xp.diag(xp.array([self.level_variance, self.slope_variance], float)),
                xp.array([self.initial_mean, 0], float),
                xp.diag(xp.array(start, float)),
                np.array([1.0, 0]),
                ("", "_slope"),
            )
        ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Season(Part):
    r"""A pattern that repeats, and may slowly change: a sum of harmonics.

    Harmonic j is the first of two states that rotate by $2 \pi j / \text{period}$ a step, with
    noise on both.

    Args:
        period: How long it takes to repeat. It need not be a whole number.
        initial_variance: That of each state at the start, where its mean is 0.
        harmonics: How many. One is a sine wave, and `period // 2` give any pattern.
        variance: That of each state's noise. With 0 the pattern is fixed.
        name: What its parameters are called by, if not "season".
        output: The sensor that it adds to, counted from 0.

    Example:
        ```python
        daily = qg.Season(period=24, harmonics=2, initial_variance=4)
        assert qg.Parts(daily, R=0.01, quantizer=None).model.C.tolist() == [[1, 0, 0, 0]]
        ```
    """

    period: Numbers
    initial_variance: Numbers
    harmonics: int = eqx.field(default=1, static=True)
    variance: Numbers = 0.0
    name: str = eqx.field(default="", static=True)
    output: int = eqx.field(default=0, static=True)
    _fitted = ("variance",)

    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        eye, loading = xp.eye(2), np.array([1.0, 0])
        rest = self.variance * eye, xp.zeros(2), self.initial_variance * eye, loading
        return [
            Subsystem(
                _rotation(xp, self.period / j, 0.0, continuous), *rest, (f"_{j}", f"_{j}_ahead")
            )
            for j in range(1, self.harmonics + 1)
        ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cycle(Part):
    r"""A damped oscillation that noise keeps going, so that its size and phase drift.

    It is the first of two states that rotate by $2 \pi / \text{period}$ and shrink by
    $e^{-1/\tau}$ a step. It starts from its stationary distribution.

    Args:
        period: How long one cycle takes.
        time_constant: $\tau$, how long an oscillation lasts.
        variance: That of each state's noise.
        smooth: Let noise reach only the second state, as a force moves a mass on a spring.
        name: What its parameters are called by, if not "cycle".
        output: The sensor that it adds to, counted from 0.

    Example:
        ```python
        swing = qg.Cycle(period=11, time_constant=20, variance=0.1)
        assert 1 < qg.Parts(swing, R=0.01, quantizer=None).model.initial_cov[0, 0] < 1.1
        ```
    """

    period: Numbers
    time_constant: Numbers
    variance: Numbers
    smooth: bool = eqx.field(default=False, static=True)
    name: str = eqx.field(default="", static=True)
    output: int = eqx.field(default=0, static=True)
    _fitted = ("period", "time_constant", "variance")

    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        A = _rotation(xp, self.period, 1 / self.time_constant, continuous)
        Q = self.variance * xp.diag(xp.array([1.0 - self.smooth, 1.0]))
        start = xp.zeros(2), _stationary(xp, A, Q, continuous)
        return [Subsystem(A, Q, *start, np.array([1.0, 0]), ("", "_ahead"))]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Autoregression(Part):
    r"""A part that follows its own past: $a_t = \phi_1 a_{t-1} + \dots + \phi_k a_{t-k} + w_t$.

    It starts from its stationary distribution, and has no form in continuous time.

    Args:
        coefficients: (k,), the $\phi_i$ of a stationary process. `fit` keeps them so.
        variance: That of $w$.
        name: What its parameters are called by, if not "autoregression".
        output: The sensor that it adds to, counted from 0.

    Example:
        ```python
        memory = qg.Autoregression(coefficients=[0.6], variance=0.64)
        assert np.allclose(qg.Parts(memory, R=0.01, quantizer=None).model.initial_cov, 1)
        ```
    """

    coefficients: Numbers
    variance: Numbers
    name: str = eqx.field(default="", static=True)
    output: int = eqx.field(default=0, static=True)
    _fitted = ("coefficients", "variance")

    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        k = len(self.coefficients)
        A, first = xp.vstack([self.coefficients, xp.eye(k)[:-1]]), np.eye(k)[0]
        Q = self.variance * xp.diag(first)
        suffixes = ("", *(f"_lag_{i}" for i in range(1, k)))
        return [Subsystem(A, Q, xp.zeros(k), _stationary(xp, A, Q, False), first, suffixes)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Inputs(Part):
    r"""The effect of the inputs: $g^\top (u_t - u^*)$, at once or through lags in series.

    A lag of time constant $\tau$ follows what drives it as
    $x_{t+1} = \phi x_t + (1 - \phi) d_t$, with $\phi = e^{-1/\tau}$.

    Args:
        gains: (m,), $g$: each input's effect once it has settled.
        time_constants: One for each lag. With none, this is a regression on the inputs.
        operating_point: (m,) or a number, $u^*$: the inputs that have no effect.
        initial_variance: That of each lag at the start, where its mean is 0.
        name: What its parameters are called by, if not "inputs".
        output: The sensor that it adds to, counted from 0.

    Example:
        ```python
        heater = qg.Inputs(gains=[0.6], time_constants=[150, 20])
        assert qg.Parts(heater, R=0.01, quantizer=None).model.B.shape == (2, 1)
        ```
    """

    gains: Numbers
    time_constants: Numbers = ()
    operating_point: Numbers = 0.0
    initial_variance: Numbers = 0.0
    name: str = eqx.field(default="", static=True)
    output: int = eqx.field(default=0, static=True)
    _fitted = ("gains", "time_constants")

    def _blocks(self, xp: ModuleType, continuous: bool) -> list[Subsystem]:
        k, gains = len(self.time_constants), xp.asarray(self.gains, float)
        eye, offset = np.eye(k), -(gains * self.operating_point).sum()
        suffixes = tuple(f"_lag_{i}" if i else "" for i in range(k))
        rest = 0 * eye, np.zeros(k), self.initial_variance * xp.eye(k), eye[:1].sum(0), suffixes
        if not k:
            return [Subsystem(eye, *rest, D=gains, output_offset=offset)]
        rates = 1 / xp.asarray(self.time_constants, float)
        shares = rates if continuous else -xp.expm1(-rates)
        A = eye * (not continuous) + shares[:, None] * (np.eye(k, k=1) - eye)
        driven = shares * eye[-1]
        return [Subsystem(A, *rest, B=xp.outer(driven, gains), state_offset=driven * offset)]


KINDS: dict[str, type[Part]] = {
    kind.__name__.lower(): kind for kind in (Level, Trend, Season, Cycle, Autoregression, Inputs)
}


def _rotation(
    xp: ModuleType, period: Numbers, rate: Numbers, continuous: bool
) -> Float[AnyArray, "2 2"]:
    angle = 2 * math.pi / period
    if continuous:
        return xp.array([[-rate, angle], [-angle, -rate]])
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.exp(-rate) * xp.array([[cos, sin], [-sin, cos]])


def _stationary(
    xp: ModuleType, A: Float[AnyArray, "k k"], Q: Float[AnyArray, "k k"], continuous: bool
) -> Float[AnyArray, "k k"]:
    """The solution of Lyapunov's equation."""
    k, eye = len(A), xp.eye(len(A))

    def kron(a: AnyArray, b: AnyArray) -> AnyArray:
        return (a[:, None, :, None] * b[None, :, None, :]).reshape(k * k, k * k)

    operator = -kron(A, eye) - kron(eye, A) if continuous else xp.eye(k * k) - kron(A, A)
    cov = xp.linalg.solve(operator, Q.ravel()).reshape(k, k)
    return (cov + cov.T) / 2
