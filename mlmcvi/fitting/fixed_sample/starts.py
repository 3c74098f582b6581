"""Where to start, and whether the starts ended in the same place."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..families import Diagonal, Family
from .descent import Descent
from .levels import SolverLevels
from .objective import Objective

CANDIDATES = 512
BOX = 2.0
"""The half-width of the box, around the origin, that stands in for an improper prior."""
SCREENING_BYTES = 2**28
APART = 3.0
"""Starts closer than this many standard deviations are bound for the same optimum."""


def default_count(objective: Objective) -> int:
    """Return how many starts a model can afford: 8, or as few as 2 for a large one."""
    density = objective.density
    if density.dim == 0:
        return 1
    return 8 if density.dim <= 64 and density.bytes_per_draw < 2**18 else 2


def choose(
    objective: Objective, levels: SolverLevels, count: int, init: Mapping[str, Any]
) -> list[Family]:
    """Return narrow Gaussians at the best distinct candidates, on the first usable level."""
    candidates = _candidates(objective, init, count)
    for _ in levels.coarsest_first():
        scores = objective.log_prob(candidates)
        best = _distinct(candidates, scores, count)
        if levels.resolves(candidates[best], scores[best]):
            break
    params = objective.get_params()
    locs = candidates[best].cpu().double().numpy()
    return [Diagonal(loc, np.maximum(0.1, 1e-4 * np.abs(loc)), params) for loc in locs]


def _candidates(objective: Objective, init: Mapping[str, Any], count: int) -> Tensor:
    """Return a finite point, prior draws, and draws near the origin in case the prior is vague."""
    density = objective.density
    if len(init) == len(density.sites):
        return density.point[None]
    size = min(CANDIDATES, SCREENING_BYTES // density.bytes_per_draw // 8 * 8)
    size = max(size if density.fallback is None else size // 4, 2 * count)
    box = BOX * (2 * torch.rand(size // 4, density.dim).to(density.point) - 1)
    candidates = torch.cat([density.point[None], box, density.sample_prior(size, improper=BOX)])
    for name in init:
        span = density.sites[name].span
        candidates[:, span] = density.point[span]
    return candidates[candidates.isfinite().all(1)]


def _distinct(candidates: Tensor, scores: Tensor, count: int) -> list[int]:
    """Return the best candidates, passing over any that lies close to a better one."""
    spread = (candidates - candidates.median(0).values).abs().median(0).values.clamp(min=1e-6)
    scaled, scores, chosen = candidates / spread, scores.clone(), list[int]()
    while len(chosen) < count and (not chosen or scores.max() > -math.inf):
        chosen.append(int(scores.argmax()))
        scores[(scaled - scaled[chosen[-1]]).square().mean(1).nan_to_num() < 0.25**2] = -math.inf
    return chosen


def leaders(descents: Sequence[Descent]) -> list[Descent]:
    """Return the descents, best first, without any that has come close to a better one."""
    kept: list[Descent] = []
    for descent in sorted(descents, key=lambda descent: descent.loss):
        if all(not _absorbs(better, descent) for better in kept):
            kept.append(descent)
    return kept


def _absorbs(better: Descent, other: Descent) -> bool:
    """Tell whether ``other`` is close. A guide that is still moving may be far too wide."""
    return better.point.distance(other.point) <= (APART if better.settled else APART / 3)


def rivals(objective: Objective, best: Descent, others: Sequence[Descent]) -> list[Descent]:
    """Return the other optima: settled descents with a valley between them and the best."""
    found = []
    for other in others:
        if other.settled and not other.obstacle and best.point.distance(other.point) > APART:
            line = np.linspace(best.point.loc, other.point.loc, 17)
            heights = objective.log_prob(torch.from_numpy(line).to(objective.density.point))
            if heights[1:-1].min() < heights[[0, -1]].min() - 0.5:
                found.append(other)
    return found
