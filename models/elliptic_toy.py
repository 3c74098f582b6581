"""The toy inverse problem of Jasra, Law and Lu: infer the constant in ``v'' = u``.

``u`` is uniform on [-1, 1], and ``v``, zero at both ends of [0, 1], is observed with noise at
evenly spaced points. The marginal likelihood has a closed form.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mlmcvi import current_level

from .elements_1d import interpolate, mesh, solve
from .unknown_noise import add_noise, observe

PRECISION = 2.0


def forward(u: Tensor, level: int, size: int = 50) -> Tensor:
    """Return the finite-element solution at ``size`` evenly spaced interior points."""
    widths = mesh(level, u).diff()
    unit_solution = solve(torch.ones_like(widths), -widths[1:])
    points = torch.arange(1, size + 1, dtype=u.dtype, device=u.device) / (size + 1)
    return u[..., None] * interpolate(unit_solution, points)


def model(y: Tensor) -> None:
    """The model, with the parameter ``"precision"``; level 4 under plain Pyro."""
    one = y.new_ones(())
    u = pyro.sample("u", dist.Uniform(-one, one))
    observe(forward(u, current_level(4), len(y)), y, PRECISION)


def simulate(size: int = 50, *, u: float = -0.4398, seed: int = 0) -> Tensor:
    """Return ``size`` noisy observations, in double precision."""
    return add_noise(forward(torch.tensor(u, dtype=torch.float64), 10, size), PRECISION, seed)
