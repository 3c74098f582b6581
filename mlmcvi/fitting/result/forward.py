"""Runs a fitted model forward from posterior draws: predictions, and the likelihood of the data."""

import re
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ...density import Footprint, is_data
from ...program import Mapper, Run, Values, chunk_for
from ..problem import Problem
from .conditioning import pointwise, predicted

_LOOP = 4  # fewer numbered sites are more likely to be different outcomes


def latents(example: Run, draws: Values, without: Collection[str] = ()) -> Values:
    """Return the draws of the latent sites alone."""
    derived = {name for name, msg in example.sites.items() if msg["is_observed"]}
    return {name: x for name, x in draws.items() if name not in derived and name not in without}


def observations(example: Run) -> Values:
    """Return the observed value of each site that has one."""
    sites = example.sites.items()
    return {name: torch.as_tensor(msg["value"]) for name, msg in sites if is_data(msg)}


def predict(
    model: Callable[[], Any], values: Values, size: int, extend: Collection[str] = ()
) -> Values:
    """Return a draw of every other site for each draw of ``values``."""
    return _each(lambda row, zero: predicted(model, row, extend, zero), values, size)


def log_likelihood(problem: Problem, example: Run, values: Values, size: int) -> Values:
    """Return the log-likelihood of each observation at each draw of ``values``."""
    names = list(observations(example))
    return _each(lambda row, zero: pointwise(problem.call, row, names), values, size)


def stacked(values: Values, dim: int) -> Values:
    """Join sites that a loop has numbered, such as ``y_0`` to ``y_9``, into one named ``y``."""
    groups: dict[str, list[str]] = {}
    for name in values:
        groups.setdefault(re.sub(r"[\W_]*\d+\W*", "", name), []).append(name)
    result = {}
    for stem, names in groups.items():
        alike = len({values[name].shape for name in names}) == 1
        if len(names) >= _LOOP and alike and stem and stem not in values:
            result[stem] = torch.stack([values[name] for name in names], dim)
        else:
            result |= {name: values[name] for name in names}
    return result


def _each(fn: Callable[[Values, Tensor], Values], values: Values, size: int) -> Values:
    with Footprint() as footprint:
        example = fn({name: x[0] for name, x in values.items()}, torch.zeros(()))
    if not example:
        return {}
    rows = values, torch.zeros(size)
    return Mapper()(lambda row: fn(*row), rows, chunk_for(footprint.bytes), random=True)
