"""Which solver level a fixed-sample fit works at: the coarsest usable one first, then finer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import Tensor

from .descent import Descent
from .objective import Objective


@dataclass(frozen=True)
class FinalLevel:
    """The level that a fit ended at, which its results, refinement and checks then use.

    Attributes:
        level: None for the model's own default.
        words: What to add to `Fit.method`, starting with a comma.
    """

    level: int | None = None
    words: str = ""
    warnings: list[str] = field(default_factory=list)


class SolverLevels:
    """Moves ``objective.level``. None is the model's default, and all that most models have."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.default = objective, objective.density.default_level

    def coarsest_first(self) -> Iterator[None]:
        """Put the objective at each level in turn, until the caller breaks off."""
        for level in [*range(self.default or 0), None]:
            self.objective.level = level
            yield

    def resolves(self, points: Tensor, scores: Tensor) -> bool:
        """Tell whether the next finer level agrees with this one's ``scores`` at ``points``."""
        objective, level = self.objective, self.objective.level
        if level is None:
            return True
        objective.level = level + 1
        change = (objective.log_prob(points) - scores).abs().nan_to_num(math.inf)
        objective.level = level
        return bool(change.median() < 1.0)

    def finished(self, best: Descent) -> bool:
        """Tell whether the fit may end at this level. If not, `advance` is called next."""
        return self.objective.level is None

    def advance(self, best: Descent, *, sampled: bool) -> None:
        """Choose the next round's level. Once ``sampled``, no more draws are needed."""
        level = self.objective.level
        if level is not None:
            self.objective.level = None if sampled or level + 1 == self.default else level + 1

    def final(self, best: Descent) -> FinalLevel:
        """Return what to record of the level, once the fit has ended for any reason."""
        return FinalLevel()
