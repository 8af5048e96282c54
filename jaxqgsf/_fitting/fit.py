"""Maximum-likelihood estimates of a model from its readings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxqgsf._arrays import Numbers, check_count, is_traced
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method
from jaxqgsf._fitting.maximise import Maximum, maximise
from jaxqgsf._fitting.objective import make_objective
from jaxqgsf._fitting.parameters import Parameters, parameters_of
from jaxqgsf._fitting.selection import Free
from jaxqgsf._model.model import Model
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.sensors import uses_prediction
from jaxqgsf._model.structural.parts import Parts
from jaxqgsf._progress import progress_bar
from jaxqgsf._xla.boundary import partitioned_program, standard_arithmetic


@dataclasses.dataclass(frozen=True)
class FitResult:
    """The result of `fit`: the model, its parameters and their standard errors.

    Attributes:
        model: The model at the maximum.
        log_likelihood: Its log-likelihood.
        converged: Whether a Newton step would gain next to nothing and no direction curves upwards.
        parameters: A dict of the free arrays, or the user's own pytree.
        standard_errors: In the same shape, from the curvature: 0 for an entry that was not free,
            and infinite for one that is `undetermined`. None with over 200 parameters.
        undetermined: The names of the entries that the data do not determine.
        history: The log-likelihood at the start and after each iteration. It falls only where the
            search steps down from one of the likelihood's small jumps.
        message: How the search ended, and what to do if it did not converge.
        names: The names of the P free entries. Of a covariance, those on or below the diagonal.
        covariance: (P, P), of the estimates of those entries, in float64. A flat direction has a
            large but finite variance, which cancels in any function that the data determine. None
            with over 200 parameters.

    Example:
        ```python
        fitted = qg.fit(model, y, free=["Q"])
        assert abs(fitted.parameters["Q"] - 0.05) < 3 * fitted.standard_errors["Q"]
        ```
    """

    # Of the kind that was fitted. A union would make users' type checkers refuse `model.A`.
    model: Any
    log_likelihood: float
    converged: bool
    parameters: PyTree
    standard_errors: PyTree
    undetermined: tuple[str, ...]
    history: Float[np.ndarray, " iterations"]
    message: str
    names: tuple[str, ...] = ()
    covariance: Float[np.ndarray, "P P"] | None = None
    _search: tuple[Parameters, Maximum] | None = dataclasses.field(default=None, repr=False)

    @standard_arithmetic()
    def standard_errors_of(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """The standard errors of a function of the parameters, by the delta method.

        The data may determine a function, such as a pole, without determining its arguments.

        Args:
            function: From a pytree like `parameters` to real numbers, in an array or any pytree.
                JAX differentiates it.

        Returns:
            Errors in the shape of the function's result, infinite where it is undetermined.

        Raises:
            ValueError: If the fit has no `covariance`, or the function's result is not real or
                has no finite derivative.

        Example:
            ```python
            fitted = qg.fit(model, y, free=["Q"])
            error = fitted.standard_errors_of(lambda x: jnp.log(x["Q"]))
            assert np.allclose(error, fitted.standard_errors["Q"] / fitted.parameters["Q"])
            ```
        """
        if self._search is None or self._search[1].uncertainty is None:
            raise ValueError("this fit has no covariance; it takes at most 200 free parameters")
        (free, maximum), uncertainty = self._search, self._search[1].uncertainty
        theta = jnp.asarray(maximum.theta)

        def at(theta: Array) -> PyTree:
            return jax.tree.map(jnp.asarray, function(free.tree(free.values(theta))))

        def errors(value: Array, slopes: Array) -> Array:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                raise ValueError(
                    f"the function must return real floating-point numbers; got {value.dtype}. "
                    "Of a complex number, take abs and angle, or real and imag"
                )
            rows = np.asarray(slopes, float).reshape(value.size, len(theta))
            if not np.isfinite(rows).all():
                raise ValueError("the function has no finite derivative at the fitted parameters")
            return jnp.asarray(uncertainty.errors(rows).reshape(value.shape), value.dtype)

        return jax.tree.map(errors, at(theta), jax.jacfwd(at)(theta))


@standard_arithmetic()
def fit(
    model: AnyModel | Parts | Callable[[PyTree], AnyModel],
    y: Numbers,
    u: Numbers = None,
    *,
    times: Numbers = None,
    free: Free | None = None,
    parameters: PyTree = None,
    prepare: Callable[[Any], AnyModel] | None = None,
    method: Method = DEFAULT,
    iterations: int = 1000,
    progress: bool = False,
) -> FitResult:
    """Find the model that makes the readings most probable, with standard errors.

    $$\\hat\\theta = \\mathrm{argmax}_\\theta \\, \\log P(y_{0:T-1} \\mid \\theta).$$

    The search is local, needs no learning rate, and keeps covariances positive.

    Args:
        model: Where to start, as a `Model`, a `NonlinearModel` or `Parts`; or, with `parameters`,
            a function from them to a model.
        y: (T, p), the readings, or a list of independent series of any lengths.
        u: (T, m), the inputs, or a list of them.
        times: (T,), or a list of them. The model is then a `Model` of rates, as `discretize` takes
            it, and so is the result's.
        free: What to fit, by default `("A", "Q")`: whole arrays, entries such as `"A[0,1]"`,
            `"Q[diagonal]"` or `"B[nonzero]"`, or a dict of boolean masks. The rest stays as it is.
            For `Parts`, names such as `"trend.time_constant"`; by default all but the priors and
            the seasons' periods. For a `NonlinearModel`, by default `("dynamics", "Q")`: a
            function's name frees all of its floating-point arrays, but no Python number, and a
            path such as `"dynamics.damping"` or `"dynamics.layers.0"` some of them.
        parameters: Any pytree, for a parametrisation of your own.
        prepare: Turns the model into the one to filter, as `discretize` does.
        method: How to filter. It must have a gradient.
        iterations: The most that the search may take.
        progress: Show a progress bar.

    Returns:
        A `FitResult`.

    Raises:
        ValueError: For bad input, or if the filter fails at the start.
        TypeError: Under `jit` or `vmap`. Use `log_likelihood` there.

    Example:
        ```python
        fitted = qg.fit(model, y, free=["Q"])
        assert fitted.converged and fitted.log_likelihood >= qg.log_likelihood(model, y)
        ```
    """
    if is_traced((model, y, u, times, parameters)):
        raise TypeError("fit runs its search from Python; under jit or vmap, use log_likelihood")
    if isinstance(method, Method) and not method._differentiable:
        raise ValueError(f"{type(method).__name__} has no gradient to fit with; use GSF()")
    check_count(iterations, "iterations", least=0)
    searched = parameters_of(model, free, parameters)
    objective = make_objective(searched, prepare, y, u, times, method)
    with progress_bar(progress, desc="fit", unit=" iterations") as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.3f}", refresh=False)
            bar.update()

        maximum = maximise(objective, searched.start(), searched.unitless(), iterations, report)
    return _result(searched, maximum, iterations)


@partitioned_program
def _describe(
    free: Parameters, theta: Float[Array, " P"], with_slopes: bool
) -> tuple[Model | None, PyTree, Float[Array, "P P"] | None]:
    """The model, the parameters, and the Jacobian of their values with respect to theta."""
    slopes = jax.jacfwd(free.values)(theta) if with_slopes else None
    # A nonlinear function may close over its parameters, and so cannot leave a compiled program.
    model = free.model(theta)
    return model if isinstance(model, Model) else None, free.tree(free.values(theta)), slopes


@partitioned_program
def _as_tree(free: Parameters, errors: Float[np.ndarray, " P"]) -> PyTree:
    return free.tree(jnp.asarray(errors), rest=0.0)


def _result(free: Parameters, maximum: Maximum, iterations: int) -> FitResult:
    names, uncertainty = tuple(free.names()), maximum.uncertainty
    theta = jax.device_put(maximum.theta)
    model, values, slopes = _describe(free, theta, uncertainty is not None)
    errors, covariance, undetermined = None, None, ()
    if uncertainty is not None and slopes is not None:
        rows = np.asarray(slopes, float)
        each = np.where(uncertainty.undetermined, np.inf, uncertainty.errors(rows))
        undetermined = tuple(np.array(names)[np.isinf(each)].tolist())
        errors = _as_tree(free, each.astype(slopes.dtype))
        covariance = rows @ uncertainty.cov @ rows.T
        covariance = (covariance + covariance.T) / 2
    done = len(maximum.history) - 1
    if maximum.converged:
        message = f"converged in {done} iterations"
    elif done >= iterations:
        message = f"not converged in {done} iterations; raise iterations"
    else:
        message = (
            f"not converged: stuck after {done} iterations, short of a maximum; start elsewhere"
        )
    if undetermined:
        message += f"; the data do not determine {', '.join(undetermined)}"
    if model is None:
        model = free.model(theta)
    if uses_prediction(model.quantizer):
        message += (
            "; the thresholds follow each model that is tried, so these readings say little of it: "
            "fit the cells that filter gives with the sensor's own model"
        )
    history = np.array(maximum.history)
    return FitResult(
        model=model,
        log_likelihood=float(history[-1]),
        converged=maximum.converged,
        parameters=values,
        standard_errors=errors,
        undetermined=undetermined,
        history=history,
        message=message,
        names=names,
        covariance=covariance,
        _search=(free.for_keeping(), maximum),
    )
