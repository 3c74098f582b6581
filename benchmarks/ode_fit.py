"""Fitting real ODE models: accuracy, and time beside Pyro with torchdiffeq and NumPyro.

    python -m benchmarks.ode_fit accuracy    # fit() with defaults, against reference posteriors
    python -m benchmarks.ode_fit race        # CPU seconds to an accurate lynx-hare posterior
    python -m benchmarks.ode_fit step        # one step of SVI, at equal numbers of solver steps

Times are CPU seconds on one thread, those of compilers included. Imports are not counted.
"""

import argparse
import itertools
import os
import time
import warnings

import numpy as np
import pyro
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
from torch import tensor

import mlmcvi
from mlmcvi_models import lynx_hare, one_compartment

from . import ode_peers as peers
from .common import one_thread

CHEAPEST = 2  # RK4 steps a year for the peers; with 1 they miss the target


def clock():
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def timed(work, *args, **kwargs):
    start = clock()
    return work(*args, **kwargs), clock() - start


def fit(module, name, seed):
    """Return the fit, its seconds, and its posterior means and sds."""
    args = module.load(peers.path(name))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlmcvi.MlmcviWarning)  # they stay in result.warnings
        result, seconds = timed(mlmcvi.fit, module.model, *args, progress=False, seed=seed)
    draws = result.sample(40_000, seed=0).values()
    columns = np.concatenate([x.reshape(len(x), -1).double() for x in draws], 1)
    return result, seconds, columns.mean(0), columns.std(0)


def accuracy():
    print("model            seed  seconds  mean error  sd error      ELBO  Pareto k")
    for module, name, seeds in [
        (lynx_hare, "lynx_hare", 10),
        (one_compartment, "one_compartment", 10),
    ]:
        for seed in range(seeds):
            result, seconds, mean, sd = fit(module, name, seed)
            errors = "{:11.3f} {:9.3f}".format(*peers.errors(mean, sd, name))
            quality = f"{result.elbo:9.2f} {result.pareto_k:9.2f}"
            notes = [warning[:32] for warning in result.warnings]
            print(f"{name:16} {seed:4} {seconds:8.2f} {errors} {quality}", *notes, sep="  ")
    true_mean, true_sd = peers.reference(name)
    print("errors of means, in sds:", ((mean - true_mean) / true_sd).round(2))
    print("ratios of sds:", (sd / true_sd).round(2))
    print(f"best ELBO of a full-rank Gaussian, by a long run of Adam: {best_gaussian():.2f}")


def best_gaussian():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    model, args = one_compartment.model, one_compartment.load(peers.path("one_compartment"))
    guide = AutoMultivariateNormal(model)
    adam = pyro.optim.ClippedAdam(
        {"lr": 0.05, "lrd": 0.999, "betas": (0.9, 0.99), "clip_norm": 1e9}
    )
    mlmcvi.SVI(model, guide, adam, mlmcvi.RQMCTraceELBO(64)).run(4000, *args, progress=False)
    return -mlmcvi.RQMCTraceELBO(16384).loss(model, guide, *args)


def race():
    mlmcvi.fit  # noqa: B018 (imports it)
    fits = [fit(lynx_hare, "lynx_hare", seed) for seed in range(4)]
    assert all(peers.is_accurate(*moments) for _, _, *moments in fits)
    print(f"fit: first {fits[0][1]:.2f} s, later {np.median([x[1] for x in fits[1:]]):.2f} s")

    import numpyro.infer  # noqa: F401

    trainer, building = timed(peers.numpyro_trainers, CHEAPEST)
    building += timed(trainer(0.01, 1.0, 0))[1]

    def steps(setting):
        return np.median(
            [peers.steps_to_accuracy(trainer(*setting, seed), 1500) or np.inf for seed in range(3)]
        )

    setting = min(itertools.product([0.02, 0.04, 0.08], [1.0, 0.999, 0.997]), key=steps)
    runs = [timed(peers.steps_to_accuracy, trainer(*setting, seed), 5000) for seed in range(3)]
    count, later = np.median(runs, 0)
    print(f"best rate and decay: {setting}")
    print(f"NumPyro: {count:.0f} steps, first {building + later:.2f} s, later {later:.2f} s")
    count, seconds = timed(peers.steps_to_accuracy, peers.pyro_trainer(CHEAPEST, *setting, 0), 5000)
    print(f"Pyro with torchdiffeq: {count} steps, {seconds:.2f} s")


def microseconds(advance, steps, repeats):
    advance()
    return 1e6 * min(timed(advance)[1] for _ in range(repeats)) / steps


def our_step(level, backend):
    pyro.clear_param_store()
    args, model = lynx_hare.load(peers.path("lynx_hare")), mlmcvi.at_level(level)(lynx_hare.model)
    start = init_to_value(values={name: tensor(x) for name, x in peers.START.items()})
    guide = AutoMultivariateNormal(model, init_loc_fn=start, init_scale=0.05)
    elbo = mlmcvi.MCTraceELBO(peers.PARTICLES, backend=backend)
    svi = mlmcvi.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), elbo)
    cost = microseconds(lambda: svi.run(1000, *args, progress=False), 1000, 2)
    assert f"Backend: {backend}" in elbo.explain(), elbo.explain()
    return cost


def step():
    print("RK4 steps  Pyro + torchdiffeq  NumPyro  graph  compiled  (microseconds a step)")
    for level in (1, 4):
        theirs = microseconds(peers.pyro_trainer(2**level, 0.01, 1.0, 0), peers.BLOCK, 1)
        jax = microseconds(peers.numpyro_trainers(2**level)(0.01, 1.0, 0), peers.BLOCK, 20)
        graph, compiled = (our_step(level, backend) for backend in ("graph", "compiled"))
        print(
            f"{20 << level:9} {theirs:19,.0f} {jax:8,.0f} {graph:6,.0f} {compiled:9,.0f}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "race": race, "step": step}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    one_thread()
    parts[parser.parse_args().part]()
