"""Robertson's three chemical reactions, the classic stiff system, with unknown rates.

::

    A -> B  (rate k[0])        B + B -> B + C  (k[1])        B + C -> A + C  (k[2])

B settles within a millisecond, and A takes hours to run out.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mlmcvi import at_level, odeint

RATES = (0.04, 3e7, 1e4)  # Robertson's own, from which `simulate` draws
PRIOR_MEDIANS = (0.1, 1e7, 3e4)


def solve(k: Tensor, times: Tensor) -> Tensor:
    """Return the three concentrations at ``times``, starting from pure A at time 0."""

    def f(t: Tensor, y: Tensor) -> Tensor:
        a, b, c = y
        made, paired, undone = k[0] * a, k[1] * b * b, k[2] * b * c
        return torch.stack([undone - made, made - paired - undone, paired])

    start, grid = times.new_tensor([1.0, 0.0, 0.0]), torch.cat([times.new_zeros(1), times])
    return odeint(f, start, grid, method="implicit")[1:]


def model(times: Tensor, y: Tensor | None = None) -> None:
    """Observe ``y[len(times), 3]``, each with the same relative error."""
    k = pyro.sample("k", dist.LogNormal(times.new_tensor(PRIOR_MEDIANS).log(), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(times.new_tensor(-2.0), 1.0))
    pyro.sample("y", dist.LogNormal(solve(k, times).log(), sigma).to_event(2), obs=y)


def simulate(seed: int = 0) -> tuple[Tensor, Tensor]:
    """Return ``(times, y)`` at 13 times from 0.01 to 10,000 seconds."""
    generator = torch.Generator().manual_seed(seed)
    times = torch.logspace(-2, 4, 13)
    with at_level(8):
        y = solve(torch.tensor(RATES), times)
    return times, y * (0.1 * torch.randn(y.shape, generator=generator)).exp()
