"""A program's parameters as one flat vector, and ways to run the program at other values."""

import functools
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.runtime import effectful
from torch import Tensor
from torch.utils._pytree import tree_map_only


class Parameters:
    """The unconstrained leaves that a loss depends on.

    ``named`` are those of ``pyro.param`` sites, which a Pyro optimiser steps. The others, such as
    the weights of an unregistered module, only receive gradients.
    """

    def __init__(self, named: dict[str, Tensor], others: Sequence[Tensor] = ()) -> None:
        unique = {id(leaf): (name, leaf) for name, leaf in sorted(named.items(), reverse=True)}
        self.named = dict(sorted(unique.values(), key=lambda pair: pair[0]))
        self.leaves = [*self.named.values(), *(x for x in others if id(x) not in unique)]
        self.ids = tuple(map(id, self.leaves))
        self.sizes = [leaf.numel() for leaf in self.leaves]
        types = [leaf.dtype for leaf in self.leaves] or [torch.get_default_dtype()]
        self.dtype = functools.reduce(torch.promote_types, types, torch.float32)
        self.device = self.leaves[0].device if self.leaves else torch.get_default_device()
        store = pyro.get_param_store()._params
        self._stored = [(name, x) for name, x in self.named.items() if store.get(name) is x]

    def current(self) -> bool:
        """Tell whether Pyro's store still holds these leaves, and not others or none."""
        store = pyro.get_param_store()._params
        return all(store.get(name) is leaf and leaf.requires_grad for name, leaf in self._stored)

    def join(self, parts: Sequence[Tensor], *batch: int) -> Tensor:
        """Flatten one tensor for each leaf, each with leading dimensions ``batch``."""
        if not parts:
            return torch.zeros(*batch, 0, dtype=self.dtype, device=self.device)
        flat = [x.reshape(*batch, n) for x, n in zip(parts, self.sizes, strict=True)]
        return torch.cat([x.to(self.device, self.dtype) for x in flat], -1)

    def split(self, flat: Tensor) -> list[Tensor]:
        """Undo `join`."""
        return [
            part.reshape(flat.shape[:-1] + leaf.shape).to(leaf.device, leaf.dtype)
            for part, leaf in zip(flat.split(self.sizes, -1), self.leaves, strict=True)
        ] if self.leaves else []  # fmt: skip

    def read(self) -> Tensor:
        with torch.no_grad():
            return self.join(self.leaves)

    def write(self, flat: Tensor) -> None:
        with torch.no_grad():
            for leaf, part in zip(self.leaves, self.split(flat), strict=True):
                leaf.copy_(part)

    def accumulate(self, gradient: Tensor) -> None:
        """Add a flat gradient to the leaves' ``.grad``."""
        for leaf, part in zip(self.leaves, self.split(gradient), strict=True):
            if leaf.grad is None:
                leaf.grad = torch.empty_like(leaf).copy_(part)
            else:
                leaf.grad.add_(part)

    def show(self, names: Collection[str]) -> None:
        """Announce parameters to the enclosing handlers, which is how Pyro's SVI finds them."""
        for name in names:
            value: Any = self.named[name].detach()
            value.unconstrained = weakref.ref(self.named[name])
            _announce(name, value, name=name)

    @contextmanager
    def swapped(self, flat: Tensor) -> Iterator[None]:
        """Give the real leaves the values in ``flat``. Works for every program, but not in vmap."""
        saved = [leaf.data for leaf in self.leaves]
        try:
            for leaf, part in zip(self.leaves, self.split(flat), strict=True):
                leaf.data = part.clone()
            yield
        finally:
            for leaf, data in zip(self.leaves, saved, strict=True):
                leaf.data = data

    @contextmanager
    def replaced(self, stand_ins: Sequence[Tensor]) -> Iterator[None]:
        """Make every operation on a leaf act on its stand-in, which may be batched.

        A leaf can be reached through the store, a module or a closure, so it is the leaf that
        redirects: for the block it belongs to a subclass that overrides torch's functions.
        """
        classes = [type(leaf) for leaf in self.leaves]
        try:
            for leaf, kind, stand_in in zip(self.leaves, classes, stand_ins, strict=True):
                _STAND_INS[id(leaf)] = stand_in
                leaf.__class__ = _redirecting(kind)
            yield
        finally:
            for leaf, kind in zip(self.leaves, classes, strict=True):
                leaf.__class__ = kind
                _STAND_INS.pop(id(leaf), None)


@effectful(type="param")
def _announce(name: str, value: Tensor) -> Tensor:
    return value


_STAND_INS: dict[int, Tensor] = {}
_VALUE_ATTRIBUTES = frozenset({"T", "mT", "H", "mH", "real", "imag", "data"})


def _stand_in(item: Any) -> Any:
    if isinstance(item, list | tuple | dict):
        return tree_map_only(Tensor, _stand_in, item)
    return _STAND_INS.get(id(item), item)


@functools.cache
def _redirecting(kind: type) -> Any:
    def redirect(cls: type, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ == "__get__" and func.__self__.__name__ not in _VALUE_ATTRIBUTES:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args)
        return func(*map(_stand_in, args), **(_stand_in(kwargs) if kwargs else {}))

    return type(kind.__name__, (kind,), {"__torch_function__": classmethod(redirect)})


def ancestors(tensors: Iterable[Tensor]) -> list[Any]:
    """Return the autograd nodes that ``tensors`` depend on."""
    edge = torch.autograd.graph.get_gradient_edge
    nodes = [edge(x).node for x in tensors if x.requires_grad]
    seen = {None, *nodes}
    for node in nodes:
        for parent, _ in node.next_functions:
            if parent not in seen:
                seen.add(parent)
                nodes.append(parent)  # type: ignore[arg-type]
    return nodes


def leaves_of(nodes: Iterable[Any]) -> list[Tensor]:
    return [node.variable for node in nodes if type(node) is torch._C._functions.AccumulateGrad]  # type: ignore[attr-defined]
