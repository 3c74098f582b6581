"""The one-dimensional elliptic inverse problem of Jasra, Law and Lu.

``-(a v')' = 100 x`` on [0, 1] with ``v = 0`` at both ends, where
``a = 0.15 + 0.1 u1 sin(πx) + 0.025 u2 cos(2πx)`` and ``u`` is uniform on [-1, 1]². The data are
``v(0.25)`` and ``v(0.75)`` with noise.
"""

import math
from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mlmcvi import current_level

from .elements_1d import mesh, solve
from .unknown_noise import add_noise, observe

PRECISION = 0.3


def solution(u: Tensor, level: int) -> Tensor:
    """Return ``v`` at the nodes of the mesh of width ``2**-(3 + level)``; ``u`` is ``(..., 2)``."""
    nodes = mesh(level, u)
    width = 1 / (len(nodes) - 1)
    angle = math.pi * (nodes[1:] - width / 2)
    half = math.pi * width / 2
    # A wave's mean over an element is its value at the midpoint times a sinc.
    first = angle.sin() * (0.1 * math.sin(half) / half)
    second = (2 * angle).cos() * (0.025 * math.sin(2 * half) / (2 * half))
    return solve(0.15 + u @ torch.stack([first, second]), (100 * width) * nodes[1:-1])


def forward(u: Tensor, level: int) -> Tensor:
    """Return ``v(0.25)`` and ``v(0.75)``, which are nodal values at every level."""
    quarter = 2 ** (1 + level)
    return solution(u, level)[..., quarter :: 2 * quarter]


def model(y: Tensor) -> None:
    """The model, with the parameter ``"precision"``; level 4 under plain Pyro."""
    one = y.new_ones(2)
    u = pyro.sample("u", dist.Uniform(-one, one).to_event(1))
    observe(forward(u, current_level(4)), y, PRECISION)


def exact_sampler(y: Tensor) -> Callable[[int, dict[str, Tensor]], dict[str, Tensor]]:
    """Return a ``sampler=`` of the level-0 posterior, which works by rejection from the prior."""
    return partial(_reject, y)


def _reject(y: Tensor, size: int, params: dict[str, Tensor]) -> dict[str, Tensor]:
    kept, count, tried = [], 0, 0
    while count < size:
        u = 2 * torch.rand(2**13, 2, dtype=y.dtype, device=y.device) - 1
        misfit = (forward(u, 0) - y).square().sum(-1) * params["precision"] / 2
        kept.append(u[torch.rand_like(misfit).log() < -misfit])
        count, tried = count + len(kept[-1]), tried + len(u)
        if tried > 2**20 and count < 1e-4 * tried:
            raise ValueError("Rejection accepts under 1 draw in 10,000; leave out sampler=.")
    return {"u": torch.cat(kept)[:size]}


def simulate(*, u: tuple[float, float] = (-0.3922, -0.9202), seed: int = 0) -> Tensor:
    """Return the two noisy observations, in double precision."""
    return add_noise(forward(torch.tensor(u, dtype=torch.float64), 10), PRECISION, seed)
