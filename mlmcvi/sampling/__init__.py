"""Moves that leave a target invariant, and weighted draws."""

from .chains import chain_diagnostics
from .crank_nicolson import CrankNicolson
from .kernel import Kernel, State
from .weights import (
    COLLAPSE,
    check_collapse,
    check_density,
    effective_size,
    log_mean_weight,
    next_temperature,
    normalised,
    resample,
    weighted_mean,
)

__all__ = [
    "COLLAPSE",
    "CrankNicolson",
    "Kernel",
    "State",
    "chain_diagnostics",
    "check_collapse",
    "check_density",
    "effective_size",
    "log_mean_weight",
    "next_temperature",
    "normalised",
    "resample",
    "weighted_mean",
]
