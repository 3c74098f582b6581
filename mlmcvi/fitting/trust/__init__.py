"""Measures a finished fit on fresh draws, and says in words why not to trust it."""

from .marginals import far_from_gaussian, unstable_moments
from .verdict import Findings, Verdict, examine, is_misfit, other_modes

__all__ = [
    "Findings",
    "Verdict",
    "examine",
    "far_from_gaussian",
    "is_misfit",
    "other_modes",
    "unstable_moments",
]
