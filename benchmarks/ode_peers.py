"""The lynx-hare model for Pyro with torchdiffeq and for NumPyro, and the measure of accuracy.

A trainer is a function ``advance()``, which takes `BLOCK` steps of Adam on a full-rank
Gaussian guide with 16 draws and returns the guide's unconstrained means and sds.
"""

import json

import numpy as np

from .common import DATA

BLOCK = 25
PARTICLES = 16
# Near enough to the right optimum that the peers never fall into the poor one; `fit` gets no hint.
START = {"theta": [0.7, 0.04, 0.7, 0.03], "z_init": [30.0, 4.0], "sigma": [0.5, 0.5]}
LOC, SCALE = [1.0, 0.05, 1.0, 0.05], [0.5, 0.05, 0.5, 0.05]


def path(name):
    return DATA / "posteriordb" / f"{name}.json"


def reference(name):
    """Return the reference posterior's means and sds."""
    rows = json.loads(path(name).read_text())["reference"].values()
    return np.array([[row["mean"], row["sd"]] for row in rows]).T


def errors(mean, sd, name="lynx_hare"):
    """Return the worst error of a mean, in reference sds, and the worst relative error of an sd."""
    true_mean, true_sd = reference(name)
    return np.abs((mean - true_mean) / true_sd).max(), np.abs(sd / true_sd - 1).max()


def is_accurate(mean, sd):
    mean_error, sd_error = errors(mean, sd)
    return mean_error < 0.15 and sd_error < 0.2


def lognormal_moments(loc, scale):
    mean = np.exp(loc + scale**2 / 2)
    return mean, mean * np.sqrt(np.expm1(scale**2))


def pelts():
    data = json.loads(path("lynx_hare").read_text())["data"]
    return np.float32([data["y_init"], *data["y"]])


def pyro_trainer(steps_a_year, rate, decay, seed):
    import pyro
    import pyro.distributions as dist
    import torch
    from pyro.infer import SVI, Trace_ELBO
    from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
    from torchdiffeq import odeint

    from mlmcvi_models.lynx_hare import PositiveNormal

    y, times = torch.tensor(pelts()), torch.arange(21.0)
    loc, scale, ones = torch.tensor(LOC), torch.tensor(SCALE), torch.ones(2)

    def model():
        theta = pyro.sample("theta", PositiveNormal(loc, scale).to_event(1))
        z_init = pyro.sample("z_init", dist.LogNormal((10 * ones).log(), ones).to_event(1))
        sigma = pyro.sample("sigma", dist.LogNormal(-ones, ones).to_event(1))
        a, b, c, d = theta.unbind(-1)
        linear, cross = torch.stack([a, -c], -1), torch.stack([-b, d], -1)

        def f(t, z):
            return torch.addcmul(linear, cross, z.flip(-1)) * z

        z = odeint(f, z_init, times, method="rk4", options={"step_size": 1 / steps_a_year})
        noise = dist.LogNormal(z.movedim(0, -2).log(), sigma.unsqueeze(-2))
        pyro.sample("pelts", noise.to_event(2), obs=y)

    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    start = init_to_value(values={name: torch.tensor(x) for name, x in START.items()})
    guide = AutoMultivariateNormal(model, init_loc_fn=start, init_scale=0.05)
    adam = pyro.optim.ClippedAdam(
        {"lr": rate, "lrd": decay, "betas": (0.9, 0.99), "clip_norm": 1e9}
    )
    elbo = Trace_ELBO(PARTICLES, max_plate_nesting=0, vectorize_particles=True)
    svi = SVI(model, guide, adam, elbo)

    def advance():
        with pyro.validation_enabled(False):
            for _ in range(BLOCK):
                svi.step()
        posterior = guide.get_posterior()
        return posterior.mean.detach().numpy(), posterior.stddev.detach().numpy()

    return advance


def numpyro_trainers(steps_a_year):
    """Return a function of ``(rate, decay, seed)`` whose trainers share one compilation."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import SVI, Trace_ELBO, init_to_value
    from numpyro.infer.autoguide import AutoMultivariateNormal

    y, h = jnp.asarray(pelts()), 1 / steps_a_year

    def model():
        prior = dist.TruncatedNormal(jnp.array(LOC), jnp.array(SCALE), low=0.0)
        a, b, c, d = numpyro.sample("theta", prior.to_event(1))
        z_init = numpyro.sample("z_init", dist.LogNormal(np.log(10), jnp.ones(2)).to_event(1))
        sigma = numpyro.sample("sigma", dist.LogNormal(-1.0, jnp.ones(2)).to_event(1))

        def f(u, v):
            return (a - b * v) * u, (d * u - c) * v

        def step(state, _):
            u, v = state
            u1, v1 = f(u, v)
            u2, v2 = f(u + h / 2 * u1, v + h / 2 * v1)
            u3, v3 = f(u + h / 2 * u2, v + h / 2 * v2)
            u4, v4 = f(u + h * u3, v + h * v3)
            state = u + h / 6 * (u1 + 2 * (u2 + u3) + u4), v + h / 6 * (v1 + 2 * (v2 + v3) + v4)
            return state, jnp.stack(state)

        _, z = jax.lax.scan(step, tuple(z_init), length=20 * steps_a_year)
        z = jnp.concatenate([z_init[None], z[steps_a_year - 1 :: steps_a_year]])
        numpyro.sample("pelts", dist.LogNormal(jnp.log(z), sigma).to_event(2), obs=y)

    start = init_to_value(values={name: jnp.array(x) for name, x in START.items()})
    guide = AutoMultivariateNormal(model, init_loc_fn=start, init_scale=0.05)
    svi = SVI(model, guide, numpyro.optim.Adam(0.0), Trace_ELBO(PARTICLES))
    initial = svi.init(jax.random.PRNGKey(0))

    @jax.jit
    def block(state, rate, decay):
        svi.optim = numpyro.optim.Adam(lambda i: rate * decay**i, b2=0.99)
        state = jax.lax.scan(lambda s, _: svi.update(s), state, length=BLOCK)[0]
        params = svi.get_params(state)
        return state, params["auto_loc"], jnp.linalg.norm(params["auto_scale_tril"], axis=1)

    def trainer(rate, decay, seed):
        state = initial._replace(rng_key=jax.random.PRNGKey(seed))

        def advance():
            nonlocal state
            state, loc, scale = block(state, rate, decay)
            return np.asarray(loc), np.asarray(scale)

        return advance

    return trainer


def steps_to_accuracy(advance, limit):
    """Stop at the first block that meets the target, which only the reference could tell."""
    for steps in range(BLOCK, limit + 1, BLOCK):
        if is_accurate(*lognormal_moments(*advance())):
            return steps
    return None
