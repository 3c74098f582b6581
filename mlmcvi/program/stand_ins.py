"""Stand-ins for the parts of Pyro that vmap refuses."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from pyro.ops import special
from torch import Tensor


@contextmanager
def batchable_safe_log() -> Iterator[None]:
    """Stand in for Pyro's ``safe_log``, an old-style autograd function."""

    def safe_log(x: Tensor) -> Tensor:
        clamped = x.clamp(min=torch.finfo(x.dtype).tiny ** 0.75).log()
        return x.detach().log() + (clamped - clamped.detach())

    original = special._SafeLog
    special._SafeLog = SimpleNamespace(apply=safe_log)
    try:
        yield
    finally:
        special._SafeLog = original
