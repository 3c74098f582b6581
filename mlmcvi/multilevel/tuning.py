"""Which levels to use, and how often, given the distances between their gradients."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .hierarchy import Hierarchy, coarsest
from .randomized import Randomized

_LEAST_SHARE = 0.01  # of the cost, for any level in use: it bounds the weights if D is too low


class Subsequence(NamedTuple):
    """A subsequence of levels with its probabilities, and what one draw from it comes to."""

    levels: tuple[int, ...]
    probs: tuple[float, ...]
    cost: float
    second_moment: float

    @property
    def work(self) -> float:
        """Cost × second moment, to which the cost of optimising is proportional."""
        return self.cost * self.second_moment


def design(
    kind: type[Randomized], hierarchy: Hierarchy, distances: np.ndarray, levels: Sequence[int]
) -> Subsequence:
    """Return the best probabilities for ``levels``, given `Randomized.second_moment`'s matrix."""
    first = coarsest(hierarchy)
    rows = [0, *(level - first + 1 for level in levels)]
    chosen = distances[np.ix_(rows, rows)]
    costs = kind.draw_costs(hierarchy, levels)
    probs = kind.best_probs(chosen, costs)
    probs = np.maximum(probs, _LEAST_SHARE * (probs @ costs) / costs) if probs.any() else 1 / costs
    probs /= probs.sum()
    # No unbiased estimate beats the finest level itself, whatever noisy distances suggest.
    moment = max(kind.moment(chosen, probs), float(chosen[0, -1]))
    return Subsequence(tuple(levels), tuple(probs.tolist()), float(probs @ costs), moment)


def best_design(
    kind: type[Randomized], hierarchy: Hierarchy, distances: np.ndarray, usable: Sequence[int]
) -> Subsequence:
    """Search the subsequences of ``usable`` that keep its last level, for the least work.

    One greedy search starts from the finest level alone, and another from all levels. Each adds
    or removes a level at a time while that helps. Ties go to the finest level alone.
    """
    *optional, finest = usable

    def make(levels: Iterable[int]) -> Subsequence:
        return design(kind, hierarchy, distances, [*sorted(levels), finest])

    found = [_descend(make, make(start), optional) for start in ([], optional)]
    return min(found, key=lambda item: (item.work, len(item.levels)))


def _descend(
    make: Callable[[Iterable[int]], Subsequence], best: Subsequence, optional: list[int]
) -> Subsequence:
    while True:
        trials = [make(set(best.levels[:-1]) ^ {level}) for level in optional]
        trial = min(trials, key=lambda item: item.work, default=best)
        if not trial.work < best.work:
            return best
        best = trial
