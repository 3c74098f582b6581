"""What a run did, step by step."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import check_choice
from ..plotting import axes, colour

_LABELS = {
    "steps": "Step",
    "losses": "Loss (negative ELBO)",
    "draws": "Draws in a step",
    "evaluations": "Gradient evaluations",
    "seconds": "Seconds",
}


@dataclass(repr=False)
class History:
    """The record of one `SVI.run`, with an entry for each step.

    Attributes:
        losses: The estimated loss before each step; not finite for a skipped one.
        draws: The number of draws, N_t.
        evaluations: Single-draw gradient evaluations since the run began.
        seconds: Wall time since the run began, set-up included.
        skipped: How many steps were skipped because their loss or gradient was not finite.
        average: With ``average=True``, the mean of each unconstrained parameter over the run.
    """

    losses: list[float] = field(default_factory=list)
    draws: list[int] = field(default_factory=list)
    evaluations: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    skipped: int = 0
    average: dict[str, Tensor] | None = None

    def __len__(self) -> int:
        return len(self.losses)

    def __repr__(self) -> str:
        if not self.losses:
            return "History(0 steps)"
        return (
            f"History({len(self):,} steps, {self.skipped:,} skipped, {self.evaluations[-1]:,} "
            f"evaluations, {self.seconds[-1]:.1f} s, last loss {self.losses[-1]:.6g})"
        )

    def plot(self, ax: Any = None, *, x: str = "steps", y: str = "losses") -> Any:
        """Plot one of the lists against ``"steps"`` or another of them, and return the figure."""
        xs, ys = (
            np.arange(1, len(self) + 1) if name == "steps" else np.array(getattr(self, name))
            for name in (check_choice("x", x, _LABELS), check_choice("y", y, _LABELS))
        )
        figure, ax = axes(ax)
        ax.plot(xs, ys, color=colour(0), linewidth=1)
        ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
        finite = ys[np.isfinite(ys)]
        if y == "losses" and len(finite) and 0 < 20 * finite.min() < finite.max():
            ax.set_yscale("log")
        return figure
