import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.errors import MlmcviWarning, NonFiniteError
from mlmcvi.multilevel import unbiased_log_mean
from mlmcvi.multilevel.tails import pareto_k
from tests.multilevel.sequences import z_score


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_the_shape_of_pareto_weights_is_recovered(shape):
    logs = -shape * torch.rand(100_000, dtype=torch.float64).log()
    assert pareto_k(logs) == pytest.approx(shape, abs=4 * (1 + shape) / math.sqrt(949))


@given(st.floats(-1e4, 1e4), st.integers(0, 100))
def test_the_shape_ignores_the_weights_scale_and_order(shift, seed):
    logs = torch.randn(500, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    assert pareto_k(logs.flip(0) + shift) == pytest.approx(pareto_k(logs), abs=1e-6)


def test_degenerate_weights():
    assert pareto_k(torch.zeros(100)) == 0
    assert pareto_k(torch.rand(5000).log()) < 0
    assert pareto_k(torch.randn(10)) == math.inf
    assert pareto_k([0.0] + [-math.inf] * 99) == math.inf
    assert pareto_k(1e4 * torch.randn(1000)) > 1
    with pytest.raises(NonFiniteError):
        pareto_k([math.nan] * 100)


def test_the_log_mean_is_unbiased_and_its_error_is_honest():
    def draw(n):
        return torch.empty(n).exponential_().log() + 700  # the mean weight is e^700

    results = [unbiased_log_mean(draw, replicates=100, num_particles=2) for _ in range(40)]
    values = torch.tensor([result.value for result in results], dtype=torch.float64)
    plain = draw(8000).view(-1, 2).logsumexp(1) - math.log(2)
    assert z_score(values, 700) < 4 < z_score(plain, 700)
    stated = math.sqrt(sum(result.stderr**2 for result in results) / 40)
    assert float(values.std()) == pytest.approx(stated, rel=0.45)


def test_only_heavy_tails_warn():
    with pytest.warns(MlmcviWarning, match="heavy-tailed"):
        unbiased_log_mean(lambda n: -0.9 * torch.rand(n).log())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert unbiased_log_mean(lambda n: 1e-3 * torch.randn(n) ** 4).stderr < 1e-3


def test_bad_weights_are_named():
    with pytest.raises(ValueError, match="must have shape"):
        unbiased_log_mean(lambda n: torch.zeros(n, 2))
    with pytest.raises(NonFiniteError, match="zero"):
        unbiased_log_mean(lambda n: torch.full((n,), -math.inf))
