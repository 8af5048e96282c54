"""Correction and prediction on their own, for those who build a filter by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._arrays import MOST_WORKING_NUMBERS, Numbers, check_size, host_readings
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.filtering import DEFAULT, likelihood_step
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.gsf.paper import expand
from jaxqgsf._filters.method import Correction, NativeMethod, Prediction, Traits
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_bad_input
from jaxqgsf._filters.recursion import Carry, advance
from jaxqgsf._filters.run import traced
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, no_failure
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, to_mixture
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.model import varying_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.state_space import StateSpace


def correct(
    mixture: Mixture, model: AnyModel, y: Numbers, u: Numbers = None, *, method: GSF = DEFAULT
) -> tuple[Mixture, Float[Array, ""]]:
    """Condition a mixture on one step's readings: equations (18) to (22) of the paper.

    $$p(x \\mid y) \\propto \\sum_k \\sum_j w_k \\, \\beta_j \\, N(x; m_k, P_k) \\,
    N(\\rho_j;\\; C x + D u,\\; R + \\Phi_j).$$

    Nothing is reduced: component k and indicator components j_1 to j_p give the child whose index
    has the digits (k, j_1, ..., j_p) in base K.

    Args:
        mixture: The prediction of the state, with M components.
        model: This step's model, whose output must be linear. Its prior is not used.
        y: (p,), the readings, or `Cells`.
        u: (m,), the input.
        method: The `GSF` whose indicator and moment correction to use.

    Returns:
        The mixture of M * K**p children, and the readings' log probability.

    Raises:
        ValueError: For bad input. Under `jit`, the probability is NaN instead.

    Example:
        ```python
        prior = qg.Mixture(weights=[1.0], means=[[0.0]], covs=[[[1.0]]])
        posterior, log_probability = qg.correct(prior, model, 1.0)
        assert 0.5 < posterior.mean()[0] < 1
        ```
    """
    if not isinstance(method, GSF):
        raise TypeError(f"method must be a GSF; got {type(method).__name__}")
    problem = _one_step(mixture, model, y, u)
    if problem.model.output:
        raise ValueError("correct needs a linear output; for any other, use filter with start=")
    problem = problem.replace(method=_Expand(method, mixture.capacity))
    corrected, log_likelihood, status = traced(_correct, (), problem, ())
    raise_for_bad_input(problem, status)
    return corrected, log_likelihood


def predict(mixture: Mixture, model: AnyModel, u: Numbers = None) -> Mixture:
    """Move a mixture on by one step: equations (23) to (26) of the paper.

    Under linear dynamics each component stays Gaussian, and keeps its weight:

    $$m_k \\leftarrow A m_k + B u, \\qquad P_k \\leftarrow A P_k A' + Q.$$

    Under nonlinear ones the components are split and merged as `GSF`'s are, back to the mixture's
    own capacity. So a mixture of one component stays one Gaussian.

    Args:
        mixture: The distribution of this step's state.
        model: This step's model. Its prior is not used.
        u: (m,), this step's input.

    Returns:
        The distribution of the next state, with the same capacity.

    Raises:
        ValueError: For bad input. Under `jit`, the means are NaN instead.

    Example:
        ```python
        belief = qg.Mixture(weights=[1.0], means=[[2.0]], covs=[[[1.0]]])
        assert jnp.allclose(qg.predict(belief, model).mean(), 1.9)
        ```
    """
    p = np.shape(model.R)[-1:] or 1
    problem = _one_step(mixture, model, np.full(p, np.nan, np.float32), u)
    final = traced(_predict, (), problem, ())
    raise_for_bad_input(problem, final.status)
    return final.mixture


def _one_step(mixture: Mixture, model: AnyModel, y: Numbers, u: Numbers) -> Problem:
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be a Mixture; got {type(mixture).__name__}")

    def as_row(x: Numbers, name: str) -> Array:
        x = host_readings(x, name)
        if x.ndim > 1:
            raise ValueError(f"{name} must be one step's, a scalar or 1-D; got shape {x.shape}")
        return x.reshape(1, -1)

    y = jax.tree.map(lambda x: as_row(x, "y"), y) if isinstance(y, Cells) else as_row(y, "y")
    start = FilterState(mixture, jnp.zeros((), jnp.int32), no_failure())
    problem = make_problem(model, y, None if u is None else as_row(u, "u"), Propagate(), start)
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


def _predict(driver: Driver) -> FilterState:
    final = driver.final(driver.forwards(likelihood_step, driver.begin())[0])
    poison = jnp.where(final.status.ok, 0, jnp.nan)
    return eqx.tree_at(lambda state: state.mixture.means, final, final.mixture.means + poison)
