"""Logistic regression with a random intercept for each group, fitted by maximum likelihood.

::

    effect[i] ~ Normal(0, scale)        y[i, j] ~ Bernoulli(logits = effect[i] + x[i, j] · beta)

With few observations in a group its posterior is skewed, no normal guide matches it, and the ELBO
underestimates ``scale``. The exact likelihood is a one-dimensional integral for each group.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor


def model(x: Tensor, y: Tensor, batch_size: int | None = None) -> None:
    """Observe ``y[groups, visits]`` given ``x[groups, visits, features]``."""
    beta = pyro.param("beta", lambda: x.new_zeros(x.shape[-1]))
    scale = pyro.param("scale", lambda: x.new_ones(()), constraint=constraints.positive)
    with pyro.plate("groups", len(y), subsample_size=batch_size) as rows:
        effect = pyro.sample("effect", dist.Normal(0.0, scale))
        logits = effect[..., None] + x[rows] @ beta
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y[rows])


def guide(x: Tensor, y: Tensor, batch_size: int | None = None) -> None:
    """A normal for each group, whose mean and sd depend on its number of successes."""
    counts = y.shape[1] + 1
    loc = pyro.param("effect_loc", lambda: x.new_zeros(counts))
    sd = pyro.param("effect_sd", lambda: x.new_ones(counts), constraint=constraints.positive)
    with pyro.plate("groups", len(y), subsample_size=batch_size) as rows:
        successes = y[rows].sum(-1).long()
        pyro.sample("effect", dist.Normal(loc[successes], sd[successes]))


def log_likelihood(beta: Tensor, scale: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return log p(y), integrating each effect by the trapezoidal rule over ±8 sd."""
    nodes = torch.linspace(-8, 8, 81, dtype=beta.dtype, device=beta.device)
    logits = (scale * nodes)[:, None, None] + x.to(beta) @ beta
    terms = dist.Bernoulli(logits=logits).log_prob(y.to(beta)).sum(-1)
    return (terms + (-(nodes**2) / 2).log_softmax(0)[:, None]).logsumexp(0).sum()


def maximum_likelihood(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the exact estimates ``(beta, scale)``, by quadrature and BFGS."""
    from scipy.optimize import minimize

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        theta = torch.tensor(values, requires_grad=True)
        value = -log_likelihood(theta[:-1], theta[-1].exp(), x, y) / len(y)
        return value.item(), torch.autograd.grad(value, theta)[0].numpy()

    best = minimize(loss, np.zeros(x.shape[-1] + 1), jac=True, tol=1e-8).x
    return x.new_tensor(best[:-1]), x.new_tensor(best[-1]).exp()


def simulate(
    groups: int = 500, visits: int = 2, *, scale: float = 3.0, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)``, with an intercept of -1 and one standard normal feature of slope 1."""
    generator = torch.Generator().manual_seed(seed)
    feature = torch.randn(groups, visits, generator=generator)
    logits = feature - 1 + scale * torch.randn(groups, 1, generator=generator)
    x = torch.stack([torch.ones_like(feature), feature], -1)
    return x, torch.bernoulli(logits.sigmoid(), generator=generator)
