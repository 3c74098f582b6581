import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.diagnostics import statistics
from mlmcvi.diagnostics.report import with_error
from mlmcvi.diagnostics.statistics import Measurement


def repeat(measure, times=400):
    values, errors = torch.tensor([measure() for _ in range(times)]).T
    return values.mean(), values.std(), errors.square().mean().sqrt()


def test_variance_is_unbiased_and_its_error_is_calibrated():
    mean, spread, claimed = repeat(lambda: statistics.variance(2 * torch.randn(6, 5) + 9))
    assert abs(mean - 20) < 4 * spread / 20
    assert 0.85 < claimed / spread < 1.3


def test_squared_error_leaves_out_the_noise_of_the_reference():
    def measure():  # variance 10, squared bias 40; the reference's mean has variance 5
        return statistics.squared_error(torch.randn(20, 10) + 2, 2 * torch.randn(8, 10))

    mean, spread, claimed = repeat(measure)
    assert abs(mean - 50) < 4 * spread / 20 < 5
    assert 0.85 < claimed / spread < 1.3


def test_signal_to_noise_leaves_out_the_noise_of_the_reference():
    noise = Measurement(4.0, 0.0)
    mean, spread, _ = repeat(lambda: statistics.signal_to_noise(2 * torch.randn(8, 10) + 2, noise))
    assert abs(mean - 10) < 4 * spread / 20 < 1.25


def test_pooling_reports_the_larger_of_the_two_errors():
    assert statistics.pool([Measurement(1, 0.1), Measurement(3, 0.1)]) == pytest.approx((2, 1))
    assert statistics.pool([Measurement(2, 3), Measurement(2, 4)]) == pytest.approx((2, 2.5))
    assert statistics.pool([Measurement(2, 3)]) == (2, 3)


@given(st.floats(-3, 0), st.floats(0.01, 100))
def test_the_slope_of_a_power_law_is_its_exponent(power, scale):
    found = statistics.slope([2, 8, 64], [Measurement(scale * n**power, 0.0) for n in (2, 8, 64)])
    assert found.value == pytest.approx(power, abs=1e-9)


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (1234.567, 12.3, "1,235 ± 12"),
        (0.012345, 0.0005, "0.0123 ± 0.0005"),
        (4.5e6, 2e5, "(4.50 ± 0.20)e6"),
        (8000.0, 0.0, "8,000"),
        (math.nan, math.nan, "-"),
    ],
)
def test_figures_show_the_digits_that_their_error_allows(value, se, text):
    assert with_error(value, se) == text
