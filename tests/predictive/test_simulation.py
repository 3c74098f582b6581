"""What later sites see of observed ones, and parameters that are invalid at new inputs."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from mlmcvi import MlmcviWarning, fit
from mlmcvi.predictive import simulate

N, SIZE = dist.Normal, 2000


def test_a_forecast_starts_from_the_observed_past_and_fills_its_gaps():
    def walk(y, ahead):
        previous = torch.tensor(0.0)
        for t in range(len(y) + ahead):
            previous = pyro.sample(f"y{t}", N(previous, 1.0), obs=y[t] if t < len(y) else None)

    found = simulate(lambda: walk(torch.tensor([4.0, 10.0, math.nan]), 1), {}, SIZE)
    for name, mean, variance in ("y0", 0, 1), ("y1", 4, 1), ("y2", 10, 1), ("y3", 10, 2):
        assert abs(found[name].mean() - mean) < 4 * (variance / SIZE) ** 0.5
        assert abs(found[name].var() / variance - 1) < 4 * (2 / SIZE) ** 0.5


def test_a_covariate_with_a_likelihood_keeps_its_given_value():
    def model(x, y=None):
        slope = pyro.sample("slope", N(0.0, 10.0))
        with pyro.plate("rows", len(x)):
            x = pyro.sample("x", N(0.0, 1.0), obs=x)
            pyro.sample("y", N(slope * x, 0.01), obs=y)

    x = torch.tensor([1.0, -1.0, 2.0])
    found = fit(model, x, 2 * x).predict(torch.tensor([5.0]))
    assert abs(found["y"].mean() - 10) < 0.01 and abs(found["x"].std() - 1) < 0.1


def test_a_partly_observed_site_is_simulated_under_its_own_name():
    def model():
        with pyro.plate("rows", 2):
            seen = torch.tensor([True, False])
            pyro.sample("y", N(0.0, 1.0), obs=torch.full((2,), 9.0), obs_mask=seen)

    assert simulate(model, {}, SIZE)["y"].mean(0).abs().max() < 4 / SIZE**0.5


@pytest.mark.parametrize(
    ("make", "parameter"),
    [
        (lambda p: dist.Binomial(10, probs=p), "Binomial's probs"),
        (dist.Bernoulli, "Bernoulli's probs"),
        (dist.Poisson, "Poisson's rate"),
        (lambda p: dist.LogNormal(0.0, p).to_event(1), "Normal's scale"),
        (lambda p: dist.Beta(p, 1.0), "Dirichlet's concentration"),
        (lambda p: dist.Categorical(torch.stack([p, 1 - p], -1)), "Categorical's probs"),
        (lambda p: dist.GammaPoisson(2.0, p), "Gamma's rate"),
    ],
)
def test_invalid_parameters_are_named_and_spoil_only_their_entries(make, parameter):
    def model():
        pyro.sample("y", make(pyro.sample("p", N(0.0, 1.0)) * torch.tensor([1.0, 0.0]) + 0.5))

    draws = {"p": torch.tensor([0.1, -2.0, 0.2])}
    with pyro.validation_enabled(False), pytest.warns(MlmcviWarning) as seen:
        y = simulate(model, draws, 3)["y"]
    assert f"site 'y', {parameter} is NaN or outside" in (text := str(seen[0].message))
    assert "1 of 3 draws" in text
    assert (y.isnan() | (y == -1)).tolist() == [[False, False], [True, False], [False, False]]


def test_a_masked_row_may_have_invalid_parameters():
    def model():
        with pyro.plate("rows", 2), pyro.poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("y", dist.Poisson(torch.tensor([1.0, math.nan])), obs=torch.ones(2))

    with pyro.validation_enabled(False), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert simulate(model, {}, 3)["y"].isnan().tolist() == [[False, True]] * 3
