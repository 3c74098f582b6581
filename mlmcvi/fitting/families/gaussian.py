"""A Gaussian on the unconstrained latents, and the fixed samples that it is fitted on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

BLOCK_ELEMENTS = 2**24
SOBOL_DIMS = 256
"""Beyond this dimension, scrambling Sobol points costs more than they gain over whitening."""


@dataclass(frozen=True)
class Gaussian:
    """``z = loc + scale ε``, with the values of the model's own parameters alongside.

    ``scale`` is a vector for a diagonal guide, and any square root of the covariance otherwise.
    """

    loc: Array
    scale: Array
    params: Array

    @property
    def full_rank(self) -> bool:
        """Whether ``scale`` is a matrix."""
        return self.scale.ndim == 2

    @property
    def sd(self) -> Array:
        """The marginal standard deviations."""
        return np.linalg.norm(self.scale, axis=1) if self.full_rank else self.scale

    @cached_property
    def log_det(self) -> float:
        """The logarithm of the volume by which ``scale`` stretches."""
        return float(
            np.linalg.slogdet(self.scale)[1] if self.full_rank else np.log(self.scale).sum()
        )

    @property
    def entropy(self) -> float:
        """The differential entropy."""
        return self.log_det + len(self.loc) * math.log(2 * math.pi * math.e) / 2

    def draws(self, noise: Tensor) -> Tensor:
        """Return the draw for each row of standard normal ``noise``, in its dtype."""
        loc, scale = (torch.from_numpy(x).to(noise) for x in (self.loc, self.scale))
        return torch.addmm(loc, noise, scale.T) if self.full_rank else loc.addcmul(noise, scale)

    def log_prob(self, noise: Tensor) -> Tensor:
        """Return the log-density of ``draws(noise)``."""
        return (len(self.loc) - noise.square().sum(-1).double()) / 2 - self.entropy

    def distance(self, other: "Gaussian") -> float:
        """Return how far ``other``'s mean is from this one's, in standard deviations."""
        step = other.loc - self.loc
        step = self._inverse @ step if self.full_rank else step / self.scale
        return math.sqrt(step @ step)

    @cached_property
    def _inverse(self) -> Array:
        if not math.isfinite(self.log_det):
            return self.scale * math.inf
        return np.asarray(np.linalg.inv(self.scale), np.float64)

    def triangular(self) -> "Gaussian":
        """Return the same distribution with a Cholesky factor for its scale."""
        if not self.full_rank:
            return self
        factor = np.asarray(np.linalg.qr(self.scale.T, mode="r")).T
        return Gaussian(self.loc, (factor * np.sign(factor.diagonal())).copy(), self.params)


class Sample:
    """``size`` standard normal draws, a power of two, whose low moments are exactly right.

    The mean is 0 and each variance 1; with twice as many draws as dimensions, the covariance is
    the identity, which makes the loss exact for a Gaussian posterior. A large sample is made anew
    from its seed, a block at a time, whenever it is read.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.size, self._like = size, like
        most = max(2, BLOCK_ELEMENTS // max(1, len(like)))
        self._rows = min(size, 1 << (most.bit_length() - 1))
        self.whitened = self._rows >= 2 * len(like)
        self._seeds = torch.randint(2**62, (size // self._rows,), device="cpu").tolist()
        self._kept = [self._block(seed) for seed in self._seeds[:2]]

    def chunks(self, rows: int) -> Iterator[Tensor]:
        """Yield the draws, at most ``rows`` at a time."""
        for index, seed in enumerate(self._seeds):
            block = self._kept[index] if index < len(self._kept) else self._block(seed)
            yield from block.split(rows)

    def _block(self, seed: int) -> Tensor:
        dim, dtype = len(self._like), torch.promote_types(self._like.dtype, torch.float32)
        if self._rows == 1 or dim == 0:
            return self._like.new_zeros(self._rows, dim)
        if dim <= SOBOL_DIMS:
            engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
            cube = engine.draw(self._rows, dtype=torch.float64)
            noise = torch.special.ndtri(cube.clamp(1e-9, 1 - 1e-9)).to(dtype)
        else:
            generator = torch.Generator().manual_seed(seed)
            noise = torch.randn(self._rows, dim, generator=generator, dtype=dtype, device="cpu")
        noise -= noise.mean(0)
        if self.whitened:
            factor = torch.linalg.cholesky(noise.T @ noise / self._rows, upper=True)
            noise = torch.linalg.solve_triangular(factor, noise, upper=True, left=False)
        else:
            noise /= noise.square().mean(0).sqrt()
        return noise.to(self._like).contiguous()


def power_of_two(at_least: float) -> int:
    """Return the smallest power of two that is at least ``at_least``."""
    return 1 << max(0, math.ceil(at_least) - 1).bit_length()
