"""Copies an AutoGuide, which builds itself when first called, and which Pyro cannot copy.

``copy.deepcopy`` and ``pickle`` make both the original and the copy forget their model.
"""

import copy
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.infer.autoguide import AutoGuide
from pyro.poutine import Trace
from pyro.poutine.guide import GuideMessenger
from torch import nn

from .sites import tensors_in

_SHARED = ("_model", "plates", "create_plates", "upstream_values", "args_kwargs")


@dataclass(eq=False)
class _Part:
    """One module of a guide."""

    kind: type
    fields: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class _WeakLink:
    part: _Part


class Blueprint:
    """A guide as it is now, in a form that can be copied and pickled. Other guides need none."""

    def __init__(self, guide: Callable[..., Any]) -> None:
        self._guide: Callable[..., Any] | None = guide
        self._parts: list[_Part] = []
        if not (isinstance(guide, nn.Module) and isinstance(guide, AutoGuide | GuideMessenger)):
            return
        self._guide, modules = None, list(guide.modules())
        memo: dict[int, Any] = {id(module): _Part(type(module)) for module in modules}
        self._parts = list(memo.values())
        for module, part in zip(modules, self._parts, strict=True):
            for name, value in vars(module).items():
                if name in _SHARED:
                    memo[id(value)] = value
                elif isinstance(value, Trace):
                    memo[id(value)] = _detached(value)
                elif torch.is_tensor(value) and not value.is_leaf:
                    memo[id(value)] = value.detach()
                elif isinstance(value, weakref.ref) and id(value()) in memo:
                    memo[id(value)] = _WeakLink(memo[id(value())])
            part.fields = copy.deepcopy(vars(module), memo)

    def built(self) -> Callable[..., Any]:
        """Return a guide that shares the original's model, and none of its parameters."""
        if self._guide is not None:
            return self._guide
        memo: dict[int, Any] = {id(part): object.__new__(part.kind) for part in self._parts}
        for part in self._parts:
            for name, value in part.fields.items():
                if name in _SHARED or isinstance(value, Trace):
                    memo[id(value)] = value
                elif isinstance(value, _WeakLink):
                    memo[id(value)] = weakref.ref(memo[id(value.part)])
            vars(memo[id(part)]).update(copy.deepcopy(part.fields, memo))
        return memo[id(self._parts[0])]


def private_copy(guide: Callable[..., Any]) -> Callable[..., Any]:
    """Return a guide that can be fitted without changing ``guide``."""
    return Blueprint(guide).built()


def _detached(trace: Trace) -> Trace:
    """Return the sample sites of a trace, with no links to parameters."""
    result = Trace()
    for name, site in trace.nodes.items():
        if site["type"] == "sample":
            memo = {id(x): x.detach() for x in tensors_in([site["fn"], site["value"]])}
            try:
                fn, value = copy.deepcopy((site["fn"], site["value"]), memo)
            except (RuntimeError, TypeError):  # It holds more than tensors; it still serves here.
                fn, value = site["fn"], site["value"]
            result.nodes[name] = {**site, "fn": fn, "value": value}
            result._pred[name], result._succ[name] = set(), set()
    return result
