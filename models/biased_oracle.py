"""Hu, Chen and He's synthetic problem: find the limit of a simulation whose bias falls with cost.

A simulation of cost n returns ``1 + bias / n`` in each coordinate, plus normal noise, and the loss
is half the squared distance from it. The minimiser of the limit is a vector of ones. Both levels
of a difference see the same noise, which gives the rates (a, b, c) = (1, 2, 1).
"""

from torch import Generator, Tensor


class Hierarchy:
    """Level l compares ``x`` with a simulation of cost ``2**l``."""

    max_level = None
    reuse = True
    variance_rate = 2.0

    def __init__(self, x: Tensor, bias: float = 1.0, noise: float = 1.0) -> None:
        self.x, self.bias, self.noise = x, bias, noise

    def cost(self, level: int) -> float:
        """Return the cost of one simulation."""
        return 2.0**level

    def value(self, level: int, size: int, generator: Generator) -> Tensor:
        """Return the mean loss over ``size`` simulations."""
        residual = self._residual(size, generator) - self.bias / 2**level
        return residual.square().sum() / (2 * size)

    def difference(self, fine: int, coarse: int, size: int, generator: Generator) -> Tensor:
        """Return the mean difference of the losses, factorised so that nothing cancels."""
        small, large = self.bias / 2**fine, self.bias / 2**coarse
        residual = self._residual(size, generator) - (small + large) / 2
        return (large - small) * residual.sum() / size

    def objective(self) -> Tensor:
        """Return the limiting loss, less its minimum."""
        return (self.x - 1).square().sum() / 2

    def _residual(self, size: int, generator: Generator) -> Tensor:
        return self.x - self.x.new_empty(size, len(self.x)).normal_(
            1, self.noise, generator=generator
        )
