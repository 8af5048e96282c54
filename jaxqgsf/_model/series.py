"""Readings and inputs as users give them, checked against a model."""

from jaxtyping import Array, Float

from jaxqgsf._arrays import Numbers
from jaxqgsf._model.model import sizes, varying_arrays


def as_series(x: Numbers, name: str, width: int, meaning: str) -> Float[Array, "T width"]:
    """Rank alone decides: 1-D is one channel, and time is the first axis of 2-D."""
    if x.ndim == 1 and (width == 1 or x.size == 0):
        return x.reshape(x.shape[0], width)
    if x.ndim == 2 and x.shape[1] == width:
        return x
    hint = ""
    if x.ndim == 2 and x.shape[0] == width:
        hint = "; time is the first axis, so transpose it"
    elif x.ndim > 2:
        hint = "; for a batch of runs use jax.vmap"
    elif x.size == width:
        hint = f"; a single step has shape (1, {width})"
    raise ValueError(
        f"{name} must have shape (T, {width}) for the model's {width} {meaning}; "
        f"got {x.shape}{hint}"
    )


def as_inputs(
    model: object, u: Numbers, steps: int | None, chosen: bool = False
) -> tuple[Float[Array, "T m"] | None, int]:
    """`u` checked against the model and the number of steps, which it supplies if that is None.

    Inputs that are `chosen` by a policy are not given.
    """
    lengths = sizes(model)
    if u is None and lengths.get("m") and not chosen:
        raise ValueError(f"the model has {lengths['m']} inputs (B or D), so u must be given")
    if u is not None and "m" not in lengths:
        if u.size:
            raise ValueError("u is given, but the model has neither B nor D")
        u = None
    if u is not None:
        u = as_series(u, "u", lengths["m"], "inputs")
        if steps not in (None, u.shape[0]):
            raise ValueError(
                f"u has {u.shape[0]} steps, but {steps} are needed, one for each reading"
            )
        steps = u.shape[0]
    steps = lengths.get("T") if steps is None else steps
    if steps is None:
        raise ValueError("give the number of steps, as steps=T")
    for name, x in varying_arrays(model).items():
        if x.shape[0] != steps:
            raise ValueError(
                f"{name} has {x.shape[0]} steps, but {steps} are needed, one a reading"
            )
    return u, steps
