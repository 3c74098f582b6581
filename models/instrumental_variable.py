"""Instrumental-variable regression: the effect of a treatment that shares a cause with its outcome.

::

    treatment = instrument + confounder        outcome = effect(treatment) + 2 confounder + noise

Regressing the outcome on the treatment is biased. The instrument is independent of the
confounder, so the true effect minimises ``E (outcome - E[h(treatment) | instrument])²``.
"""

import torch
from torch import Generator, Tensor

from mlmcvi.multilevel import NestedExpectation, squared_loss

EFFECT = (0.5, 1.0, -0.5)
"""The true effect, as coefficients of 1, t and t²."""


def effect(coefficients: Tensor, treatment: Tensor) -> Tensor:
    """Return the quadratic h(treatment)."""
    return coefficients[0] + treatment * (coefficients[1] + treatment * coefficients[2])


class Problem:
    """The two stages of the regression, for the given ``coefficients`` of h.

    The first stage is a normal linear model of the treatment given the instrument, fitted at once
    by least squares. The second averages h over draws from it.
    """

    def __init__(
        self, coefficients: Tensor, instrument: Tensor, treatment: Tensor, outcome: Tensor
    ) -> None:
        centred = instrument - instrument.mean()
        self.expected = treatment.mean() + centred * (centred @ treatment) / (centred @ centred)
        self.spread = (treatment - self.expected).std()
        self.coefficients, self.outcome = coefficients, outcome

    def outer(self, n: int, generator: Generator | None) -> Tensor:
        """Draw ``n`` row numbers."""
        device = self.outcome.device
        return torch.randint(len(self.outcome), (n,), generator=generator, device=device)

    def inner(self, rows: Tensor, m: int, generator: Generator | None) -> Tensor:
        """Return h at ``m`` treatments for each row, drawn given its instrument."""
        noise = self.expected.new_empty(len(rows), m).normal_(generator=generator)
        return effect(self.coefficients, self.expected[rows, None] + self.spread * noise)

    def hierarchy(self) -> NestedExpectation:
        """Return the objective as a hierarchy, for any scheme."""
        return NestedExpectation(
            self.outer, self.inner, lambda rows, mean: (self.outcome[rows] - mean).square()
        )

    def loss(self, n: int, m: int = 4, generator: Generator | None = None) -> Tensor:
        """Return an unbiased estimate of the objective that needs no levels."""
        rows = self.outer(n, generator)
        return squared_loss(self.inner(rows, m, generator), self.outcome[rows])

    def solution(self) -> Tensor:
        """Return the exact minimiser, from the first stage's moments."""
        mean = self.expected
        basis = torch.stack([torch.ones_like(mean), mean, mean**2 + self.spread**2], 1)
        return torch.linalg.lstsq(basis, self.outcome[:, None]).solution[:, 0]


def simulate(rows: int = 5000, *, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``(instrument, treatment, outcome)``."""
    generator = torch.Generator().manual_seed(seed)
    instrument, confounder, noise = torch.randn(3, rows, generator=generator)
    treatment = instrument + confounder
    outcome = effect(torch.tensor(EFFECT), treatment) + 2 * confounder + 0.1 * noise
    return instrument, treatment, outcome
