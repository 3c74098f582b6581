"""A member of a built-in family, as a posterior."""

from typing import Any

import torch
from torch import Tensor

from ...density import Density
from ...program import Run
from ...tracing import Values
from ..families import Family, FamilyGuide, Sample, power_of_two
from .base import Posterior, zero_for_nan
from .response import linear_response


class GaussianPosterior(Posterior):
    """A Gaussian on the unconstrained latents of a density."""

    def __init__(self, density: Density, gaussian: Family) -> None:
        self.density, self.gaussian = density, gaussian
        self.guide = FamilyGuide(density, gaussian)

    @property
    def bytes_per_draw(self) -> int:
        return self.density.bytes_per_draw

    @property
    def looped(self) -> bool:
        return self.density.fallback is not None

    def example(self) -> Run:
        centre = torch.from_numpy(self.gaussian.loc).to(self.density.point)
        return self.density.completed_run(centre)

    def draw(self, size: int, *, even: bool = False) -> Values:
        if even:
            noise = torch.cat(list(Sample(power_of_two(size), self.density.point).chunks(size)))
        else:
            noise = self.noise(size)
        return self.density.values(self.gaussian.draws(noise))

    def log_weights(self, size: int) -> Tensor:
        pieces, chunk = [], self.density.chunk
        for start in range(0, size, chunk):
            z, log_q = self.gaussian.transform(self.noise(min(chunk, size - start)))
            pieces.append(self.density.log_prob(z).double() - log_q)
        return zero_for_nan(torch.cat(pieces))

    def saved(self) -> dict[str, Any]:
        return {"gaussian": self.gaussian.saved()}

    def linear_response(self) -> Posterior:
        if self.gaussian.correlated:
            return super().linear_response()
        return GaussianPosterior(self.density, linear_response(self.density, self.gaussian))

    def noise(self, size: int) -> Tensor:
        """Return ``size`` rows of standard normal noise."""
        like = self.density.point
        return torch.randn(size, len(like), dtype=like.dtype, device=like.device)
