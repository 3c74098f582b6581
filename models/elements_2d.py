"""Bilinear finite elements for ``-∇·(a ∇v) = f`` on the unit square, with ``v = 0`` on its edge.

SciPy solves the systems. `_Solve` shows how to give such a solver a batching rule and an adjoint,
so that it runs under ``torch.vmap`` and has gradients.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

Field = Callable[[Tensor, Tensor], Tensor]

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))
_NEIGHBOURS = ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1))  # the upper half of the nine-point stencil
_WIDEST_BAND = 130  # beyond this a sparse factorisation needs less memory than a banded one
_BAND_ENTRIES = 2**18  # systems are stacked into one band of about this size


def assemble(coefficient: Field, source: Field, size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stiffness matrix and the load on a ``size`` × ``size`` mesh.

    The 2 × 2 Gauss rule on each element is exact for a bilinear coefficient.

    Args:
        coefficient: ``a(x, y)`` for a column ``x`` and a row ``y``; it may add batch dimensions.
        source: ``f(x, y)``, likewise but without them.
        size: Elements along each side, at least 4.
        like: A tensor of the dtype and device to use.

    Returns:
        The matrix's five upper diagonals, ``(..., 5, n)``, and the load, ``(n,)``, over the
        ``n = (size - 1)**2`` interior nodes. Both are linear in their field.
    """
    starts = torch.arange(size, dtype=like.dtype, device=like.device)
    diagonals: list[Any] = [0.0] * len(_NEIGHBOURS)
    load: Any = 0.0
    for s, t in itertools.product(_GAUSS, repeat=2):
        x, y = ((starts + s) / size)[:, None], ((starts + t) / size)[None, :]
        a, f = coefficient(x, y), source(x, y)
        for i, j in _CORNERS:  # the node is this corner of one of its four elements
            elements = (..., slice(1 - i, size - i), slice(1 - j, size - j))
            value, dx, dy = _hat(i, j, s, t)
            load = load + f[elements] * (value / (4 * size**2))
            for k, (di, dj) in enumerate(_NEIGHBOURS):
                if (i + di, j + dj) in _CORNERS:
                    _, other_dx, other_dy = _hat(i + di, j + dj, s, t)
                    diagonals[k] += a[elements] * ((dx * other_dx + dy * other_dy) / 4)
    inside = torch.nn.functional.pad(like.new_ones(size - 1, size - 1), (1, 1, 1, 1))
    masks = [inside[1 + di : size + di, 1 + dj : size + dj] for di, dj in _NEIGHBOURS]
    return (torch.stack(diagonals, -3) * torch.stack(masks)).flatten(-2), load.flatten()


def solve(diagonals: Tensor, load: Tensor) -> Tensor:
    """Return the solution of assembled systems at all nodes, ``(..., size + 1, size + 1)``."""
    side = round(load.shape[-1] ** 0.5)
    offsets = tuple(di * side + dj for di, dj in _NEIGHBOURS)
    interior = _Solve.apply(diagonals, load.expand(diagonals[..., 0, :].shape), offsets)
    return torch.nn.functional.pad(interior.unflatten(-1, (side, side)), (1, 1, 1, 1))


def hats(points: Tensor, size: int) -> Tensor:
    """Return the ``size + 1`` one-dimensional hat functions at ``points``, on a new last axis."""
    nodes = torch.arange(size + 1, dtype=points.dtype, device=points.device)
    return (1 - (points[..., None] * size - nodes).abs()).clamp(min=0)


def _hat(i: int, j: int, s: float, t: float) -> tuple[float, float, float]:
    """The value and gradient at ``(s, t)`` of the unit element's function for corner ``(i, j)``."""
    along, across = (s if i else 1 - s), (t if j else 1 - t)
    return along * across, (2 * i - 1) * across, (2 * j - 1) * along


@torch.library.custom_op("mlmcvi_models::solve_2d", mutates_args=())
def _scipy_solve(diagonals: Tensor, load: Tensor, offsets: Sequence[int]) -> Tensor:
    """An operator of its own, so that a recording of the model replays the call to SciPy."""
    matrices = diagonals.detach().cpu().numpy().reshape(-1, *diagonals.shape[-2:])
    loads = np.ascontiguousarray(load.detach().cpu().numpy().reshape(len(matrices), -1))
    method = _banded if offsets[-1] <= _WIDEST_BAND else _sparse
    return torch.from_numpy(method(matrices, loads, tuple(offsets))).to(load).reshape(load.shape)


_scipy_solve.register_fake(lambda diagonals, load, offsets: load.new_empty(load.shape))


class _Solve(torch.autograd.Function):
    """``A⁻¹ b`` for a batch of positive definite matrices, each given by its upper diagonals."""

    @staticmethod
    def forward(diagonals: Tensor, load: Tensor, offsets: tuple[int, ...]) -> Tensor:
        return _scipy_solve(diagonals, load, offsets)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.offsets = inputs[2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        diagonals, v = ctx.saved_tensors
        adjoint = _Solve.apply(diagonals, grads[0], ctx.offsets)
        rows = [adjoint * v]
        for k in ctx.offsets[1:]:
            pairs = adjoint[..., :-k] * v[..., k:] + adjoint[..., k:] * v[..., :-k]
            rows.append(torch.nn.functional.pad(pairs, (0, k)))
        return -torch.stack(rows, -2), adjoint, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> tuple[Tensor, int]:
        diagonals, load = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(args[:2], in_dims[:2], strict=True)
        )
        return _Solve.apply(diagonals, load, args[2]), 0


def _banded(matrices: np.ndarray, loads: np.ndarray, offsets: tuple[int, ...]) -> np.ndarray:
    """Solve many systems in each call to LAPACK, as blocks of one banded matrix."""
    result = np.empty_like(loads)
    rows = offsets[-1] + 1
    step = max(1, _BAND_ENTRIES // (rows * loads.shape[1]))
    for start in range(0, len(loads), step):
        part = slice(start, start + step)
        band = np.zeros((rows, loads[part].size), dtype=loads.dtype, order="F")
        for k, offset in enumerate(offsets):
            band[offset] = matrices[part, k].ravel()
        flat = scipy.linalg.solveh_banded(
            band, loads[part].ravel(), overwrite_ab=True, lower=True, check_finite=False
        )
        result[part] = flat.reshape(-1, loads.shape[1])
    return result


def _sparse(matrices: np.ndarray, loads: np.ndarray, offsets: tuple[int, ...]) -> np.ndarray:
    result = np.empty_like(loads)
    size = loads.shape[1]
    for index, diagonals in enumerate(matrices):
        upper = [row[: size - offset] for row, offset in zip(diagonals, offsets, strict=True)]
        places = [*offsets, *(-offset for offset in offsets[1:])]
        matrix = scipy.sparse.diags_array(upper + upper[1:], offsets=places, format="csc")
        result[index] = scipy.sparse.linalg.spsolve(matrix, loads[index], "MMD_AT_PLUS_A")
    return result
