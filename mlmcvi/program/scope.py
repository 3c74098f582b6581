"""Keeps a fit's parameters and random numbers apart from everybody else's."""

import copy
import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import AutoGuide
from pyro.poutine import Trace
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.distributions import constraints, transform_to

from ..tracing import Buffers
from .sites import Message, leaf_of, tensors_in


class ParameterScope:
    """A private parameter store, and private values for every parameter that is used in it.

    A parameter may live in a module or a closure of the user's, so it cannot simply be copied.
    While the scope is `active`, each such leaf holds the scope's value in place of its own.
    """

    def __init__(self, *programs: Any) -> None:
        self.leaves: dict[str, Tensor] = {}
        self._buffers = Buffers(*programs)
        self._store: dict[str, Any] = {"params": {}, "constraints": {}}
        self._ours: dict[int, tuple[Tensor, Tensor]] = {}
        self._theirs: dict[int, tuple[Tensor, Tensor, Tensor | None]] | None = None

    @contextmanager
    def active(self, *, lending: bool = False) -> Iterator[None]:
        """Use the scope's parameters. With ``lending``, sites stay valid after the block."""
        if self._theirs is not None:
            yield
            return
        self._theirs = {}
        try:
            for leaf in self._tensors().values():
                self._borrow(leaf)
            with (
                pyro.get_param_store().scope(self._store),
                self._buffers.watching(self._borrow),
                _Watcher(self, lending),
            ):
                yield
        finally:
            for key, (leaf, data, grad) in self._theirs.items():
                self._ours[key] = leaf, leaf.data
                leaf.data, leaf.grad = data, grad
            self._theirs = None

    def adopt(self, name: str, leaf: Tensor) -> None:
        """Take charge of a leaf, before anything changes it."""
        self.leaves[name] = leaf
        self._borrow(leaf)

    def forget(self, prefix: str) -> None:
        """Stop listing the parameters whose names start with ``prefix``."""
        self.leaves = {k: x for k, x in self.leaves.items() if not k.startswith(prefix)}

    def values(self) -> dict[str, Tensor]:
        """Return a copy of each parameter's unconstrained value, and of each module buffer."""
        with self.active():
            return {name: x.detach().clone() for name, x in self._tensors().items()}

    def assign(self, values: Mapping[str, Tensor]) -> None:
        """Set some of the tensors that `values` lists."""
        with self.active(), torch.no_grad():
            tensors = self._tensors()
            for name, value in values.items():
                tensors[name].copy_(value)

    def constrained(self) -> dict[str, Tensor]:
        """Return each parameter as ``pyro.param`` would."""
        values, known = self.values(), self._store["constraints"]
        return {
            name: transform_to(known.get(name, constraints.real))(values[name])
            for name in self.leaves
        }

    def holds(self, tensor: Any) -> bool:
        """Tell whether a tensor is one whose value is swapped now."""
        return id(tensor) in (self._theirs or {})

    def collapsed(self) -> list[str]:
        """While `active`, name the positive parameters that have shrunk a billionfold."""
        theirs = self._theirs or {}
        known = pyro.get_param_store().get_state()["constraints"]
        return [
            name
            for name, leaf in self.leaves.items()
            if getattr(known.get(name), "base_constraint", known.get(name)) is constraints.positive
            and (theirs[id(leaf)][1] - leaf.detach() > math.log(1e9)).any()
        ]

    def _tensors(self) -> dict[str, Tensor]:
        return self.leaves | self._buffers.named()

    def _borrow(self, leaf: Tensor) -> None:
        assert self._theirs is not None
        if id(leaf) not in self._theirs:
            self._theirs[id(leaf)] = leaf, leaf.data, leaf.grad
            ours = self._ours[id(leaf)][1] if id(leaf) in self._ours else leaf.data.clone()
            leaf.data, leaf.grad = ours, None


class _Watcher(Messenger):
    def __init__(self, scope: ParameterScope, lending: bool) -> None:
        super().__init__()
        self.scope, self.lending = scope, lending

    def _pyro_post_param(self, msg: Message) -> None:
        # A PyroModule replaces the leaf that it has just made, so a name may get a new one.
        leaf = leaf_of(msg["value"])
        if self.scope.leaves.get(msg["name"]) is not leaf and leaf.is_leaf and leaf.requires_grad:
            self.scope.adopt(msg["name"], leaf)
        if self.lending:
            msg["value"] = msg["value"].detach()

    def _pyro_sample(self, msg: Message) -> None:
        """Detach a site from leaves that are about to get their old values back."""
        if not self.lending:
            return
        if self.scope.holds(msg["value"]):
            msg["value"] = msg["value"].detach()
        held = list(tensors_in(msg["fn"]))
        if any(map(self.scope.holds, held)):
            msg["fn"] = copy.deepcopy(msg["fn"], {id(x): x.detach() for x in held})


def private_copy(guide: Callable[..., Any]) -> Callable[..., Any]:
    """Copy an AutoGuide, which builds itself when first called; other guides need no copy.

    ``copy.deepcopy`` will not do, since it makes the original forget its model.
    """
    if not (isinstance(guide, nn.Module) and isinstance(guide, AutoGuide | GuideMessenger)):
        return guide
    modules = list(guide.modules())
    memo: dict[int, Any] = {id(module): object.__new__(type(module)) for module in modules}
    for module in modules:
        fields = vars(module)
        for name, value in fields.items():
            shared = name in ("_model", "plates", "create_plates", "upstream_values", "args_kwargs")
            if shared or isinstance(value, Trace) or (torch.is_tensor(value) and not value.is_leaf):
                memo[id(value)] = value
            elif isinstance(value, weakref.ref) and id(value()) in memo:
                memo[id(value)] = weakref.ref(memo[id(value())])
        vars(memo[id(module)]).update(copy.deepcopy(fields, memo))
    return memo[id(guide)]
