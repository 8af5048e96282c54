"""How to tell whether two studies are the same.

A checkpoint stores one `fingerprint_of` its study. Users' folders hold such fingerprints, so the
bytes that go into one must never change. The processes of a job compare the study's `terms_of`
instead. Those are never stored, and each has a name, so that an error can say what differs.
"""

import dataclasses
import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxqgsf._filters.baselines.kalman import KalmanFilter
from jaxqgsf._filters.baselines.particle import with_key
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._model.model import arrays, sizes, with_arrays
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.sensors import first_memory, sensors_at
from jaxqgsf._model.simulation import simulated
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._monte_carlo.study import Study, score_run


def fingerprint_of(study: Study, *, before_lattice: bool = False) -> str:
    """A digest of all that the results depend on. A trial run stands in for the functions.

    With `before_lattice`, it is the digest that releases without the lattice gave the same call.
    """
    settings = [study.names, study.steps, study.level, *_settings(study, before_lattice)]
    u = study.inputs(study.key)
    trial = _closed_trial(study) if study.is_closed else None
    trial = trial or simulated(study.key, study.problem.model, u, study.steps)[1]
    methods = [with_key(method, study.key) for method in study.methods]
    functions = study.problem.policy, study.problem.cost
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves((study.key, _as_released(study.problem.model), methods, functions)):
        digest.update(_as_numpy(leaf).tobytes())
    for x in jax.tree.leaves((u, trial)):
        # The last bits are dropped, since they may differ from one machine to another.
        digest.update((np.array(x, np.float32).view(np.uint32) >> 12).tobytes())
    return digest.hexdigest()


def _closed_trial(study: Study) -> list[list[Array]]:
    """The scores of a run with one Gaussian, which is quick, and meets every function."""
    single = dataclasses.replace(study, methods=(KalmanFilter(),))
    return [scores for scores, _ in jax.jit(score_run)(single, np.int32(0))]


def _as_released(model: StateSpace) -> StateSpace:
    """The fingerprints in users' checkpoints count zero matrices beside each nonlinear function."""
    n, p, m = model.n, model.p, model.inputs or 0
    shapes = {"Q": (n, n)} if model.noise else {}
    shapes |= {"A": (n, n), "B": (n, m)} if model.dynamics else {}
    shapes |= {"C": (p, n), "D": (p, m)} if model.output else {}
    zeros = {k: np.zeros(x, model.dtype()) for k, x in shapes.items()}
    return with_arrays(model, zeros)


def terms_of(study: Study) -> dict[str, str]:
    """Each thing that the results depend on, by name, for the processes of a job to compare.

    A function is compared by its program. Only the term named "seed" depends on the seed.
    """
    model, key = study.problem.model, jax.random.key(0)
    z = jnp.zeros(model.p, model.R.dtype)

    def read(quantizer: Quantizer, z: Array) -> PyTree:
        memory = first_memory(quantizer, model.R)
        sensors = sensors_at(quantizer, memory, jnp.int32(0), lambda: (z, z))
        return sensors.read(z, sensors.quantizer.quantize(z), None), sensors.remembered(z)

    reading = _program(read, model.quantizer, z)
    drawing = "" if study.draw_inputs is None else _program(study.draw_inputs, study.key)
    terms = {
        "JAX's version": jax.__version__,
        "precision": f"{model.R.dtype} in {jnp.result_type(float)} mode",
        # Random bits are included, since JAX's settings choose the generator.
        "seed": _digest("", (study.key, jax.random.bits(study.key, (4,), jnp.uint32))),
        "steps": str(study.steps),
        "level": str(float(study.level)),
        "inputs": _digest(drawing, study.problem.u),
        "the model's quantizer": _digest(reading, model.quantizer),
        "methods": " + ".join(study.names),
    }
    terms |= {f"the model's {name}": _digest("", x) for name, x in arrays(model).items()}
    m, problem = sizes(model).get("m"), study.problem
    x, u = model.initial_mean, jnp.zeros(m, z.dtype) if m else None
    functions = {
        "the model's dynamics": (model.dynamics, x, u),
        "the model's output": (model.output, x, u),
        "the model's Q": (model.noise, x, u),
        "policy": (problem.policy, x, model.initial_cov),
        "cost": (problem.cost, x, x, u),
    }
    for name, (function, *arguments) in functions.items():
        if function is not None:
            terms[name] = _digest(_program(type(function).__call__, function, *arguments), function)
    for name, method, settings in zip(study.names, study.methods, _settings(study), strict=True):
        terms[f"method {name}"] = _digest(repr(settings), with_key(method, key))
    return terms


def as_it_began(study: Study, stored: str | None) -> tuple[Study, str, str | None]:
    """The study to resume from a checkpoint whose fingerprint is `stored`, and two fingerprints.

    New chunks get the first fingerprint. The second is the one that an earlier release wrote.
    There, `GSF()` could stand for grouping, and such a study goes on with grouping. The other
    reductions that it could stand for are gone, so only their finished runs are kept.
    """
    own = fingerprint_of(study)
    if stored is None:
        return study, own, None
    if stored != own:
        grouped = _with_grouping(study)
        both = fingerprint_of(grouped), fingerprint_of(grouped, before_lattice=True)
        if stored in both:
            return grouped, *both
    return study, own, fingerprint_of(study, before_lattice=True)


def _with_grouping(study: Study) -> Study:
    if not study.problem.model.is_linear:
        return study

    def older(method: Method) -> Method:
        automatic = isinstance(method, GSF) and method.reduction == "auto"
        return dataclasses.replace(method, reduction="group") if automatic else method

    return dataclasses.replace(study, methods=tuple(map(older, study.methods)))


def _settings(
    study: Study, before_lattice: bool = False
) -> list[tuple[str, list[tuple[str, object]]]]:
    """Each method's class, and those of its static fields that differ from their defaults."""

    def changed(method: Method) -> list[tuple[str, object]]:
        static = (x for x in dataclasses.fields(method) if x.metadata.get("static"))
        values = {x.name: value for x in static if (value := getattr(method, x.name)) != x.default}
        if isinstance(method, GSF):
            reduction = _reduction(method, study.problem.model, before_lattice)
            values |= {} if reduction == "group" else {"reduction": reduction}
        return sorted(values.items())

    return [(type(method).__name__, changed(method)) for method in study.methods]


def _reduction(method: GSF, model: StateSpace, before_lattice: bool) -> str:
    """A name for the algorithm that the method stands for."""
    if not isinstance(method.reduction, str):
        # The structure of a `Reduction` shows its class and its static fields.
        return repr(jax.tree.map(lambda _: None, method.reduction))
    if not before_lattice:
        plan = method._plan_for(model)
        lattice = f"lattice {plan.passes}, {plan.slices}"
        return lattice if plan.passes else str(plan.reduction)
    if method.reduction != "auto":
        return method.reduction
    # These were the rules by which "auto" chose a reduction then.
    n, p, capacity = model.n, model.p, method.capacity or 32
    if n == 1 and capacity >= 16:
        return "refined"
    return "group" if (p == 2 and n <= 3) or (capacity < 32 and n <= 8) else "tree"


def _as_numpy(leaf: ArrayLike) -> np.ndarray:
    is_key = jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def _program(function: Callable[..., Array], *arguments: PyTree) -> str:
    # The lambda hides the function's name, which would be the program's.
    return jax.jit(lambda *x: function(*x)).lower(*arguments).as_text()


def _digest(text: str, tree: PyTree) -> str:
    digest = hashlib.sha256(text.encode())
    for x in map(_as_numpy, jax.tree.leaves(tree)):
        digest.update(repr(x.shape).encode() + x.tobytes())
    return f"#{digest.hexdigest()}"
