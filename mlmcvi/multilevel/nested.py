"""Objectives of the form E[f(ξ, E[g | ξ])], whose plug-in gradients are biased.

::

    hierarchy = NestedExpectation(
        outer=lambda n, rng: torch.randn(n, generator=rng),
        inner=lambda xi, m, rng: x * (xi[:, None] + torch.randn(len(xi), m, generator=rng)),
        f=lambda xi, mean: (2 * xi - mean) ** 2,
    )
    SingleTerm(geometric(1.5), batch_size=256).backward(hierarchy, [x])

Level l averages 2^l inner draws. A difference is *antithetic* (Goda and Kitade): it compares f at
the mean of all the draws with the average of f at the means of their two halves. The first-order
errors cancel, so for a smooth f its second moment falls like 4^(-l).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from ..errors import check_float, check_int
from .blocks import Segments, block_means
from .hierarchy import Term


class NestedExpectation:
    """The `Hierarchy` of a nested expectation, for use with any scheme.

    Args:
        outer: ``outer(n, generator)`` returns ξ: a tensor, or a tuple, list or dict of tensors,
            with a row for each of ``n`` independent draws.
        inner: ``inner(xi, m, generator)`` returns g, of shape ``[n, m, ...]``: for each row of
            ``xi``, ``m`` draws that are independent of each other and of other rows' draws.
        f: ``f(xi, mean)`` maps means of shape ``[n, ...]`` to losses of shape ``[n]``.
        num_inner: The number of inner draws at level 0; level l has ``num_inner * 2**l``.
        log: If true, ``inner`` returns log g and ``f`` receives the logarithm of the mean of g,
            computed without overflow.
        max_level: The finest level, or None for the true objective.
        variance_rate: The rate b, if known; see `Hierarchy`.
        chunk_size: The most inner draws to hold in memory at once. Beyond it they are drawn in
            pieces, and drawn again for the backward pass.

    Attributes:
        max_cost: The default cap on one outer draw: 2^24 inner draws.
    """

    reuse = True
    min_level = 0

    def __init__(
        self,
        outer: Callable[[int, Generator], Any],
        inner: Callable[[Any, int, Generator], Tensor],
        f: Callable[[Any, Tensor], Tensor],
        *,
        num_inner: int = 1,
        log: bool = False,
        max_level: int | None = None,
        variance_rate: float | None = None,
        chunk_size: int = 2**16,
    ) -> None:
        for name, function in {"outer": outer, "inner": inner, "f": f}.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, but it is {function!r}.")
        self.outer, self.inner, self.f, self.log = outer, inner, f, log
        self.num_inner = check_int("num_inner", num_inner, 1, 2**24)
        self.max_level = None if max_level is None else check_int("max_level", max_level, 0)
        self.variance_rate = (
            None if variance_rate is None else check_float("variance_rate", variance_rate)
        )
        self.chunk_size = max(check_int("chunk_size", chunk_size), self.num_inner)
        self.max_cost = 2.0**24
        self._mergeable: bool | None = None

    def cost(self, level: int) -> float:
        """Return the number of inner draws for one outer draw."""
        return self.num_inner * 2.0**level

    def value(self, level: int, size: int, generator: Generator) -> Tensor:
        """Return the plug-in estimate, over ``size`` outer draws."""
        xi = self._outer(size, generator)
        return self._losses(xi, self._means(xi, size, level, level, generator)[:, 0]).mean()

    def difference(self, fine: int, coarse: int, size: int, generator: Generator) -> Tensor:
        """Return the antithetic difference, over ``size`` outer draws."""
        xi = self._outer(size, generator)
        parts = self._means(xi, size, fine, coarse, generator)
        count = parts.shape[1]
        whole = self._losses(xi, block_means(parts, count, self.log)[:, 0])
        repeated = _map(lambda rows: rows.repeat_interleave(count, 0), xi)
        return (whole - self._losses(repeated, parts.flatten(0, 1)).view(size, -1).mean(1)).mean()

    def combine(self, terms: Sequence[Term], generator: Generator) -> Tensor:
        """Return the sum of ``terms``, with one call each of outer, inner and f for most of them.

        A row of ξ at level l is passed to ``inner`` 2^l times over.
        """
        merged, alone, room = [], [], self.chunk_size * self._can_merge(generator.device)
        for term in terms:
            if (cost := term.size * self.num_inner << term.levels[-1]) <= room:
                merged.append(term)
                room -= cost
            else:
                alone.append(term.evaluate(self, generator))
        if not merged:
            return torch.stack(alone).sum()
        segments = Segments(merged)
        xi = self._outer(segments.num_draws, generator)
        draws = self._inner(_take(xi, segments.block_draw), self.num_inner, generator)
        means = segments.means(block_means(draws, self.num_inner, self.log).squeeze(1), self.log)
        losses = self._losses(_take(xi, segments.draw), means)
        return sum(alone, losses.dot(segments.weight.to(losses)))

    def _can_merge(self, device: torch.device) -> bool:
        """Tell whether copies of one row get different inner draws, as merging assumes."""
        if self._mergeable is None:
            generator = Generator(device).manual_seed(0)
            xi = _take(self._outer(4, generator), torch.arange(4).repeat(2))
            first, second = self._inner(xi, 32, generator).detach().chunk(2)
            self._mergeable = not torch.equal(first, second)
        return self._mergeable

    def _means(self, xi: Any, size: int, fine: int, coarse: int, generator: Generator) -> Tensor:
        """Draw level ``fine``, and return the means of its blocks of level ``coarse``."""
        count, width = self.num_inner << fine, self.num_inner << coarse
        if size * count <= self.chunk_size:
            return block_means(self._inner(xi, count, generator), width, self.log)
        piece = min(count, self.num_inner << int(math.log2(self.chunk_size // self.num_inner)))
        rows = []
        for chosen in torch.arange(size).split(self.chunk_size // piece):
            part = _take(xi, chosen)
            pieces = [
                self._recomputed(part, piece, min(piece, width), generator)
                for _ in range(count // piece)
            ]
            rows.append(torch.cat(pieces, 1))
        return block_means(torch.cat(rows), max(width // piece, 1), self.log)

    def _recomputed(self, xi: Any, count: int, width: int, generator: Generator) -> Tensor:
        """Return block means whose draws are not kept, but made again when differentiating."""
        from torch.utils.checkpoint import checkpoint

        state = generator.get_state()
        forward = [generator]

        def compute() -> Tensor:
            source = forward.pop() if forward else Generator(generator.device).set_state(state)
            return block_means(self._inner(xi, count, source), width, self.log)

        return checkpoint(compute, use_reentrant=False) if torch.is_grad_enabled() else compute()

    def _outer(self, n: int, generator: Generator) -> Any:
        xi = self.outer(n, generator)
        shapes = [tuple(leaf.shape) for leaf in _leaves(xi)]
        if not shapes or any(shape[:1] != (n,) for shape in shapes):
            raise ValueError(
                f"outer({n}, generator) must return tensors with {n} rows, "
                f"but their shapes are {shapes}."
            )
        return xi

    def _inner(self, xi: Any, m: int, generator: Generator) -> Tensor:
        n, draws = len(_leaves(xi)[0]), self.inner(xi, m, generator)
        if not isinstance(draws, Tensor) or draws.shape[:2] != (n, m):
            raise ValueError(
                f"inner(xi, {m}, generator) must return a tensor of shape [{n}, {m}, ...], with a "
                f"row for each row of xi, but it returned {_describe(draws)}."
            )
        return draws if draws.is_floating_point() else draws.to(torch.get_default_dtype())

    def _losses(self, xi: Any, means: Tensor) -> Tensor:
        losses = self.f(xi, means)
        if not isinstance(losses, Tensor) or losses.shape != means.shape[:1]:
            raise ValueError(
                f"f(xi, mean) must return a loss for each row, of shape [{len(means)}], "
                f"but it returned {_describe(losses)}."
            )
        return losses


def _describe(value: Any) -> str:
    return f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__


def _map(function: Callable[[Tensor], Any], xi: Any) -> Any:
    if isinstance(xi, Tensor):
        return function(xi)
    if isinstance(xi, Mapping):
        return {key: _map(function, item) for key, item in xi.items()}
    if isinstance(xi, tuple | list):
        items = [_map(function, item) for item in xi]
        return type(xi)(*items) if hasattr(xi, "_fields") else type(xi)(items)
    raise TypeError(
        f"outer must return a tensor, or a tuple, list or dict of them, not {type(xi).__name__}."
    )


def _leaves(xi: Any) -> list[Tensor]:
    leaves: list[Tensor] = []
    _map(leaves.append, xi)
    return leaves


def _take(xi: Any, rows: Tensor) -> Any:
    return _map(lambda leaf: leaf.index_select(0, rows.to(leaf.device)), xi)
