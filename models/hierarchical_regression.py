"""Fujisawa and Sato's hierarchical linear regression: every row has its own coefficients.

It has ``rows * features + features + 2`` latents: 1,012 at the paper's size.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ._regression import generator


def model(x: Tensor, y: Tensor | None = None) -> Tensor:
    """``y[i] ~ Normal(x[i] @ b[i], noise)`` with ``b[i] ~ Normal(mu, sigma)``.

    ``x`` is ``[rows, features]``. The priors are the paper's and suit data of unit scale.
    """
    zero = x.new_zeros(())
    mu = pyro.sample("mu", dist.Normal(zero, 10.0).expand([x.shape[1]]).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(zero, 0.5))
    noise = pyro.sample("noise", dist.LogNormal(zero, 0.5))
    with pyro.plate("rows", len(x)):
        b = pyro.sample("b", dist.Normal(mu, sigma[..., None]).to_event(1))
        return pyro.sample("y", dist.Normal((x * b).sum(-1), noise), obs=y)


def simulate(
    rows: int = 100, features: int = 10, *, mu_scale: float = 1.0, seed: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)`` with ``mu ~ Normal(0, mu_scale)``, and ``sigma`` and noise of 1.

    The paper draws ``mu`` from its prior, which is ``mu_scale=10``.
    """
    source = generator(seed)
    x = torch.randn(rows, features, generator=source)
    mu = mu_scale * torch.randn(features, generator=source)
    b = mu + torch.randn(rows, features, generator=source)
    return x, (x * b).sum(-1) + torch.randn(rows, generator=source)
