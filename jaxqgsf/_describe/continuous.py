"""Models as people have them: in continuous time, or as another library's state-space object."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._arrays import Numbers, as_floats, is_traced
from jaxqgsf._describe.model import Model, is_varying, replace
from jaxqgsf._describe.series import varying_arrays
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._xla.kernel import kernel

_TAYLOR_TERMS = 12
_MOST_DOUBLINGS = 40


def discretize(model: Model, dt: Numbers = None, *, times: Numbers = None) -> Model:
    """The exact discrete model, taking `model` to mean dx = (A x + B u + state_offset) dt + dw.

    Q is the covariance of w for a unit of time, and the input is held between samples. C, D and R
    apply at each sample as they are. Give the interval `dt`, as a scalar or one a step, or the T
    sample `times`; the step after the last is then as long as the one before it.
    """
    if (dt is None) == (times is None):
        raise ValueError("give either dt or times")
    intervals = as_floats(dt, "dt") if times is None else _intervals(times)
    if intervals.ndim > 1:
        raise ValueError(f"dt must be a scalar or 1-D; got shape {intervals.shape}")
    if not is_traced(intervals):
        wrong = np.flatnonzero(~(np.isfinite(intervals) & (np.asarray(intervals) >= 0)))
        if wrong.size:
            what = "dt must not be negative" if times is None else "times must not run backwards"
            raise ValueError(f"{what}, NaN or infinite; see step {wrong[0]}")
    model = replace(model)
    for name, x in varying_arrays(model).items():
        if intervals.ndim and len(x) != len(intervals):
            raise ValueError(f"{name} has {len(x)} steps, but there are {len(intervals)} intervals")
    return replace(model, **_discretize(model, intervals))


def _intervals(times: Numbers) -> Array:
    # Differences are taken before any rounding to float32: clock times are large.
    traced = is_traced(times)
    xp: Any = jnp if traced else np
    times = xp.asarray(times)
    if times.ndim != 1:
        raise ValueError(f"times must be 1-D; got shape {times.shape}")
    if times.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in times):
        times = times.astype(float)
    # Unsigned differences would wrap round where the times run backwards.
    gaps = xp.diff(times.astype(int) if times.dtype.kind == "u" else times)
    if gaps.dtype.kind in "mO":
        gaps = gaps.astype("timedelta64[ns]") / np.timedelta64(1, "s")
    if jnp.issubdtype(times.dtype, jnp.floating) and times.dtype.itemsize < 8 and len(gaps):
        lost = 10 * epsilon(times) * xp.abs(times).max() > xp.abs(gaps).mean()
        if not traced and lost:
            raise ValueError(
                f"times are too large for {times.dtype} to tell them apart; subtract the first "
                "before they are rounded, or pass them as a NumPy array of float64"
            )
        gaps = xp.where(lost, xp.nan, gaps)
    last = gaps[-1:] if len(gaps) else xp.zeros(len(times))
    return as_floats(xp.concatenate([gaps, last]), "times")


@jax.jit
def _discretize(model: Model, dt: Array) -> dict[str, Array]:
    rates = {"A": model.A, "Q": model.Q, "B": model.B, "state_offset": model.state_offset}
    rates = {name: x for name, x in rates.items() if x is not None}
    varying = {name: x for name, x in rates.items() if is_varying(name, x)}

    def one(given: dict[str, Array]) -> dict[str, Array]:
        at = {"dt": dt} | rates | given
        A, held, Q = _flow(at["A"], linalg.symmetrize(at["Q"]), at["dt"])
        driven = {name: linalg.apply(held, at[name]) for name in rates.keys() - {"A", "Q"}}
        return {"A": A, "Q": Q} | driven

    each = varying | ({"dt": dt} if dt.ndim else {})
    return kernel(
        lambda: lax.map(jax.checkpoint(one, prevent_cse=False), each) if each else one({})
    )


def _flow(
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
    (held, noise), _ = lax.scan(horner, (eye, Q * jnp.ones_like(eye)), orders)

    def double(flow: tuple[Array, Array, Array], i: Array) -> tuple[Any, None]:
        # exp(A h) - I is carried, since a slow mode's decay would round away beside the 1.
        change, held, noise = flow
        doubled = (
            2 * change + linalg.apply(change, change),
            2 * held + linalg.apply(change, held),
            noise + linalg.congruence(eye + change, noise),
        )
        return jax.tree.map(lambda a, b: jnp.where(i < doublings, a, b), doubled, flow), None

    start = linalg.apply(A, held) * h, held * h, noise * h
    (change, held, noise), _ = lax.scan(double, start, jnp.arange(_MOST_DOUBLINGS))
    sound = (dt >= 0) & (size < 2.0 ** (_MOST_DOUBLINGS - 2))
    return eye + change + jnp.where(sound, 0, jnp.nan), held, noise


def from_state_space(
    system: Any, *, dt: Numbers = None, times: Numbers = None, **rest: Any
) -> Model:
    """A model with the A, B, C and D of a python-control or SciPy state-space object.

    `rest` is the other arguments of `Model`. A continuous-time system needs `dt` or `times`, and
    goes through `discretize`.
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
