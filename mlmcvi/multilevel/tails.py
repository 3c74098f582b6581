"""How heavy the tail of a set of importance weights is.

The largest weights are fitted with a generalised Pareto distribution, whose shape k says that
moments of order 1/k and above do not exist (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import NonFiniteError

FINITE_VARIANCE = 0.5
"""Weights whose shape is above this have infinite variance."""

RELIABLE = 0.7
"""Above this shape, no practical number of draws gives a reliable average."""

_SMALLEST_TAIL = 5
_FLAT = 1e-4  # a range of log-weights that is rounding error, or too small to matter


def pareto_k(log_weights: torch.Tensor | ArrayLike) -> float:
    """Return the estimated Pareto shape k̂ of the weights' upper tail.

    Args:
        log_weights: Logarithms of unnormalised weights, of any shape. ``-inf`` is a zero weight.

    Returns:
        k̂. It is 0 if the largest weights are all equal, and infinite if there are too few
        weights to tell (under 21) or fewer than five that count.
    """
    if isinstance(log_weights, torch.Tensor):
        log_weights = log_weights.detach().cpu().double().numpy()
    logs = np.sort(np.asarray(log_weights, dtype=np.float64).ravel())
    if logs.size and not logs[-1] < math.inf:  # NaN sorts last
        raise NonFiniteError("log_weights contains NaN or +inf, so its tail cannot be fitted.")
    length = math.ceil(min(logs.size / 5, 3 * math.sqrt(logs.size)))
    if length < _SMALLEST_TAIL or logs[-1] == -math.inf:
        return math.inf
    logs = logs[-length - 1 :] - logs[-1]
    if logs[0] > -_FLAT:
        return 0.0
    excess = np.exp(logs[1:]) - math.exp(logs[0])
    excess = excess[excess > 1e-300]
    if excess.size < _SMALLEST_TAIL:
        # Ties at the threshold are a bounded, discrete tail, unless a few weights dwarf them.
        return 0.0 if logs[0] > -math.log(length) else math.inf
    return _shape(excess)


def _shape(excess: np.ndarray) -> float:
    """Zhang and Stephens's (2009) estimate from sorted exceedances, shrunk a little towards 1/2."""
    n = excess.size
    points = 30 + math.isqrt(n)
    quartile = excess[max(int(n / 4 + 0.5) - 1, 0)]
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[-1] + spread / (3 * quartile)
    grid = grid[grid != 0]
    shapes = np.log1p(-grid[:, None] * excess).mean(1)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    posterior = np.exp(profile - profile.max())
    shape = np.log1p(-np.average(grid, weights=posterior) * excess).mean()
    return float((n * shape + 10 * 0.5) / (n + 10))
