"""Each ODE model's log-density against SciPy's solver and distributions."""

import json

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.integrate import solve_ivp

from mlmcvi import at_level
from mlmcvi_models import lotka_volterra, lynx_hare, one_compartment, population_pk, robertson


def log_density(model, args, **latents):
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in latents.items()}
    args = [x.double() if x.is_floating_point() else x for x in args]
    trace = poutine.trace(poutine.condition(model, values)).get_trace(*args)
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


def test_robertson():
    times, y = args = robertson.simulate()
    k = np.array([0.05, 2.5e7, 1.1e4])

    def f(t, z):
        rates = k * [z[0], z[1] ** 2, z[1] * z[2]]
        return [rates[2] - rates[0], rates[0] - rates[1] - rates[2], rates[1]]

    path = solve_ivp(f, (0, 1e4), [1, 0, 0], "LSODA", times.numpy(), rtol=1e-9, atol=1e-15).y.T
    expected = (
        stats.lognorm(1, scale=[*robertson.PRIOR_MEDIANS, np.exp(-2)]).logpdf([*k, 0.2]).sum()
    )
    expected += stats.lognorm(0.2, scale=path).logpdf(y).sum()
    with at_level(7):
        found = log_density(robertson.model, args, k=k, sigma=0.2)
    assert found == pytest.approx(expected, abs=1e-3)


def test_population_pk():
    times, doses, sampled, y = args = population_pk.simulate(subjects=2)
    individual = np.array([[1.0, 30.0, 20.0], [1.5, 40.0, 28.0]])
    latents = {"typical": [1.1, 33.0, 22.0], "spread": [0.3, 0.2, 0.4], "sigma": 0.5}
    expected = (
        stats.lognorm(0.5, scale=population_pk.PRIOR_MEDIANS).logpdf(latents["typical"]).sum()
        + stats.lognorm(0.5, scale=np.exp(-1.2)).logpdf(latents["spread"]).sum()
        + stats.lognorm(1, scale=np.exp(-2)).logpdf(0.5)
        + stats.lognorm(latents["spread"], scale=latents["typical"]).logpdf(individual).sum()
    )
    for subject, (rate, volume, capacity) in enumerate(individual):

        def f(t, z, rate=rate, volume=volume, capacity=capacity):
            return [-rate * z[0], rate * z[0] - capacity * z[1] / (5 * volume + z[1])]

        state = np.zeros(2)
        for event, gap in enumerate(times[:, subject].double().diff().tolist()):
            state[0] += doses[event, subject]
            (state,) = solve(f, state, [gap])
            expected += stats.lognorm(0.5, scale=state[1] / volume).logpdf(y[event + 1, subject])
    assert sampled.sum() == 22
    with at_level(6):
        found = log_density(population_pk.model, args, individual=individual, **latents)
    assert found == pytest.approx(expected, abs=1e-3)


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
