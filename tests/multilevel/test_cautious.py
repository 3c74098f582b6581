import math

import pytest
import torch

from mlmcvi.multilevel import Adaptive, Cautious, Levels
from tests.multilevel.sequences import Chains, gradients, z_score


def noisy(x, error, max_level=6):
    """Return levels whose gradient is standard normal noise plus ``error(level, noise)``."""

    def loss(level):
        noise = torch.randn(x.shape)
        return (x * (noise + error(level, noise))).sum()

    return Levels(loss, max_level=max_level)


@pytest.fixture
def x():
    return torch.zeros(4, requires_grad=True)


def test_a_bias_below_the_noise_costs_almost_nothing(x):
    scheme = Cautious()
    gradients(scheme, noisy(x, lambda level, _: 5.0 if level == 0 else 1e-4 / 2**level), x, 1500)
    assert scheme.levels == (1, 6) and scheme.spent < 1.2 * 1500 * 2


def test_a_bias_that_matters_is_removed_by_terms_of_an_ordinary_size(x):
    scheme = Cautious()
    found = gradients(scheme, noisy(x, lambda level, _: 0.3 * (level < 6)), x, 3000)
    assert z_score(found, 0.0) < 4 < z_score(found, 0.1)
    assert found.abs().max() < 8 and scheme.spent < 3000 * 2**6 / 4


@pytest.mark.parametrize("wild", [1e6, math.nan])
def test_a_wild_coarse_gradient_is_never_returned(x, wild):
    scheme = Cautious()
    hierarchy = noisy(x, lambda level, noise: wild if level == 0 and noise[0] > 2 else 0.0)
    found = gradients(scheme, hierarchy, x, 600)
    assert found.abs().max() < 5 and z_score(found, 0.0) < 4
    assert (found[:, 0] > 2).sum() > 5  # those samples are solved finely, not dropped


def test_an_entry_with_small_gradients_counts_as_much_as_any():
    hierarchy, scheme = Chains([[1.0, -0.1], [1.0, 0.001], [1.0, 0.001]]), Cautious()
    scheme.backward(hierarchy, hierarchy.x)
    assert scheme.levels == (1, 2)


def test_it_tunes_again_when_the_gradient_has_shrunk():
    hierarchy, scheme = Chains([[100.01], [100.0], [100.0]]), Cautious()
    gradients(scheme, hierarchy, hierarchy.x, 200)
    assert scheme.levels == (0, 2)
    hierarchy.rows -= 99.999
    gradients(scheme, hierarchy, hierarchy.x, 200)
    assert scheme.levels == (1, 2)


def test_it_goes_on_from_the_state_of_an_adaptive_scheme(x):
    hierarchy, old, scheme = noisy(x, lambda level, _: 0.0), Adaptive(), Cautious()
    gradients(old, hierarchy, x, 3)
    scheme.load_state_dict(old.state_dict())
    gradients(scheme, hierarchy, x, 3)
    assert (scheme.steps, scheme.levels) == (6, (0, 6))
