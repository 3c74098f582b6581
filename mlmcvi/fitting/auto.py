"""Chooses and builds the built-in guide."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
from pyro import poutine
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal, init_to_value

from ..density import Density, RandomDensity, row_latents, trial_point
from ..errors import ModelError
from ..program import Minibatches, Run, is_enumerated, plates_like
from .problem import Problem

GUIDES = ("auto", "diagonal", "full_rank")
AUTO_FULL_RANK = 256
"""``"auto"`` takes full rank up to this many latents."""
MAX_FULL_RANK = 2_000


def family(guide: str, dim: int) -> str:
    """Return ``"diagonal"`` or ``"full_rank"``, refusing the second where it is too large."""
    if guide == "auto":
        return "full_rank" if dim <= AUTO_FULL_RANK else "diagonal"
    if guide == "full_rank" and dim > MAX_FULL_RANK:
        raise ValueError(
            f"guide='full_rank' handles up to {MAX_FULL_RANK:,} latents, but the model has "
            f"{dim:,}. Use 'diagonal', or Pyro's AutoLowRankMultivariateNormal."
        )
    return guide


@dataclass(frozen=True)
class Look:
    """One run of a model that may subsample, and the latents whose rows change between steps."""

    run: Run
    minibatches: Minibatches
    local: list[str]


def look(problem: Problem, init: Mapping[str, Any]) -> Look:
    """Run the model once, and refuse row latents that a built-in guide could not tell apart."""
    minibatches = Minibatches()
    with pyro.validation_enabled(False), minibatches, Run(trial_point(0, init, {})) as run:
        problem.call()
    plates = {name: {f.name for f in run.sites[name]["cond_indep_stack"]} for name in run.free}
    if problem.batched:
        for name in row_latents(run).intersection(run.free):
            if not plates[name] & minibatches.given:
                raise ModelError(
                    f"The latent site {name!r} has a value for each row of a batch, but nothing "
                    "says which rows a batch holds. Pass their indices to the plate as "
                    "subsample=, or use an amortised guide of your own."
                )
    return Look(
        run, minibatches, [name for name in run.free if plates[name] & {*minibatches.sizes}]
    )


def frozen_density(problem: Problem, init: Mapping[str, Any]) -> Density:
    """Return the model's density on one fixed minibatch if it subsamples."""
    try:
        return Density(problem.model, problem.args, problem.kwargs, init=init)
    except RandomDensity:
        frozen = Minibatches()(problem.model)
        with Run(trial_point(0, init, {})), pyro.validation_enabled(False):
            frozen(*problem.args, **problem.kwargs)
        return Density(frozen, problem.args, problem.kwargs, init=init)


def pyro_guide(problem: Problem, seen: Look, kind: str) -> Callable[..., Any]:
    """Return Pyro's Gaussian guide, for a model with no fixed density on all its latents."""
    sites = seen.run.sites
    model = poutine.block(problem.model, hide=[k for k in sites if is_enumerated(sites[k])] or [""])
    start = {name: sites[name]["value"].detach() for name in seen.run.free}
    if kind == "full_rank":
        if seen.local:
            raise ModelError(
                f"guide='full_rank' cannot follow {seen.local[0]!r}, whose plate is subsampled. "
                "Use guide='diagonal'."
            )
        return AutoMultivariateNormal(model, init_loc_fn=init_to_value(values=start))
    dims = {
        frame.name: frame.dim
        for name in seen.local
        for frame in sites[name]["cond_indep_stack"]
        if frame.name in seen.minibatches.sizes
    }
    if None in dims.values():
        raise ModelError("A subsampled plate with latents must be vectorised: `with pyro.plate`.")
    at_start = poutine.condition(model, start)
    plates = plates_like(at_start, dims) if dims else None
    return AutoNormal(model, init_loc_fn=init_to_value(values=start), create_plates=plates)
