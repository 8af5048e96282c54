"""Hooks that are written outside the package. The contract suite runs the manual's, too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from jaxqgsf._filters.problem import make_problem
from tests.cases import assert_same, draw, from_the_manual, planar, scalar, with_gaps

OWN = from_the_manual("extending.md")
MODEL, SMALL = scalar(quantizer=OWN["Companding"](2.0)), qg.GSF(capacity=1)
U, _, Y = draw(MODEL)


def test_a_quantizer_equals_its_thresholds_and_refuses_other_readings():
    levels = np.arange(-8.0, 9)
    table = scalar(quantizer=qg.ThresholdQuantizer(2 * np.sinh(levels[1:] - 0.5), levels))
    assert_same(draw(table)[2], Y)
    found, expected = (qg.filter(x, with_gaps(Y), U, method=SMALL) for x in (MODEL, table))
    assert_same((found.mean, found.log_likelihood), (expected.mean, expected.log_likelihood))
    with pytest.raises(ValueError, match="row 0"):
        qg.filter(MODEL, Y + 0.5, U, method=SMALL)


def test_a_quantizer_can_be_learnt_across_gaps():
    def value(scale):
        model = scalar(quantizer=OWN["Companding"](scale))
        return qg.log_likelihood(model, with_gaps(Y), U, method=SMALL)

    slope = (value(2 + 1e-6) - value(2 - 1e-6)) / 2e-6
    assert jax.grad(value)(2.0) == pytest.approx(float(slope), rel=1e-5)


def test_the_manuals_method_is_the_filter_with_one_component():
    found, expected = (
        qg.smooth(MODEL, with_gaps(Y), U, method=x) for x in (OWN["AssumedDensity"](), SMALL)
    )
    assert_same((found.mean, found.cov), (expected.mean, expected.cov), 1e-7)


def test_a_method_may_carry_several_components_and_predict_in_its_own_way():
    class Twins(qg.Method):
        def start(self, prior):
            return jax.tree.map(lambda x: jnp.repeat(x[:1], 2, 0), prior)

        def correct(self, belief, step):
            return belief, -1.0

        def predict(self, belief, step):
            return eqx.tree_at(lambda x: x.means, belief, belief.means + 1)

    found = qg.filter(MODEL, Y, U, method=Twins(), keep_mixtures=True)
    assert_same((found.mean[:, 0], found.log_likelihood), (1.0 + np.arange(len(Y)), -len(Y)))
    assert_same(found.mixtures.weights, np.full((len(Y), 2), 0.5))


def test_mistakes_in_a_hook_are_named():
    class Idle(qg.Reduction):
        def reduce(self, mixture, capacity):
            return mixture

    class Overriding(qg.GSF):
        def correct(self, belief, step):
            return belief, 0.0

    with pytest.raises(ValueError, match=r"Idle\.reduce must return .* at most 2 components"):
        qg.filter(MODEL, Y, U, method=qg.GSF(capacity=2, reduction=Idle()))
    with pytest.raises(TypeError, match="must define correct"):
        qg.Method()
    with pytest.raises(TypeError, match="never have correct called"):
        Overriding()


class Counter(qg.Quantizer):
    """Counts from -3 to 3, with cells that are right if `shift` is 0 and `end` is infinite."""

    step: jax.Array
    shift: jax.Array = 0.0
    end: float = np.inf

    def quantize(self, z):
        return jnp.clip(jnp.floor(z / self.step), -3, 3)

    def edges(self, y):
        lower, upper = y - jnp.where(y == -3, self.end, 0), y + jnp.where(y == 3, self.end, 1)
        return (lower + self.shift) * self.step, (upper + self.shift) * self.step


def _hooks(quantize, edges):
    hooks = {"quantize": lambda _, z: quantize(z), "edges": lambda _, y: edges(y)}
    return type("Hooks", (qg.Quantizer,), hooks)()


def _dead_zone(y):
    return jnp.where(y > 0, y, y - 1), jnp.where(y < 0, y, y + 1)


@pytest.mark.parametrize("x64", [False, True])
def test_quantizers_that_agree_with_themselves_are_taken(x64):
    z = np.random.default_rng(0).normal(size=(300, 1)) * 4
    sound = [
        _hooks(jnp.ceil, lambda y: (y - 1, y)),
        _hooks(jnp.trunc, _dead_zone),
        _hooks(lambda z: z > 0, lambda y: (jnp.where(y, 0, -jnp.inf), jnp.where(y, jnp.inf, 0))),
        _hooks(lambda z: z, lambda y: (y, y)),
        _hooks(lambda z: jnp.floor(z) % 8, lambda y: (y, y + 1)),
        _hooks(lambda z: jnp.floor(jnp.log(z)), lambda y: (jnp.exp(y), jnp.exp(y + 1))),
        _hooks(
            lambda z: jnp.floor((z + 273.15) * 100).astype(int),
            lambda y: (y / 100 - 273.15, (y + 1) / 100 - 273.15),
        ),
        *(Counter(step) for step in (1e-9, 1.0, 1e9)),
    ]
    with jax.enable_x64(x64):
        for quantizer in sound:
            # It takes the readings in, and compiles nothing of the filter.
            make_problem(scalar(quantizer=quantizer), np.asarray(quantizer(z), float), z, SMALL)


@pytest.mark.parametrize("shift", [-0.5, 0.1, 1.0])
def test_edges_that_disagree_with_quantize_are_refused(shift):
    wrong = Counter(np.array([1.0, 0.01]), np.array([0, shift]))
    with pytest.raises(ValueError, match="Counter disagrees with itself on channel 1"):
        planar(quantizer=wrong)
    behind_a_curve = qg.WienerQuantizer(Counter(1.0, shift), jnp.sinh, jnp.arcsinh)
    unchecked = eqx.tree_at(lambda x: x.quantizer, MODEL, behind_a_curve)
    for verb in (qg.filter, qg.fit, lambda x, y, u: qg.simulate(0, x, u)):
        with pytest.raises(ValueError, match="Counter disagrees with itself"):
            verb(unchecked, Y, U)


def test_an_end_that_should_be_open_is_refused_once_a_reading_is_in_it():
    model = scalar(quantizer=Counter(1.0, end=1.0))
    make_problem(model, [0.0, 2.0], [0.0, 0.0], SMALL)
    with pytest.raises(ValueError, match=r"edges\(3\) is \(3, 4\), but quantize\(4.04\) is 3"):
        qg.filter(model, [0.0, 3.0], [0.0, 0.0])
