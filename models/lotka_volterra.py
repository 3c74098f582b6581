"""Beatson and Adams's simulated predator-prey problem.

Six unknowns, ``theta = (prey_0, predators_0, a, b, c, d)``, set the solution of::

    prey' = a prey - b prey predators        predators' = c prey predators - d predators

which is observed with noise at five times. Level ``l`` takes ``10 * 2**l`` RK4 steps in all.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from mlmcvi import at_level, odeint

LOW = (1.0, 0.4, 0.8, 0.4, 1.5, 0.4)
HIGH = (1.5, 0.6, 1.2, 0.6, 2.0, 0.6)
NOISE = 0.1
MAX_LEVEL = 6


def prior(like: Tensor) -> dist.Normal:
    """Return the normal with the mean and sd of the uniform that `simulate` draws from."""
    low, high = like.new_tensor(LOW), like.new_tensor(HIGH)
    return dist.Normal((low + high) / 2, (high - low) / 12**0.5)


def solve(theta: Tensor, times: Tensor, backend: str = "auto", method: str = "rk4") -> Tensor:
    """Return both populations at ``times``, starting from ``theta[:2]`` at time 0."""
    a, b, c, d = theta[2:]

    def f(t: Tensor, z: Tensor) -> Tensor:
        prey, predators = z
        return torch.stack([(a - b * predators) * prey, (c * prey - d) * predators])

    grid = torch.cat([times.new_zeros(1), times])
    return odeint(
        f, theta[:2], grid, method=method, substeps=2, default_level=MAX_LEVEL, backend=backend
    )[1:]


def model(
    times: Tensor, y: Tensor | None = None, *, backend: str = "auto", method: str = "rk4"
) -> None:
    """Observe ``y[len(times), 2]``. Negative draws are reflected; the options are `odeint`'s."""
    theta = pyro.sample("theta", prior(times).to_event(1))
    path = solve(theta.abs(), times, backend, method)
    pyro.sample("y", dist.Normal(path, NOISE).to_event(2), obs=y)


def guide(times: Tensor, y: Tensor | None = None) -> None:
    """The paper's diagonal normal, which starts at the prior's mean with sd 0.1."""
    positive = constraints.softplus_positive
    loc = pyro.param("loc", lambda: prior(times).loc, constraint=positive)
    scale = pyro.param("scale", lambda: times.new_full((6,), 0.1), constraint=positive)
    pyro.sample("theta", dist.Normal(loc, scale).to_event(1))


def simulate(seed: int = 0) -> tuple[Tensor, Tensor]:
    """Return the model's arguments ``(times, y)``, from a solve of 10,240 steps."""
    generator = torch.Generator().manual_seed(seed)
    low, high = torch.tensor(LOW), torch.tensor(HIGH)
    theta = low + (high - low) * torch.rand(6, generator=generator)
    times = torch.arange(1.0, 6.0)
    with at_level(10):
        path = solve(theta, times)
    return times, path + NOISE * torch.randn(path.shape, generator=generator)
