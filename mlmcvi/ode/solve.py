"""`odeint`: its arguments, its grid and its errors."""

from typing import Any

from torch import Tensor

from ..engine.ode_steps import METHODS, Field, unrolled
from ..errors import check_choice, check_int
from ..levels import current_level


def odeint(
    f: Field, y0: Tensor, t: Any, *, method: str = "rk4", substeps: int = 1, default_level: int = 4
) -> Tensor:
    """Solve ``dy/dt = f(t, y)`` with ``substeps * 2**level`` steps between the times ``t``."""
    check_choice("method", method, METHODS)
    steps = check_int("substeps", substeps) * 2 ** current_level(default_level)
    sizes = (t.diff() / steps).to(y0.dtype)
    return unrolled(f, METHODS[method], steps, t[:-1].to(y0.dtype), sizes, y0)
