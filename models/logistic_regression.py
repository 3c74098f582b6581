"""Logistic regression, with weak priors that follow the inputs' units."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ._regression import coefficients, generator


def model(x: Tensor, y: Tensor | None = None) -> Tensor:
    """``y ~ Bernoulli(logits=intercept + x @ beta)``, for ``x`` of shape ``[rows, features]``."""
    intercept, beta = coefficients(x, x.new_zeros(()), x.new_ones(()))
    with pyro.plate("rows", len(x)):
        return pyro.sample("y", dist.Bernoulli(logits=intercept + x @ beta), obs=y)


def simulate(
    rows: int = 500, features: int = 3, *, seed: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)``: intercept -0.5, ``beta`` evenly spaced from 2 to -1."""
    source = generator(seed)
    x = torch.randn(rows, features, generator=source)
    chance = torch.sigmoid(x @ torch.linspace(2, -1, features) - 0.5)
    return x, torch.bernoulli(chance, generator=source)
