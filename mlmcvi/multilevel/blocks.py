"""Means over blocks of inner draws, for outer draws of many levels laid end to end.

An outer draw of level l owns 2^l consecutive *blocks* of inner draws. Its value at a level k ≤ l
is the average of f over its *segments* of 2^k blocks.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .hierarchy import Term


def block_means(draws: Tensor, width: int, log: bool) -> Tensor:
    """Average ``[n, m, ...]`` over runs of ``width`` columns; in log space if ``log``."""
    if width == 1:
        return draws
    blocks = draws.unflatten(1, (-1, width))
    if not log:
        return blocks.mean(2)
    peak = _shift(blocks.detach().amax(2))
    return _log((blocks - peak.unsqueeze(2)).exp().sum(2)) + (peak - math.log(width))


def _shift(peak: Tensor) -> Tensor:
    return peak.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _log(total: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 and not NaN where all the weights were zero."""
    empty = total == 0
    return total.masked_fill(empty, 1.0).log().masked_fill(empty, -math.inf)


class Segments:
    """The blocks and segments of a list of terms, each of ``term.size`` outer draws.

    Attributes:
        num_draws: The number of outer draws.
        block_draw: The outer draw that owns each block.
        draw: The outer draw that owns each segment.
        weight: Each segment's coefficient in the sum of the terms.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        # One run of equal segments for each level of each term. Python does the sums over runs,
        # and NumPy only expands them, because a step's time goes on calls, not on arithmetic.
        runs, weights, draws, blocks, members = [], [], 0, 0, 0
        for term in terms:
            span = term.size << term.levels[-1]
            for level, coefficient in zip(term.levels, term.coefficients, strict=True):
                runs.append((span, span >> level, 1 << level, blocks - members))
                weights.append(coefficient / (span >> level))
                members += span
            draws, blocks = draws + term.size, blocks + span
        spans, counts, lengths, offsets = np.array(runs).T
        owned = np.array([1 << term.levels[-1] for term in terms]).repeat([t.size for t in terms])
        block_draw = np.arange(draws).repeat(owned)
        member, length = np.arange(members) + offsets.repeat(spans), lengths.repeat(counts)
        self.num_draws = draws
        self.block_draw = torch.from_numpy(block_draw)
        self.draw = torch.from_numpy(block_draw[member[length.cumsum() - 1]])
        self.weight = torch.from_numpy(np.array(weights).repeat(counts))
        self._member, self._length = torch.from_numpy(member), torch.from_numpy(length)
        self._segment = torch.from_numpy(np.arange(len(length)).repeat(length))

    def means(self, blocks: Tensor, log: bool) -> Tensor:
        """Return each segment's mean of ``blocks``, a row for each block; of logs if ``log``."""
        column = (-1,) + (1,) * (blocks.ndim - 1)
        segment, length = self._segment.to(blocks.device), self._length.to(blocks).view(column)
        values = blocks.index_select(0, self._member.to(blocks.device))
        zeros = blocks.new_zeros((len(length), *blocks.shape[1:]))
        if not log:
            return zeros.index_add(0, segment, values) / length
        index = segment.view(column).expand_as(values)
        peak = _shift(zeros.scatter_reduce(0, index, values.detach(), "amax", include_self=False))
        total = zeros.index_add(0, segment, (values - peak[segment]).exp())
        return _log(total) + (peak - length.log())
