"""Moves that leave a target invariant, and weighted draws."""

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
    "check_collapse",
    "check_density",
    "effective_size",
    "log_mean_weight",
    "next_temperature",
    "normalised",
    "resample",
    "weighted_mean",
]
