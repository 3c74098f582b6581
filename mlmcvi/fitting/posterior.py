"""The two kinds of fitted posterior: a built-in Gaussian, and any Pyro guide.

Call their methods inside `Problem.reading`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..density import Density, Footprint, guided_run, log_weight, ordinary, reported, survey_pair
from ..generators import seeded
from ..program import Mapper, Run, Values, chunk_for
from .families.gaussian import Gaussian, Sample, power_of_two
from .families.guide import GaussianGuide
from .problem import Model, Problem


class GaussianPosterior:
    """A Gaussian on the unconstrained latents of a density."""

    def __init__(self, density: Density, gaussian: Gaussian) -> None:
        self.density, self.gaussian = density, gaussian
        self.guide: Callable[..., Any] = GaussianGuide(density, gaussian)
        self.bytes_per_draw = density.bytes_per_draw

    @property
    def looped(self) -> bool:
        """Whether draws have to be made one at a time."""
        return self.density.fallback is not None

    def example(self) -> Run:
        """Return one run of the model."""
        return self.density.completed_run(
            torch.from_numpy(self.gaussian.loc).to(self.density.point)
        )

    def draw(self, size: int, *, even: bool = False) -> Values:
        """Return independent draws, or if ``even`` ones whose low moments are exact."""
        if even:
            noise = torch.cat(list(Sample(power_of_two(size), self.density.point).chunks(size)))
        else:
            noise = self._noise(size)
        return self.density.values(self.gaussian.draws(noise))

    def log_weights(self, size: int) -> Tensor:
        """Return log p - log q at fresh draws."""
        pieces, chunk = [], self.density.chunk
        for start in range(0, size, chunk):
            noise = self._noise(min(chunk, size - start))
            log_p = self.density.log_prob(self.gaussian.draws(noise))
            pieces.append(log_p.double() - self.gaussian.log_prob(noise))
        return _zero_for_nan(torch.cat(pieces))

    def _noise(self, size: int) -> Tensor:
        like = self.density.point
        return torch.randn(size, len(like), dtype=like.dtype, device=like.device)


class GuidedPosterior:
    """Whatever a Pyro guide draws."""

    def __init__(self, problem: Problem, guide: Model, bytes_per_draw: int | None = None) -> None:
        self.guide, self._bytes = ordinary(guide), bytes_per_draw
        self._pair = problem.call, lambda: guide(*problem.args, **problem.kwargs)
        self._map = Mapper()

    @cached_property
    def _survey(self) -> tuple[int | None, int]:
        with seeded(0), Footprint() as footprint:
            _, nesting = survey_pair(*self._pair)
        return nesting, 3 * footprint.bytes + 1  # Log-densities take twice as much again.

    @property
    def _nesting(self) -> int | None:
        return self._survey[0]

    @property
    def bytes_per_draw(self) -> int:
        """About how much memory a draw takes."""
        return self._bytes or self._survey[1]

    @cached_property
    def looped(self) -> bool:
        """Whether draws have to be made one at a time."""
        with seeded(0):
            self.log_weights(2)
        return bool(self._map.looped)

    def example(self) -> Run:
        """Return one run of the model."""
        return guided_run(*self._pair, self._nesting, torch.zeros(()))

    def draw(self, size: int, *, even: bool = False) -> Values:
        """Return independent draws."""

        def values(zero: Tensor) -> Values:
            return reported(guided_run(*self._pair, self._nesting, zero))

        return self._each(values, size)

    def log_weights(self, size: int) -> Tensor:
        """Return log p - log q at fresh draws."""

        def weight(zero: Tensor) -> Values:
            return {"log": log_weight(*self._pair, self._nesting, zero)}

        failed = {"log": torch.tensor(math.nan)}
        return _zero_for_nan(self._each(weight, size, lambda _: failed)["log"].double())

    def _each(self, fn: Callable[[Tensor], Values], size: int, failed: Any = None) -> Values:
        _ = self._survey  # Not for the first time inside vmap.
        chunk = chunk_for(self.bytes_per_draw)
        return self._map(fn, torch.zeros(size), chunk, random=True, failed=failed)


Posterior = GaussianPosterior | GuidedPosterior


def affordable_draws(posterior: Posterior, most: int, budget: int) -> int:
    """Return ``most`` draws, or fewer if they are slow or would take over ``budget`` bytes."""
    most = min(most, 2048) if posterior.looped else most
    values = reported(posterior.example()).values()
    each = max(1, sum(value.numel() * value.element_size() for value in values))
    return min(most, max(128, power_of_two(budget / each) // 2))


def _zero_for_nan(log_weights: Tensor) -> Tensor:
    return log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
