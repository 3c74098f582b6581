"""The schemes that use the same levels at every step."""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Generator

from ..errors import check_int
from .hierarchy import Hierarchy, Term, check_level, coarsest
from .scheme import Scheme


class _Deterministic(Scheme):
    @abstractmethod
    def _terms(self, hierarchy: Hierarchy) -> list[Term]: ...

    def plan(self, hierarchy: Hierarchy, generator: Generator) -> list[Term]:
        """Return the terms of one estimate, which are always the same."""
        return self._terms(hierarchy)

    def target(self, hierarchy: Hierarchy) -> int:
        """Return the level for which the scheme is unbiased."""
        return self._terms(hierarchy)[-1].levels[-1]

    def expected_cost(self, hierarchy: Hierarchy) -> float:
        """Return the cost of one estimate."""
        return sum(term.cost(hierarchy) for term in self._terms(hierarchy))


class FixedLevel(_Deterministic):
    """Evaluate one level, and accept its bias (Hu, Chen and He's L-SGD).

    Args:
        level: The level.
        batch_size: The number of draws in an estimate.
        seed: Fixes the draws; None follows torch's global seed.
    """

    def __init__(self, level: int, *, batch_size: int = 1, seed: int | None = None) -> None:
        super().__init__(seed)
        self.level = check_int("level", level, 0)
        self.batch_size = check_int("batch_size", batch_size)

    def _terms(self, hierarchy: Hierarchy) -> list[Term]:
        return [Term.step(check_level(hierarchy, self.level), None, self.batch_size)]

    def __repr__(self) -> str:
        return f"FixedLevel({self.level}, batch_size={self.batch_size})"


class AllLevels(_Deterministic):
    """Sum independent estimates of the coarsest level and of every difference (V-MLMC).

    Args:
        batch_sizes: The number of draws at each level, from the coarsest on. For rates b and c
            the best are ``ceil(N * 2**(-(b + c) * level / 2))``.
        seed: Fixes the draws; None follows torch's global seed.
    """

    def __init__(self, batch_sizes: Sequence[int], *, seed: int | None = None) -> None:
        super().__init__(seed)
        if not hasattr(batch_sizes, "__len__") or not len(batch_sizes):
            raise TypeError(
                f"batch_sizes must list a size for each level, but it is {batch_sizes!r}."
            )
        self.batch_sizes = [check_int(f"batch_sizes[{i}]", n) for i, n in enumerate(batch_sizes)]

    def _terms(self, hierarchy: Hierarchy) -> list[Term]:
        first = coarsest(hierarchy)
        check_level(hierarchy, first + len(self.batch_sizes) - 1)
        return [
            Term.step(level, level - 1 if level > first else None, size)
            for level, size in enumerate(self.batch_sizes, first)
        ]

    def __repr__(self) -> str:
        return f"AllLevels({self.batch_sizes})"
