"""An unbiased estimate of log E[w], from a source of log-weights."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import MlmcviWarning, NonFiniteError, check_int
from .distributions import geometric
from .scheme import make_generator
from .tails import FINITE_VARIANCE, RELIABLE, pareto_k

_CHUNK = 2**13  # the most weights asked for at once
_DEEPEST = 16
_TAIL_SAMPLE = 2**17


class LogMean(NamedTuple):
    """An estimate, its standard error, the weights' Pareto k̂, and how many were drawn."""

    value: float
    stderr: float
    pareto_k: float
    num_samples: int

    def __float__(self) -> float:
        return self.value


def unbiased_log_mean(
    log_weights: Callable[[int], Tensor],
    *,
    replicates: int = 128,
    num_particles: int = 64,
    seed: int | None = None,
) -> LogMean:
    """Estimate log E[w] without the downward bias of the logarithm of an average.

    Each replicate draws a level N and ``num_particles * 2**N`` weights, and adds to the average
    log-mean of their blocks the antithetic corrections up to level N, with roulette weights. On
    average it takes 2.2 times ``num_particles`` weights. It warns if the weights are too
    heavy-tailed for a finite variance, in which case the standard error is too small.

    Args:
        log_weights: ``log_weights(n)`` returns ``n`` fresh, independent log-weights.
        replicates: The number of independent estimates to average.
        num_particles: The number of weights in a block.
        seed: Fixes the levels; None follows torch's global seed.
    """
    replicates = check_int("replicates", replicates, 2)
    num_particles = check_int("num_particles", num_particles, 1, _CHUNK)
    law = geometric(1.5)
    levels = law.sample(replicates, make_generator(seed))
    if levels.max() > _DEEPEST:
        message = f"A replicate reached the cap of {num_particles << _DEEPEST:,} weights, and "
        warnings.warn(message + "its deeper corrections were left out.", MlmcviWarning, 2)
    sizes = (2 ** levels.clamp(max=_DEEPEST)).tolist()
    blocks, sample = _block_means(log_weights, sum(sizes), num_particles)
    estimates = []
    for means in blocks.split(sizes):
        estimate, level = means.mean(), 0
        while len(means) > 1:
            merged, level = means.view(-1, 2).logsumexp(1) - math.log(2), level + 1
            estimate = estimate + (merged.mean() - means.mean()) / law.tail(level)
            means = merged
        estimates.append(estimate)
    spread, value = torch.std_mean(torch.stack(estimates))
    shape = pareto_k(sample)
    warn_if_heavy(shape, sample)
    stderr = float(spread) / math.sqrt(replicates)
    return LogMean(float(value), stderr, shape, sum(sizes) * num_particles)


def _block_means(draw: Callable[[int], Tensor], count: int, size: int) -> tuple[Tensor, Tensor]:
    """Return the log-means of ``count`` blocks of weights, and the first of the log-weights."""
    means: list[Tensor] = []
    sample: list[Tensor] = []
    step = _CHUNK // size
    for start in range(0, count, step):
        n = min(step, count - start) * size
        logs = torch.as_tensor(draw(n)).detach().cpu().double()
        if logs.shape != (n,):
            raise ValueError(f"log_weights({n}) must have shape ({n},), not {tuple(logs.shape)}.")
        means.append(logs.reshape(-1, size).logsumexp(1) - math.log(size))
        if not means[-1].isfinite().all():
            raise NonFiniteError(
                f"A log-weight is NaN or +inf, or all {size} weights of a block are zero. "
                "Improve the proposal, or raise num_particles."
            )
        if start * size < _TAIL_SAMPLE:
            sample.append(logs)
    return torch.cat(means), torch.cat(sample)


def warn_if_heavy(shape: float, log_weights: Tensor, what: str = "The importance weights") -> bool:
    """Warn, and return True, if a Pareto shape of ``shape`` makes averages of the weights unsafe.

    Weights that are all within a factor of two of their mean pass whatever their shape, which
    then describes only rounding or a negligible misfit.
    """
    peak = log_weights.max() - log_weights.logsumexp(0) + math.log(len(log_weights))
    if shape <= FINITE_VARIANCE or peak < math.log(2):
        return False
    verdict = "is unreliable and probably too low" if shape > RELIABLE else "may converge slowly"
    warnings.warn(
        f"{what} are too heavy-tailed for a finite variance (Pareto k = {shape:.2f}, above "
        f"{FINITE_VARIANCE}). The estimate of the evidence {verdict}, and a standard error "
        "understates its error. Use a guide with wider tails or with correlations, or train it "
        "for longer.",
        MlmcviWarning,
        stacklevel=3,
    )
    return True
