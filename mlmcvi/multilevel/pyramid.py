"""A multilevel estimate of Σ_i log E[w_i], for callers that produce the weights themselves.

The weights come in *blocks*. A draw of level l takes 2^l blocks of one datum i, and its value at a
level k ≤ l is the average log-mean of its runs of 2^k blocks. Merging neighbours level by level
gives all these values in one pyramid, and a pass back down gives their derivatives.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .distributions import LevelDistribution
from .hierarchy import Term
from .randomized import Randomized
from .scheme import Scheme


class Thinned(LevelDistribution):
    """``geometric(1.5)``, but with only a quarter of the draws above level 0.

    Its corrections take 0.85 blocks for each datum, so they usually fit in one batch as large as
    that of level 0.
    """

    def __init__(self) -> None:
        super().__init__(None)

    def _mass_from(self, k: np.ndarray) -> np.ndarray:
        return np.where(k == 0, 1.0, 0.25 * np.exp2(-1.5 * (k - 1)))

    def _mass(self, k: np.ndarray) -> np.ndarray:
        return self._mass_from(k) - self._mass_from(k + 1)

    def __repr__(self) -> str:
        return "Thinned()"


@dataclass(frozen=True)
class _Costs:
    """As much of a hierarchy as a scheme needs in order to plan."""

    block_size: int
    max_cost: float
    max_level = None
    reuse = one_sample = True

    def cost(self, level: int) -> float:
        return self.block_size * 2.0**level


class Pyramid:
    """The levels that ``scheme`` draws for each of ``count`` data.

    Attributes:
        owners: The datum to which each block belongs.
    """

    def __init__(
        self, scheme: Scheme, count: int, block_size: int, max_level: int, generator: Generator
    ) -> None:
        costs: Any = _Costs(block_size, block_size * 2.0**max_level)
        if isinstance(scheme, Randomized):
            draws = count * scheme.batch_size
            terms = scheme.terms(costs, scheme.counts(costs, draws, generator))
            data = torch.randperm(draws, generator=generator, device="cpu").numpy() % count
        else:
            terms = [
                Term(levels, tuple(count * c for c in coefficients), count * size)
                for levels, coefficients, size in scheme.plan(costs, generator)
            ]
            data = np.arange(sum(term.size for term in terms)) % count
        # With the deepest first, the draws that reach a level are always a prefix.
        self._terms = sorted(terms, key=lambda term: -term.levels[-1])
        spans = np.repeat([1 << t.levels[-1] for t in self._terms], [t.size for t in self._terms])
        self.owners = torch.from_numpy(data[: len(spans)].repeat(spans.astype(int)))

    def __call__(self, log_means: Tensor) -> tuple[float, Tensor]:
        """Return the estimate, and its derivative in ``log_means``, which has a row for each block.

        Any columns are further data, which share the levels.
        """
        layers = [log_means.cpu().double().numpy()]
        weights = [self._weights(level) for level in range(self._terms[0].levels[-1] + 1)]
        weights = [weight.reshape((-1,) + (1,) * (log_means.ndim - 1)) for weight in weights]
        with np.errstate(all="ignore"):  # the caller looks for what is not finite
            for weight in weights[1:]:
                pairs = layers[-1][: 2 * len(weight)]
                layers.append(np.logaddexp(pairs[::2], pairs[1::2]) - math.log(2))
            value = sum(float((w * layer).sum()) for w, layer in zip(weights, layers, strict=True))
            slopes = [w + np.zeros_like(layer) for w, layer in zip(weights, layers, strict=True)]
            for k in range(len(layers) - 1, 0, -1):
                used = 2 * len(layers[k])
                shares = np.exp(layers[k - 1][:used] - layers[k].repeat(2, 0)) / 2
                slopes[k - 1][:used] += slopes[k].repeat(2, 0) * shares
        return value, torch.from_numpy(slopes[0]).to(log_means)

    def _weights(self, level: int) -> np.ndarray:
        """Return the coefficient of each run of ``2**level`` blocks."""
        terms = [term for term in self._terms if term.levels[-1] >= level]
        counts = np.array([term.size << (term.levels[-1] - level) for term in terms])
        totals = [t.coefficients[t.levels.index(level)] if level in t.levels else 0 for t in terms]
        return (np.array(totals) / counts).repeat(counts)
