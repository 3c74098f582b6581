import math
import warnings

import pytest
import torch
from matplotlib import pyplot

from mlmcvi.errors import MlmcviWarning
from mlmcvi.multilevel import FixedLevel, Levels, SingleTerm, geometric, level_report
from mlmcvi_models import biased_oracle


def noisy(x, rate, **options):
    """The gradient at level l is 1 + 2^(-rate l / 2) × a normal draw."""
    return Levels(lambda k: x * (1 + 2 ** (-rate * k / 2) * torch.randn(())), **options)


def test_the_synthetic_problem_has_its_known_rates_and_moments():
    x = torch.zeros(4, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = level_report(biased_oracle.Hierarchy(x), x, replicates=200, batch_size=3)
    assert report.rates == pytest.approx((1, 2, 1), abs=1e-4)
    assert report.table["mean"][3] == pytest.approx(2 / 8)
    assert report.table["variance"][0] == pytest.approx(4, abs=4 * math.sqrt(2 * 4 / 200))
    assert repr(report.scheme) == "SingleTerm(geometric(1.5), batch_size=1)"
    assert x.grad is None and "b = 2.00" in repr(report)
    figure = report.plot()
    assert len(figure.axes[0].lines) == 3
    pyplot.close(figure)


@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_unbounded_levels_are_flagged_unless_b_exceeds_c(rate):
    x = torch.ones((), requires_grad=True)
    with pytest.warns(MlmcviWarning, match="Unbounded schemes are unsafe"):
        report = level_report(noisy(x, rate), x)
    assert report.rates.b == pytest.approx(rate, abs=0.25)
    assert not report.unbounded_is_safe
    assert report.scheme.target(noisy(x, rate)) == 6


@pytest.mark.parametrize(("rate", "message"), [(0.9, "expected cost of"), (2.5, "variance of")])
def test_a_given_scheme_is_checked(rate, message):
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(MlmcviWarning, match=message):
        level_report(
            biased_oracle.Hierarchy(x), x, replicates=2, scheme=SingleTerm(geometric(rate))
        )


def test_levels_that_overflow_are_reported_and_skipped():
    x = torch.ones((), requires_grad=True)
    hierarchy = Levels(lambda k: x * (math.nan if k == 1 else 1 + 4.0**-k), max_level=5)
    with pytest.warns(MlmcviWarning, match="min_level=2"):
        report = level_report(hierarchy, x, replicates=2)
    assert report.table["finite"].tolist() == [False] * 2 + [True] * 4
    assert report.scheme.distribution(hierarchy).support(5) == [2, 3, 4, 5]


def test_uncoupled_or_identical_levels_get_a_fixed_level():
    x = torch.ones((), requires_grad=True)
    growing = level_report(noisy(x, -1, max_level=3), x, replicates=20)
    same = level_report(Levels(lambda k: x, max_level=3), x, replicates=2)
    assert isinstance(growing.scheme, FixedLevel) and growing.scheme.level == 3
    assert isinstance(same.scheme, FixedLevel) and same.scheme.level == 0


def test_rounding_error_does_not_flatten_the_rate():
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    hierarchy = Levels(lambda k: x * (16.0**-k + 1e-7 * (-1) ** k), max_level=12)
    assert level_report(hierarchy, x, replicates=2).rates.b == pytest.approx(8, abs=1)
