"""Telescopes against fixed levels on Beatson and Adams's Lotka-Volterra problem.

    python -m benchmarks.ode_telescope work     # solver steps, on three simulated data sets
    python -m benchmarks.ode_telescope time     # CPU seconds, with each kind of solver loop

Every method takes 64 draws a step, with Adam at a decaying rate. It has arrived once the ELBO at
the finest level stays within `TOLERANCE` of the best. The finest level gets the best of several
rates on each data set; all other methods use one rate throughout.
"""

import argparse
import functools
import time

import numpy as np
import pyro

from mlmcvi import SVI, TelescopeELBO
from mlmcvi.multilevel import Adaptive, FixedLevel, RussianRoulette
from mlmcvi_models import lotka_volterra

from .common import one_thread

PARTICLES, STEPS_AT_LEVEL_0, FINEST = 64, 10, 6
TOLERANCE, BLOCK, LIMIT = 0.05, 50, 1500
RATE, RATES = 0.1, (0.05, 0.1, 0.2)
SCHEMES = {
    "finest level": lambda: {"scheme": FixedLevel(FINEST)},
    "default telescope": dict,
    "roulette": lambda: {"scheme": Adaptive(RussianRoulette, smoothing=0.1, tune_every=2)},
    "as published": lambda: {"scheme": Adaptive(), "recentre": False},
    "level 1": lambda: {"scheme": FixedLevel(1)},
    "level 0": lambda: {"scheme": FixedLevel(0)},
}


def make_svi(name, rate, seed, solver="auto"):
    pyro.clear_param_store()
    adam = pyro.optim.ClippedAdam(
        {"lr": rate, "lrd": 0.998, "betas": (0.9, 0.99), "clip_norm": 1e9}
    )
    elbo = TelescopeELBO(FINEST, num_particles=PARTICLES, seed=seed, **SCHEMES[name]())
    model = functools.partial(lotka_volterra.model, backend=solver)
    return SVI(model, lotka_volterra.guide, adam, elbo)


def make_judge(args):
    """Return a function for the finest level's loss, on the same 1,024 draws every time."""
    elbo = TelescopeELBO(FINEST, num_particles=1024, seed=1)
    start = elbo.state_dict()

    def judge():
        elbo.load_state_dict(start)
        return elbo.loss(lotka_volterra.model, lotka_volterra.guide, *args)

    return judge


def curve(name, rate, seed):
    """Return rows of optimisation steps, solver steps for each draw, and the finest loss."""
    args = lotka_volterra.simulate(seed)
    svi, judge, rows = make_svi(name, rate, seed), make_judge(args), []
    for steps in range(BLOCK, LIMIT + 1, BLOCK):
        svi.run(BLOCK, *args, progress=False)
        rows.append([steps, STEPS_AT_LEVEL_0 * svi.elbo.scheme.spent, judge()])
    return np.array(rows)


def arrival(rows, best):
    """Return the first row from which on the gap stays small, or infinities."""
    outside = np.flatnonzero(~(rows[:, 2] < best + TOLERANCE))
    first = outside[-1] + 1 if len(outside) else 0
    return rows[first] if first < len(rows) else np.full(3, np.inf)


def race(seed, names):
    """Return each method's rate, its row on arrival, and its final gap."""
    finest = {rate: curve("finest level", rate, seed) for rate in RATES}
    best = min(rows[:, 2].min() for rows in finest.values())
    rate = min(RATES, key=lambda rate: arrival(finest[rate], best)[0])
    runs = {"finest level": (rate, finest[rate])}
    runs |= {name: (RATE, curve(name, RATE, seed)) for name in names if name not in runs}
    return {
        name: (rate, arrival(rows, best), rows[-1, 2] - best) for name, (rate, rows) in runs.items()
    }


def work():
    print("data  method                 rate  steps  solver steps  saving  final gap")
    for seed in range(3):
        results = race(seed, SCHEMES)
        for name, (rate, (steps, cost, _), gap) in results.items():
            saving = results["finest level"][1][1] / cost
            outcome = f"{saving:7.1f} {gap:10.3f}"
            print(
                f"{seed:4}  {name:21} {rate:5} {steps:6.0f} {cost:13,.0f} {outcome}",
                flush=True,
            )


def seconds():
    args = lotka_volterra.simulate(0)
    results = race(0, ["default telescope", "level 1"])
    print("solver loop  method                 steps  seconds")
    for solver in ("compiled", "recorded"):
        make_svi("level 0", RATE, 0, solver).run(2, *args, progress=False)  # builds the solver
        for name, (rate, (steps, *_), _) in results.items():
            svi, start = make_svi(name, rate, 0, solver), time.process_time()
            svi.run(int(steps), *args, progress=False)
            print(
                f"{solver:12} {name:21} {steps:6.0f} {time.process_time() - start:8.2f}", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["work", "time"])
    one_thread()
    {"work": work, "time": seconds}[parser.parse_args().part]()
