"""Moves that leave a target invariant, and weighted draws."""

from .chains import chain_diagnostics, relative_errors
from .crank_nicolson import CrankNicolson
from .hamiltonian import Hamiltonian
from .kernel import Kernel, State, Transition
from .metric import Metric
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
    "Hamiltonian",
    "Kernel",
    "Metric",
    "State",
    "Transition",
    "chain_diagnostics",
    "check_collapse",
    "check_density",
    "effective_size",
    "log_mean_weight",
    "next_temperature",
    "normalised",
    "relative_errors",
    "resample",
    "weighted_mean",
]
