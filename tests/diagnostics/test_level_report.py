import pyro
import pyro.distributions as dist
import pytest
import torch

from mlmcvi import MlmcviWarning, ModelError, TelescopeELBO, level_report, odeint


def model(y, method="rk4", rate=1.0):
    z = pyro.sample("z", dist.Normal(y.new_zeros(()), 1.0))
    end = odeint(
        lambda t, x: -rate * x * x.abs(), 1 + 0.3 * z.tanh(), [0.0, 0.25, 0.5], method=method
    )
    pyro.sample("y", dist.Normal(end[-1], 0.1), obs=y)


def guide(y, **_):
    pyro.sample("z", dist.Normal(pyro.param("loc", y.new_zeros(())), 0.5))


Y = torch.tensor(0.0, dtype=torch.float64)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_the_rates_are_those_of_the_solver(method, order):
    report = level_report(
        model, guide, Y, min_level=2, replicates=5, model_kwargs={"method": method}
    )
    assert list(report.table.index) == [2, 3, 4, 5, 6]
    assert report.rates == pytest.approx((order, 2 * order, 1), rel=0.1)
    leaf = pyro.param("loc").unconstrained()
    assert (leaf.item(), leaf.grad) == (0, None)


def test_its_scheme_suits_a_telescope_and_its_seed_fixes_it():
    first, second = (level_report(model, guide, Y, max_level=2, replicates=3, seed=1) for _ in "ab")
    assert first.table["mean"].equals(second.table["mean"])
    elbo = TelescopeELBO(2, scheme=first.scheme)
    elbo.loss_and_grads(model, guide, Y)
    assert pyro.param("loc").unconstrained().grad > 0


def test_levels_that_overflow_are_marked():
    with pytest.warns(MlmcviWarning, match="not finite at level"):
        report = level_report(model, guide, Y, replicates=2, model_kwargs={"rate": 200.0})
    assert report.table["finite"].tolist()[::6] == [False, True]


def test_a_model_without_levels_is_refused():
    with pytest.raises(ModelError, match="never asks for its level"):
        level_report(guide, guide, Y)
