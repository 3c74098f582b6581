"""Gaussian observations of unknown precision, as in the inverse problems of Jasra, Law and Lu."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor


def observe(prediction: Tensor, y: Tensor, precision: float) -> None:
    """Observe ``y`` around ``prediction``, with the parameter ``"precision"`` as 1 / variance.

    The parameter starts at ``precision`` and has a standard log-normal hyperprior.
    """
    theta = pyro.param("precision", lambda: y.new_tensor(precision), constraints.positive)
    pyro.factor("precision_prior", -theta.log() - theta.log() ** 2 / 2)
    pyro.sample("y", dist.Normal(prediction, theta.rsqrt()).to_event(1), obs=y)


def add_noise(prediction: Tensor, precision: float, seed: int) -> Tensor:
    """Return ``prediction`` with independent Gaussian noise of the given precision."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(prediction.shape, generator=generator, dtype=prediction.dtype)
    return prediction + noise * precision**-0.5
