"""``mlmcvi compare``."""

from argparse import Namespace

import pyro
from pyro.infer import ELBO, Trace_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal, init_to_median

from ..diagnostics import compare, equal_cost_estimators
from ..elbo import MLMCTraceELBO
from . import output
from .errors import UsageError
from .options import ESTIMATORS
from .problem import build, guide_from

_GUIDES = {"diagonal": AutoNormal, "full_rank": AutoMultivariateNormal}


def estimators(names: list[str], evaluations: int) -> dict[str, ELBO]:
    """Return the named estimators, each costing ``evaluations`` gradients a step."""
    every = equal_cost_estimators(evaluations) | {
        "MLMC as published": MLMCTraceELBO.as_published(evaluations // 2, decay=0.0),
        "Trace_ELBO": Trace_ELBO(evaluations),
        "TraceMeanField_ELBO": TraceMeanField_ELBO(evaluations),
    }
    by_option = dict(zip(ESTIMATORS, every.items(), strict=True))
    return dict(by_option[name] for name in names)


def run(options: Namespace) -> None:
    """Compare estimators on the model, print the table, and write the files asked for."""
    output.check_paths(options, "table", "plot")
    if options.sizes and len(set(options.sizes)) < 2:
        raise UsageError("--sizes needs two different numbers or more, to fit a slope.")
    # One learning rate serves every parameter only if the data are of unit scale.
    problem = build(options, standardize=True)
    guide = guide_from(options.guide, tuple(_GUIDES))
    if isinstance(guide, str):
        guide = _GUIDES[guide](problem.model, init_loc_fn=init_to_median)
    report = compare(
        problem.model,
        guide,
        *problem.args,
        model_kwargs=problem.kwargs,
        estimators=estimators(options.estimators, options.evaluations),
        steps=options.steps,
        optim=pyro.optim.Adam({"lr": options.rate}),
        replicates=options.replicates,
        seeds=options.seeds,
        sizes=options.sizes or (),
        progress=output.shows_progress(options),
        seed=options.seed,
    )
    print(f"\n{report}")
    if options.table:
        output.write_csv(
            report.table.join(report.slopes) if options.sizes else report.table, options.table
        )
    if options.plot:
        output.write_plot(report.plot(), options.plot)
