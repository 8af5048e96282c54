"""The Gaussian sum filter: split on each output in turn, then reduce."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxqgsf._arrays import (
    MOST_COMPONENTS,
    MOST_GREEDY_COMPONENTS,
    MOST_WORKING_NUMBERS,
    check_count,
    check_size,
)
from jaxqgsf._filters.gsf.banked import correct_bank
from jaxqgsf._filters.gsf.correction import split_as_published, split_exactly, with_noises
from jaxqgsf._filters.gsf.plan import Plan, for_curves, make_plan, shaped_directions
from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._filters.gsf.sensors import group_sensors
from jaxqgsf._filters.gsf.single import correct_mixture, first_mixture, unless_unread
from jaxqgsf._filters.gsf.trail import merge_by, trail_of_product
from jaxqgsf._filters.method import Corrected, Method, Step
from jaxqgsf._filters.status import Faults
from jaxqgsf._gaussian.bank import Bank, Belief
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import FOR_MODES
from jaxqgsf._gaussian.merge import merge_greedily
from jaxqgsf._gaussian.mixture import normalised
from jaxqgsf._gaussian.regression import count_pieces
from jaxqgsf._indicator.indicator import Indicator, is_sound, published
from jaxqgsf._model.model import Model

_NAMES = ("auto", "tree", "group", "kl", "greedy")


@jax.tree_util.register_static
class _Name(str):
    """A reduction's name, which `jax.jit` holds fixed where it would trace a `Reduction`."""


def _as_pytree(reduction: Any) -> Any:
    return _Name(reduction) if isinstance(reduction, str) else reduction


class GSF(Method):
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

    _takes_curves = True

    def _plan(self, n: int, p: int, curves: Any = None) -> Plan:
        if curves and any(curves):
            return for_curves(self.reduction, self.indicator, self.capacity, n, bool(curves[1]))
        return make_plan(self.reduction, self.indicator, self.capacity, n, p)

    def _plan_for(self, model: Model) -> Plan:
        p, n = model.C.shape[-2:]
        return self._plan(n, p, model._curves)

    def _remedy(self, model: Model) -> str:
        """What to change for a smaller error."""
        plan = self._plan_for(model)
        larger = f"raise capacity to {max(4 * plan.capacity, 64)}"
        return (
            larger
            if plan.passes or self.reduction == "auto"
            else f'{larger}, with reduction="auto"'
        )

    def _weighs_junk(self) -> bool:
        return self.exact_moments

    def _uses_independence(self, model: Model) -> bool:
        # A bank's general path costs next to nothing more.
        return not self._plan_for(model).groups

    def _start(self, prior: Components, model: Model) -> Belief:
        (p, n), plan = model.C.shape[-2:], self._plan_for(model)
        count, indices = plan.used, plan.indicator.components
        d = shaped_directions(count, n, p) if plan.groups else n
        size, name = count * indices * (d + 1) ** 2, "capacity * K"
        size *= count_pieces(n, count) if model._curves else 1
        if plan.reduction == "greedy":
            size, name = size * indices ** (p - 1), "capacity * K^p"
        check_size(
            max(size, count * n * n),
            MOST_WORKING_NUMBERS,
            f"{name} components",
            "lower capacity, or K",
        )
        if plan.groups:
            return Bank.of(
                normalised(prior), group_sensors(model, plan.groups), plan.groups, d, count
            )
        if plan.passes or model._curves:
            return first_mixture(normalised(prior), model, count)
        return merge_greedily(prior.unshared(), count)

    def _unreduced_indicator(self, n: int) -> Indicator:
        """The one that `correct` splits by, whatever the sensors are."""
        reduction = "group" if self.reduction == "auto" else self.reduction
        return make_plan(reduction, self.indicator, self.capacity, n, 1).indicator

    def _faults(self) -> Faults:
        return {} if self.indicator is None else {"indicator": ~is_sound(self.indicator, jnp)}

    def _reported(self, belief: Belief, step: Step) -> Components:
        return belief.components().padded(self._plan_at(step).capacity)

    def _plan_at(self, step: Step) -> Plan:
        p, n = step.C.shape
        return self._plan(n, p, (step.system.f, step.system.h))

    def _at_a_surprise(self) -> Literal["recentre", "fail"]:
        return "recentre" if self.exact_moments else "fail"

    def _has_jumps(self, model: Model) -> bool:
        return bool(self._plan_for(model).passes)

    def _trail_size(self, belief: Belief, model: Model) -> int:
        """About how many numbers a step leaves for a smoother. A plan would take too long."""
        (p, n), mixture = model.C.shape[-2:], belief.shapes if isinstance(belief, Bank) else belief
        (d, count), slices = (
            mixture.means.shape[-2:],
            self.indicator.components if self.indicator else 8,
        )
        each = (d + 1) ** 2
        if self.reduction == "greedy":
            return count * slices**p * each
        curves = (model._curves or (None, None))[:2]
        dynamics, output = (count_pieces(n, count) if x else 1 for x in curves)
        return count * (p * (output * (each + 3 * slices) + each) + 3 * dynamics * each)

    def _stores_little(self) -> bool:
        return self.reduction != "greedy"

    def _gains_from_batching(self) -> bool:
        return self.reduction != "greedy"

    def _correct(self, belief: Belief, step: Step) -> Corrected:
        plan = self._plan_at(step)
        if isinstance(belief, Bank):
            return correct_bank(belief, step, plan)
        if plan.reduction != "greedy":
            return correct_mixture(belief, step, plan)
        corrected, count = self._expand(belief, step), plan.used
        children, most = corrected.belief.components(), self.prune and max(self.prune, count)
        merge = merge_by(
            lambda x: merge_greedily(_pruned(x, most)[0], count),
            Children.unsplit(children),
            step.trail is not None,
        )
        trail = step.trail and trail_of_product(merge, step.bounds, plan.indicator.components)
        dropped = _pruned(children, most)[1]
        return corrected._replace(belief=merge.merged, dropped=dropped, trail=trail)

    def _predict(self, belief: Belief, step: Step) -> Belief:
        return step.system.predict(belief, len(self._plan_at(step).passes) or FOR_MODES)

    def _predict_with_trail(self, belief: Belief, step: Step) -> tuple[Belief, Any]:
        if step.trail is None or step.system.f is None:
            return self._predict(belief, step), None
        trail = step.system.predict_in_pieces(belief, len(self._plan_at(step).passes) or FOR_MODES)
        return trail[1].merged, trail

    def _expand(self, belief: Components, step: Step) -> Corrected:
        """The correction with no reduction: K**p children for each component."""
        (p, n), bounds = step.C.shape, step.bounds
        indicator, (joint, outputs) = self._unreduced_indicator(n), with_noises(belief, step)
        found = []
        for k in range(p):
            output = jax.tree.map(lambda x, k=k: x[k], outputs)
            if self.exact_moments:
                split = split_exactly(joint, output, indicator, pooled=True)
            else:
                split = split_as_published(joint, output, indicator)
            unchanged = _spaced(joint, indicator.components)
            joint, one = unless_unread(split.children.expanded(), unchanged, split, output)
            found.append(one)
        log_likelihoods, impossible = map(jnp.stack, zip(*found, strict=True))
        faults = {"impossible": impossible}
        if not self.exact_moments:
            faults["open cell"] = bounds.seen & (bounds.open_below | bounds.open_above)
        belief = Components(joint.weights, joint.means[:n], joint.covs[:n, :n])
        return Corrected(belief, log_likelihoods.sum(), faults)


def _spaced(parents: Components, children: int) -> Components:
    """Each parent in its first child's slot, and padding in the others."""
    if children == 1:
        return parents
    weights, means, covs = (jnp.repeat(x, children, -1) for x in parents)
    return Components(jnp.where(jnp.arange(len(weights)) % children, 0, weights), means, covs)


def _pruned(components: Components, most: int | None) -> tuple[Components, Array | None]:
    """The heaviest components, in their order, and the weight of the rest."""
    if most is None or len(components.weights) <= most:
        return components, None
    kept = jnp.sort(lax.top_k(components.weights, most)[1])
    dropped = components.weights.at[kept].set(0).sum()
    return normalised(Components(*(x[..., kept] for x in components))), dropped
