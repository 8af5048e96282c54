import jax
import numpy as np
import pytest

import jaxqgsf as qg
from tests.cases import T, assert_same, draw, planar, scalar


def test_a_forecast_is_the_filter_with_no_readings():
    model = planar(output_offset=[1, 2])
    u, _, y = draw(model)
    final = qg.filter(model, y, u).final
    found = jax.jit(qg.forecast)(model, final, u)
    blind = qg.filter(model, y * np.nan, u, start=final)
    assert_same((found.mean, found.cov), (blind.mean, blind.cov))
    C, D = np.asarray(model.C), np.asarray(model.D)
    mean, cov = np.asarray(blind.mean) @ C.T + u @ D.T + [1, 2], C @ np.asarray(blind.cov) @ C.T
    assert_same((found.output_mean, found.output_cov), (mean, cov + np.asarray(model.R)))


def test_each_readings_probability_is_its_likelihood():
    model = scalar(quantizer=qg.UniformQuantizer(4.0, low=-8.0, high=8.0))
    u, _, y = draw(model)
    final, levels = qg.filter(model, y, u).final, [-8, -4, 0, 4, 8]
    found = qg.forecast(model, final, u[:3]).probability(levels)
    assert_same(found.sum(1), 1)
    for level, probability in zip(levels, found[2, :, 0], strict=True):
        later = np.where(np.arange(T)[:, None] == 2, level, np.nan)
        assert_same(np.log(probability), qg.filter(model, later, u, start=final).log_likelihood)
    with pytest.raises(ValueError, match="not a reading"):
        qg.forecast(model, final, u[:3]).probability([2])


def test_a_forecast_from_the_prior_with_no_inputs():
    found = qg.forecast(scalar(B=None, D=None), None, steps=3)
    assert_same(found.mean[:, 0], np.array([1, 0.8, 0.64]))
