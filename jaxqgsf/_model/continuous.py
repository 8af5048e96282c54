"""Models as people have them: in continuous time, or as another library's state-space object."""

import math
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxqgsf._arrays import AnyArray, Numbers, as_floats, is_traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.model import (
    Model,
    arrays,
    is_varying,
    replace,
    varying_arrays,
    with_arrays,
)
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System
from jaxqgsf._model.times import as_times, clock_of, intervals_of
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled, is_eager, standard_arithmetic
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.padding import padded, room_for

# The series is taken where |A h| <= 1/8, so these terms reach float64's rounding.
_TAYLOR_TERMS = 12
# This bounds |A dt| at about 2**38. Beyond that the result is NaN.
_MOST_DOUBLINGS = 40
# A mark in the model would keep it from being stacked with others.
_DISCRETIZED: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()


@standard_arithmetic()
def discretize(model: Model, dt: Numbers = None, *, times: Numbers = None) -> Model:
    r"""The exact discrete model of a system in continuous time.

    It takes `model` to mean $dx = (A x + B u + b) \, dt + dw$, where $b$ is `state_offset` and
    $Q$ is the covariance of $w$ for a unit of time. The input is held between samples, so over an
    interval $h$,

    $$
    A_h = e^{A h}, \qquad B_h = \int_0^h e^{A s} B \, ds, \qquad
    Q_h = \int_0^h e^{A s} Q e^{A^\top s} \, ds,
    $$

    and $b$ goes as $B$ does. C, D and R apply at each sample as they are. It is differentiable,
    and stable for fast modes and long gaps.

    Args:
        model: The rates.
        dt: The interval, as a scalar or (T,) with one a step.
        times: Or else the (T,) sample times: numbers, or datetimes, durations or ISO 8601 strings,
            which count in seconds. The step after the last is as long as the one before it, but a
            call that goes on with `start=` and times of its own takes the true gap.

    Returns:
        The model to filter with.

    Raises:
        ValueError: Unless just one of `dt` and `times` is given; if an interval is negative; or if
            the times are too large for their type to tell apart.

    Example:
        ```python
        rates = qg.Model(A=-0.5, C=1, Q=0.2, R=0.01, initial_mean=0, initial_cov=1, quantizer=None)
        assert np.allclose(qg.discretize(rates, dt=2.0).A, np.exp(-1))
        ```
    """
    check_rates(model)
    if (dt is None) == (times is None):
        raise ValueError("give either dt or times")
    times = None if times is None else as_times(times)
    intervals = as_floats(dt, "dt") if times is None else intervals_of(times)
    if intervals.ndim > 1:
        raise ValueError(f"dt must be a scalar or 1-D; got shape {intervals.shape}")
    if not is_traced(intervals):
        wrong = np.flatnonzero(~(np.isfinite(intervals) & (np.asarray(intervals) >= 0)))
        if wrong.size:
            raise ValueError(f"dt must not be negative, NaN or infinite; see step {wrong[0]}")
    model = replace(model)
    for name, x in varying_arrays(model).items():
        if intervals.ndim and x.shape[0] != intervals.size:
            raise ValueError(
                f"{name} has {x.shape[0]} steps, but there are {intervals.size} intervals"
            )
    padding = intervals.ndim and is_eager((model, intervals))
    over = _over_with_padding if padding else _over
    discrete = replace(model, **over(_rates(model), intervals))
    if times is None:
        _DISCRETIZED[id(discrete)] = discrete
        return discrete
    last = {k: x[-1:].sum(0) if is_varying(k, x) else x for k, x in _rates(model).items()}
    # The constructor takes no clock, so that a model made from this one's arrays has none.
    return with_arrays(discrete, {"_clock": clock_of(times, last)})


def is_discretized(model: object) -> bool:
    """Whether this very object came from `discretize`. Its arrays do not show that."""
    return id(model) in _DISCRETIZED


def _rates(model: object) -> dict[str, Array]:
    return {name: x for name, x in arrays(model).items() if name in ("A", "Q", "B", "state_offset")}


def over_interval(model: StateSpace, dt: Float[Array, ""]) -> StateSpace:
    """`discretize` with no checks, for a model in the verbs' own form."""
    return with_arrays(model, _over(_rates(model), dt))


def system_over(system: System, dt: Float[AnyArray, ""]) -> System:
    """The same for one step, whose system holds rates."""
    over = transition(system.A, system.drift, system.Q, jnp.asarray(dt, system.A.dtype)[None])
    return system._replace(A=over[0][0], drift=over[1][0], Q=over[2][0])


def transition(
    A: Float[Array, "n n"],
    drift: Float[Array, " n"],
    Q: Float[Array, "n n"],
    dt: Float[Array, " k"],
) -> tuple[Float[Array, "k n n"], Float[Array, "k n"], Float[Array, "k n n"]]:
    """A, the drift and Q over each interval, from their rates."""
    discrete = _over({"A": A, "Q": Q, "state_offset": drift}, dt)
    return discrete["A"], discrete["state_offset"], discrete["Q"]


def _over_with_padding(rates: dict[str, Array], dt: Array) -> dict[str, Array]:
    room = room_for(len(dt), 4 * rates["A"].shape[-1] ** 2)
    rates = {name: padded(x, room) if is_varying(name, x) else x for name, x in rates.items()}
    return padded(_over(rates, padded(dt, room), np.int32(len(dt))), len(dt))


@compiled()
def _over(rates: dict[str, Array], dt: Array, count: Numbers = None) -> dict[str, Array]:
    varying = {name: x for name, x in rates.items() if is_varying(name, x)}

    def one(given: dict[str, Array]) -> dict[str, Array]:
        at = {"dt": dt} | rates | given
        A, held, Q = exact_step(at["A"], linalg.symmetrize(at["Q"]), at["dt"])
        driven = {name: linalg.apply(held, at[name]) for name in rates.keys() - {"A", "Q"}}
        return {"A": A, "Q": Q} | driven

    each = varying | ({"dt": dt} if dt.ndim else {})
    step = jax.checkpoint(lambda _, given: (None, one(given)), prevent_cse=False)
    return kernel(lambda: loops.scan(step, None, each, count=count)[1] if each else one({}))


def exact_step(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], dt: Float[Array, ""]
) -> tuple[Array, Array, Array]:
    """exp(A dt), its integral, and the integral of exp(A s) Q exp(A s)'.

    Taylor series over a short step, which is then doubled. Van Loan's block exponential contains
    exp(-A dt), which overflows for a fast mode or a long gap; doubling only adds positive terms.
    """
    size = lax.stop_gradient(jnp.abs(A).sum(1).max() * jnp.abs(dt))
    doublings = jnp.clip(jnp.ceil(jnp.log(8 * size) / math.log(2)), 0, _MOST_DOUBLINGS)
    h = dt * jnp.exp(-math.log(2) * doublings)
    eye = linalg.identity(A) + 0 * A * h

    def horner(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        held, noise = (linalg.apply(A, x) * (h / k) for x in sums)
        return (eye + held, Q + noise + noise.T), None

    orders = jnp.arange(_TAYLOR_TERMS, 1, -1, dtype=eye.dtype)
    (held, noise), _ = loops.scan(horner, (eye, Q * jnp.ones_like(eye)), orders)

    def double(flow: tuple[Array, Array, Array], i: Array) -> tuple[PyTree, None]:
        # exp(A h) - I is carried, since a slow mode's decay would round away beside the 1.
        change, held, noise = flow
        doubled = (
            2 * change + linalg.apply(change, change),
            2 * held + linalg.apply(change, held),
            noise + linalg.congruence(eye + change, noise),
        )
        return jax.tree.map(lambda a, b: jnp.where(i < doublings, a, b), doubled, flow), None

    start = linalg.apply(A, held) * h, held * h, noise * h
    (change, held, noise), _ = loops.scan(double, start, jnp.arange(_MOST_DOUBLINGS))
    sound = (dt >= 0) & (size < 2.0 ** (_MOST_DOUBLINGS - 2))
    return eye + change + jnp.where(sound, 0, jnp.nan), held, noise


def check_rates(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"only a Model holds rates to discretize; got {type(model).__name__}. For a "
            "NonlinearModel, integrate within dynamics, and give it the interval as an input"
        )


def from_state_space(
    system: Any, *, dt: Numbers = None, times: Numbers = None, **rest: Numbers
) -> Model:
    """A model with the A, B, C and D of a python-control or SciPy state-space object.

    Args:
        system: A `control.StateSpace` or `scipy.signal.StateSpace`. One in continuous time goes
            through `discretize`, and Q is then a rate.
        dt: For a system in continuous time, the interval: a scalar, or (T,).
        times: Or else its (T,) sample times.
        **rest: The other arguments of `Model`: the noises, the prior and the quantizer.

    Returns:
        The discrete model.

    Raises:
        TypeError: If `system` is in another form, such as a transfer function.
        ValueError: If a continuous system has neither `dt` nor `times`, or a discrete one has.

    Example:
        ```python
        import scipy.signal

        lag = scipy.signal.StateSpace([[0.9]], [[1]], [[1]], [[0]], dt=0.1)
        driven = qg.from_state_space(
            lag, Q=0.2, R=0.01, initial_mean=0, initial_cov=1, quantizer=qg.UniformQuantizer(0.25)
        )
        assert driven.B.shape == (1, 1)
        ```
    """
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"system must be in state-space form; got {type(system).__name__} "
            "(convert it with control.ss(system) or system.to_ss())"
        )
    matrices = {name: np.asarray(getattr(system, name)) for name in "ABCD"}
    model = Model(**{name: x for name, x in matrices.items() if x.size}, **rest)
    sampled = dt is not None or times is not None
    if system.dt and sampled:
        raise ValueError(
            f"the system is discrete already (dt = {system.dt}); leave out dt and times"
        )
    if not system.dt and not sampled:
        raise ValueError("the system is in continuous time; give dt or times")
    return discretize(model, dt, times=times) if sampled else model
