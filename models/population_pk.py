"""A population pharmacokinetic model: repeated oral doses, and elimination that saturates.

Each subject has its own rate of absorption, volume and capacity for elimination, drawn from the
population's, and its own times and doses. In amounts, with ``c = central / volume``::

    gut' = -absorption gut        central' = absorption gut - capacity c / (HALF_SATURATION + c)

``times``, ``doses`` and ``sampled`` have a row for each event and a column for each subject. An
event is a dose, a blood sample, or a sample and then a dose.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mlmcvi import at_level, odeint

HALF_SATURATION = 5.0  # mg/l
PRIOR_MEDIANS = (1.0, 30.0, 20.0)  # absorption (1/h), volume (l) and capacity (mg/h)


def solve(individual: Tensor, times: Tensor, doses: Tensor) -> Tensor:
    """Return the concentration just before each event; ``individual`` has a row for a subject."""
    absorption, volume, capacity = individual.unbind(-1)

    def f(t: Tensor, amounts: Tensor) -> Tensor:
        gut, central = amounts.unbind(-1)
        absorbed, eliminated = absorption * gut, central / (HALF_SATURATION * volume + central)
        return torch.stack([-absorbed, absorbed - capacity * eliminated], -1)

    jumps = torch.stack([doses, torch.zeros_like(doses)], -1)
    return odeint(f, torch.zeros_like(jumps[0]), times, jumps=jumps)[..., 1] / volume


def model(times: Tensor, doses: Tensor, sampled: Tensor, y: Tensor | None = None) -> None:
    """Observe the concentrations ``y`` where ``sampled`` is true; elsewhere put any positive."""
    medians = times.new_tensor(PRIOR_MEDIANS)
    typical = pyro.sample("typical", dist.LogNormal(medians.log(), 0.5).to_event(1))
    spread = pyro.sample("spread", dist.LogNormal(medians.new_full((3,), -1.2), 0.5).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(times.new_tensor(-2.0), 1.0))
    with pyro.plate("subject", times.shape[1]):
        individual = pyro.sample("individual", dist.LogNormal(typical.log(), spread).to_event(1))
        concentration = solve(individual, times, doses).where(sampled, 1.0)
        with pyro.plate("event", times.shape[0]):
            pyro.sample("y", dist.LogNormal(concentration.log(), sigma).mask(sampled), obs=y)


def simulate(seed: int = 0, subjects: int = 50) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return ``(times, doses, sampled, y)``: three doses about 12 hours apart, and 11 samples."""
    generator = torch.Generator().manual_seed(seed)
    gaps = torch.tensor([0.0, 0.4, 0.6, 1.0, 2.0, 4.0, 4.0, 2.0, 10.0, 1.0, 5.0, 12.0])[:, None]
    times = (gaps * (0.75 + 0.5 * torch.rand(12, subjects, generator=generator))).cumsum(0)
    doses = torch.zeros_like(times)
    doses[[0, 6, 8]] = 100.0 * torch.randint(1, 4, (subjects,), generator=generator)
    effects = torch.tensor([0.4, 0.25, 0.3]) * torch.randn(subjects, 3, generator=generator)
    with at_level(8):
        concentration = solve(torch.tensor([1.2, 35.0, 25.0]) * effects.exp(), times, doses)
    sampled = times > 0
    y = concentration * (0.1 * torch.randn(times.shape, generator=generator)).exp()
    return times, doses, sampled, y.where(sampled, 1.0)
