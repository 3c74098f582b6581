"""Peak memory and time of `fit` on many rows and on many latents, each in a fresh process.

python -m benchmarks.fit_memory [ROWS,GROUPS ...]
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyro
import pyro.distributions as dist
import torch

from .common import one_thread

SIZES = ("1000,0", "10000,0", "100000,0", "3000,1000", "30000,10000")
FEATURES = 10


def model(x, group, groups, y):
    """A regression, with an intercept for each group if there are any."""
    mean = x @ pyro.sample("w", dist.Normal(torch.zeros(FEATURES), 10.0).to_event(1))
    if groups:
        spread = pyro.sample("spread", dist.HalfNormal(5.0))
        with pyro.plate("groups", groups):
            mean = mean + pyro.sample("intercept", dist.Normal(0.0, spread))[group]
    noise = pyro.sample("noise", dist.HalfNormal(5.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def measure(rows, groups):
    from mlmcvi import fit

    one_thread()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x, group = torch.randn(rows, FEATURES), torch.arange(rows) % max(1, groups)
    y = x @ torch.randn(FEATURES) + 0.5 * torch.randn(rows)
    y += torch.randn(groups)[group] if groups else 0
    before, start = peak_megabytes(), time.process_time()
    result = fit(model, x, group, groups, y, seed=0, progress=False)
    seconds, fitted = time.process_time() - start, peak_megabytes() - before
    noise = result.summary().loc["noise", "mean"]
    return (
        f"| {rows:,} | {FEATURES + 1 + groups + bool(groups):,} | {seconds:.1f} | {fitted:.0f} "
        f"| {peak_megabytes() - before:.0f} | {result.history['draws'].max():,} "
        f"| {result.converged} | {noise:.3f} |"
    )


def main():
    print("| Rows | Latents | Seconds | MB | MB with summary | Draws | Converged | Noise (0.5) |")
    for size in sys.argv[1:] or SIZES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(measure, *map(int, size.split(","))).result(), flush=True)


if __name__ == "__main__":
    main()
