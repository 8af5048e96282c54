"""One step's model and readings."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._model.cells import Bounds, Cells
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.system import System, tangent


class Screening(NamedTuple):
    """What `screening.py` decides about each reading of a step, if there may be outliers.

    A `suspect` is more likely an outlier than not, given its prediction. It `continues` a run if it
    resembles the suspect before it, and is `believed` once that run is too long to be outliers.
    `expected` is the prior probability of an outlier, and `probability` the posterior one.
    """

    seen: Bool[Array, "*T p"]
    suspect: Bool[Array, "*T p"]
    continues: Bool[Array, "*T p"]
    believed: Bool[Array, "*T p"]
    expected: Float[Array, "*T p"]
    probability: Float[Array, "*T p"]


class Step(NamedTuple):
    """One step's model and readings, as a `Method` is given them.

    With inputs and offsets taken into account, the step says that

    $$\\text{lower} \\le C x + v \\le \\text{upper}, \\qquad x' = A x + \\text{drift} + w.$$

    A `NonlinearModel` comes linearised, as for the extended Kalman filter: its output at the mean
    of the belief that `correct` is given, and its dynamics and Q at that of the one `predict` is
    given.

    Attributes:
        number: The step's number, counted from the first of the whole log.
        A: (n, n).
        drift: (n,), which is `B u + state_offset`.
        Q: (n, n), the covariance of w.
        C: (p, n).
        R: (p, p), the covariance of v.
        cells: `Cells` of shape (p,), less `D u + output_offset`. An open end is infinite.
        seen: (p,), False where a reading is missing. Its cell is then NaN.

    Example:
        ```python
        def innovation(belief: qg.Mixture, step: qg.Step):
            centre = (step.cells.lower + step.cells.upper) / 2
            return jnp.where(step.seen, centre - step.C @ belief.mean(), 0)
        ```
    """

    number: Int[Array, ""]
    # The other fields are not public. `bounds` are the cells, made safe for arithmetic.
    system: System
    bounds: Bounds
    # Fixed while tracing, and a promise that R is diagonal.
    independent: bool
    # None if the readings came as `Cells`.
    y: Float[Array, " p"] | None
    quantizer: Quantizer | None
    # None if the quantizer has no `glitch`.
    screening: Screening | None = None
    # Fixed while tracing. A smoother sets it, so that the method records its splits and merges.
    keeps_tape: bool = False

    @property
    def A(self) -> Float[Array, "n n"]:
        return self.system.A

    @property
    def drift(self) -> Float[Array, " n"]:
        return self.system.drift

    @property
    def Q(self) -> Float[Array, "n n"]:
        return self.system.Q

    @property
    def C(self) -> Float[Array, "p n"]:
        return self.system.C

    @property
    def R(self) -> Float[Array, "p p"]:
        return self.system.R

    @property
    def cells(self) -> Cells:
        return self.bounds.cells()

    @property
    def seen(self) -> Bool[Array, " p"]:
        return self.bounds.seen

    def _with_tangent_output(self, x: Float[Array, " n"]) -> "Step":
        if self.system.h is None:
            return self
        C, offset = tangent(self.system.h, x)
        system = self.system._replace(C=C, bias=self.system.bias + offset, h=None)
        return self._replace(system=system, bounds=self.bounds.shifted(-offset))

    def _with_tangent_dynamics(self, x: Float[Array, " n"]) -> "Step":
        return self._replace(system=self.system.with_tangent_dynamics(x))
