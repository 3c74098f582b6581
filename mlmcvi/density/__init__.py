"""A model's log-density on a flat vector of unconstrained latents."""

from .draws import OwnNoise, constrain
from .gradients import Gradients
from .guided import (
    Thunk,
    guided_log_weight,
    guided_run,
    ordinary,
    reported,
    row_latents,
    survey_pair,
)
from .joint import Density
from .probe import Footprint, RandomDensity, trial_point

__all__ = [
    "Density",
    "Footprint",
    "Gradients",
    "OwnNoise",
    "RandomDensity",
    "Thunk",
    "constrain",
    "guided_log_weight",
    "guided_run",
    "ordinary",
    "reported",
    "row_latents",
    "survey_pair",
    "trial_point",
]
