"""Metropolis-Hastings moves that need no gradient of the forward model.

The proposal is a Crank-Nicolson step that leaves a Student-t reference invariant (the tpCN kernel
of Grumitt et al.). A step of 1 draws independently from the reference, and a small
one is a random walk in its shape. Moves act on unconstrained latents, so they keep constraints.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..sampling import check_density
from .problem import InverseProblem, Population

DEGREES = 8  # of the reference's freedom
JUMPS = 0.1  # the share of proposals that take a step of 1, to pass between modes
MAX_MOVES = 100
_ACCEPTANCE = 0.3
_REMOTE = 20.0  # NaN is a rejection, not an error, where the prior is this many nats lower


@dataclass(frozen=True)
class Kernel:
    """``moves`` steps of size ``step`` around a reference with the given mean and scale."""

    mean: Tensor
    scale_tril: Tensor
    step: float
    moves: int

    def apply(
        self, problem: InverseProblem, population: Population, rng: np.random.Generator
    ) -> tuple[Population, float]:
        """Return the moved population and the share of proposals that were accepted."""
        accepted = 0.0
        for _ in range(self.moves):
            population, share = self.move(problem, population, rng)
            accepted += share / self.moves
        return population, accepted

    def move(
        self, problem: InverseProblem, now: Population, rng: np.random.Generator
    ) -> tuple[Population, float]:
        """Make one move, which leaves the population's tempered posterior invariant."""
        z, log_ratio = self._propose(now.z, rng)
        prior, likelihood = problem.log_parts(z, now.level)
        plausible = prior > now.prior - _REMOTE
        check_density(likelihood[plausible], now.level)
        log_ratio += prior - now.prior + now.temperature * (likelihood - now.likelihood)
        threshold = torch.from_numpy(rng.standard_exponential(prior.shape)).to(prior)
        accept = (log_ratio > -threshold) & (prior + likelihood).isfinite()
        moved = replace(
            now,
            z=torch.where(accept[..., None], z, now.z),
            prior=torch.where(accept, prior, now.prior),
            likelihood=torch.where(accept, likelihood, now.likelihood),
        )
        return moved, float(accept.sum()) / accept.numel()

    def _propose(self, z: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return proposals, and the log of the reference's density before over that after."""
        shape, power = (*z.shape[:-1], 1), (DEGREES + z.shape[-1]) / 2
        step = torch.from_numpy(np.where(rng.random(shape) < JUMPS, 1.0, self.step)).to(self.mean)
        gamma = torch.from_numpy(rng.standard_gamma(power, shape)).to(self.mean)
        noise = torch.from_numpy(rng.standard_normal(z.shape)).to(self.mean)

        centred = (z - self.mean).flatten(0, -2)
        white = torch.linalg.solve_triangular(self.scale_tril.T, centred, upper=True, left=False)
        white = white.reshape(z.shape)
        before = DEGREES + white.square().sum(-1, keepdim=True)
        white = (1 - step**2).sqrt() * white + step * (before / (2 * gamma)).sqrt() * noise
        after = DEGREES + white.square().sum(-1, keepdim=True)
        proposal = self.mean + white @ self.scale_tril.T
        return proposal.to(z.dtype), power * (after / before).log().squeeze(-1)


def tune(
    problem: InverseProblem, population: Population, step: float, rng: np.random.Generator
) -> tuple[Population, Kernel, float]:
    """Fit a kernel to one island, and move the island until it has forgotten where it was.

    Returns:
        The moved island, the kernel, and the correlation with the start that remains.
    """
    kernel = Kernel(*_reference(population.z[0].double()), step, 0)
    start = _features(population)
    enough = 0.2 + 1.5 / math.sqrt(len(start))
    while True:
        population, accepted = kernel.move(problem, population, rng)
        step = min(1.0, kernel.step * math.exp(2 * (accepted - _ACCEPTANCE)))
        kernel = replace(kernel, step=step, moves=kernel.moves + 1)
        memory = float((start * _features(population)).mean(0).max())
        if memory < enough or kernel.moves == MAX_MOVES:
            return population, kernel, memory


def _reference(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and a Cholesky factor of the covariance, safe from too few distinct rows."""
    mean, spread = z.mean(0), z.std(0)
    spread = spread.clamp(min=1e-12 * (1 + mean.abs()))
    standard = (z - mean) / spread
    shrink = 0.5 if len(z[:, 0].unique()) < 4 * len(mean) else 1e-10
    identity = torch.eye(len(mean)).to(z)
    correlation = (1 - shrink) * (standard.T @ standard) / len(z) + shrink * identity
    return mean, spread[:, None] * torch.linalg.cholesky(correlation)


def _features(population: Population) -> Tensor:
    """Each latent and the likelihood, standardised; zero where one is constant."""
    table = torch.cat([population.z[0].double(), population.likelihood[0, :, None]], 1)
    return ((table - table.mean(0)) / table.std(0)).nan_to_num(0.0, 0.0, 0.0)
