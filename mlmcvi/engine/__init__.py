"""One pure optimisation step, and the backend that runs it."""

from .core import BACKENDS, Engine
from .draws import Draws
from .loop import NewParameters
from .movement import guide_movement
from .optimisers import Fused, fuse, optimiser_kind, optimiser_state, set_optimiser_state
from .ranks import Ranks, join_job
from .replay import Outdated, StepContext
from .step import Carry, Probe, Rule, State, StepResult

__all__ = [
    "BACKENDS",
    "Carry",
    "Draws",
    "Engine",
    "Fused",
    "NewParameters",
    "Outdated",
    "Probe",
    "Ranks",
    "Rule",
    "State",
    "StepContext",
    "StepResult",
    "fuse",
    "guide_movement",
    "join_job",
    "optimiser_kind",
    "optimiser_state",
    "set_optimiser_state",
]
