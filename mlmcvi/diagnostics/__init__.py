"""Measurements of estimators: `compare` and `level_report`, with their tables and plots."""

from .comparison import compare, equal_cost_estimators
from .levels import level_report

__all__ = ["compare", "equal_cost_estimators", "level_report"]
