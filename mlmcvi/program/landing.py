"""Sticking the landing (Roeder, Wu and Duvenaud 2017): leaving out the score of log q.

The score has mean zero for a family whose support does not move with its parameters. Only such a
family's own parameters are detached. Transforms around it are left alone, so the path from the
noise through the draw stays whole, also in flows that cache their inverses.
"""

import copy
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

_FAMILIES = "Normal MultivariateNormal LowRankMultivariateNormal StudentT Laplace Cauchy Gamma Chi2"
_FAMILIES += " Exponential Beta Dirichlet"
_WRAPPERS = "Independent TransformedDistribution LogNormal HalfNormal HalfCauchy InverseGamma"
_WRAPPERS += " MaskedDistribution"


def _classes(names: str) -> set[type]:
    homes = (dist, torch.distributions)
    return {getattr(home, n) for n in names.split() for home in homes if hasattr(home, n)}


_FIXED_SUPPORT, _AROUND = _classes(_FAMILIES), _classes(_WRAPPERS)


def landed(fn: Any, detached: list[Tensor] | None = None) -> Any:
    """Return a copy of ``fn`` without its score, or None if that might bias the gradient.

    The tensors that the copy is cut off from are appended to ``detached``.
    """
    if type(fn) not in _FIXED_SUPPORT and type(fn) not in _AROUND:
        return None
    twin = copy.copy(fn)
    for name, item in vars(fn).items():
        if isinstance(item, torch.distributions.Distribution):
            vars(twin)[name] = landed(item, detached)
            if vars(twin)[name] is None:
                return None
        elif isinstance(item, Tensor) and type(fn) in _FIXED_SUPPORT:
            vars(twin)[name] = item.detach()
            if detached is not None:
                detached.append(item)
    return twin
