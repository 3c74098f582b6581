import pytest
import torch
from pyro import poutine
from scipy import stats

from mlmcvi_models import (
    hierarchical_regression,
    linear_regression,
    logistic_regression,
    neural_network,
    varying_intercept,
)

MODULES = [
    hierarchical_regression,
    linear_regression,
    logistic_regression,
    neural_network,
    varying_intercept,
]


def latents(model, *args, **kwargs):
    trace = poutine.trace(model).get_trace(*args, **kwargs)
    return {name: site["value"] for name, site in trace.iter_stochastic_nodes()}


def log_joint(model, values, *args):
    return poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum().item()


@pytest.mark.parametrize(
    ("module", "count"), [(hierarchical_regression, 1012), (neural_network, 653)]
)
def test_the_papers_models_have_the_papers_sizes(module, count):
    values = latents(module.model, *module.simulate())
    assert sum(v.numel() for name, v in values.items() if name != "rows") == count


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.parametrize(("rows", "features"), [(1, 1), (7, 4)])
def test_any_size_and_dtype_with_and_without_the_response(module, rows, features):
    args = module.simulate(rows, features, seed=1)
    args = [a.double() if torch.is_tensor(a) and a.is_floating_point() else a for a in args]
    total = poutine.trace(module.model).get_trace(*args).log_prob_sum()
    assert total.isfinite() and total.dtype == torch.float64
    assert module.model(*args[:-1]).shape == (rows,)


@pytest.mark.parametrize("module", MODULES)
def test_a_seed_fixes_the_data_and_leaves_the_global_state(module):
    state = torch.get_rng_state()
    assert torch.equal(module.simulate(seed=3)[-1], module.simulate(seed=3)[-1])
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(module.simulate()[-1], module.simulate()[-1])


def test_hierarchical_density_matches_scipy():
    x, y = (a.double() for a in hierarchical_regression.simulate(5, 3))
    v = latents(hierarchical_regression.model, x, y)
    expected = (
        stats.norm(0, 10).logpdf(v["mu"]).sum()
        + stats.lognorm(0.5).logpdf([v["sigma"], v["noise"]]).sum()
        + stats.norm(v["mu"].numpy(), v["sigma"].item()).logpdf(v["b"]).sum()
        + stats.norm((x * v["b"]).sum(1).numpy(), v["noise"].item()).logpdf(y).sum()
    )
    del v["rows"]
    assert log_joint(hierarchical_regression.model, v, x, y) == pytest.approx(expected)


def test_linear_posterior_does_not_depend_on_the_units():
    x, y = (a.double() for a in linear_regression.simulate(20, 2))
    gaps = []
    for _ in range(3):
        v = latents(linear_regression.model, x, y)
        del v["rows"]
        beta = v["beta"] * 50 / 1e-3
        moved = {
            "beta": beta,
            "noise": 50 * v["noise"],
            "intercept": 50 * v["intercept"] + 7 - 2 * beta.sum(),
        }
        gaps.append(
            log_joint(linear_regression.model, v, x, y)
            - log_joint(linear_regression.model, moved, 1e-3 * x + 2, 50 * y + 7)
        )
    assert gaps == pytest.approx([gaps[0]] * 3)


def test_varying_intercept_needs_no_features():
    assert "beta" not in latents(varying_intercept.model, *varying_intercept.simulate(30, 0))
