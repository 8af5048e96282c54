import pytest

from experiments import network, sampler

pytestmark = pytest.mark.slow


def test_the_network_beats_the_linear_model_on_held_out_readings():
    found = network.main(sequences=64, updates=120)
    assert found["network"] > found["linear"] + 0.2


@pytest.mark.optimised
def test_the_sampler_agrees_with_quadrature():
    found = sampler.main(steps=100, draws=500)
    assert found["NUTS"] == pytest.approx(found["quadrature"], abs=0.07)
