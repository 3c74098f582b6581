"""Checks a distribution's parameters entry by entry, which also works under ``vmap``."""

import copy
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to

from ..program import Message


def mended(fn: Any) -> tuple[Any, dict[str, Tensor]]:
    """Return ``fn`` with stand-ins for its invalid parameters, and where each was invalid.

    Some samplers fail on such a value, and others return nonsense. The flags broadcast against a
    draw. Matrices are left to the factorisation that their distribution has already made.
    """
    if not isinstance(fn, Distribution):
        return fn, {}
    try:
        rules: dict[str, Any] = fn.arg_constraints
    except NotImplementedError:
        rules = {}
    changed: dict[str, Any] = {}
    invalid: dict[str, Tensor] = {}
    for name, part in vars(fn).items():
        if isinstance(part, Distribution):
            changed[name], inner = mended(part)
            if part.batch_shape == fn.batch_shape:  # As Beta has a Dirichlet, with another event.
                padding = (..., *[None] * len(fn.event_shape))
                inner = {k: batch_of(x, len(part.event_shape))[padding] for k, x in inner.items()}
            invalid |= inner
        elif isinstance(part, Tensor) and name in rules and _is_checked(rule := rules[name]):
            bad = ~_check(rule, part)
            stand_in = torch.ones_like(part) if rule.is_discrete else _inside(rule, part)
            changed[name] = torch.where(bad[(..., *[None] * rule.event_dim)], stand_in, part)
            label = f"{type(fn).__name__}'s {name} is NaN or outside {_describe(rule)}"
            invalid[label] = bad[(..., *[None] * len(fn.event_shape))]
    fn = copy.copy(fn)
    vars(fn).update(changed)
    return fn, invalid


def batch_of(flags: Tensor, event_dim: int) -> Tensor:
    """Return whether any of the flags in each event is set."""
    for _ in range(min(event_dim, flags.dim())):
        flags = flags.any(-1)
    return flags


def _is_checked(rule: Any) -> bool:
    return not constraints.is_dependent(rule) and rule.event_dim < 2


def _check(rule: Any, value: Tensor) -> Tensor:
    if rule is constraints.simplex:  # The sum is 1 by construction, but for rounding.
        return (value >= 0).all(-1)
    return rule.check(value)


def _inside(rule: Any, like: Tensor) -> Tensor:
    try:
        return transform_to(rule)(torch.zeros_like(like))
    except NotImplementedError:
        return like


def _describe(rule: Any) -> str:
    """Show a constraint's bounds, unless they are tensors."""
    bounds_vary = any(isinstance(x, Tensor) for x in vars(rule).values())
    return "its bounds" if bounds_vary else str(rule)


def unmasked(msg: Message) -> Tensor:
    """Return which entries of a site count, in a shape that broadcasts against its value."""
    fn = msg["fn"]
    masks = [(msg["mask"], fn.event_dim)]
    while fn is not None:
        if isinstance(fn, MaskedDistribution):
            masks.append((fn._mask, fn.event_dim))
        fn = getattr(fn, "base_dist", None)
    keep = torch.tensor(True)
    for mask, event_dim in masks:
        if mask is not None:
            keep = keep & torch.as_tensor(mask)[(..., *[None] * event_dim)]
    return keep
