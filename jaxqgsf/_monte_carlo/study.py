"""What a Monte Carlo study is, and how one of its runs is scored."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxqgsf._arrays import as_key, check_count, is_traced
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method, Step
from jaxqgsf._filters.problem import Problem, make_problem, validated
from jaxqgsf._filters.scan import Recorder, run
from jaxqgsf._filters.status import Status, record
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.model import Model, arrays, check_values, replace, sizes
from jaxqgsf._model.nonlinear import AnyModel, as_model
from jaxqgsf._model.simulation import simulate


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
    model = as_model(model, jax.eval_shape(u, key) if callable(u) else u)
    problems = [
        make_problem(model, (), None if callable(u) else u, method) for method in named.values()
    ]
    check_values(replace(model))
    if problems[0].u is not None and not np.isfinite(problems[0].u).all():
        raise ValueError("u must be finite")

    def trial() -> Array:
        return simulate(key, model, u(key) if callable(u) else u, steps=steps)[0]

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


class _Scoring(Recorder):
    level: float = eqx.field(static=True)

    compares_states = True

    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Array) -> Any:
        mean, cov = filtered.moments()
        error, factor = extra - mean, linalg.factor(cov)
        mixture = filtered.components()
        are_points = mixture.covs.shape[-1] < len(mixture.weights)
        return (
            error**2,
            (linalg.apply(factor.whitener, error) ** 2).sum(),
            # The truth is within the interval if its own rank is; no quantile need be found.
            (jnp.abs(filtered.cdf(extra) - 0.5) <= self.level / 2).astype(error.dtype),
            factor.log_density(error) if are_points else mixture.log_density(extra),
        )


def score_run(study: Study, number: Int[Array, ""]) -> list[tuple[Any, Status]]:
    simulating, driving, filtering = jax.random.split(jax.random.fold_in(study.key, number), 3)
    u = study.problem.u if study.draw_inputs is None else study.draw_inputs(driving)
    states, y = simulate(simulating, study.problem.model, u, steps=study.steps)
    problem = validated(dataclasses.replace(study.problem, y=y, u=u))

    def score(method: Method) -> tuple[Any, Status]:
        found = run(problem, method._with_key(filtering), _Scoring(study.level), states)
        scores: list[Float[Array, " *n"]] = [x.mean(0) for x in found.reports]
        lost = ~jnp.isfinite(sum(x.sum() for x in scores) + y.sum())
        return scores, record(found.final.status, {"overflow": lost})

    return [score(method) for method in study.methods]


def fingerprint_of(study: Study, *, before_lattice: bool = False) -> str:
    """Of all that the results depend on. Functions are known by what they give in the first run.

    `before_lattice` gives the one that releases without the lattice wrote for the same call.
    """
    settings = [study.names, study.steps, study.level, *_settings(study, before_lattice)]
    u = study.problem.u if study.draw_inputs is None else study.draw_inputs(study.key)
    trial = simulate(study.key, study.problem.model, u, steps=study.steps)[1]
    methods = [method._with_key(study.key) for method in study.methods]
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves((study.key, study.problem.model, methods)):
        digest.update(_plain(leaf).tobytes())
    for x in jax.tree.leaves((u, trial)):
        # Rounded, since the last bits may differ from one machine to another.
        digest.update((np.array(x, np.float32).view(np.uint32) >> 12).tobytes())
    return digest.hexdigest()


def terms_of(study: Study) -> dict[str, str]:
    """Each thing that the results depend on, by name, for the processes of a job to compare.

    Functions are known by their programs. No term depends on the seed but the seed's own.
    """
    model, key = study.problem.model, jax.random.key(0)
    z = jnp.zeros(sizes(model)["p"], model.C.dtype)
    reading = _program(lambda quantizer, z: quantizer.quantize(z), model.quantizer, z)
    drawing = "" if study.draw_inputs is None else _program(study.draw_inputs, study.key)
    terms = {
        "JAX's version": jax.__version__,
        "precision": f"{model.A.dtype} in {jnp.result_type(float)} mode",
        # Bits, since JAX's settings choose the generator.
        "seed": _digest("", (study.key, jax.random.bits(study.key, (4,), jnp.uint32))),
        "steps": str(study.steps),
        "level": str(float(study.level)),
        "inputs": _digest(drawing, study.problem.u),
        "the model's quantizer": _digest(reading, model.quantizer),
        "methods": " + ".join(study.names),
    }
    terms |= {f"the model's {name}": _digest("", x) for name, x in arrays(model).items()}
    x, u = model.initial_mean, None if model.B is None else jnp.zeros(sizes(model)["m"], z.dtype)
    for name, function in model._curves._asdict().items() if model._curves else ():
        if function is not None:
            program = _program(type(function).__call__, function, x, u)
            terms[f"the model's {name}"] = _digest(program, function)
    for name, method, settings in zip(study.names, study.methods, _settings(study), strict=True):
        terms[f"method {name}"] = _digest(repr(settings), method._with_key(key))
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
    if study.problem.model._curves:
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


def _reduction(method: GSF, model: Model, before_lattice: bool) -> str:
    """A name for the algorithm that the method stands for."""
    if not isinstance(method.reduction, str):
        # The structure of a `Reduction` shows its class and its static fields.
        return _structure(method.reduction)
    if not before_lattice:
        plan = method._plan_for(model)
        lattice = f"lattice {plan.passes}, {plan.indicator.components}"
        return lattice if plan.passes else str(plan.reduction)
    if method.reduction != "auto":
        return method.reduction
    (p, n), capacity = model.C.shape[-2:], method.capacity or 32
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
