"""Gamma draws by the inverse CDF, so that nearby shapes give nearby draws on the same noise.

Torch's rejection sampler does not: one more rejection shifts all the numbers after it.
"""

from typing import Any

import torch
from torch import Tensor

_LIBRARY = torch.library.Library("mlmcvi_noise", "DEF")
_LIBRARY.define("gamma(Tensor pairs) -> Tensor")  # [..., (shape, u)] -> [..., (draw, slope)]


def _gamma(pairs: Tensor) -> Tensor:
    from scipy.special import gammaincinv

    shape, u = pairs.cpu().double().unbind(-1)
    draw = torch.as_tensor(gammaincinv(shape.numpy(), u.numpy()), device="cpu")
    draw = draw.clamp(min=torch.finfo(pairs.dtype).tiny)
    return torch.stack([draw, torch._standard_gamma_grad(shape, draw)], -1).to(pairs)


def _batched(info: Any, dims: tuple[int], pairs: Tensor) -> tuple[Tensor, int]:
    return torch.ops.mlmcvi_noise.gamma(pairs.movedim(dims[0], 0)), 0


_LIBRARY.impl("gamma", _gamma, "CompositeExplicitAutograd")
_LIBRARY.impl("gamma", lambda pairs: pairs.new_empty(pairs.shape), "Meta")
torch.library.register_vmap("mlmcvi_noise::gamma", _batched, lib=_LIBRARY)


def standard_gamma(shape: Tensor, u: Tensor) -> Tensor:
    """Return the ``u`` quantile of Gamma(``shape``, 1), with its implicit gradient."""
    fixed = shape.detach()
    draw, slope = torch.ops.mlmcvi_noise.gamma(torch.stack([fixed, u], -1)).unbind(-1)
    return draw + slope * (shape - fixed)


def dirichlet(concentration: Tensor, u: Tensor) -> Tensor:
    """Return normalised gammas. ``u`` is float64, in which small shapes underflow much later."""
    gammas = standard_gamma(concentration.double(), u)
    limits = torch.finfo(concentration.dtype)
    share = (gammas / gammas.sum(-1, keepdim=True)).to(concentration.dtype)
    return share.clamp(limits.tiny, 1 - limits.eps / 2)
