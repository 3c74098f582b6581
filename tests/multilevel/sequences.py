"""Hierarchies whose gradients are known exactly, and a check of a mean against its own error."""

import torch
from torch import Tensor


class Pairs:
    """Level ``min_level + i`` has the gradient ``rows[i]``. It counts what it is asked to spend."""

    def __init__(self, rows, *, reuse=False, min_level=0):
        self.rows = torch.as_tensor(rows, dtype=torch.float64)
        self.x = torch.ones(self.rows.shape[1], dtype=torch.float64, requires_grad=True)
        self.min_level, self.max_level = min_level, min_level + len(rows) - 1
        self.reuse, self.paid = reuse, 0.0

    def cost(self, level):
        return 3.0**level + 1

    def _values(self, levels, size):
        self.paid += size * sum(map(self.cost, levels[-1:] if self.reuse else levels))
        return [self.rows[level - self.min_level] @ self.x for level in levels]

    def value(self, level, size, generator):
        return self._values([level], size)[0]

    def difference(self, fine, coarse, size, generator):
        low, high = self._values([coarse, fine], size)
        return high - low

    def distances(self):
        padded = torch.cat([torch.zeros_like(self.rows[:1]), self.rows])
        return (padded[:, None] - padded).square().sum(-1).numpy()


class Chains(Pairs):
    """The same, with the optional ``values``."""

    def values(self, levels, size, generator):
        return self._values(levels, size)


def z_score(samples, truth) -> float:
    """Return the largest distance of the samples' mean from the truth, in standard errors."""
    if not isinstance(samples, Tensor):
        samples = torch.stack([torch.as_tensor(sample) for sample in samples])
    samples = samples.double()
    error = samples.std(0) / len(samples) ** 0.5
    return float(((samples.mean(0) - truth).abs() / error.clamp(min=1e-12)).max())


def gradients(scheme, hierarchy, x, count) -> Tensor:
    """Return ``count`` independent estimates of the gradient."""
    return torch.stack([scheme.gradient(hierarchy, x)[1][0] for _ in range(count)])
