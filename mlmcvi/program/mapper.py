"""Applies a one-draw function to many draws: by ``vmap`` in chunks, or else one by one."""

import warnings
from collections.abc import Callable
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import brief
from ..tracing import BatchedWrites
from .stand_ins import batchable_safe_log

CHUNK_BYTES = 32 * 2**20
"""About how much memory the draws that are evaluated together may take."""
MAX_CHUNK = 4096
NUMERICAL = (ArithmeticError, torch.linalg.LinAlgError)

Values = dict[str, Tensor]


def chunk_for(bytes_per_draw: int) -> int:
    """Return how many draws, a power of two, to evaluate together."""
    fitting = min(MAX_CHUNK, max(1, CHUNK_BYTES // max(1, bytes_per_draw)))
    return 1 << (fitting.bit_length() - 1)


class Mapper:
    """Remembers, in ``looped``, which functions ``vmap`` could not run, and why."""

    def __init__(self) -> None:
        self.looped: dict[str, str] = {}
        self._writes: set[str] = set()  # the functions that need `BatchedWrites`

    def __call__(
        self,
        fn: Callable[[Any], Values],
        rows: Any,
        chunk: int,
        *,
        random: bool = False,
        failed: Callable[[Any], Values] | None = None,
    ) -> Values:
        """Stack ``fn(row)`` over the first dimension of a tensor, or of a tree of them.

        ``failed(row)`` stands in where a factorisation or a solver fails.
        """
        size = len(tree_leaves(rows)[0])
        with pyro.validation_enabled(False), batchable_safe_log():
            if size <= chunk:
                return self._chunk(fn, rows, size, random, failed)
            result: Values = {}
            for start in range(0, size, chunk):
                span = slice(start, min(size, start + chunk))
                piece = self._chunk(fn, _take(rows, span), span.stop - start, random, failed)
                result = result or {k: x.new_empty(size, *x.shape[1:]) for k, x in piece.items()}
                for key, whole in result.items():
                    whole[span] = piece[key]
        return result

    def _chunk(self, fn: Any, rows: Any, size: int, random: bool, failed: Any) -> Values:
        reason = self.looped.get(fn.__name__)
        if reason is None:
            try:
                return self._batched(fn, rows, random)
            except NUMERICAL:  # One bad draw fails its whole batch, but vmap is not at fault.
                pass
            except Exception as error:  # The loop below raises it again if the model is at fault.
                reason = f"vmap cannot run the model ({brief(error)})"
        results = [_one(fn, _take(rows, index), failed) for index in range(size)]
        if reason is not None:
            self.looped[fn.__name__] = reason
        return _stack(results)

    def _batched(self, fn: Any, rows: Any, random: bool) -> Values:
        def with_writes(row: Any) -> Values:
            with BatchedWrites(tree_leaves(row)[0]):
                return fn(row)

        def run(one: Any) -> Values:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.vmap(one, randomness="different" if random else "error")(rows)

        if fn.__name__ not in self._writes:
            try:
                return run(fn)
            except NUMERICAL:
                raise
            except RuntimeError:
                self._writes.add(fn.__name__)
        return run(with_writes)


def _take(rows: Any, index: int | slice) -> Any:
    return tree_map(lambda x: x[index], rows)


def _one(fn: Any, row: Any, failed: Any) -> Values:
    try:
        return fn(row)
    except NUMERICAL:
        if failed is None:
            raise
        return failed(row)


def _stack(results: list[Values]) -> Values:
    """Stack the draws' values. A site that a draw did not reach is NaN in that draw."""
    stacked = {}
    for key, example in {k: x for result in results for k, x in result.items()}.items():
        column = [result.get(key) for result in results]
        if any(x is None for x in column):
            gap = torch.full_like(example * 1.0, torch.nan)
            column = [gap if x is None else x for x in column]
        stacked[key] = torch.stack(column)  # type: ignore[arg-type]
    return stacked
