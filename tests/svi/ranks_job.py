"""One process of a two-process job: ``python -m tests.svi.ranks_job TASK FOLDER``."""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

from mlmcvi import SVI, MLMCTraceELBO, ModelError
from tests.support import flat_parameters, normal_guide, normal_model

Y = torch.linspace(-1.0, 3.0, 7)  # does not divide evenly


def make(model=normal_model, **options):
    pyro.clear_param_store()
    return SVI(model, normal_guide, pyro.optim.Adam({"lr": 0.01}), MLMCTraceELBO(8, **options))


def outcome(svi, steps, *args, **options):
    history = svi.run(steps, *args, progress=False, **options)
    return {"end": flat_parameters().tolist(), "steps": len(history), "skipped": history.skipped}


def refusal(model):
    svi = make(model)
    svi.guide = pyro.infer.autoguide.AutoNormal(model)
    try:
        svi.run(1, Y, split="rows")
    except ModelError as error:
        return str(error)


def local_latents(y):
    pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("local", dist.Normal(0.0, 1.0))


def agree(rank, folder):
    results = {"rows": outcome(make(seed=0), 30, Y, split="rows")}
    svi = make(stick_the_landing=False)
    pyro.set_rng_seed(rank)
    pyro.param("loc", torch.randn(()))
    results["draws"] = outcome(svi, 700, Y, split="draws")
    batches = [(Y,), (Y,), (Y * 1e30 if rank else Y,), (Y + rank,)]
    results["skip"] = outcome(make(), 4, batches=batches, split="draws")
    results["stop"] = outcome(
        make(), 9, Y, split="draws", callback=lambda i, _: rank == 1 and i == 2
    )
    results["across rows"] = refusal(lambda y: normal_model(y - y.mean() + y.std()))
    results["local"] = refusal(local_latents)
    return results


def resume(rank, folder, kill_at=None):
    svi, path = make(seed=0), folder / "run"
    if path.exists():
        svi.restore(path)

    def batches():
        while True:
            if rank == 1 and svi.steps == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)
            yield (Y,)

    options = {"checkpoint": path, "checkpoint_every": 10, "split": "draws"}
    return outcome(svi, 40 - svi.steps, batches=batches(), **options)


def killed(rank, folder):
    return resume(rank, folder, kill_at=25)


def resume_and_repeat(rank, folder):
    return [resume(rank, folder), resume(rank, folder / "uninterrupted")]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rank, folder = int(os.environ["RANK"]), Path(sys.argv[2])
    (folder / f"{rank}.json").write_text(json.dumps(globals()[sys.argv[1]](rank, folder)))
    torch.distributed.destroy_process_group()
