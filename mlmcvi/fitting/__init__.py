"""A posterior in one call: `fit`, its result `Fit`, and `load`."""

from .api import fit, load
from .result import Fit

__all__ = ["Fit", "fit", "load"]
