"""One process of the two-process test: fits in every way, and prints the results as JSON."""

import json
import sys
import warnings

import torch
from pyro.infer.autoguide import AutoNormal

from mlmcvi import fit
from tests.fitting.models import per_row, regression, regression_data


def results(seed, draws=None, rows=None):
    x, y = regression_data(41)
    fits = {
        "draws": fit(regression, x, y, split=draws, seed=seed, max_seconds=600),
        "rows": fit(regression, x, y, split=rows, seed=seed),
        "guide": fit(per_row, y[:4], guide=AutoNormal(per_row), split=draws, seed=seed),
    }
    return {name: result.summary()[["mean", "sd"]].values.tolist() for name, result in fits.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rank = int(sys.argv[1])
    torch.distributed.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
    print(json.dumps(results(seed=rank, draws="draws", rows="rows")))
    torch.distributed.destroy_process_group()
