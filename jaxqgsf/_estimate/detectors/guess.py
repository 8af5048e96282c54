"""A first model, from readings alone."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._arrays import Numbers, host_floats
from jaxqgsf._estimate.detectors.moves import Series
from jaxqgsf._estimate.detectors.sensor import LARGEST, Sensor, infer_sensor, quantizer_of
from jaxqgsf._model.model import Model
from jaxqgsf._model.times import as_times, intervals_of

_TOO_LARGE = "a reading of size {:g} is too large; rescale it, or mark it missing"
# Lists of one length are rows of readings up to this length, or if they outnumber it.
_WIDEST_ROW = 16


def guess_model(y: Numbers, u: Numbers = None, *, times: Numbers = None) -> Model:
    r"""A model to start `fit` from, with a random walk behind each sensor.

    $$x_{t+1} = x_t + w_t, \qquad y_t = q(x_t + v_t)$$

    The quantizer is uniform, with the step, offset and saturation that each channel's readings
    show; its step is 0 where they lie on no lattice, and both cells of a binary channel are open.
    It has a period if an angle or a counter wraps, and a `glitch` if there are outliers.
    Q and R are diagonal, and sized from how fast the readings drift apart.

    Args:
        y: The readings, (T, p), or (T,) for one sensor. NaN is a missing one. As for `fit`, a list
            of arrays holds independent experiments, and `u` and `times` are then lists too.
        u: The inputs, (T, m) or (T,). They give the model a `B` and a `state_offset` of zeros.
        times: The T sample times, if they are uneven. The model then holds rates, for
            `discretize` or `fit` with the same `times`.

    Returns:
        A model with p states.

    Raises:
        ValueError: If the arrays differ in length, the times do not advance, or a reading is
            infinite or too large to square.

    Example:
        ```python
        first = qg.guess_model([20.5, 21.0, 21.0, 21.5, 22.0, 21.5, 22.5, 23.0])
        assert first.quantizer.step == 0.5 and first.initial_mean == 20.5
        ```
    """
    each = [_experiment(*given) for given in _experiments(y, u, times)]
    if len({(y.shape[1], u.shape[1]) for y, u, _ in each}) > 1:
        raise ValueError("the experiments must all have the same sensors and the same inputs")
    y, u, intervals = (np.concatenate(x) for x in zip(*each, strict=True))
    if not y.size:
        raise ValueError("y has no readings to guess from")
    for size in np.abs(y)[np.isinf(y)]:
        raise ValueError(_TOO_LARGE.format(size))
    elapsed = np.cumsum(intervals, dtype=float) - intervals
    sensors = [infer_sensor(x, elapsed) for x in y.T]
    experiment = np.repeat(np.arange(len(each)), [len(x[0]) for x in each])
    return model_for(sensors, u, None if times is None else elapsed, experiment)


def _experiments(y: Numbers, u: Numbers, times: Numbers) -> Iterable[Sequence[Numbers]]:
    shapes = {np.shape(x) for x in y} if isinstance(y, list | tuple) else {()}
    sizes = {math.prod(shape) for shape in shapes}
    rows = all(len(x) < 2 for x in shapes) and len(sizes) < 2
    if () in shapes or (rows and max(sizes, default=0) <= max(len(y), _WIDEST_ROW)):
        return [(y, u, times)]
    u, times = ([None] * len(y) if x is None else x for x in (u, times))
    if not len(y) == len(u) == len(times):
        raise ValueError(f"y has {len(y)} experiments, so u and times must be lists of as many")
    return zip(y, u, times, strict=True)


def _experiment(y: Numbers, u: Numbers, times: Numbers) -> tuple[np.ndarray, ...]:
    y = _as_columns(y, "y")
    u = np.empty((len(y), 0)) if u is None else _as_columns(u, "u")
    intervals = np.ones(len(y)) if times is None else np.asarray(intervals_of(as_times(times)))
    for name, x in (("u", u), ("times", intervals)):
        if len(x) != len(y):
            raise ValueError(f"{name} has {len(x)} steps, but y has {len(y)}")
    return y, u, intervals


def model_for(
    sensors: Sequence[Sensor],
    u: Float[np.ndarray, "T m"],
    times: Series | None,
    experiment: Int[np.ndarray, " T"] | int = 0,
) -> Model:
    """`guess_model`, for sensors that have been looked at already."""
    y = np.column_stack([x.path for x in sensors])
    for size in np.abs(y)[np.abs(y) > LARGEST]:
        raise ValueError(_TOO_LARGE.format(size))
    rows = np.arange(len(y), dtype=float) if times is None else times, np.resize(experiment, len(y))
    first, spread, Q, R = np.array([_scales(x.path, *rows, x.step) for x in sensors]).T
    p, m = y.shape[1], u.shape[1]
    return Model(
        A=np.eye(p) if times is None else np.zeros((p, p)),
        B=np.zeros((p, m)) if m else None,
        state_offset=np.zeros(p) if m else None,
        C=np.eye(p),
        Q=np.diag(Q),
        R=np.diag(R),
        initial_mean=first,
        initial_cov=np.diag(spread),
        quantizer=quantizer_of(sensors),
    )


def _as_columns(value: Numbers, name: str) -> Float[np.ndarray, "T k"]:
    x = np.asarray(host_floats(value, name), float)
    if x.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1-D, or 2-D with time first; got shape {x.shape}")
    return x[:, None] if x.ndim == 1 else x


def _scales(
    y: Series, times: Series, experiment: Int[np.ndarray, " T"], step: float
) -> tuple[float, float, float, float]:
    """The first reading, a wide variance about it, and Q and R from how readings drift apart."""
    seen = ~np.isnan(y)
    y, times = y[seen], times[seen]
    scale = max(step**2, y.var()) if len(y) else 0.0
    scale = scale or 1.0
    if len(y) < 4:
        return (y[0] if len(y) else 0.0), scale, scale / 100, scale / 100
    if times[-1] == times[0]:
        raise ValueError("times must advance, but all of a channel's readings have the same one")
    # The move from the end of one experiment to the start of the next is none of the signal's.
    y = y - np.cumsum(np.append(0, np.diff(y) * (np.diff(experiment[seen]) > 0)))
    lag = max(2, math.isqrt(len(y)) // 2)
    near, far = float(np.mean(np.diff(y) ** 2)), float(np.mean((y[lag:] - y[:-lag]) ** 2))
    drift = max(far - near, far / 10, scale / 1000) / np.mean(times[lag:] - times[:-lag])
    return y[0], scale, float(drift), max(near / 4, step**2 / 100, scale * 1e-8)
