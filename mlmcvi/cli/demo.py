"""``mlmcvi demo``."""

import math
import time
from argparse import Namespace
from typing import Any

import pandas as pd
import pyro
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from mlmcvi_models import varying_intercept

from ..elbo import MLMCTraceELBO, RQMCTraceELBO
from ..generators import seeded
from ..plotting import colour
from . import output

_RATE, _SCORING_DRAWS, _SCORES = 0.03, 512, 25


def run(options: Namespace) -> None:
    """Train one model with three losses for the same time, and show the result."""
    output.check_paths(options, "plot")
    print("Fitting varying intercepts to simulated data in Pyro's SVI, with Adam at a fixed rate.")
    print(f"MLMCTraceELBO() takes {options.steps:,} steps, and the others get the same CPU time.")
    data = varying_intercept.simulate(seed=options.seed)
    _train(Trace_ELBO(), data, options, steps=1)  # pays for Pyro's imports
    ours = MLMCTraceELBO()
    paths = {"MLMC": _train(ours, data, options, steps=options.steps)}
    seconds = paths["MLMC"]["seconds"].iloc[-1]
    for name, loss in ("RQMC", RQMCTraceELBO()), ("MC", Trace_ELBO()):
        paths = {name: _train(loss, data, options, seconds=seconds), **paths}
    best = max(path["elbo"].max() for path in paths.values())
    rows = {}
    for name, path in paths.items():
        path["gap"] = best - path["elbo"]
        late = path.iloc[-max(1, len(path) // 4) :]["elbo"].mean()
        rows[name] = f"{late:.3f}", f"{len(path):,}", f"{path['seconds'].iloc[-1]:.1f}"
    table = pd.DataFrame(rows, ["late ELBO", "steps", "seconds"]).T
    print(f"\n{table.to_string(col_space=11)}\n")
    print("MC is Pyro's Trace_ELBO(). A higher ELBO is a better posterior.")
    print(f"MLMC: {ours.explain()}")
    output.write_plot(_figure(paths), options.plot)


def _train(
    loss: Any, data: Any, options: Namespace, steps: float = math.inf, seconds: float = math.inf
) -> pd.DataFrame:
    """Return each step's time and draws, and now and then an accurate ELBO, which is not timed."""
    model, rows, spent = varying_intercept.model, list[tuple[float, int, float]](), 0.0
    scorer, scored = RQMCTraceELBO(_SCORING_DRAWS), 0
    with pyro.get_param_store().scope(), seeded(options.seed):
        guide = AutoNormal(model)
        svi = SVI(model, guide, pyro.optim.Adam({"lr": _RATE}), loss)
        while (done := max(len(rows) / steps, spent / seconds)) < 1:
            began = time.process_time()
            svi.step(*data)
            spent, elbo = spent + time.process_time() - began, math.nan
            if done * _SCORES >= scored or len(rows) + 1 >= steps or spent >= seconds:
                with seeded(0):
                    elbo, scored = -scorer.loss(model, guide, *data), scored + 1
            rows.append((spent, loss.num_particles, elbo))
    return pd.DataFrame(rows, columns=["seconds", "draws", "elbo"])


def _figure(paths: dict[str, pd.DataFrame]) -> Any:
    from matplotlib import pyplot

    figure, (gaps, draws) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for index, (name, path) in enumerate(paths.items()):
        style: Any = {"color": colour(index), "label": name}
        gaps.plot(*path.dropna()[["seconds", "gap"]].T.values, "o-", ms=3, **style)
        draws.step(path["seconds"], path["draws"], where="post", lw=1 + index, **style)
    gaps.set_yscale("symlog", linthresh=0.01)
    gaps.set(xlabel="CPU seconds", ylabel="Below the best ELBO seen (nats)", ylim=(0, None))
    draws.set(xlabel="CPU seconds", ylabel="Fresh draws in a step, $N_t$", ylim=(0, None))
    for ax in gaps, draws:
        ax.grid(alpha=0.25)
    gaps.legend()
    return figure
