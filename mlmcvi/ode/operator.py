"""A whole ODE solve as one torch operator, and its adjoint as another.

vmap, autograd, the recorder and Inductor each see a single node however many steps it takes, so
recording and compiling a model cost the same at every level.
"""

import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..tracing import Unrecordable
from .steps import Field, Grid
from .system import System
from .trace import FieldGraph, Trace, foreign_transform, is_batched, trace_field

MAX_VARIANTS = 16  # programs that differ only in constants; past it, building does not repay

# Recorded graphs refer to a loop by its position, so none is ever removed.
_loops: list[tuple[System, Any]] = []
_systems: dict[FieldGraph, System | str] = {}
_positions: dict[tuple[FieldGraph, str], int] = {}
_variants: Counter[Any] = Counter()
_lock = threading.Lock()


def solve(f: Field, grid: Grid, y0: Tensor, backend: str) -> Tensor:
    """Return what `unrolled` does, by the "compiled" or "recorded" loop, or the best for "auto".

    Raises `Unrecordable`, with the reason, if that loop cannot be shown to apply.
    """
    if transform := foreign_transform(y0):
        raise Unrecordable(f"it runs under {transform}")
    if grid.sizes.requires_grad or is_batched(grid.sizes):
        raise Unrecordable("the times are latent or need a gradient")
    if y0.is_complex() or y0.is_meta:
        raise Unrecordable("the state is complex or has no data")
    traced = trace_field(f, grid.starts[0], y0)
    position = _positions.get((traced.program, backend))
    if position is None:
        with _lock:
            position = _positions[traced.program, backend] = _add_loop(traced, backend)
    return torch.ops.mlmcvi.ode_solve(
        position, *grid, [x.unsqueeze(0) for x in traced.inputs]
    ).squeeze(0)


def _add_loop(traced: Trace, backend: str) -> int:
    program = traced.program
    if program not in _systems:
        if _variants[program.outline] >= MAX_VARIANTS:
            raise Unrecordable("a Python constant in f keeps changing; make it a tensor")
        _variants[program.outline] += 1
        try:
            _systems[program] = System(traced)
        except Unrecordable as error:
            _systems[program] = str(error)
    system = _systems[program]
    if isinstance(system, str):
        raise Unrecordable(system)
    loop: Any = system.recorded if backend == "recorded" else system.native
    if isinstance(loop, str) and backend == "auto":
        loop = system.recorded
    if isinstance(loop, str):
        raise Unrecordable(loop)
    _loops.append((system, loop))
    return len(_loops) - 1


def _dense(name: str, steps: int, starts: Tensor, sizes: Tensor, inputs: list[Tensor]) -> Any:
    grid = Grid(name, steps, starts.contiguous(), sizes.contiguous())
    return grid, [x.resolve_neg().contiguous() for x in inputs]


def _solve(position: int, *args: Any) -> Tensor:
    return _loops[position][1].solve(*_dense(*args))


def _adjoint(position: int, *args: Any) -> list[Tensor]:
    path, cotangent = (x.contiguous() for x in args[5:])
    return _loops[position][1].adjoint(*_dense(*args[:5]), path, cotangent)


def _fake_solve(
    position: int, name: str, steps: int, starts: Tensor, _: Tensor, inputs: Any
) -> Tensor:
    y0 = inputs[0]
    return y0.new_empty(y0.shape[0], starts.shape[0] + 1, *y0.shape[1:])


def _fake_adjoint(position: int, *args: Any) -> list[Tensor]:
    inputs = args[4]
    return [inputs[i].new_empty(inputs[i].shape) for i in _loops[position][0].active]


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.position, ctx.name, ctx.steps, starts, sizes, tensors = inputs
    ctx.save_for_backward(starts, sizes, output, *tensors)


def _backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
    starts, sizes, path, *inputs = ctx.saved_tensors
    system, grid = _loops[ctx.position][0], Grid(ctx.name, ctx.steps, starts, sizes)
    if torch.is_grad_enabled():  # create_graph=True
        found = system.differentiable_adjoint(grid, inputs, cotangent)
    else:
        found = torch.ops.mlmcvi.ode_adjoint(ctx.position, *grid, inputs, path, cotangent)
    gradients = dict(zip(system.active, found, strict=True))
    return None, None, None, None, None, [gradients.get(i) for i in range(len(inputs))]


def _batching_rule(operator: Callable[..., Any]) -> Callable[..., Any]:
    """Return a rule that merges vmap's dimension into the operator's own dimension of draws."""

    def rule(info: Any, dims: Any, *args: Any) -> Any:
        if dims[3] is not None or dims[4] is not None:
            raise RuntimeError("The times of a recorded ODE solve cannot be batched.")
        size = info.batch_size

        def merge(x: Any, dim: Any) -> Any:
            if isinstance(x, list | tuple):
                return list(map(merge, x, dim))
            x = x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0) if dim else x
            return x.flatten(0, 1)

        result = operator(*args[:5], *merge(args[5:], dims[5:]))
        if isinstance(result, Tensor):
            return result.unflatten(0, (size, -1)), 0
        return [x.unflatten(0, (size, -1)) for x in result], [0] * len(result)

    return rule


def _define(name: str, rest: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> None:
    shared = "int loop, str method, int steps, Tensor starts, Tensor sizes, Tensor[] inputs"
    _library.define(f"{name}({shared}{rest}")
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.mlmcvi, name).default
    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_vmap(operator, _batching_rule(operator), lib=_library)


_library = torch.library.Library("mlmcvi", "FRAGMENT")
_define("ode_solve", ") -> Tensor", _solve, _fake_solve)
_define("ode_adjoint", ", Tensor path, Tensor cotangent) -> Tensor[]", _adjoint, _fake_adjoint)
torch.library.register_autograd("mlmcvi::ode_solve", _backward, setup_context=_save, lib=_library)
