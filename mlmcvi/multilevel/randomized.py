"""Randomized telescopes: draw a level, and weight the differences so that the bias cancels.

With Δ_0 = Y_0, Δ_n = Y_n - Y_{n-1}, a level N of law q, and Q(n) = P(N ≥ n)::

    SingleTerm        Δ_N / q(N)
    RussianRoulette   Σ_{n ≤ N} Δ_n / Q(n)
"""

import bisect
import math
import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from ..errors import MlmcviWarning, check_float, check_int
from .distributions import DEEPEST, LevelDistribution, as_distribution
from .hierarchy import Hierarchy, Term, check_level, coarsest, joint_cost
from .scheme import Scheme

DEFAULT_CAP = 2.0**16
"""By default one draw from unbounded levels may cost this many times the coarsest level."""


class Randomized(Scheme):
    """The common part of `SingleTerm` and `RussianRoulette`.

    Args:
        probs: `geometric`, `polynomial`, or a list of weights from the coarsest level on, in which
            a 0 skips its level. An unbounded law ends at the hierarchy's finest level, if any.
        batch_size: The number of draws in an estimate. Each has its own level, and draws of the
            same level are evaluated together.
        stratified: Give each level its expected share of the batch, to within one draw.
        shared_level: Draw one level for the whole batch instead.
        max_cost: The most that one draw from unbounded levels may cost; by default the
            hierarchy's ``max_cost``, or 65,536 times its coarsest level. Dearer differences are
            left out, with a warning, so strictly the target is the finest level within the cap.
        seed: Fixes the draws; None follows torch's global seed.

    Attributes:
        truncated: The number of draws so far that reached the cap.
    """

    def __init__(
        self,
        probs: LevelDistribution | Sequence[float] | Tensor,
        *,
        batch_size: int = 1,
        stratified: bool = False,
        shared_level: bool = False,
        max_cost: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        if stratified and shared_level:
            raise ValueError("A shared level cannot be stratified: set only one of the two.")
        self.probs = as_distribution(probs)
        self.batch_size = check_int("batch_size", batch_size)
        self.stratified, self.shared_level = stratified, shared_level
        self.max_cost = None if max_cost is None else check_float("max_cost", max_cost, strict=True)
        self.truncated = 0

    @abstractmethod
    def terms(self, hierarchy: Hierarchy, counts: Mapping[int, int]) -> list[Term]:
        """Return the terms of a batch in which each level was drawn ``counts[level]`` times."""

    @staticmethod
    @abstractmethod
    def draw_costs(hierarchy: Hierarchy, levels: Sequence[int]) -> np.ndarray:
        """Return the cost of a draw of each of ``levels``, if the scheme uses only those."""

    @staticmethod
    @abstractmethod
    def moment(distances: np.ndarray, probs: np.ndarray) -> float:
        """Return one draw's second moment, given `second_moment`'s distances for these levels."""

    @staticmethod
    @abstractmethod
    def best_probs(distances: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Return the unnormalised probabilities that minimise cost × second moment."""

    def distribution(self, hierarchy: Hierarchy) -> LevelDistribution:
        """Return the law of the level, after checking that it suits the hierarchy."""
        law = self.probs.over(coarsest(hierarchy), hierarchy.max_level)
        if law.max_level is not None:
            check_level(hierarchy, law.max_level)
            return law
        fix = "or bound the levels with max_level="
        if not law.has_finite_mean(hierarchy.cost):
            raise ValueError(
                f"With probs={law} the expected cost is infinite, because the hierarchy's cost "
                f"grows as fast as the probabilities fall. Make them fall faster, {fix}."
            )
        rate = getattr(hierarchy, "variance_rate", None)
        if rate is not None and not law.has_finite_variance(rate):
            raise ValueError(
                f"With probs={law} the variance is infinite, because squared differences fall "
                f"only at rate b = {rate:g}. Use a rate between c and b, if there is one, {fix}."
            )
        return law

    def target(self, hierarchy: Hierarchy) -> int | None:
        """Return the level for which the scheme is unbiased; None stands for the limit."""
        return self.distribution(hierarchy).max_level

    def cap(self, hierarchy: Hierarchy) -> float:
        """Return the most that one draw from unbounded levels may cost."""
        cheapest = hierarchy.cost(coarsest(hierarchy))
        cap = self.max_cost or getattr(hierarchy, "max_cost", None) or DEFAULT_CAP * cheapest
        if cap < cheapest:
            raise ValueError(f"max_cost is {cap:g}, but the coarsest level costs {cheapest:g}.")
        return cap

    def deepest(self, hierarchy: Hierarchy) -> int:
        """Return the finest level that the scheme will ever evaluate."""
        law = self.distribution(hierarchy)
        if law.max_level is not None:
            return law.max_level
        cap, count = self.cap(hierarchy), 1
        while law.min_level + count < DEEPEST and hierarchy.cost(law.min_level + count) <= cap:
            count *= 2
        levels = range(law.min_level, min(law.min_level + count, DEEPEST))
        costs = self.draw_costs(hierarchy, levels)
        return levels[bisect.bisect_right(costs.tolist(), cap) - 1]

    def draw(self, hierarchy: Hierarchy, n: int, generator: Generator) -> Tensor:
        """Return ``n`` levels. One beyond `deepest` is returned as it is, with a warning."""
        law = self.distribution(hierarchy)
        levels = law.sample(n, generator, stratified=self.stratified)
        if law.max_level is None and n and self._beyond(hierarchy, int(levels.numpy().max())):
            deepest = self.deepest(hierarchy)
            self.truncated += int((levels > deepest).sum())
            warnings.warn(
                f"A draw reached the cap of {self.cap(hierarchy):g} on its cost, and the "
                f"differences beyond level {deepest} were left out. Estimates are unbiased for "
                "that level, not for the limit. Raise max_cost to go deeper.",
                MlmcviWarning,
                stacklevel=2,
            )
        return levels

    def _beyond(self, hierarchy: Hierarchy, level: int) -> bool:
        # The first test is a cheap upper bound, which spares nearly all draws the search.
        if level < 64 and (2 * level + 1) * hierarchy.cost(level) <= self.cap(hierarchy):
            return False
        return level > self.deepest(hierarchy)

    def _affordable(self, hierarchy: Hierarchy, law: LevelDistribution, level: int) -> list[int]:
        """Return the levels in use, up to ``level`` or the cap."""
        if law.max_level is None and self._beyond(hierarchy, level):
            level = self.deepest(hierarchy)
        return law.support(level)

    def plan(self, hierarchy: Hierarchy, generator: Generator) -> list[Term]:
        """Draw the levels of one batch, and return its terms."""
        return self.terms(hierarchy, self.counts(hierarchy, self.batch_size, generator))

    def counts(self, hierarchy: Hierarchy, n: int, generator: Generator) -> dict[int, int]:
        """Return how many of ``n`` draws fall on each level."""
        if self.shared_level or n == 1:
            return {int(self.draw(hierarchy, 1, generator)): n}
        counts = np.bincount(self.draw(hierarchy, n, generator).numpy()).tolist()
        return {level: count for level, count in enumerate(counts) if count}

    def expected_cost(self, hierarchy: Hierarchy) -> float:
        """Return the mean cost of one estimate, leaving out any draws that reach the cap."""
        law = self.distribution(hierarchy)
        levels = law.support(self.deepest(hierarchy))
        probs = law.prob(levels)
        return self.batch_size * float(probs @ self.draw_costs(hierarchy, levels))

    def second_moment(self, hierarchy: Hierarchy, distances: ArrayLike) -> float:
        """Return E|estimate|² for a single draw from bounded levels.

        Args:
            hierarchy: Supplies the range of levels.
            distances: The matrix of E|G_i - G_j|² on a shared sample, where G_0 = 0, G_1 is the
                gradient at the coarsest level, and so on.
        """
        law = self.distribution(hierarchy)
        if law.max_level is None:
            raise ValueError("second_moment needs bounded levels: give probs a max_level.")
        levels = law.support(law.max_level)
        rows = [0, *(level - law.min_level + 1 for level in levels)]
        chosen = np.asarray(distances, dtype=float)[np.ix_(rows, rows)]
        return self.moment(chosen, law.prob(levels))

    def state_dict(self) -> dict[str, Any]:
        """Return everything that changes as the scheme runs, as plain numbers."""
        return {**super().state_dict(), "truncated": self.truncated}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of a scheme that was built with the same arguments."""
        super().load_state_dict(state)
        self.truncated = int(state["truncated"])

    def reset(self) -> None:
        """Forget all counts."""
        super().reset()
        self.truncated = 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.probs}, batch_size={self.batch_size})"


class SingleTerm(Randomized):
    """Evaluate one random difference, divided by its probability.

    This is Hu, Chen and He's RT-MLMC with bounded levels and their RU-MLMC without, and Beatson
    and Adams's RT-SS. `Randomized` lists the arguments.
    """

    def terms(self, hierarchy: Hierarchy, counts: Mapping[int, int]) -> list[Term]:
        """Return the terms of a batch in which each level was drawn ``counts[level]`` times."""
        law = self.distribution(hierarchy)
        levels = self._affordable(hierarchy, law, max(counts))
        probs = law.prob(levels).tolist()
        return [
            Term.step(fine, coarse, counts[fine], counts[fine] / (self.batch_size * prob))
            for fine, coarse, prob in zip(levels, [None, *levels], probs, strict=False)
            if fine in counts
        ]

    @staticmethod
    def draw_costs(hierarchy: Hierarchy, levels: Sequence[int]) -> np.ndarray:
        """Return the cost of a draw of each of ``levels``, if the scheme uses only those."""
        pairs = (levels[max(i - 1, 0) : i + 1] for i in range(len(levels)))
        return np.array([joint_cost(hierarchy, pair) for pair in pairs])

    @staticmethod
    def moment(distances: np.ndarray, probs: np.ndarray) -> float:
        """Return Σ D(n-1, n) / q(n)."""
        return float((distances.diagonal(1) / probs).sum())

    @staticmethod
    def best_probs(distances: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Return q(n) ∝ sqrt(D(n-1, n) / C(n))."""
        return np.sqrt(distances.diagonal(1) / costs)


class RussianRoulette(Randomized):
    """Evaluate every difference up to a random level, each divided by the chance of reaching it.

    This is Hu, Chen and He's RR-MLMC and Beatson and Adams's RT-RR. The differences of a draw
    share one sample if the hierarchy has ``values``, and are independent otherwise. `Randomized`
    lists the arguments.
    """

    def terms(self, hierarchy: Hierarchy, counts: Mapping[int, int]) -> list[Term]:
        """Return the terms of a batch in which each level was drawn ``counts[level]`` times."""
        law = self.distribution(hierarchy)
        levels = self._affordable(hierarchy, law, max(counts))
        weights = 1 / (self.batch_size * law.tail(levels))
        if not _one_sample(hierarchy):
            reached = [sum(n for last, n in counts.items() if last >= level) for level in levels]
            steps = zip(levels, [None, *levels], reached, weights.tolist(), strict=False)
            return [Term.step(fine, coarse, n, n * weight) for fine, coarse, n, weight in steps]
        terms = []
        for last, n in counts.items():
            length = bisect.bisect_right(levels, last)
            coefficients = -n * np.diff(weights[:length], append=0.0)
            terms.append(Term(tuple(levels[:length]), tuple(coefficients.tolist()), n))
        return terms

    @staticmethod
    def draw_costs(hierarchy: Hierarchy, levels: Sequence[int]) -> np.ndarray:
        """Return the cost of a draw of each of ``levels``, if the scheme uses only those."""
        if not _one_sample(hierarchy):
            return SingleTerm.draw_costs(hierarchy, levels).cumsum()
        costs = np.array([float(hierarchy.cost(level)) for level in levels])
        return costs if getattr(hierarchy, "reuse", False) else costs.cumsum()

    @staticmethod
    def moment(distances: np.ndarray, probs: np.ndarray) -> float:
        """Return Σ [D(n-1, H) - D(n, H)] / Q(n)."""
        return float((-np.diff(distances[:, -1]) / probs[::-1].cumsum()[::-1]).sum())

    @staticmethod
    def best_probs(distances: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Return q(n) = Q(n) - Q(n+1), for Q(n)² ∝ [D(n-1, H) - D(n, H)] / [C(n) - C(n-1)]."""
        gains = np.maximum(-np.diff(distances[:, -1]), 0)
        extra = np.maximum(np.diff(costs, prepend=0.0), math.ulp(costs[-1]))
        reach = np.maximum.accumulate(np.sqrt(gains / extra)[::-1])[::-1]
        return -np.diff(reach, append=0.0)


def _one_sample(hierarchy: Hierarchy) -> bool:
    """Tell whether a term may span more than two levels."""
    return getattr(hierarchy, "one_sample", hasattr(hierarchy, "values"))
