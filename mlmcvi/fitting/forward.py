"""Runs a fitted model forward from posterior draws: predictions, and the likelihood of the data."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..engine.density import guided
from ..engine.density.mapper import Mapper, Values, chunk_for
from ..engine.density.probe import Footprint
from ..engine.density.sites import Run
from .problem import Problem


def latents(example: Run, draws: Values, without: Collection[str] = ()) -> Values:
    """Return the draws of the latent sites alone."""
    derived = {name for name, msg in example.sites.items() if msg["is_observed"]}
    return {name: x for name, x in draws.items() if name not in derived and name not in without}


def observations(example: Run) -> Values:
    """Return the observed value of each site that has one."""
    sites = example.sites.items()
    return {name: torch.as_tensor(msg["value"]) for name, msg in sites if guided.is_data(msg)}


def predict(model: Callable[[], Any], values: Values, size: int) -> Values:
    """Return a draw of every other site for each draw of ``values``."""
    return _each(lambda row, zero: guided.predicted(model, row, zero), values, size)


def log_likelihood(problem: Problem, example: Run, values: Values, size: int) -> Values:
    """Return the log-likelihood of each observation at each draw of ``values``."""
    names = list(observations(example))
    return _each(lambda row, zero: guided.pointwise(problem.call, row, names), values, size)


def same_rows(problem: Problem, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Tell whether arguments are those of the fit, with some perhaps left out or None."""
    pairs = [*zip(args, problem.args, strict=False)]
    pairs += [(value, problem.kwargs.get(name)) for name, value in kwargs.items()]
    return len(args) <= len(problem.args) and all(_same(*pair) for pair in pairs)


def _same(new: Any, old: Any) -> bool:
    if new is None or new is old:
        return True
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return torch.equal(new, old)
    return isinstance(new, int | float | str) and isinstance(old, int | float | str) and new == old


def _each(fn: Callable[[Values, Tensor], Values], values: Values, size: int) -> Values:
    with Footprint() as footprint:
        example = fn({name: x[0] for name, x in values.items()}, torch.zeros(()))
    if not example:
        return {}
    rows = values, torch.zeros(size)
    return Mapper()(lambda row: fn(*row), rows, chunk_for(footprint.bytes), random=True)
