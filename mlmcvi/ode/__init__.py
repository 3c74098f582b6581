"""A fixed-step ODE solver whose step size follows the level."""

from .solve import odeint

__all__ = ["odeint"]
