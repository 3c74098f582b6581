"""The step and run loop."""

from .history import History
from .svi import SVI

__all__ = ["SVI", "History"]
