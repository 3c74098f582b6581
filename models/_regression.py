"""What the regressions share: priors scaled to the data, and seeded simulation."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

# Prior standard deviation of an effect, in standard deviations of the response.
WIDTH = 2.5


def generator(seed: int | None) -> torch.Generator | None:
    """Return a generator for ``seed``; None stands for torch's global one."""
    return None if seed is None else torch.Generator().manual_seed(seed)


def moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and standard deviation over rows, with 1 for a constant's deviation."""
    mean = values.mean(0)
    spread = (values - mean).square().mean(0).sqrt()
    constant = (values == values[0]).all(0)
    return mean, torch.where(constant, 1.0, spread)


def response_moments(x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the `moments` of ``y``, or 0 and 1 where it is not observed."""
    return (x.new_zeros(()), x.new_ones(())) if y is None else moments(y)


def coefficients(x: Tensor, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Sample ``intercept`` and ``beta`` in the data's units, for a response of the given moments.

    The intercept's prior is on the response at the mean input, so shifting or rescaling a
    column changes the posterior's units and nothing else.
    """
    beta = x.new_zeros(0)
    if x.shape[1]:
        x_mean, x_spread = moments(x)
        beta = pyro.sample("beta", dist.Normal(0.0, WIDTH * spread / x_spread).to_event(1))
        centre = centre - beta @ x_mean
    return pyro.sample("intercept", dist.Normal(centre, WIDTH * spread)), beta
