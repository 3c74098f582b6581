"""Piecewise-linear finite elements on [0, 1], shared by the one-dimensional inverse problems."""

import torch
from torch import Tensor


def mesh(level: int, like: Tensor) -> Tensor:
    """Return the nodes of the mesh of width ``2**-(3 + level)``, with the dtype of ``like``."""
    return torch.linspace(0, 1, 2 ** (3 + level) + 1, dtype=like.dtype, device=like.device)


def solve(coefficient: Tensor, load: Tensor) -> Tensor:
    """Solve the Galerkin system of ``-(a v')' = f`` with ``v(0) = v(1) = 0``.

    The system is tridiagonal, and its rows say that the flux ``a v'`` falls by the load at each
    node. Two running sums therefore solve it exactly, in time linear in the mesh, for any batch,
    and differentiably.

    Args:
        coefficient: The mean of ``a`` over each of the ``n`` elements, shape ``(..., n)``.
        load: The integral of ``f`` against each interior hat function, shape ``(..., n - 1)``.

    Returns:
        The solution at the ``n + 1`` nodes.
    """
    fall = torch.nn.functional.pad(load.cumsum(-1), (1, 0))
    resistance = (1 / coefficient.shape[-1]) / coefficient
    first_flux = (resistance * fall).sum(-1, keepdim=True) / resistance.sum(-1, keepdim=True)
    interior = (resistance * (first_flux - fall)).cumsum(-1)[..., :-1]
    return torch.nn.functional.pad(interior, (1, 1))


def interpolate(values: Tensor, points: Tensor) -> Tensor:
    """Evaluate at ``points`` in [0, 1) the function with the given nodal ``values``."""
    position = points * (values.shape[-1] - 1)
    left = position.long()
    share = position - left
    return values[..., left] * (1 - share) + values[..., left + 1] * share
