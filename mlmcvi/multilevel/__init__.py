"""Multilevel gradient estimators for any PyTorch objective. Nothing here needs Pyro.

A *hierarchy* says how to evaluate a loss at each level of fidelity, and a *scheme* chooses the
levels and weights::

    hierarchy = Levels(lambda level: loss(solve(steps=10 * 2**level)), max_level=6)
    scheme = Adaptive(SingleTerm)
    for _ in range(1000):
        optimizer.zero_grad()
        scheme.backward(hierarchy, parameters)
        optimizer.step()
"""

from .adaptive import Adaptive
from .cautious import Cautious
from .distributions import LevelDistribution, geometric, polynomial
from .fixed import AllLevels, FixedLevel
from .hierarchy import Hierarchy, Levels
from .log_mean import LogMean, unbiased_log_mean, warn_if_heavy
from .nested import NestedExpectation
from .pyramid import Pyramid, Thinned
from .randomized import RussianRoulette, SingleTerm
from .report import LevelReport, level_report
from .scheme import Scheme
from .squared import squared_loss
from .tails import RELIABLE, pareto_k

# The public names. The others above are for this package's own layers.
__all__ = [
    "Adaptive",
    "AllLevels",
    "FixedLevel",
    "Hierarchy",
    "LevelDistribution",
    "LevelReport",
    "Levels",
    "LogMean",
    "NestedExpectation",
    "RussianRoulette",
    "Scheme",
    "SingleTerm",
    "geometric",
    "level_report",
    "polynomial",
    "squared_loss",
    "unbiased_log_mean",
]
