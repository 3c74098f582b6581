"""Sequential Monte Carlo across mesh levels, and marginal-likelihood gradients built on it."""

from .ascent import MarginalFit, maximize_marginal
from .sampler import SMCResult, multilevel_smc
from .score import MarginalScore, marginal_score

__all__ = [
    "MarginalFit",
    "MarginalScore",
    "SMCResult",
    "marginal_score",
    "maximize_marginal",
    "multilevel_smc",
]
