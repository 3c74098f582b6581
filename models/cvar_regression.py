"""Distributionally robust regression: minimise the mean of the worst losses (Levy et al., 2020).

The conditional value at risk (CVaR) at ``share`` is the mean of that share of the largest losses.
A minibatch's CVaR is too small on average, and a batch of one gives ordinary least squares. This
hierarchy is written by hand, as an example of one that is not a nested expectation.
"""

import torch
from torch import Generator, Tensor


def cvar(losses: Tensor, share: float) -> Tensor:
    """Return the mean of the largest ``share`` of ``losses``, along the last dimension."""
    count = share * losses.shape[-1]
    ranks = torch.arange(losses.shape[-1], dtype=losses.dtype, device=losses.device)
    return losses.sort(-1, descending=True).values @ ((count - ranks).clamp(0, 1) / count)


class Hierarchy:
    """Level l is the CVaR of the squared errors of ``2**l`` random rows."""

    reuse = True

    def __init__(
        self, weights: Tensor, x: Tensor, y: Tensor, share: float = 0.2, max_level: int | None = 8
    ) -> None:
        if not 0 < share <= 1:
            raise ValueError(f"share must be above 0 and at most 1, but it is {share!r}.")
        self.weights, self.x, self.y, self.share, self.max_level = weights, x, y, share, max_level

    def cost(self, level: int) -> float:
        """Return the number of rows in one draw."""
        return 2.0**level

    def value(self, level: int, size: int, generator: Generator) -> Tensor:
        """Return the mean CVaR of ``size`` batches."""
        return cvar(self._losses(level, size, generator), self.share).mean()

    def difference(self, fine: int, coarse: int, size: int, generator: Generator) -> Tensor:
        """Return the mean CVaR of ``size`` batches, less that of the smaller batches in them."""
        losses = self._losses(fine, size, generator)
        return cvar(losses, self.share).mean() - cvar(losses.view(-1, 2**coarse), self.share).mean()

    def objective(self) -> Tensor:
        """Return the exact CVaR over all rows."""
        return cvar((self.x @ self.weights - self.y).square(), self.share)

    def _losses(self, level: int, size: int, generator: Generator) -> Tensor:
        shape = (size, 2**level)
        rows = torch.randint(len(self.y), shape, generator=generator, device=self.y.device)
        return (self.x[rows] @ self.weights - self.y[rows]).square()


def simulate(rows: int = 2000, features: int = 3, *, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)``, in which a tenth of the rows have the first slope reversed."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, features, generator=generator)
    y = x.sum(1) + 0.1 * torch.randn(rows, generator=generator)
    minority = torch.rand(rows, generator=generator) < 0.1
    return x, torch.where(minority, y - 2 * x[:, 0], y)
