"""Each ODE model's log-density against SciPy's solver and distributions."""

import json

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.integrate import solve_ivp

from mlmcvi import at_level
from mlmcvi_models import lotka_volterra, lynx_hare, one_compartment


def log_density(model, args, **latents):
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in latents.items()}
    trace = poutine.trace(poutine.condition(model, values)).get_trace(*(x.double() for x in args))
    return trace.log_prob_sum().item()


def solve(f, y0, times):
    return solve_ivp(f, (0, times[-1]), y0, t_eval=times, rtol=1e-10, atol=1e-12).y.T


def predator_prey(a, b, c, d):
    return lambda t, z: [a * z[0] - b * z[0] * z[1], c * z[0] * z[1] - d * z[1]]


def test_lotka_volterra():
    times, y = args = lotka_volterra.simulate(1)
    theta = np.array([1.2, 0.5, 1.0, 0.45, 1.8, 0.55])
    low, high = np.array(lotka_volterra.LOW), np.array(lotka_volterra.HIGH)
    uniform = stats.uniform(low, high - low)
    path = solve(predator_prey(*theta[2:]), theta[:2], times.numpy())
    expected = stats.norm(uniform.mean(), uniform.std()).logpdf(theta).sum()
    expected += stats.norm(path, 0.1).logpdf(y).sum()
    assert log_density(lotka_volterra.model, args, theta=theta) == pytest.approx(expected, abs=1e-4)
    with at_level(0):
        assert abs(log_density(lotka_volterra.model, args, theta=theta) - expected) > 0.1


def test_lynx_hare():
    times, pelts = args = lynx_hare.simulate()
    theta, z_init, sigma = np.array([0.5, 0.03, 0.8, 0.02]), [33.0, 6.0], [0.2, 0.3]
    loc, scale = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    path = solve(predator_prey(*theta[[0, 1, 3, 2]]), z_init, times.numpy())
    expected = (
        stats.truncnorm(-loc / scale, np.inf, loc, scale).logpdf(theta).sum()
        + stats.lognorm(1, scale=10).logpdf(z_init).sum()
        + stats.lognorm(1, scale=np.exp(-1)).logpdf(sigma).sum()
        + stats.lognorm(sigma, scale=path).logpdf(pelts).sum()
    )
    found = log_density(lynx_hare.model, args, theta=theta, z_init=z_init, sigma=sigma)
    assert found == pytest.approx(expected, abs=1e-3)


def test_one_compartment():
    times, concentration = args = one_compartment.simulate()
    latents = {"k_a": 0.7, "K_m": 2.0, "V_m": 1.1, "sigma": 0.15}

    def f(t, c):
        return 30 * 0.7 / 2 * np.exp(-0.7 * t) - 1.1 * c / (2 * (2.0 + c))

    path = solve(f, [0.0], times.numpy())[:, 0]
    expected = stats.halfcauchy.logpdf(list(latents.values())).sum()
    expected += stats.lognorm(0.15, scale=path).logpdf(concentration).sum()
    assert log_density(one_compartment.model, args, **latents) == pytest.approx(expected, abs=1e-4)


def test_the_truncated_normal_draws_from_its_density():
    draws = lynx_hare.PositiveNormal(torch.tensor(0.05), torch.tensor(0.05)).sample((4000,))
    assert stats.kstest(draws, stats.truncnorm(-1, np.inf, 0.05, 0.05).cdf).pvalue > 0.01
    assert stats.kstest(draws, stats.foldnorm(1, scale=0.05).cdf).pvalue < 0.01


def test_the_loaders(tmp_path):
    file = tmp_path / "data.json"
    file.write_text(json.dumps({"data": {"ts": [1], "y_init": [30, 4], "y": [[47, 6]]}}))
    times, pelts = lynx_hare.load(file)
    assert (times.tolist(), pelts.tolist()) == ([0, 1], [[30, 4], [47, 6]])
    assert pelts.is_floating_point()
    data = {"t0": 0, "D": 30, "V": 2, "times": [0.5], "C_hat": [5.5]}
    file.write_text(json.dumps({"data": data}))
    assert [x.item() for x in one_compartment.load(file)] == [0.5, 5.5]
    file.write_text(json.dumps({"data": {**data, "D": 10}}))
    with pytest.raises(ValueError, match="D = 30"):
        one_compartment.load(file)
