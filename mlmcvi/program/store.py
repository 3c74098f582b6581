"""Puts saved parameters into Pyro's store before the program that owns them has run."""

from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .signature import described, differ, in_words


def stored_constraint(name: str) -> Any:
    """Return a stored parameter's constraint as plain values, or None if it has no such form."""
    try:
        return _plain(pyro.get_param_store()._constraints[name])
    except (KeyError, TypeError):
        return None


def _plain(item: Any) -> Any:
    if isinstance(item, Constraint):
        return {"class": _name(type(item)), "fields": {k: _plain(v) for k, v in vars(item).items()}}
    if isinstance(item, list):
        return list(map(_plain, item))
    if isinstance(item, Tensor | bool | int | float | None):
        return item
    raise TypeError(type(item))


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _rebuild(item: Any) -> Any:
    if isinstance(item, list):
        return list(map(_rebuild, item))
    if not isinstance(item, dict):
        return item
    kinds: list[type] = [Constraint]
    for kind in kinds:
        kinds += kind.__subclasses__()
    constraint: Any = object.__new__({_name(kind): kind for kind in kinds}[item["class"]])
    vars(constraint).update({key: _rebuild(value) for key, value in item["fields"].items()})
    return constraint


def constraint_mismatch(name: str, description: Any) -> str | None:
    """Say how a stored parameter's constraint differs from its `stored_constraint` when saved."""
    try:
        saved, found = _rebuild(description), _rebuild(stored_constraint(name))
    except KeyError:
        return None
    if saved is None or found is None or not differ(described(saved), described(found)):
        return None
    was, now = in_words(described(saved)), in_words(described(found))
    return f"the parameter {name!r} is constrained to {was} in the file, but to {now} here"


def stored_leaf(name: str) -> Tensor | None:
    """Return the unconstrained tensor that the store holds under ``name``."""
    found: Tensor | None = pyro.get_param_store()._params.get(name)
    return found


def store_parameter(name: str, unconstrained: Tensor, description: Any) -> Tensor | None:
    """Store a new parameter and return its leaf; or None if its constraint is unknown here."""
    try:
        constraint = _rebuild(description)
    except KeyError:
        return None
    if constraint is None:
        return None
    store, new = pyro.get_param_store(), unconstrained.to(torch.get_default_device(), copy=True)
    store._params[name], store._constraints[name] = new.requires_grad_(), constraint
    store._param_to_name[new] = name
    return new
