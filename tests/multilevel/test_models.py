"""The example objectives that go with the multilevel package."""

import math

import pytest
import torch

from mlmcvi.errors import MlmcviWarning
from mlmcvi.multilevel import FixedLevel, SingleTerm, geometric, level_report
from mlmcvi_models import (
    biased_oracle,
    char_lstm,
    cvar_regression,
    instrumental_variable,
    invariant_regression,
    learning_rate,
)
from tests.multilevel.sequences import gradients, z_score


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_invariant_regression_gets_the_clean_gradient(loss):
    a, b = invariant_regression.simulate(loss, features=3)
    x = torch.full((3,), 0.5, requires_grad=True)
    (truth,) = torch.autograd.grad(invariant_regression.objective(x, a, b, loss), x)
    hierarchy = invariant_regression.hierarchy(x, a, b, loss)
    unbiased = gradients(SingleTerm(geometric(1.5), batch_size=2000), hierarchy, x, 40)
    plug_in = gradients(FixedLevel(1, batch_size=2000), hierarchy, x, 40)
    assert z_score(unbiased, truth) < 4 < z_score(plug_in, truth)


def test_the_report_flags_the_absolute_loss():
    x = torch.ones(3, requires_grad=True)
    data = invariant_regression.simulate("absolute", features=3)
    hierarchy = invariant_regression.hierarchy(x, *data, "absolute")
    with pytest.warns(MlmcviWarning, match="unsafe"):
        assert level_report(hierarchy, x, replicates=40, batch_size=64).rates.b < 1


def test_the_instrument_finds_the_effect_where_the_plug_in_does_not():
    h = torch.zeros(3, requires_grad=True)
    problem = instrumental_variable.Problem(h, *instrumental_variable.simulate())
    h.data = problem.solution()
    assert h.tolist() == pytest.approx(instrumental_variable.EFFECT, abs=0.15)
    direct = [torch.autograd.grad(problem.loss(2000), h)[0] for _ in range(40)]
    nested = gradients(SingleTerm(geometric(1.5), batch_size=2000), problem.hierarchy(), h, 40)
    plug_in = gradients(FixedLevel(2, batch_size=2000), problem.hierarchy(), h, 40)
    assert max(z_score(direct, 0), z_score(nested, 0)) < 4 < z_score(plug_in, 0)


def test_cvar_matches_its_dual_and_the_full_gradient():
    losses = torch.rand(7)
    dual = (losses + (losses - losses[:, None]).relu().mean(1) / 0.3).min()
    torch.testing.assert_close(cvar_regression.cvar(losses, 0.3), dual)
    weights, data = torch.ones(3, requires_grad=True), cvar_regression.simulate()
    hierarchy = cvar_regression.Hierarchy(weights, *data)
    (truth,) = torch.autograd.grad(hierarchy.objective(), weights)
    samples = gradients(SingleTerm(geometric(1), batch_size=1000), hierarchy, weights, 40)
    plug_in = gradients(FixedLevel(2, batch_size=1000), hierarchy, weights, 40)
    assert z_score(samples, truth) < 4 < z_score(plug_in, truth)


def test_the_oracles_difference_is_the_difference_of_its_values():
    hierarchy = biased_oracle.Hierarchy(torch.randn(3, requires_grad=True))
    fine, coarse = (hierarchy.value(k, 5, torch.Generator().manual_seed(0)) for k in (3, 1))
    difference = hierarchy.difference(3, 1, 5, torch.Generator().manual_seed(0))
    torch.testing.assert_close(difference, fine - coarse)


def test_the_meta_gradient_matches_a_finite_difference():
    schedule = learning_rate.initial_schedule()
    hierarchy = learning_rate.hierarchy(schedule, *learning_rate.simulate(), max_level=3)
    (gradient,) = FixedLevel(3, seed=0).gradient(hierarchy, schedule)[1]
    values = []
    with torch.no_grad():
        for shift in 0.02, -0.04:
            schedule[0] += shift
            values.append(float(FixedLevel(3, seed=0).estimate(hierarchy)))
    assert float(gradient[0]) == pytest.approx((values[0] - values[1]) / 0.04, rel=0.1)


def test_loops_give_each_level_the_same_loss_alone_as_on_the_way():
    schedule, network = learning_rate.initial_schedule(), char_lstm.Network(5, 4, 8)
    for hierarchy in (
        learning_rate.hierarchy(schedule, *learning_rate.simulate()),
        char_lstm.hierarchy(network, char_lstm.simulate()),
    ):
        together = hierarchy.values([1, 3], 1, torch.Generator().manual_seed(0))
        alone = [hierarchy.value(k, 1, torch.Generator().manual_seed(0)) for k in (1, 3)]
        torch.testing.assert_close(together, alone)
    assert together[1].item() == pytest.approx(math.log2(5), abs=0.5)
    assert char_lstm.encode("abca").tolist() == [0, 1, 2, 0]
