"""Fujisawa and Sato's Bayesian neural network: one hidden layer of rectified units.

It has ``(features + 2) * hidden + 3`` latents: 653 with the paper's 11 inputs and 50 units.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ._regression import generator


def model(
    x: Tensor, y: Tensor | None = None, *, hidden: int = 50, weight_scale: float | None = None
) -> Tensor:
    """``y ~ Normal(network(x), noise_precision ** -0.5)``, for standardised ``x`` and ``y``.

    By default the weights share one learned precision, as in the paper. On few rows a diagonal
    guide then shrinks every weight to 0 and predicts a constant. Give ``weight_scale`` to fix
    the weights' prior standard deviation at ``weight_scale / sqrt(inputs to the layer)``.
    """
    features = x.shape[1]
    one = x.new_ones(())
    if weight_scale is None:
        first = second = pyro.sample("weight_precision", dist.Gamma(one, 0.1)).rsqrt()
    else:
        first, second = one * weight_scale / features**0.5, one * weight_scale / hidden**0.5
    noise = pyro.sample("noise_precision", dist.Gamma(one, 0.1)).rsqrt()

    def weight(name: str, scale: Tensor, *shape: int) -> Tensor:
        return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))

    units = torch.relu(x @ weight("w1", first, features, hidden) + weight("b1", first, hidden))
    mean = units @ weight("w2", second, hidden) + weight("b2", second)
    with pyro.plate("rows", len(x)):
        return pyro.sample("y", dist.Normal(mean, noise), obs=y)


def simulate(
    rows: int = 100, features: int = 11, *, noise: float = 0.2, seed: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)``, where ``y`` is a noisy wave along the sum of the inputs."""
    source = generator(seed)
    x = torch.randn(rows, features, generator=source)
    along = x.sum(1) / features**0.5
    return x, torch.sin(2 * along) + 0.5 * along + noise * torch.randn(rows, generator=source)
