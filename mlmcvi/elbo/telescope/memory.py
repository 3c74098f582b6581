"""What a telescope remembers from earlier steps, to make its rare terms small.

Only the finest level decides what a scheme is unbiased for, so anything known before a step may be
added to the others. A coarse level's error is mostly the same from draw to draw. Adding the latest
measurement of it leaves differences that hold only the noise, and the change since.
"""

import itertools
from typing import Any

from torch import Tensor

_WILD = 10.0  # an error this many times the gradient, and the previous error, is an accident


class Memory:
    """Shifts each level's ``[loss, *gradient]``.

    The weights of a step's levels sum to 1 only on average. So ``baseline``, the latest loss, is
    taken off every level and added back once, which keeps the reported loss readable.
    """

    def __init__(self, recentre: bool) -> None:
        self.recentre = recentre
        self.baseline = 0.0
        self.offsets: dict[int, Tensor] = {}  # the finest level's mean less this level's

    def shifted(self, level: int, sums: Tensor) -> tuple[float, Tensor]:
        """Return the loss and the gradient that a scheme should see."""
        if any(offset.shape != sums.shape for offset in self.offsets.values()):
            self.offsets = {}  # they belong to other parameters
        if level in self.offsets:
            sums = sums + self.offsets[level].to(sums)
        return sums[0].item() - self.baseline, sums[1:]

    def learn(self, sample: dict[int, Tensor], coarsest: int) -> None:
        """Take in the finite results of some levels on one sample, after their step is over."""
        levels = sorted(sample, reverse=True)
        if levels:
            self.baseline = sample[levels[0]][0].item()
        for fine, coarse in itertools.pairwise(levels if self.recentre else []):
            zero = 0 * sample[fine]
            above, old = (self.offsets.get(level, zero).to(zero) for level in (fine, coarse))
            new = sample[fine] + above - sample[coarse]
            if not new[1:].norm() <= _WILD * (sample[fine][1:].norm() + old[1:].norm()):
                break
            # Coarser levels move along, so that the differences among them stay as they were.
            self.offsets = self.offsets | {
                level: self.offsets.get(level, zero).to(zero) + (new - old)
                for level in range(coarsest, coarse + 1)
            }

    def state_dict(self) -> dict[str, Any]:
        offsets = {str(level): offset for level, offset in self.offsets.items()}
        return {"baseline": self.baseline, "offsets": offsets}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.baseline = state["baseline"]
        self.offsets = {int(level): offset for level, offset in state["offsets"].items()}
