"""`odeint`: its arguments, its grid and its errors."""

import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, overload

import torch
from torch import Tensor

from ..errors import MlmcviWarning, ModelError, NonFiniteError, check_choice, check_int
from ..levels import current_level
from ..tracing import Unrecordable
from . import operator as ode_operator
from .steps import METHODS, Field, Grid, unrolled
from .trace import is_readable, resolved

BACKENDS = ("auto", "compiled", "recorded", "unrolled")
MAX_STEPS = 2**24  # between two times
_SEGMENT = 1024  # a gradient keeps the states of this many steps, and solves again for the others


@overload
def odeint(
    f: Field,
    y0: Tensor,
    t: Any,
    *,
    method: str = ...,
    substeps: int = ...,
    default_level: int = ...,
    backend: str = ...,
) -> Tensor: ...


@overload
def odeint(
    f: Callable[[Tensor, Any], Sequence[Tensor]],
    y0: tuple[Tensor, ...],
    t: Any,
    *,
    method: str = ...,
    substeps: int = ...,
    default_level: int = ...,
    backend: str = ...,
) -> tuple[Tensor, ...]: ...


def odeint(
    f: Any,
    y0: Any,
    t: Any,
    *,
    method: str = "rk4",
    substeps: int = 1,
    default_level: int = 4,
    backend: str = "auto",
) -> Any:
    """Solve ``dy/dt = f(t, y)`` from ``y(t[0]) = y0``, with a step size that the level sets.

    It takes ``substeps * 2 ** current_level(default_level)`` equal steps from each time to the
    next, so that no output is interpolated. Gradients are those of the discrete solve, and reach
    ``y0``, ``t`` and every tensor that ``f`` closes over.

    Args:
        f: Takes a scalar time and a state, and returns the derivative, shaped like the state.
        y0: A floating-point tensor of any shape, or a tuple of them.
        t: The times of the outputs, in increasing or decreasing order; they may be uneven.
        method: ``"rk4"`` (the classical method), ``"midpoint"`` or ``"euler"``.
        substeps: The number of steps between two times at level 0.
        default_level: The level where no `at_level` or estimator sets one.
        backend: ``"compiled"`` runs the loop as C, ``"recorded"`` loops over one recorded step,
            and ``"unrolled"`` calls ``f`` at every stage. ``"auto"`` takes the first that
            applies, and warns if that is the last; naming one that does not apply is an error.

    Returns:
        A tensor of shape ``(len(t), *y0.shape)`` and the type of ``y0``, or a tuple of them.

    Raises:
        NonFiniteError: If the solution overflows. Where many draws are solved at once, those
            that overflow hold NaN or infinity instead, for the estimator to judge.
    """
    check_choice("method", method, METHODS)
    check_choice("backend", backend, BACKENDS)
    if not callable(f):
        raise TypeError(f"f must be a function of (t, y), but it is a {type(f).__name__}.")
    level = current_level(check_int("default_level", default_level, 0))
    steps = check_int("substeps", substeps) << min(level, 64)
    if steps > MAX_STEPS:
        raise ValueError(
            f"Level {level} with substeps={substeps} needs more than the limit of {MAX_STEPS:,} "
            "steps between two times. Lower the level."
        )
    split = None
    if isinstance(y0, tuple):
        f, y0, split = _flatten(f, y0)
    y0 = _check_state(y0)
    times = _check_times(t, y0)
    grid, segments = _make_grid(method, steps, times, y0.dtype)
    path = _solve(f, grid, y0, backend)
    if segments > 1:
        path = path[::segments]
    if is_readable(path):
        _check_finite(path, times, level, steps)
    return split(path) if split else path


def _solve(f: Field, grid: Grid, y0: Tensor, backend: str) -> Tensor:
    if backend == "unrolled" or not len(grid.starts):
        return unrolled(_checked(f), grid, y0)
    try:
        return ode_operator.solve(f, grid, y0, backend)
    except Unrecordable as error:
        reason = str(error)
    if backend != "auto":
        _checked(f)(grid.starts[0], y0.clone())  # a plain mistake in f is the better message
        raise ModelError(f"odeint cannot use backend={backend!r}: {reason}. Use backend='auto'.")
    path = unrolled(_checked(f), grid, y0)
    warnings.warn(
        f"odeint calls f at every stage, which is right but slow, because {reason}. "
        "Pass backend='unrolled' to accept that.",
        MlmcviWarning,
        stacklevel=3,
    )
    return path


def _checked(f: Field) -> Field:
    def checked(t: Tensor, y: Tensor) -> Tensor:
        slope = f(t, y.clone())  # f may write to its argument
        if not isinstance(slope, Tensor):
            raise TypeError(
                f"f must return a tensor, but it returned a {type(slope).__name__}. "
                "Join the components with torch.stack."
            )
        if slope.shape != y.shape:
            raise ValueError(
                f"f must return the shape of y0, {tuple(y.shape)}, but it returned "
                f"{tuple(slope.shape)}. If parameters have batch dimensions, expand y0 to match."
            )
        return slope.to(y.dtype)

    return checked


def _check_state(y0: Any) -> Tensor:
    if not isinstance(y0, Tensor) or not (y0.is_floating_point() or y0.is_complex()):
        kind = f"tensor of {y0.dtype}" if isinstance(y0, Tensor) else type(y0).__name__
        raise TypeError(f"y0 must be a floating-point tensor or a tuple of them, not a {kind}.")
    return resolved(y0)


def _check_times(t: Any, y0: Tensor) -> Tensor:
    if not isinstance(t, Tensor):
        t = torch.tensor(t, dtype=torch.float64)
    t = resolved(t)
    if t.dim() != 1 or not len(t) or t.is_complex():
        raise ValueError(f"t must be a real vector of one or more times, not {tuple(t.shape)}.")
    if is_readable(t):
        gaps = t.detach().diff()
        if not t.detach().isfinite().all():
            raise ValueError(f"t must be finite, but t[{_first(~t.isfinite())}] is not.")
        if (gaps > 0).any() and (gaps < 0).any():
            index = 1 + max(_first(gaps > 0), _first(gaps < 0))
            raise ValueError(f"t must be sorted, but t[{index}] = {t[index]:g} turns back.")
    return t.to(y0.device)


def _make_grid(method: str, steps: int, t: Tensor, dtype: torch.dtype) -> tuple[Grid, int]:
    """Return the grid, and the number of its intervals that lie between two of the times."""
    real = dtype.to_real()
    starts, sizes = t[:-1].to(real), t.diff().to(real) / steps
    segments = 1
    while steps > _SEGMENT and steps % 2 == 0:
        steps, segments = steps // 2, segments * 2
    if segments > 1:
        offsets = steps * torch.arange(segments, dtype=real, device=t.device)
        starts = (starts[:, None] + offsets * sizes[:, None]).flatten()
        sizes = sizes.repeat_interleave(segments)
    return Grid(method, steps, starts, sizes), segments


def _check_finite(path: Tensor, t: Tensor, level: int, steps: int) -> None:
    finite = path.detach().isfinite()
    if finite.all():
        return
    index = _first(~finite.reshape(len(path), -1).all(1))
    if not index:
        raise NonFiniteError(f"odeint at level {level}: y0 is not finite, at t = {t[0]:g}.")
    raise NonFiniteError(
        f"odeint at level {level}: the solution is not finite at t = {t[index]:g}, {steps:,} "
        f"step{'s' * (steps > 1)} after t = {t[index - 1]:g}, where it last was. Raise the level "
        "or substeps, or narrow the priors if the equation itself blows up."
    )


def _first(flags: Tensor) -> int:
    return int(flags.nonzero()[0])


def _flatten(f: Any, parts: tuple[Tensor, ...]) -> tuple[Field, Tensor, Callable[[Tensor], Any]]:
    """Return an equivalent system on one vector, and the function that splits such vectors."""
    if not parts:
        raise ValueError("y0 must hold at least one tensor.")
    shapes = [_check_state(x).shape for x in parts]
    dtype = reduce(torch.promote_types, (x.dtype for x in parts))

    def split(y: Tensor) -> tuple[Tensor, ...]:
        pieces = y.split([shape.numel() for shape in shapes], -1)
        return tuple(x.reshape(y.shape[:-1] + s) for x, s in zip(pieces, shapes, strict=True))

    def field(t: Tensor, y: Tensor) -> Tensor:
        slopes = f(t, split(y))
        if [getattr(x, "shape", None) for x in slopes] != shapes:
            raise ValueError(f"f must return tensors shaped like y0's: {list(map(tuple, shapes))}.")
        return torch.cat([x.reshape(-1) for x in slopes])

    return field, torch.cat([x.reshape(-1).to(dtype) for x in parts]), split
