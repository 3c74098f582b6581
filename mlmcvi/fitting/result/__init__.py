"""What a user does with a fit."""

from .fit import Fit

__all__ = ["Fit"]
