"""What a scheme needs to know about an objective, and the one-line way to tell it.

::

    hierarchy = Levels(lambda level: loss(solve(steps=10 * 2**level)), max_level=6)
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from ..errors import check_float, check_int
from ..generators import private_randomness, seed_everything


class Hierarchy(Protocol):
    """Approximations Y_0, Y_1, ... of a loss, each finer and dearer than the last.

    Values are differentiable scalar means over ``size`` draws, whose randomness comes from
    ``generator``. Schemes take first derivatives only. These members are optional:

    - ``min_level``: the coarsest level (default 0).
    - ``values(levels, size, generator)``: a value for each of the ascending ``levels``, all on one
      sample. It makes `RussianRoulette` and the tuning of `Adaptive` cheaper.
    - ``reuse``: true if several levels on one sample cost only as much as the finest of them.
    - ``variance_rate``: the b in E|∇(Y_l - Y_{l-1})|² ∝ 2^(-bl), if it is known. Schemes then
      refuse unbounded levels whose variance would be infinite.
    - ``max_cost``: the default cap on the cost of one draw from unbounded levels.
    - ``combine(terms, generator)``: the sum of several `Term` objects, evaluated in one batch.
    """

    @property
    def max_level(self) -> int | None:
        """The finest level, or None if there is always a finer one."""

    def cost(self, level: int) -> float:
        """Return the cost of one draw at ``level``, in any unit."""

    def value(self, level: int, size: int, generator: Generator) -> Tensor:
        """Return an unbiased estimate of E[Y_level]."""

    def difference(self, fine: int, coarse: int, size: int, generator: Generator) -> Tensor:
        """Return an unbiased estimate of E[Y_fine - Y_coarse], with both sides coupled."""


class Term(NamedTuple):
    """The sum of ``coefficients[i] * Y[levels[i]]``, averaged over ``size`` coupled draws."""

    levels: tuple[int, ...]
    coefficients: tuple[float, ...]
    size: int

    @classmethod
    def step(cls, fine: int, coarse: int | None, size: int, weight: float = 1.0) -> "Term":
        """Return ``weight * (Y[fine] - Y[coarse])``; without ``coarse``, ``weight * Y[fine]``."""
        if coarse is None:
            return cls((fine,), (weight,), size)
        return cls((coarse, fine), (-weight, weight), size)

    def cost(self, hierarchy: Hierarchy) -> float:
        """Return what all the term's draws cost."""
        return self.size * joint_cost(hierarchy, self.levels)

    def evaluate(self, hierarchy: Any, generator: Generator) -> Tensor:
        """Return a differentiable estimate of the term."""
        weight = self.coefficients[-1]
        if len(self.levels) == 1:
            result = hierarchy.value(self.levels[0], self.size, generator)
        elif self.coefficients == (-weight, weight):
            result = hierarchy.difference(self.levels[1], self.levels[0], self.size, generator)
        else:
            values = hierarchy.values(self.levels, self.size, generator)
            pairs = zip(self.coefficients, values, strict=True)
            return torch.stack([c * scalar(value, self.levels) for c, value in pairs]).sum()
        result = scalar(result, self.levels)
        return result if weight == 1 else weight * result


def scalar(value: Any, levels: Sequence[int]) -> Tensor:
    """Return ``value``, if it is a tensor that holds one number."""
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(
            f"The hierarchy must return a scalar tensor, but at level {levels[-1]} it returned "
            f"{found}. Return the mean of the loss."
        )
    return value.reshape(()) if value.ndim else value


def coarsest(hierarchy: Hierarchy) -> int:
    """Return the hierarchy's first level."""
    if not hasattr(hierarchy, "max_level"):
        raise TypeError(
            f"hierarchy must have max_level, cost, value and difference, but it is {hierarchy!r}. "
            "Wrap a function of the level in Levels(fn)."
        )
    return getattr(hierarchy, "min_level", 0)


def check_level(hierarchy: Hierarchy, level: int) -> int:
    """Return ``level``, if the hierarchy has it."""
    first, last = coarsest(hierarchy), hierarchy.max_level
    if level < first or (last is not None and level > last):
        span = f"start at {first}" if last is None else f"are {first} to {last}"
        raise ValueError(f"The scheme needs level {level}, but the hierarchy's levels {span}.")
    return level


def joint_cost(hierarchy: Hierarchy, levels: Sequence[int]) -> float:
    """Return the cost of one draw evaluated at each of the ascending ``levels``."""
    if getattr(hierarchy, "reuse", False):
        return float(hierarchy.cost(levels[-1]))
    return float(sum(map(hierarchy.cost, levels)))


class Levels:
    """A `Hierarchy` made from a function of the level.

    Levels are coupled by starting each from the same state of the global random generators of
    torch, NumPy and Python, which are left as they were found. So draw the noise that levels
    share first, and in the same order at every level.

    Args:
        fn: ``fn(level)`` returns one draw of the loss, as a differentiable scalar.
        max_level: The finest level, or None for a limit.
        cost: ``cost(level)``; by default ``2**level``.
        min_level: The coarsest level.
        reuse: If true, ``fn`` takes an ascending list of levels and returns a loss for each, at
            the cost of the finest. This suits loops, which pass each shorter length on their way.
        batched: If true, ``fn`` takes ``size`` as a second argument and averages so many draws.
        variance_rate: The rate b of the hierarchy, if known; see `Hierarchy`.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        max_level: int | None = None,
        cost: Callable[[int], float] | None = None,
        min_level: int = 0,
        reuse: bool = False,
        batched: bool = False,
        variance_rate: float | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of the level, but it is {fn!r}.")
        if cost is not None and not callable(cost):
            raise TypeError(f"cost must be a function of the level, but it is {cost!r}.")
        self.min_level = check_int("min_level", min_level, 0)
        self.max_level = None if max_level is None else check_int("max_level", max_level, min_level)
        self.reuse = reuse
        self.variance_rate = (
            None if variance_rate is None else check_float("variance_rate", variance_rate)
        )
        self._fn, self._cost, self._batched = fn, cost, batched

    def cost(self, level: int) -> float:
        """Return the cost of one draw at ``level``."""
        if self._cost is None:
            return 2.0**level
        return check_float(f"cost({level})", self._cost(level), strict=True)

    def value(self, level: int, size: int, generator: Generator) -> Tensor:
        """Return the mean of ``size`` draws at ``level``."""
        return self.values([level], size, generator)[0]

    def difference(self, fine: int, coarse: int, size: int, generator: Generator) -> Tensor:
        """Return the mean of ``size`` coupled draws of Y_fine - Y_coarse."""
        low, high = self.values([coarse, fine], size, generator)
        return high - low

    def values(self, levels: Sequence[int], size: int, generator: Generator) -> list[Tensor]:
        """Return the mean of the same ``size`` draws at each of ``levels``."""
        count, extra = (1, (size,)) if self._batched else (size, ())
        seeds = torch.randint(2**32, (count,), generator=generator, device=generator.device)
        with private_randomness():
            draws = [self._draw(list(levels), seed, extra) for seed in seeds.tolist()]
        if count == 1:
            return draws[0]
        return [torch.stack(column).mean() for column in zip(*draws, strict=True)]

    def _draw(self, levels: list[int], seed: int, extra: tuple[int, ...]) -> list[Tensor]:
        def call(argument: Any) -> Any:
            seed_everything(seed)
            return self._fn(argument, *extra)

        losses = list(call(levels)) if self.reuse else [call(level) for level in levels]
        if len(losses) != len(levels):
            raise ValueError(
                f"With reuse=True, fn({levels}) must return a loss for each level, "
                f"but it returned {len(losses)}."
            )
        return [scalar(loss, [level]) for level, loss in zip(levels, losses, strict=True)]
