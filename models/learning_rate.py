"""Learn a learning-rate schedule by differentiating through training (Wu et al., 2018).

Level l trains a small classifier for ``2**l + 1`` steps of SGD with momentum, at the rate
``rate * (1 + t / DECAY_STEPS) ** -decay``, and returns the validation loss of the averaged
weights. A short run prefers a different schedule from a long one.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from mlmcvi.multilevel import Levels

BATCH = 100
MOMENTUM = 0.9
DECAY_STEPS = 1000


def initial_schedule() -> Tensor:
    """Return the parameters to learn: the logarithms of the rate 0.01 and the decay 0.1."""
    return torch.tensor([math.log(0.01), math.log(0.1)], requires_grad=True)


def hierarchy(
    schedule: Tensor, x: Tensor, y: Tensor, *, max_level: int = 7, width: int = 32, seed: int = 0
) -> Levels:
    """Return the validation loss as a function of ``schedule``. The last fifth of rows validate."""
    cut = len(x) * 4 // 5
    start = _pretrained(x[:cut], y[:cut], width, torch.Generator().manual_seed(seed))

    def losses(levels: Sequence[int]) -> list[Tensor]:
        rate, decay = schedule.exp()
        lengths = [2**level + 1 for level in levels]
        rates = rate * (1 + torch.arange(lengths[-1]) / DECAY_STEPS) ** -decay
        checked = torch.randint(cut, len(x), (5 * BATCH,))
        weights, differentiable = start.clone().requires_grad_(), torch.is_grad_enabled()
        velocity = total = torch.zeros_like(start)
        results = []
        for step, step_rate in enumerate(rates, 1):
            rows = torch.randint(cut, (BATCH,))
            gradient = _gradient(weights, x[rows], y[rows], width, differentiable)
            velocity = MOMENTUM * velocity - step_rate * gradient
            weights = weights + velocity
            total = total + weights
            if step in lengths:
                results.append(cross_entropy(_logits(total / step, x[checked], width), y[checked]))
        return results

    return Levels(losses, max_level=max_level, cost=lambda level: 2**level + 1, reuse=True)


def _shapes(features: int, width: int) -> list[tuple[int, int]]:
    """Each layer's matrix, whose last row is its bias."""
    return [(a + 1, b) for a, b in itertools.pairwise([features, width, width, 10])]


def _logits(weights: Tensor, x: Tensor, width: int) -> Tensor:
    shapes = _shapes(x.shape[1], width)
    for index, flat in enumerate(weights.split([a * b for a, b in shapes])):
        matrix, bias = flat.view(shapes[index]).split(shapes[index][0] - 1)
        x = torch.addmm(bias, x.relu() if index else x, matrix)
    return x


def _gradient(weights: Tensor, x: Tensor, y: Tensor, width: int, differentiable: bool) -> Tensor:
    with torch.enable_grad():
        weights = weights if differentiable else weights.detach().requires_grad_()
        loss = cross_entropy(_logits(weights, x, width), y)
        return torch.autograd.grad(loss, weights, create_graph=differentiable)[0]


def _pretrained(x: Tensor, y: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """Return weights after 50 steps at rate 0.1, from sd 0.1 and zero biases."""
    layers = [0.1 * torch.randn(shape, generator=generator) for shape in _shapes(x.shape[1], width)]
    for layer in layers:
        layer[-1] = 0
    weights, velocity = torch.cat([layer.flatten() for layer in layers]), torch.zeros(())
    for rows in torch.randint(len(x), (50, BATCH), generator=generator):
        velocity = MOMENTUM * velocity - 0.1 * _gradient(weights, x[rows], y[rows], width, False)
        weights = weights + velocity
    return weights


def simulate(rows: int = 2000, features: int = 20, *, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Return ``(x, y)``: ten overlapping normal clusters and their labels."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.randint(10, (rows,), generator=generator)
    centres = 0.5 * torch.randn(10, features, generator=generator)
    return centres[y] + torch.randn(rows, features, generator=generator), y
