"""How much work exact moves may do. It is counted, never timed, so that a seed fixes the result."""

from dataclasses import dataclass

from ...density import Density

FREE_SECONDS = 40.0
"""Chains may always take about this long; or `TIMES_THE_FIT` times the work of the guide's fit."""
TIMES_THE_FIT = 5
MOST_CALLS = 30_000
_CALL_SECONDS, _BYTE_SECONDS, _LOOPED_SECONDS = 5e-4, 7e-10, 1e-3


@dataclass(frozen=True)
class Budget:
    """The number of chains, and of batched gradient calls: those allowed, and those expected."""

    chains: int
    calls: int
    expected: int
    asked: bool

    @property
    def suffices(self) -> bool:
        """Whether the chains should start without being asked for."""
        return 2 * self.expected <= self.calls


def budget_for(density: Density, fitted_draws: int, *, asked: bool = False) -> Budget:
    """Return the budget after a fit that took ``fitted_draws`` draws in all."""
    chains = 16 if density.fallback or density.bytes_per_draw > 2**19 else 32
    each = density.bytes_per_draw * _BYTE_SECONDS + (_LOOPED_SECONDS if density.fallback else 0)
    free = FREE_SECONDS / (_CALL_SECONDS + chains * each)
    calls = min(MOST_CALLS, int(max(free, TIMES_THE_FIT * fitted_draws / chains)))
    # Steps shrink as the fourth root of the dimension. A very large model is rarely well scaled.
    expected = 500 * density.dim**0.25 * min(8, max(1, density.dim / 512))
    return Budget(chains, MOST_CALLS if asked else calls, int(expected), asked)
