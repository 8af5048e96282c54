"""The Gaussian sum filter: split on each output in turn, then reduce."""

import dataclasses

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxqgsf._arrays import (
    MOST_COMPONENTS,
    MOST_GREEDY_COMPONENTS,
    MOST_WORKING_NUMBERS,
    check_count,
    check_size,
)
from jaxqgsf._filters.gsf.banked import correct_bank
from jaxqgsf._filters.gsf.paper import expand, reduce
from jaxqgsf._filters.gsf.plan import Plan, for_functions, make_plan, shaped_directions
from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._filters.gsf.sensors import group_sensors
from jaxqgsf._filters.gsf.single import correct_mixture, first_mixture
from jaxqgsf._filters.method import Correction, NativeMethod, Prediction, Traits
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import FOR_MODES
from jaxqgsf._gaussian.merge import merge_greedily
from jaxqgsf._gaussian.mixture import Mixture, normalised, to_components, to_mixture
from jaxqgsf._gaussian.regression import count_pieces
from jaxqgsf._indicator.indicator import Indicator, published
from jaxqgsf._model.state_space import StateSpace

_NAMES = ("auto", "tree", "group", "kl", "greedy")


@jax.tree_util.register_static
class _Name(str):
    """A reduction's name, which `jax.jit` holds fixed where it would trace a `Reduction`."""


def _as_pytree(reduction: str | Reduction) -> str | Reduction:
    return _Name(reduction) if isinstance(reduction, str) else reduction


class GSF(NativeMethod):
    """The Gaussian sum filter, and the default method.

    A reading says that z lies in a cell. The cell's indicator function is approximated by K
    Gaussians (equation 13 of the paper), so the likelihood is a Gaussian mixture (17),

    $$p(y \\mid x) \\approx \\sum_{j=1}^K \\beta_j \\, N(\\rho_j;\\; C x + D u,\\; R + \\Phi_j),$$

    and each component of the belief splits into K by Kalman's update (18 to 22). A reduction then
    brings their number back to `capacity`.

    For a `NonlinearModel`, each component is first cut into pieces where a function bends, and each
    piece is linearised on its own. The reduction is then "auto", "tree" or your own.

    Args:
        indicator: By default a shipped one that suits the capacity.
        capacity: The most components in a mixture: by default from 16 to 256, by the numbers of
            states and sensors.
        reduction: A `Reduction` of your own, or one of these names:

            - `"auto"`: lay a lattice over the children, and merge those in each of its bins. It
              suits any n and p, fast states and slow. Its log-likelihood has small jumps, of the
              size of its error. With up to eight states, a capacity below 32 (16 for one state) is
              too small for a lattice, and groups instead.
            - `"tree"`: the same in many passes, each of which halves every bin. It is several times
              slower, and holds a posterior with many separate modes better.
            - `"group"`: merge the children that share their latest indicator components. It is the
              fastest, and smooth in the model, but blurs a slow state, and keeps the shape along
              two outputs only.
            - `"kl"`: group to twice the capacity, then halve that by Runnalls' cost, in one round.
            - `"greedy"`: the full tensor product over the outputs, then Runnalls' merge.
        exact_moments: False uses the indicator just as the paper does, with `"greedy"`.
        prune: With `"greedy"`, first keep only this many of the heaviest components. A result's
            `dropped` is the mass lost.

    Raises:
        ValueError: For a capacity out of range, an unknown name, or settings that do not go
            together.

    Example:
        ```python
        small = qg.filter(model, y, method=qg.GSF(capacity=4))
        assert abs(small.mean - qg.filter(model, y).mean).max() < 0.02
        ```
    """

    indicator: Indicator | None = None
    capacity: int | None = eqx.field(default=None, static=True)
    reduction: str | Reduction = eqx.field(default="auto", converter=_as_pytree, kw_only=True)
    exact_moments: bool = eqx.field(default=True, static=True, kw_only=True)
    prune: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.indicator, Indicator | None):
            raise TypeError(
                f"indicator must be an Indicator or None; got {self.indicator!r} "
                "(a capacity is given as capacity=...)"
            )
        if self.capacity is not None:
            check_count(self.capacity, "capacity", most=MOST_COMPONENTS)
        if not isinstance(self.reduction, Reduction) and self.reduction not in _NAMES:
            names = ", ".join(f'"{name}"' for name in _NAMES)
            raise ValueError(f"reduction must be {names} or a Reduction; got {self.reduction!r}")
        if self.reduction == "kl" and self.indicator and self.indicator.components % 2:
            raise ValueError('reduction="kl" needs an indicator with an even number of components')
        if self.prune is not None:
            check_count(self.prune, "prune", most=MOST_GREEDY_COMPONENTS)
        if self.reduction != "greedy" and (self.prune is not None or not self.exact_moments):
            raise ValueError('prune and exact_moments=False go with reduction="greedy"')

    @classmethod
    def paper(
        cls,
        capacity: int = 10,
        *,
        indicator: Indicator | None = None,
        alpha: float = 0.0,
        prune: int | None = 1024,
    ) -> "GSF":
        """The algorithm as published: tensor product, no moment correction, greedy KL merge.

        Args:
            capacity: The components that are kept after each step.
            indicator: By default the paper's, 20 components from EM.
            alpha: Added to the indicator's variances, in the units of [0, 1].
            prune: The heaviest components that go into the merge. With None all do, at a cost that
                grows as the square of capacity * K**p.

        Returns:
            The method. It cannot take an open-ended cell, or nonlinear functions.

        Example:
            ```python
            assert qg.filter(model, y, method=qg.GSF.paper(capacity=3)).ok
            ```
        """
        indicator = (published() if indicator is None else indicator).regularized(alpha)
        return cls(indicator, capacity, reduction="greedy", exact_moments=False, prune=prune)

    def correct(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        sized = dataclasses.replace(self, capacity=belief.capacity)
        filtered, log_likelihood = NativeMethod.correct(sized, belief, step)
        return to_mixture(to_components(filtered).padded(belief.capacity)), log_likelihood

    def predict(self, belief: Mixture, step: Step) -> Mixture:
        return to_mixture(step.system.predict(to_components(belief)))

    def _traits(self, model: StateSpace) -> Traits:
        plan, greedy = self._plan_for(model), self.reduction == "greedy"
        return Traits(
            has_jumps=bool(plan.passes),
            takes_functions=True,
            weighs_outliers=self.exact_moments,
            after_a_surprise="recentre" if self.exact_moments else "fail",
            # A bank's general path costs next to nothing more.
            gains_from_diagonal_R=not plan.groups,
            gains_from_batching=not greedy,
            stores_little=not greedy,
            capacity=plan.capacity,
            tape_size=_tape_size(plan, model),
        )

    def _start(self, prior: Components, model: StateSpace | None) -> Belief:
        """Without a model the belief is one mixture, as it is for a single sensor."""
        n, p, linear = len(prior.means), model.p if model else 1, not model or model.is_linear
        plan = self._plan_for(model) if model else self._plan(n, p)._replace(groups=0)
        count, d = plan.used, _directions(plan, n, p)
        size, name = count * plan.slices * (d + 1) ** 2, "capacity * K"
        size *= 1 if linear else count_pieces(n, count)
        if plan.reduction == "greedy":
            size, name = size * plan.slices ** (p - 1), "capacity * K^p"
        size = max(size, count * n * n)
        check_size(size, MOST_WORKING_NUMBERS, f"{name} components", "lower capacity, or K")
        if model and plan.groups:
            groups = group_sensors(model, plan.groups)
            return Bank.of(normalised(prior), groups, plan.groups, d, count)
        if plan.passes or not linear:
            return first_mixture(normalised(prior), model, count)
        return merge_greedily(prior.unshared(), count)

    def _correct(self, belief: Belief, step: Step) -> Correction:
        plan = self._plan_at(step)
        if isinstance(belief, Bank):
            return correct_bank(belief, step, plan)
        if plan.reduction != "greedy":
            return correct_mixture(belief, step, plan)
        expanded = expand(belief, step, plan.indicator, self.exact_moments)
        return reduce(expanded, step, plan.used, plan.slices, self.prune)

    def _predict(self, belief: Belief, step: Step) -> Prediction:
        if step.system.f is None:
            return Prediction(step.system.predict(belief), step.system)
        passes = len(self._plan_at(step).passes) or FOR_MODES
        pieces, merge = step.system.predict_in_pieces(belief, passes)
        return Prediction(merge.merged, step.system, (pieces, merge))

    def _plan(self, n: int, p: int, dynamics: object = None, output: object = None) -> Plan:
        """`dynamics` and `output` are the model's nonlinear functions, if it has any."""
        if dynamics or output:
            return for_functions(self.reduction, self.indicator, self.capacity, n, bool(output))
        return make_plan(self.reduction, self.indicator, self.capacity, n, p)

    def _plan_for(self, model: StateSpace) -> Plan:
        return self._plan(model.n, model.p, model.dynamics, model.output)

    def _plan_at(self, step: Step) -> Plan:
        return self._plan(len(step.A), len(step.R), step.system.f, step.system.h)

    def _unreduced_indicator(self, n: int) -> Indicator:
        """The indicator that the public `correct` splits by, whatever the sensors are."""
        reduction = "group" if self.reduction == "auto" else self.reduction
        return make_plan(reduction, self.indicator, self.capacity, n, 1).indicator


def _directions(plan: Plan, n: int, p: int) -> int:
    """The dimension of the mixture that a reading splits."""
    return shaped_directions(plan.used, n, p) if plan.groups else n


def _tape_size(plan: Plan, model: StateSpace) -> int:
    count, p, each = plan.used, model.p, (_directions(plan, model.n, model.p) + 1) ** 2
    if plan.reduction == "greedy":
        return count * plan.slices**p * each
    pieces = count_pieces(model.n, count)
    dynamics, output = (pieces if x else 1 for x in (model.dynamics, model.output))
    return count * (p * (output * (each + 3 * plan.slices) + each) + 3 * dynamics * each)
