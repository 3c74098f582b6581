"""Adds up the log-densities of a run's sites."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..errors import ModelError
from .enumeration import sum_out
from .sites import Message, Run, is_deterministic


def fill_masked(msg: Message) -> Tensor:
    """Return a site's value with a harmless one under its mask, where NaN may stand."""
    fn, value = msg["fn"], msg["value"]
    masks = [(msg["mask"], fn.event_dim)]
    while fn is not None:
        if isinstance(fn, MaskedDistribution):
            masks.append((fn._mask, fn.event_dim))
        fn = getattr(fn, "base_dist", None)
    for mask, event_dim in masks:
        if isinstance(mask, Tensor) and mask.any():
            keep, value = torch.broadcast_tensors(mask[(..., *[None] * event_dim)], value)
            rows = keep.reshape(-1, *value.shape[value.dim() - event_dim :])
            first = int(rows.reshape(len(rows), -1)[:, 0].int().argmax())
            value = torch.where(keep, value, value.reshape(rows.shape)[first])
    return value


@dataclass(frozen=True)
class Terms:
    """The sites whose log-density needs more than ``log_prob``."""

    bounded: frozenset[str] = frozenset()
    """Observed sites whose support depends on a latent, and so must be checked on each draw."""
    gaps: frozenset[str] = frozenset()
    """Observed sites with a mask, under which their values may be anything."""
    padding: frozenset[str] = frozenset()
    """Latent sites whose masked elements affect nothing. These keep their prior."""

    def mask(self, msg: Message) -> Tensor | bool | None:
        """Return the mask that applies to a site."""
        return None if msg["name"] in self.padding else msg["mask"]

    def of(self, run: Run) -> dict[str, Tensor]:
        """Return the `log_prob` of each site that has one."""
        sites = run.sites.items()
        return {name: self.log_prob(msg) for name, msg in sites if not is_deterministic(msg)}

    def log_prob(self, msg: Message) -> Tensor:
        """Return a site's log-density, masked but not scaled, element by element."""
        name, fn = msg["name"], msg["fn"]
        value = fill_masked(msg) if name in self.gaps else msg["value"]
        with naming(msg, value):
            result = fn.log_prob(value, *msg["args"], **msg["kwargs"])
        if name in self.bounded:
            result = torch.where(fn.support.check(value), result, -torch.inf)
        return scale_and_mask(result, mask=self.mask(msg))


@contextmanager
def naming(msg: Message, value: Tensor) -> Iterator[None]:
    """Add the site's name, and the first value at fault, to an error from its distribution."""
    try:
        yield
    except ValueError as error:
        reason = f"{reason_of(error)}. Check the data and shapes."
        if "within the support" in reason and not (inside := msg["fn"].support.check(value)).all():
            index = (~inside).nonzero()[0].tolist()
            reason = (
                f"the value{f' at index {index}' if index else ''} is NaN or outside its support, "
                f"{msg['fn'].support}. Correct it, or hide missing entries with poutine.mask."
            )
        raise ModelError(f"At the site {msg['name']!r}: {reason}") from error


def reason_of(error: Exception) -> str:
    """Return a distribution's complaint on one line, without its listing of values."""
    return " ".join(str(error).split(", but found invalid values")[0].split())


def totals(run: Run, terms: dict[str, Tensor], nesting: int | None) -> tuple[Any, Any]:
    """Return the log prior, with its Jacobian, and the log likelihood; 0 if there is none."""
    prior: list[Any] = run.log_jacobians()
    likelihood: list[Any] = []
    summed: set[str] = set()
    if nesting is not None:
        mixed, marginal, summed = sum_out(run.sites, terms, set(run.free))
        prior.append(mixed)
        likelihood.append(marginal)
    for name, term in terms.items():
        if name not in summed:
            scale = run.sites[name]["scale"]
            term = term if isinstance(scale, int | float) and scale == 1 else scale * term
            (prior if name in run.free else likelihood).append(term.sum() if term.dim() else term)
    return reduce(operator.add, prior or [0]), reduce(operator.add, likelihood or [0])
