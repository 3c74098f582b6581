"""Stand-ins that give the same results as operations which vmap refuses."""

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
_GET_DATA = vars(torch._C.TensorBase)["data"].__get__


class DetachedData(TorchFunctionMode):
    """Reads ``tensor.data``, which Pyro's enumeration and Gaussians use, as ``detach``."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0].detach() if func == _GET_DATA else func(*args, **(kwargs or {}))


class BatchedWrites(DetachedData):
    """Lets a program write its draws into tensors that it has made, as in ``x[t] = z``.

    Every new floating-point tensor gets a copy for each of the draws in the batched ``row``, and
    ``x[mask] = number``, as in Multinomial's density, is done without counting the mask.
    """

    def __init__(self, row: Tensor) -> None:
        super().__init__()
        self._row = row

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__setitem__ and _is_masked_fill(*args):
            x, mask, number = args
            x.masked_fill_(mask[(..., *[None] * (x.dim() - mask.dim()))], number)
            return None
        made = super().__torch_function__(func, types, args, kwargs)
        if func is Tensor.new or (func in _MAKERS and made.is_floating_point()):
            return made + self._row.new_zeros((), dtype=made.dtype, device=made.device)
        return made


def _is_masked_fill(x: Tensor, index: Any, value: Any) -> bool:
    masks = isinstance(index, Tensor) and index.dtype == torch.bool
    return masks and index.shape == x.shape[: index.dim()] and isinstance(value, int | float)
