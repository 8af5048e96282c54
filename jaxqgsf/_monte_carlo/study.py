"""What a Monte Carlo study is, and how one of its runs is scored."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxqgsf._arrays import as_key, check_count, is_traced
from jaxqgsf._filters import faults
from jaxqgsf._filters.baselines.particle import with_key
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem, validated
from jaxqgsf._filters.recursion import Carry, advance
from jaxqgsf._filters.status import Status, record
from jaxqgsf._filters.traced import Traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._model.model import arrays, with_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.simulation import simulated
from jaxqgsf._model.state_space import StateSpace, count_inputs, state_space
from jaxqgsf._xla.boundary import standard_arithmetic


class Study(eqx.Module):
    key: PRNGKeyArray
    problem: Problem
    methods: tuple[Method, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    draw_inputs: Callable[[PRNGKeyArray], Array] | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    level: float = eqx.field(static=True)


def make_study(
    key: Any, model: AnyModel, u: Any, steps: int | None, methods: Any, level: float
) -> Study:
    if is_traced((key, model, u)):
        raise TypeError("monte_carlo compiles and batches by itself; call it outside jit and vmap")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1; got {level}")
    key = as_key(key)
    named = _named(methods)
    draw_inputs: Any = u if callable(u) else None
    inputs = count_inputs(jax.eval_shape(u, key) if callable(u) else u)
    checked = state_space(model, inputs).checked()
    problems = [make_problem(checked, (), None if callable(u) else u, x) for x in named.values()]
    if problems[0].u is not None and not np.isfinite(problems[0].u).all():
        raise ValueError("u must be finite")
    steps = None if steps is None else check_count(steps, "steps", least=0)

    def trial() -> Array:
        return simulated(key, checked, draw_inputs(key) if draw_inputs else problems[0].u, steps)[0]

    steps = check_count(len(jax.eval_shape(trial)), "steps")
    return Study(key, problems[0], tuple(named.values()), tuple(named), draw_inputs, steps, level)


def _named(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = {str(name): method for name, method in methods.items()}
    else:
        listed = list(methods) if isinstance(methods, Sequence) else [methods]
        named = {type(method).__name__: method for method in listed}
        if len(named) < len(listed):
            raise ValueError("two methods are of one kind; give methods as a dict, to name them")
    if not named:
        raise ValueError("methods is empty")
    return named


def _score_step(
    problem: Problem, carry: Carry, given: Given, level: float
) -> tuple[Carry, tuple[Array, ...]]:
    """The metrics of one step, whose true state is `given.extra`."""
    carry, update = advance(problem, carry, given)
    truth, filtered = given.extra, update.filtered
    if not problem.traits.takes_functions:
        # A wrap does a linearised method no harm, but it may put the truth on another turn.
        wrapped = faults.of_wrapping(problem.model, given, filtered)
        carry = carry._replace(status=record(carry.status, wrapped, update.step.number))
    (mean, cov), mixture = filtered.moments(), filtered.components()
    error, factor = truth - mean, linalg.factor(cov)
    are_points = mixture.covs.shape[-1] < len(mixture.weights)
    return carry, (
        error**2,
        (linalg.apply(factor.whitener, error) ** 2).sum(),
        # The truth is within the interval if its own rank is, so no quantile is needed.
        (jnp.abs(filtered.cdf(truth) - 0.5) <= level / 2).astype(error.dtype),
        factor.log_density(error) if are_points else mixture.log_density(truth),
    )


@standard_arithmetic()
def score_run(study: Study, number: Int[Array, ""]) -> list[tuple[list[Array], Status]]:
    simulating, driving, filtering = jax.random.split(jax.random.fold_in(study.key, number), 3)
    u = study.problem.u if study.draw_inputs is None else study.draw_inputs(driving)
    states, y = simulated(simulating, study.problem.model, u, study.steps)
    problem = validated(study.problem.replace(y=y, u=u))

    def score(method: Method) -> tuple[list[Array], Status]:
        driver = Traced(problem.replace(method=with_key(method, filtering)))
        first = driver.begin()._replace(surprise=None)
        last, rows = driver.forwards(_score_step, first, states, settings=(study.level,))
        scores = [x.mean(0) for x in rows]
        lost = ~jnp.isfinite(sum(x.sum() for x in scores) + y.sum())
        return scores, record(driver.status(last), {"overflow": lost})

    return [score(method) for method in study.methods]


def fingerprint_of(study: Study, *, before_lattice: bool = False) -> str:
    """Of all that the results depend on. Functions are known by what they give in the first run.

    `before_lattice` gives the one that releases without the lattice wrote for the same call.
    """
    settings = [study.names, study.steps, study.level, *_settings(study, before_lattice)]
    u = study.problem.u if study.draw_inputs is None else study.draw_inputs(study.key)
    trial = simulated(study.key, study.problem.model, u, study.steps)[1]
    methods = [with_key(method, study.key) for method in study.methods]
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves((study.key, _as_released(study.problem.model), methods)):
        digest.update(_plain(leaf).tobytes())
    for x in jax.tree.leaves((u, trial)):
        # Rounded, since the last bits may differ from one machine to another.
        digest.update((np.array(x, np.float32).view(np.uint32) >> 12).tobytes())
    return digest.hexdigest()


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

    Functions are known by their programs. No term depends on the seed but the seed's own.
    """
    model, key = study.problem.model, jax.random.key(0)
    z = jnp.zeros(model.p, model.R.dtype)
    reading = _program(lambda quantizer, z: quantizer.quantize(z), model.quantizer, z)
    drawing = "" if study.draw_inputs is None else _program(study.draw_inputs, study.key)
    terms = {
        "JAX's version": jax.__version__,
        "precision": f"{model.R.dtype} in {jnp.result_type(float)} mode",
        # Bits, since JAX's settings choose the generator.
        "seed": _digest("", (study.key, jax.random.bits(study.key, (4,), jnp.uint32))),
        "steps": str(study.steps),
        "level": str(float(study.level)),
        "inputs": _digest(drawing, study.problem.u),
        "the model's quantizer": _digest(reading, model.quantizer),
        "methods": " + ".join(study.names),
    }
    terms |= {f"the model's {name}": _digest("", x) for name, x in arrays(model).items()}
    x, u = model.initial_mean, None if model.inputs is None else jnp.zeros(model.inputs, z.dtype)
    functions = {"dynamics": model.dynamics, "output": model.output, "Q": model.noise}
    for name, function in functions.items():
        if function is not None:
            program = _program(type(function).__call__, function, x, u)
            terms[f"the model's {name}"] = _digest(program, function)
    for name, method, settings in zip(study.names, study.methods, _settings(study), strict=True):
        terms[f"method {name}"] = _digest(repr(settings), with_key(method, key))
    return terms


def as_it_began(study: Study, stored: str | None) -> tuple[Study, str, str | None]:
    """The study that a checkpoint with this fingerprint holds, its own, and its earlier one.

    In earlier releases `GSF()` could stand for grouping, and such a study goes on with that. The
    other reductions that it stood for are gone, so only their finished runs are kept.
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
) -> list[tuple[str, list[tuple[str, Any]]]]:
    def changed(method: Method) -> list[tuple[str, Any]]:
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
        return _structure(method.reduction)
    if not before_lattice:
        plan = method._plan_for(model)
        lattice = f"lattice {plan.passes}, {plan.slices}"
        return lattice if plan.passes else str(plan.reduction)
    if method.reduction != "auto":
        return method.reduction
    n, p, capacity = model.n, model.p, method.capacity or 32
    if n == 1 and capacity >= 16:
        return "refined"
    return "group" if (p == 2 and n <= 3) or (capacity < 32 and n <= 8) else "tree"


def _structure(module: Any) -> str:
    return repr(jax.tree.map(lambda _: None, module))


def _plain(leaf: Any) -> np.ndarray:
    is_key = jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def _program(function: Callable[..., Array], *arguments: Any) -> str:
    # The lambda hides the function's name, which would be the program's.
    return jax.jit(lambda *x: function(*x)).lower(*arguments).as_text()


def _digest(text: str, tree: Any) -> str:
    digest = hashlib.sha256(text.encode())
    for x in map(_plain, jax.tree.leaves(tree)):
        digest.update(repr(x.shape).encode() + x.tobytes())
    return f"#{digest.hexdigest()}"
