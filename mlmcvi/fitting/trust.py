"""Measures a finished fit on fresh draws, and says in words why not to trust it."""

import math
from dataclasses import dataclass

import torch

from ..density import constrain
from ..errors import ModelError
from ..multilevel import RELIABLE, pareto_k
from .outcome import Convergence
from .posterior import GaussianPosterior, Posterior

DRAWS, FEWEST_DRAWS = 2048, 256
WORK_BYTES = 2**30
"""A large model gets fewer draws, so that checking a fit costs less than finding it."""
WIDENED_DIMS = 32
NEARLY_EXACT = 0.2
"""Log-weights with a smaller sd than this leave no room for a much wider posterior."""
TOO_NARROW = 1.35


@dataclass(frozen=True)
class Verdict:
    """What `Fit` reports about its own quality."""

    converged: bool
    elbo: float
    elbo_stderr: float
    pareto_k: float
    warnings: list[str]


def judge(
    posterior: Posterior,
    outcome: Convergence,
    minibatch_weights: torch.Tensor | None,
    collapsed: list[str],
) -> Verdict:
    """Return the verdict. Weights from minibatches give the ELBO, but say nothing of tails."""
    weights = minibatch_weights
    if weights is None:
        size = min(DRAWS, max(FEWEST_DRAWS, WORK_BYTES // posterior.bytes_per_draw))
        weights = posterior.log_weights(min(size, DRAWS // 4) if posterior.looped else size)
    finite = weights[weights.isfinite()]
    elbo = float(finite.mean()) if len(finite) else -math.inf
    stderr = float(finite.std()) / math.sqrt(len(finite)) if len(finite) > 1 else math.nan
    shape = pareto_k(weights) if minibatch_weights is None else math.nan
    notes = [f"The fit did not converge: {outcome.trouble}."] if outcome.trouble else []
    notes += outcome.warnings
    if len(finite) < len(weights):
        notes.append(
            f"The model's density is zero or NaN at {1 - len(finite) / len(weights):.1%} of the "
            "posterior's draws, and the ELBO leaves those out. Give the latents priors whose "
            "support keeps the model finite."
        )
    elif invalid := _invalid_draw(posterior):
        notes.append(f"Some posterior draws fail Pyro's validation. {invalid}")
    if collapsed:
        notes.append(
            f"The parameter {collapsed[0]!r} has collapsed to zero, so the ELBO may have no "
            "maximum. Give it a prior or a lower bound; if the model has its own guide, pass that."
        )
    if outcome.rivals:
        notes.append(_rivals(outcome.rivals))
    if shape > RELIABLE and (heavy := _heavy_tail(posterior, shape, weights)):
        notes.append(heavy)
    if minibatch_weights is None and (narrow := _too_narrow(posterior, weights)):
        notes.append(narrow)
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


def _too_narrow(posterior: Posterior, weights: torch.Tensor) -> str | None:
    """Reweight draws from a widened guide, to find a long ridge that k-hat notices only by luck.

    The same draws reweighted to the guide itself give the sd to compare with, so noise cancels.
    """
    if not isinstance(posterior, GaussianPosterior) or not posterior.gaussian.correlated:
        return None
    density, gaussian = posterior.density, posterior.gaussian
    if not 0 < density.dim <= WIDENED_DIMS or weights.std() < NEARLY_EXACT:
        return None
    noise = torch.randn(2 * len(weights), density.dim).to(density.point)
    wide = noise * (1 + 1.5 / math.sqrt(density.dim))
    z, log_q = gaussian.transform(wide)
    proposal = -noise.square().sum(-1).double() / 2
    targets = torch.stack([density.log_prob(z), log_q])
    usable = targets[0].isfinite()
    if usable.sum() < FEWEST_DRAWS:
        return None
    shares = (targets - proposal)[:, usable].softmax(1)
    ratios = {}
    for name, value in constrain(density.call, density.sites, z[usable])[0].items():
        x = value.reshape(len(value), -1).double()
        spread = (shares[:, :, None] * (x - (shares @ x)[:, None]).square()).sum(1).sqrt()
        varies = spread[1] > 1e-6 * x.abs().mean(0)
        ratios[name] = float(torch.where(varies, spread[0] / spread[1], 0).nan_to_num().max())
    name = max(ratios, key=ratios.__getitem__)
    if ratios[name] < TOO_NARROW:
        return None
    return (
        f"Importance sampling puts the sd of {name!r} at {ratios[name]:.1f} times the fit's "
        "or more: the posterior is far from Gaussian. Try a tighter prior, or check with MCMC."
    )


def _rivals(rivals: list[tuple[str, float]]) -> str:
    site, shortfall = min(rivals, key=lambda rival: rival[1])
    found = (
        f"The starts found {len(rivals) + 1} different optima, and this fit is the best. The next "
        f"differs most in {site!r}, and its ELBO is {max(0.0, shortfall):.1f} lower"
    )
    if shortfall < 0.5:
        return (
            f"{found}. If they differ only in the labels of components, this fit stands for one "
            "labelling and its predictions hold. Otherwise it leaves out mass: compare fits from "
            "different init= values."
        )
    if shortfall < 7:
        return (
            f"{found}, so the posterior has mass that this fit leaves out. Remove any symmetry, "
            "for instance by ordering components, or compare fits from different init= values."
        )
    return f"{found}, so it hardly matters; but a better one may exist. Try more starts=."


def _heavy_tail(posterior: Posterior, shape: float, weights: torch.Tensor) -> str | None:
    found = f"The Pareto k-hat is {shape:.2f}, above {RELIABLE}: the guide"
    effective = float(1 / weights.softmax(0).square().sum()) / len(weights)
    if effective > 0.95:  # The weights are nearly constant, whatever their shape.
        return None
    if effective > 0.9:
        return (
            f"{found} has thinner tails than the posterior, though it matches the bulk well "
            f"(effective sample size {effective:.0%}). Check extreme quantiles with MCMC."
        )
    advice = "Try a non-centred model or a more flexible guide, or check the result with MCMC."
    if isinstance(posterior, GaussianPosterior) and not posterior.gaussian.correlated:
        advice = "Try guide='full_rank', or summary(linear_response=True) for corrected sds."
    return f"{found} misses part of the posterior, so its intervals may be too narrow. {advice}"
