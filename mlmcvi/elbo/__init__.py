"""Gradient estimators, one in each file."""

from .base import MAX_SKIPS_IN_A_ROW, Estimate, Estimator, Model
from .evidence.loss import EvidenceLoss
from .mc import MCTraceELBO
from .mlmc import MLMCTraceELBO
from .replicates import Shadow, fresh, next_steps
from .rqmc import RQMCTraceELBO
from .sampled import SampledELBO
from .telescope.levels import Ladder, ProgramLevels, Settings
from .telescope.loss import TelescopeELBO

__all__ = [
    "MAX_SKIPS_IN_A_ROW",
    "Estimate",
    "Estimator",
    "EvidenceLoss",
    "Ladder",
    "MCTraceELBO",
    "MLMCTraceELBO",
    "Model",
    "ProgramLevels",
    "RQMCTraceELBO",
    "SampledELBO",
    "Settings",
    "Shadow",
    "TelescopeELBO",
    "fresh",
    "next_steps",
]
