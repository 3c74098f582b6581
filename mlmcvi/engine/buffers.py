"""Lets a program under vmap write its draws into tensors that it has made, as in ``x[t] = z``."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_KINDS = ("zeros", "ones", "empty", "full")
_MAKERS = {
    *(getattr(torch, name) for kind in _KINDS for name in (kind, f"{kind}_like")),
    *(getattr(Tensor, f"new_{kind}") for kind in _KINDS),
    *(torch.eye, torch.tensor, torch.clone, Tensor.clone, Tensor.repeat),
}


class BatchedBuffers(TorchFunctionMode):
    """Gives every new floating-point tensor a copy for each of the draws in the batched ``row``."""

    def __init__(self, row: Tensor) -> None:
        super().__init__()
        self._row = row

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        made = func(*args, **(kwargs or {}))
        if func in _MAKERS and made.is_floating_point():
            return made + self._row.new_zeros((), dtype=made.dtype, device=made.device)
        return made
