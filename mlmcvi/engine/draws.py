"""A step's draws, and how they are cut up to bound memory and to fit a recording."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..program import Survey
from .step import Rule


@dataclass(frozen=True)
class Draws:
    """The noise of one step: ``count`` draws at each point."""

    kind: str
    seed: int
    count: int
    usual: int | None = None  # the count that a recording should suit, if it will be another


def chunks(survey: Survey, groups: int, draws: Draws) -> Iterator[Tensor]:
    """Yield a step's noise, ``[groups, draws, width]``, in chunks that bound its memory."""
    size, device = max(1, survey.chunk // groups), survey.parameters.device
    for bits in survey.noise(draws.kind).chunks(draws.seed, groups, draws.count, size):
        yield bits.to(device)


def recorded_width(survey: Survey, rule: Rule, draws: Draws) -> int:
    """Return the number of draws that a recording takes at a time."""
    return min(max(1, survey.chunk // rule.groups), draws.usual or draws.count)


def pieces_of(
    bits: Tensor, width: int, weight: float, dtype: torch.dtype
) -> list[tuple[Tensor, Tensor]]:
    """Cut a chunk into pieces of the recorded width; padding repeats a draw, with no weight."""
    weights = filled((width,), weight, dtype, bits.device)
    if bits.shape[1] == width:
        return [(bits, weights)]
    whole, extra = divmod(bits.shape[1], width)
    if extra:
        bits = torch.cat([bits, bits[:, :1].expand(-1, width - extra, -1)], 1)
    pieces = [(piece.contiguous(), weights) for piece in bits.split(width, 1)]
    if extra:
        pieces[whole] = (
            pieces[whole][0],
            weights * (torch.arange(width, device=bits.device) < extra),
        )
    return pieces


@functools.lru_cache(maxsize=16)
def filled(
    shape: tuple[int, ...], value: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return a constant tensor, which is shared and so must not be written to."""
    with torch.inference_mode(False):
        return torch.full(shape, value, dtype=dtype, device=device)
