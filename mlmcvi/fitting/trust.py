"""Measures a finished fit on fresh draws, and says in words why not to trust it."""

import math
from dataclasses import dataclass

import torch

from ..errors import ModelError
from ..multilevel.tails import RELIABLE, pareto_k
from .posterior import GaussianPosterior, Posterior
from .problem import Outcome

DRAWS, FEWEST_DRAWS = 2048, 256
WORK_BYTES = 2**30
"""A large model gets fewer draws, so that checking a fit costs less than finding it."""


@dataclass(frozen=True)
class Verdict:
    """What `Fit` reports about its own quality."""

    converged: bool
    elbo: float
    elbo_stderr: float
    pareto_k: float
    warnings: list[str]


def judge(
    posterior: Posterior, outcome: Outcome, minibatch_weights: torch.Tensor | None
) -> Verdict:
    """Return the verdict. Weights from minibatches give the ELBO, but say nothing of tails."""
    weights = minibatch_weights
    if weights is None:
        size = min(DRAWS, max(FEWEST_DRAWS, WORK_BYTES // posterior.bytes_per_draw))
        weights = posterior.log_weights(size)
    finite = weights[weights.isfinite()]
    elbo = float(finite.mean()) if len(finite) else -math.inf
    stderr = float(finite.std()) / math.sqrt(len(finite)) if len(finite) > 1 else math.nan
    shape = pareto_k(weights) if minibatch_weights is None else math.nan
    notes = [f"The fit did not converge: {outcome.trouble}."] if outcome.trouble else []
    if len(finite) < len(weights):
        notes.append(
            f"The model's density is zero or NaN at {1 - len(finite) / len(weights):.1%} of the "
            "posterior's draws, and the ELBO leaves those out. Give the latents priors whose "
            "support keeps the model finite."
        )
    elif invalid := _invalid_draw(posterior):
        notes.append(f"Some posterior draws fail Pyro's validation. {invalid}")
    if outcome.rivals:
        notes.append(_rivals(outcome.rivals))
    if shape > RELIABLE:
        notes.append(_heavy_tail(posterior, shape, weights))
    return Verdict(outcome.trouble is None, elbo, stderr, shape, notes)


def _invalid_draw(posterior: Posterior) -> str | None:
    """Validate a few wide draws, since some distributions clamp bad arguments silently."""
    if not isinstance(posterior, GaussianPosterior):
        return None
    density = posterior.density
    noise = torch.randn(2, density.dim).to(density.point)
    try:
        for row in posterior.gaussian.draws(torch.cat([noise, -noise])):
            density.validate(row)
    except ModelError as error:
        return str(error)
    return None


def _rivals(rivals: list[tuple[str, float]]) -> str:
    site, shortfall = min(rivals, key=lambda rival: rival[1])
    found = (
        f"The starts found {len(rivals) + 1} different optima, and this fit is the best. The next "
        f"differs most in {site!r}, and its ELBO is {max(0.0, shortfall):.1f} lower"
    )
    if shortfall < 7:
        return (
            f"{found}, so the posterior has mass that this fit leaves out. Remove any symmetry, "
            "for instance by ordering components, or compare fits from different init= values."
        )
    return f"{found}, so it hardly matters; but a better one may exist. Try more starts=."


def _heavy_tail(posterior: Posterior, shape: float, weights: torch.Tensor) -> str:
    found = f"The Pareto k-hat is {shape:.2f}, above {RELIABLE}: the guide"
    effective = float(1 / weights.softmax(0).square().sum()) / len(weights)
    if effective > 0.9:
        return (
            f"{found} has thinner tails than the posterior, though it matches the bulk well "
            f"(effective sample size {effective:.0%}). Check extreme quantiles with MCMC."
        )
    advice = "Try a non-centred model or a more flexible guide, or check the result with MCMC."
    if isinstance(posterior, GaussianPosterior) and not posterior.gaussian.full_rank:
        advice = "Try guide='full_rank', or summary(linear_response=True) for corrected sds."
    return f"{found} misses part of the posterior, so its intervals may be too narrow. {advice}"
