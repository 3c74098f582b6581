"""Linear regression, with weak priors that follow the data's units."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ._regression import coefficients, generator, response_moments


def model(x: Tensor, y: Tensor | None = None) -> Tensor:
    """``y ~ Normal(intercept + x @ beta, noise)``, for ``x`` of shape ``[rows, features]``."""
    centre, spread = response_moments(x, y)
    intercept, beta = coefficients(x, centre, spread)
    noise = pyro.sample("noise", dist.Exponential(1 / spread))
    with pyro.plate("rows", len(x)):
        return pyro.sample("y", dist.Normal(intercept + x @ beta, noise), obs=y)


def simulate(
    rows: int = 200, features: int = 3, *, seed: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)``: intercept 1, ``beta`` evenly spaced from 2 to -1, noise 0.5."""
    source = generator(seed)
    x = torch.randn(rows, features, generator=source)
    return x, 1 + x @ torch.linspace(2, -1, features) + 0.5 * torch.randn(rows, generator=source)
