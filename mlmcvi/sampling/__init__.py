"""Moves that leave a target invariant, chains that tune them, and weighted draws."""

from .chains import Chains, GradientFreeChains, HamiltonianChains
from .crank_nicolson import CrankNicolson
from .diagnostics import chain_diagnostics
from .kernel import Kernel, State
from .stopping import PATIENCE, PEAKED, Accuracy, accuracy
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
    "PATIENCE",
    "PEAKED",
    "Accuracy",
    "Chains",
    "CrankNicolson",
    "GradientFreeChains",
    "HamiltonianChains",
    "Kernel",
    "State",
    "accuracy",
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
