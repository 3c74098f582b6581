"""A regression with one partially pooled intercept for each group, as in radon surveys."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ._regression import coefficients, generator, response_moments


def model(x: Tensor, group: Tensor, num_groups: int, y: Tensor | None = None) -> Tensor:
    """``y ~ Normal(alpha[group] + x @ beta, noise)`` with ``alpha ~ Normal(intercept, tau)``.

    ``x`` is ``[rows, features]`` and may have no columns; ``group`` holds each row's index,
    from 0 to ``num_groups - 1``. The priors are weak and follow the data's units.
    """
    centre, spread = response_moments(x, y)
    intercept, beta = coefficients(x, centre, spread)
    tau = pyro.sample("tau", dist.HalfNormal(spread))
    noise = pyro.sample("noise", dist.Exponential(1 / spread))
    with pyro.plate("groups", num_groups):
        # A Gaussian guide fits standardised offsets better than the funnel of alpha and tau.
        offset = pyro.sample("offset", dist.Normal(x.new_zeros(()), 1.0))
        alpha = pyro.deterministic("alpha", intercept + tau * offset, event_dim=0)
    with pyro.plate("rows", len(x)):
        return pyro.sample("y", dist.Normal(alpha[group] + x @ beta, noise), obs=y)


def simulate(
    rows: int = 400, features: int = 1, groups: int = 20, *, seed: int | None = None
) -> tuple[Tensor, Tensor, int, Tensor]:
    """Return ``(x, group, num_groups, y)``.

    The truth is intercept 1, ``beta`` evenly spaced from 2 to -1, ``tau`` 0.7 and noise 0.5.
    """
    source = generator(seed)
    x = torch.randn(rows, features, generator=source)
    group = torch.randint(groups, (rows,), generator=source)
    alpha = 1 + 0.7 * torch.randn(groups, generator=source)
    mean = alpha[group] + x @ torch.linspace(2, -1, features)
    return x, group, groups, mean + 0.5 * torch.randn(rows, generator=source)
