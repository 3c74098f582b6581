"""How close each estimator ends to the best ELBO, with Adam at a constant 0.01 and equal budgets.

The best ELBO comes from polishing the best run with many draws and a falling rate. Every loss is
measured on the same 65,536 Sobol draws, so that differences are far more precise than the losses.
"""

import argparse
import statistics

import pyro
import torch

import mlmcvi

from .common import one_thread
from .workloads import pyro_workload

BUDGETS = {"hlr": 192_000, "bnn": 48_000, "radon": 48_000}
ESTIMATORS = {
    "MC": lambda **options: mlmcvi.MCTraceELBO(16, **options),
    "RQMC": lambda **options: mlmcvi.RQMCTraceELBO(16, **options),
    "RQMC + landing": lambda **options: mlmcvi.RQMCTraceELBO(16, stick_the_landing=True, **options),
    "multilevel": lambda **options: mlmcvi.MLMCTraceELBO(32, **options),
}


def spend(svi, budget, args):
    """Run until the evaluations reach ``budget``, and not beyond it."""
    end, cost = svi.evaluations + budget, 64
    while steps := (end - svi.evaluations) // cost:
        counts = svi.run(steps, *args, progress=False).evaluations
        cost = counts[-1] - counts[-2] if steps > 1 else counts[-1]


def gaps(name, seeds, backend):
    pyro.clear_param_store()
    model, guide, args = pyro_workload(name)
    guide(*args)
    start = {key: value.clone() for key, value in guide.state_dict().items()}

    def loss():
        return mlmcvi.RQMCTraceELBO(65_536, seed=0).loss(model, guide, *args)

    losses, best = {label: [] for label in ESTIMATORS}, (float("inf"), start)
    for label, make in ESTIMATORS.items():
        elbo = make(backend=backend)
        for seed in range(seeds):
            guide.load_state_dict(start)
            pyro.set_rng_seed(seed)
            elbo.reset()
            spend(
                mlmcvi.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), elbo), BUDGETS[name], args
            )
            losses[label].append(loss())
            if losses[label][-1] < best[0]:
                best = losses[label][-1], {k: v.clone() for k, v in guide.state_dict().items()}
    guide.load_state_dict(best[1])
    polish = pyro.optim.ClippedAdam({"lr": 0.01, "lrd": 0.002 ** (1 / 4000), "clip_norm": 1e9})
    elbo = mlmcvi.RQMCTraceELBO(128, stick_the_landing=True, backend=backend)
    mlmcvi.SVI(model, guide, polish, elbo).run(4000, *args, progress=False)
    floor = min(best[0], loss())
    return floor, {label: statistics.median(v) - floor for label, v in losses.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(BUDGETS), choices=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--backend", default="compiled")
    options = parser.parse_args()
    one_thread()
    torch.manual_seed(0)
    for name in options.models:
        floor, found = gaps(name, options.seeds, options.backend)
        print(f"{name}: best ELBO {-floor:.4f}; median gap in nats (and over multilevel's)")
        for label, gap in found.items():
            print(f"  {label:15} {gap:9.5f} ({gap / found['multilevel']:.1f})", flush=True)


if __name__ == "__main__":
    main()
