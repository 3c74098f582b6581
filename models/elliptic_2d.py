"""The two-dimensional elliptic inverse problem of Jasra, Law and Lu.

``-∇·(a ∇v) = f`` on the unit square with ``v = 0`` on its edge. The coefficient interpolates
``exp(u)`` bilinearly between 3 × 3 interior knots, and keeps the nearest knots' values out to the
edge. ``u`` is Gaussian with covariance ``variance * exp(-decay * distance²)``, truncated to
[-1, 1]⁹. The data are ``v`` at 5 × 5 points of [0.2, 0.6]², with noise.

A solve costs at least four times as much at each level: pass ``cost_rate=2.5`` to the estimators.
"""

import math
from functools import lru_cache

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from mlmcvi import current_level

from .elements_2d import assemble, hats, solve
from .unknown_noise import add_noise, observe

VARIANCE, DECAY, PRECISION = 3.0, 5.0, 2.64

_BUMPS = ((2, 0.3, 0.3), (-3, 0.3, 0.7), (-2, 0.7, 0.3), (3, 0.7, 0.7))
# The paper's source alone gives |v| < 0.003, far below its noise. This factor gives the
# signal-to-noise ratio that it states, max |v| * precision = 10, at u = 0.
_STRENGTH = 1350.0
_TRUE_U = (0.5, 0.2, -0.3, 0.3, -0.1, -0.6, -0.1, -0.4, -0.7)


def source(x: Tensor, y: Tensor) -> Tensor:
    """Return the right-hand side ``f``, a sum of four Gaussian bumps."""
    bumps = [a * torch.exp(-((x - s) ** 2 + (y - t) ** 2) / 2) for a, s, t in _BUMPS]
    return _STRENGTH * torch.stack(bumps).sum(0)


def solution(u: Tensor, level: int) -> Tensor:
    """Return ``v`` at the nodes of the mesh of width ``2**-(3 + level)``; ``u`` is ``(..., 9)``."""
    basis, load = (part.to(u) for part in _system(level))
    return solve((u.exp() @ basis.flatten(1)).unflatten(-1, basis.shape[1:]), load)


def forward(u: Tensor, level: int) -> Tensor:
    """Return ``v`` at the 25 points of observation."""
    points = torch.linspace(0.2, 0.6, 5, dtype=u.dtype, device=u.device)
    weights = hats(points, 2 ** (3 + level))
    return ((solution(u, level) @ weights.T).mT @ weights.T).mT.flatten(-2)


def covariance(variance: Tensor, decay: Tensor) -> Tensor:
    """Return the covariance of ``u`` before its truncation."""
    line = variance.new_tensor([0.25, 0.5, 0.75])
    knots = torch.cartesian_prod(line, line)
    return variance * torch.exp(-decay * (knots[:, None] - knots).square().sum(-1))


def log_box_probability(scale_tril: Tensor) -> Tensor:
    """Return the log probability of [-1, 1]⁹ under a centred Gaussian, differentiably.

    This is Genz's separation of variables on a fixed Sobol rule.
    """
    points = _rule().to(scale_tril)
    centres, probability = torch.zeros_like(points), torch.ones_like(points[0])
    for k, column in enumerate(scale_tril.mT):
        low, high = (torch.special.ndtr((edge - centres[k]) / column[k]) for edge in (-1, 1))
        probability = probability * (high - low)
        tiny = torch.finfo(points.dtype).eps
        quantile = (low + points[k] * (high - low)).clamp(tiny, 1 - tiny)
        centres = centres + column[:, None] * (math.sqrt(2) * torch.erfinv(2 * quantile - 1))
    return probability.mean().log()


def model(y: Tensor) -> None:
    """The model, with parameters ``"variance"``, ``"decay"`` and ``"precision"``.

    The first two have standard exponential hyperpriors. It runs at level 2 under plain Pyro.
    """
    variance = pyro.param("variance", lambda: y.new_tensor(VARIANCE), constraints.positive)
    decay = pyro.param("decay", lambda: y.new_tensor(DECAY), constraints.positive)
    pyro.factor("field_prior", -variance - decay)

    # The factor turns the uniform density into the truncated Gaussian's. Its normaliser depends
    # on the parameters, so their scores would be wrong without it.
    one = y.new_ones(9)
    u = pyro.sample("u", dist.Uniform(-one, one).to_event(1))
    scale_tril = torch.linalg.cholesky(covariance(variance, decay))
    whitened = u @ torch.linalg.solve_triangular(scale_tril, torch.diag(one), upper=False).T
    log_normal = (
        dist.Normal(0 * one, one).log_prob(whitened).sum(-1) - scale_tril.diag().log().sum()
    )
    pyro.factor("u_prior", log_normal - log_box_probability(scale_tril) + 9 * math.log(2))

    observe(forward(u, current_level(2)), y, PRECISION)


def simulate(*, u: tuple[float, ...] = _TRUE_U, seed: int = 0) -> Tensor:
    """Return the 25 noisy observations, in double precision."""
    return add_noise(forward(torch.tensor(u, dtype=torch.float64), 4), PRECISION, seed)


@lru_cache(maxsize=6)
def _system(level: int) -> tuple[Tensor, Tensor]:
    """The stiffness matrix of each knot's share of the coefficient, and the load."""

    def shares(x: Tensor, y: Tensor) -> Tensor:
        along, across = (hats((2 * z.flatten() - 0.5).clamp(0, 1), 2) for z in (x, y))
        return torch.einsum("xi,yj->ijxy", along, across).flatten(0, 1)

    return assemble(shares, source, 2 ** (3 + level), torch.zeros((), dtype=torch.float64))


@lru_cache(maxsize=1)
def _rule() -> Tensor:
    engine = torch.quasirandom.SobolEngine(9, scramble=True, seed=0)
    return engine.draw(4096, dtype=torch.float64).T.contiguous()
