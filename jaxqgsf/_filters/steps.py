"""Correction and prediction on their own, for those who build a filter by hand."""

from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._arrays import (
    MOST_WORKING_NUMBERS,
    AnyArray,
    Numbers,
    check_size,
    host_floats,
    host_readings,
    is_traced,
)
from jaxqgsf._filters import recursion
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.gsf.paper import expand
from jaxqgsf._filters.method import Correction, Method, NativeMethod, Prediction, Traits
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_bad_input, validated
from jaxqgsf._filters.recursion import Carry, advance, first_carry, state_of, unread_step
from jaxqgsf._filters.run import traced
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, no_failure, record
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, to_mixture
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.continuous import check_rates, is_discretized, system_over
from jaxqgsf._model.model import Model, sizes, varying_arrays, with_arrays
from jaxqgsf._model.nonlinear import AnyModel, check_model
from jaxqgsf._model.state_space import StateSpace, state_space
from jaxqgsf._xla.boundary import compiled
from jaxqgsf._xla.kernel import kernel

_State = TypeVar("_State", FilterState, Mixture)


def initial_state(
    model: AnyModel, *, method: Method = DEFAULT, inputs: int | None = None
) -> FilterState:
    """The model's prior, as the state that `correct` and `predict` carry through a loop.

    Args:
        model: The model.
        method: How to filter. It sets the state's shapes.
        inputs: m, for a `NonlinearModel` that takes any.

    Returns:
        A `FilterState` that has seen no reading.

    Example:
        ```python
        assert np.allclose(qg.initial_state(model).mixture.cov(), model.initial_cov)
        ```
    """
    space = state_space(model, inputs or None)
    space = with_arrays(space, {name: x[:1] for name, x in varying_arrays(space).items()})
    y, u = (np.zeros((1, k), space.dtype()) for k in (space.p, sizes(space).get("m", 0)))
    problem = make_problem(space, y, u if u.size else None, method)
    state = traced(_prior, (), problem, ())
    raise_for_bad_input(problem, state.status)
    return state


def correct(
    mixture: _State, model: AnyModel, y: Numbers, u: Numbers = None, *, method: Method = DEFAULT
) -> tuple[_State, Float[Array, ""]]:
    """Condition on one step's readings: equations (18) to (22) of the paper.

    $$p(x \\mid y) \\propto \\sum_k \\sum_j w_k \\, \\beta_j \\, N(x; m_k, P_k) \\,
    N(\\rho_j;\\; C x + D u,\\; R + \\Phi_j).$$

    Given a `FilterState`, this is the first half of a step of `filter`, and `predict` is the
    second. The state keeps its shapes, so the two can go in a `jax.lax.scan` of your own.

    Given a `Mixture`, nothing is reduced: component k and indicator components j_1 to j_p give the
    child whose index has the digits (k, j_1, ..., j_p) in base K. The output must then be linear.

    Args:
        mixture: The prediction of the state: a `FilterState`, or a `Mixture` of M components.
        model: This step's model. Its prior is not used.
        y: (p,), the readings, or `Cells`.
        u: (m,), the input, if it reaches the outputs. A `NonlinearModel` with inputs needs it for
            its shape in any case.
        method: How to filter. For a `Mixture`, the `GSF` whose indicator to use.

    Returns:
        The filtered state, or the mixture of M * K**p children; and the readings' log probability.

    Raises:
        ValueError: For bad input. Under `jit`, the probability is NaN instead, and a state's
            `status` says why.

    Example:
        ```python
        state, log_probability = qg.correct(qg.initial_state(model), model, 1.0)
        assert 0.5 < state.mixture.mean()[0] < 1
        ```
    """
    if isinstance(mixture, FilterState):
        if u is None and isinstance(model, Model) and (m := sizes(state_space(model)).get("m")):
            u = np.full(m, np.nan, np.float32)
        problem = _one_step(mixture, model, y, u, method)
        state, log_likelihood = _correct_state(problem)
        raise_for_bad_input(problem, state.status)
        return state, log_likelihood
    if not isinstance(method, GSF):
        raise TypeError(f"method must be a GSF; got {type(method).__name__}")
    problem = _one_step(mixture, model, y, u, method)
    if problem.model.output:
        raise ValueError("correct needs a linear output; for any other, use filter with start=")
    problem = problem.replace(method=_Expand(method, mixture.capacity))
    corrected, log_likelihood, status = traced(_correct, (), problem, ())
    raise_for_bad_input(problem, status)
    return corrected, log_likelihood


def predict(
    mixture: _State,
    model: AnyModel,
    u: Numbers = None,
    *,
    dt: Numbers = None,
    method: Method = DEFAULT,
) -> _State:
    """Move on by one step: equations (23) to (26) of the paper.

    Under linear dynamics each component stays Gaussian, and keeps its weight:

    $$m_k \\leftarrow A m_k + B u, \\qquad P_k \\leftarrow A P_k A' + Q.$$

    Under nonlinear ones the components are split and merged back to their number, as `GSF`'s are.

    Args:
        mixture: The distribution of this step's state: a `FilterState`, or a `Mixture`.
        model: This step's model. Its prior is not used.
        u: (m,), this step's input.
        dt: The time to the next step. The model then holds rates, as `discretize` takes them.
        method: How to filter, for a `FilterState`.

    Returns:
        The distribution of the next state, of the same kind and shapes.

    Raises:
        ValueError: For bad input. Under `jit`, the means are NaN instead.

    Example:
        ```python
        belief = qg.Mixture(weights=[1.0], means=[[2.0]], covs=[[[1.0]]])
        assert jnp.allclose(qg.predict(belief, model).mean(), 1.9)
        ```
    """
    unread = np.full(np.shape(check_model(model).R)[-1:] or 1, np.nan, np.float32)
    method = method if isinstance(mixture, FilterState) else Propagate()
    problem = _one_step(mixture, model, unread, u, method)
    state = _predict_state(problem, None if dt is None else as_interval(model, dt))
    raise_for_bad_input(problem, state.status)
    return cast(_State, state if isinstance(mixture, FilterState) else state.mixture)


def as_interval(model: AnyModel, dt: Numbers) -> AnyArray:
    check_rates(model)
    if is_discretized(model):
        raise ValueError("dt is for a model that holds rates, and this one came from discretize")
    interval = host_floats(dt, "dt")
    if interval.ndim or not (is_traced(interval) or 0 <= float(interval) < np.inf):
        raise ValueError(f"dt must be one number, finite and not negative; got {dt}")
    return interval


def _one_step(
    mixture: FilterState | Mixture, model: AnyModel, y: Numbers, u: Numbers, method: Method
) -> Problem:
    if not isinstance(mixture, FilterState | Mixture):
        raise TypeError(f"mixture must be a Mixture or a FilterState; got {type(mixture).__name__}")

    def as_row(x: Numbers, name: str) -> Array:
        x = host_readings(x, name)
        if x.ndim > 1:
            raise ValueError(f"{name} must be one step's, a scalar or 1-D; got shape {x.shape}")
        return x.reshape(1, -1)

    y = jax.tree.map(lambda x: as_row(x, "y"), y) if isinstance(y, Cells) else as_row(y, "y")
    start = mixture
    if isinstance(start, Mixture):
        start = FilterState(start, jnp.zeros((), jnp.int32), no_failure())
    problem = make_problem(model, y, None if u is None else as_row(u, "u"), method, start)
    if varying := [name for name, x in varying_arrays(problem.model).items() if len(x) > 1]:
        raise ValueError(f"{varying[0]} varies in time; pass a model with this step's alone")
    return problem


class Propagate(NativeMethod):
    """A method that ignores the readings, and moves any mixture on by the model alone."""

    def _traits(self, model: StateSpace) -> Traits:
        return Traits(takes_functions=True)

    def _start(self, prior: Components, model: StateSpace | None) -> Belief:
        return prior

    def _correct(self, belief: Belief, step: Step) -> Correction:
        return Correction(belief, jnp.zeros((), step.R.dtype), {})

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        return Prediction(step.system.predict(belief), step.system)


class _Expand(Propagate):
    """A scan's carry cannot grow, so the children leave as the step's result."""

    gsf: GSF
    parents: int = eqx.field(static=True)

    def _traits(self, model: StateSpace) -> Traits:
        return Traits(takes_functions=True, weighs_outliers=self.gsf.exact_moments)

    def _correct(self, belief: Belief, step: Step) -> Correction:
        (p, n), parents = step.C.shape, normalised(belief.components())
        indicator = self.gsf._unreduced_indicator(n)
        count = parents.capacity * indicator.components**p
        what = f"M * K^p = {count:,} components"
        check_size(count * (n + p) ** 2, MOST_WORKING_NUMBERS, what, "use a smaller indicator")
        return expand(parents, step, indicator, self.gsf.exact_moments)

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        first = Components(*(x[..., : self.parents] for x in belief.components()))
        return Prediction(first, step.system)


def _children(problem: Problem, carry: Carry, given: Given) -> tuple[Carry, tuple[Mixture, Array]]:
    carry, update = advance(problem, carry, given)
    return carry, (to_mixture(update.filtered.components()), update.log_likelihood)


def _correct(driver: Driver) -> tuple[Mixture, Float[Array, ""], Status]:
    assert driver.problem.start is not None
    last, (rows, log_likelihoods) = driver.forwards(_children, driver.begin())
    children, parents, status = rows[0], driver.problem.start.mixture, driver.status(last)
    mask = children.mask & jnp.repeat(parents.mask, children.capacity // parents.capacity)
    children = Mixture(jnp.where(mask, children.weights, 0), children.means, children.covs, mask)
    return children, driver.total(log_likelihoods, status), status


def _prior(driver: Driver) -> FilterState:
    carry = driver.begin()
    return state_of(carry, carry.status)


def _as_a_step(problem: Problem) -> tuple[Problem, Carry, Given]:
    problem = validated(problem)
    given = jax.tree.map(lambda x: x[0], problem.given())
    return problem, first_carry(problem)._replace(sizes=None), given


@compiled()
def _correct_state(problem: Problem) -> tuple[FilterState, Float[Array, ""]]:
    def step() -> tuple[FilterState, Float[Array, ""]]:
        carry, update = recursion.correct(*_as_a_step(problem))
        log_likelihood = update.log_likelihood * jnp.where(carry.status.ok, 1, jnp.nan)
        return state_of(carry, carry.status), log_likelihood

    return kernel(step)


@compiled()
def _predict_state(problem: Problem, dt: Float[AnyArray, ""] | None) -> FilterState:
    def step() -> FilterState:
        checked, carry, given = _as_a_step(problem)
        system = checked.model.at(given.varying, given.u)
        if dt is not None:
            system = system_over(system, dt)
            backwards = {"dt": ~(jnp.asarray(dt) >= 0)}
            carry = carry._replace(status=record(carry.status, backwards, carry.steps))
        carry, _ = recursion.predict(checked, carry, given, unread_step(carry.steps, system))
        state, poison = state_of(carry, carry.status), jnp.where(carry.status.ok, 0, jnp.nan)
        return eqx.tree_at(lambda x: x.mixture.means, state, state.mixture.means + poison)

    return kernel(step)
