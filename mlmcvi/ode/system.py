"""The loops that solve one traced vector field for a batch of draws.

Both take contiguous ``inputs`` (the initial state, then what the field closes over) with a leading
dimension of draws. Their adjoints are exact for the discrete solve, and keep only the steps of one
interval in memory.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.func import vmap

from ..tracing import Graph, Uncompilable, Unrecordable, agree, interpret, record, trace
from .native import NativeLoop
from .steps import METHODS, Grid, step, unrolled
from .trace import Trace

T = TypeVar("T")


def _isolated(work: Callable[[], T]) -> T:
    """Run ``work`` clear of the caller's vmap, recording and grad mode, which are per thread."""
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(work).result()
        except (RuntimeError, TypeError, IndexError) as error:
            summary = str(error).partition("\n")[0][:200]
            raise Unrecordable(f"f cannot be recorded ({summary})") from error


def _gradients(
    fn: Callable[..., Tensor], inputs: Sequence[Tensor], active: Sequence[int], cotangent: Tensor
) -> list[Tensor]:
    """Return the gradients of ``sum(cotangent * fn(*inputs))`` for the active inputs."""
    higher_order = any(x.requires_grad for x in (*inputs, cotangent))
    leaves = [x.view_as(x) for x in inputs]  # apart, even if one was computed from another
    wanted = [leaves[i] if leaves[i].requires_grad else leaves[i].requires_grad_() for i in active]
    result = fn(*leaves)
    if not result.requires_grad:
        return [torch.zeros_like(x) for x in wanted]
    total = (result * cotangent).sum()  # passing the cotangent to grad would import SymPy
    found = torch.autograd.grad(total, wanted, create_graph=higher_order, allow_unused=True)
    return [torch.zeros_like(x) if g is None else g for x, g in zip(wanted, found, strict=True)]


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    return source.to(target.dtype).expand_as(target)


def _slice_scatter(
    base: Tensor, source: Tensor, dim: int = 0, start: Any = None, end: Any = None, stride: int = 1
) -> Tensor:
    size = base.shape[dim]
    start, end, stride = slice(start, end, stride).indices(size)
    if stride == 1:
        end = max(start, end)
        return torch.cat(
            [base.narrow(dim, 0, start), source, base.narrow(dim, end, size - end)], dim
        )
    parts = list(base.unbind(dim))
    parts[start:end:stride] = source.unbind(dim)
    return torch.stack(parts, dim)


def _select_scatter(base: Tensor, source: Tensor, dim: int, index: int) -> Tensor:
    index %= base.shape[dim]
    return _slice_scatter(base, source.unsqueeze(dim), dim, index, index + 1)


# What assignments such as ``dy[0] = ...`` turn into. Under vmap, torch's own have no gradient, or
# a wrong one.
_REPLACEMENTS: dict[Any, Any] = {
    torch.ops.aten.copy.default: _copy,
    torch.ops.aten.select_scatter.default: _select_scatter,
    torch.ops.aten.slice_scatter.default: _slice_scatter,
}


class System:
    """A vector field as a graph without in-place writes, and its loops, built on demand."""

    def __init__(self, traced: Trace) -> None:
        floating = [i for i, x in enumerate(traced.examples[1:]) if x.is_floating_point()]
        self.active = [i for i in floating if i != 1]  # input 1 holds f's Python numbers
        _isolated(lambda: self._build(traced))

    def _build(self, traced: Trace) -> None:
        self._examples = [x.clone() for x in traced.examples]
        self._graph = trace(lambda *x: [traced.program(*x)], self._examples).graph
        for node in self._graph.nodes:
            node.target = _REPLACEMENTS.get(node.target, node.target)
        self._check_gradients(traced.program)

    def _check_gradients(self, program: Callable[..., Tensor]) -> None:
        t, y, *rest = self._examples
        offset = torch.linspace(0.1, 0.2, y.numel()).to(y).reshape(y.shape)  # y0 is often zero
        inputs, g = [y + offset, *rest], 1 + offset
        expected = _gradients(functools.partial(program, t), inputs, self.active, g)
        field = functools.partial(self.field, t)
        single = _gradients(field, inputs, self.active, g)
        batch = _gradients(
            vmap(field), [torch.stack([x, x]) for x in inputs], self.active, torch.stack([g, g])
        )
        if not all(map(agree, 2 * expected, single + [x[1] for x in batch])):
            raise Unrecordable("recording or batching f changed its gradient")

    def field(self, t: Tensor, *inputs: Tensor) -> Tensor:
        """Return one draw's slope, differentiably."""
        return interpret(self._graph, (t, *inputs))[0]

    @functools.cached_property
    def native(self) -> NativeLoop | str:
        """The compiled loop, or why there is none."""

        def pullback(g: Tensor, t: Tensor, *inputs: Tensor) -> list[Tensor]:
            return _gradients(functools.partial(self.field, t), inputs, self.active, g)

        def build() -> NativeLoop:
            examples = self._examples
            forward = record(lambda *x: [self.field(*x)], examples)
            backward = record(pullback, [examples[1], *examples])
            return NativeLoop(forward, backward, examples, self.active)

        try:
            return _isolated(build)
        except (Unrecordable, Uncompilable) as error:
            return str(error)

    @functools.cached_property
    def recorded(self) -> "RecordedLoop | str":
        """The loop over a recorded step, or why there is none."""
        try:
            return RecordedLoop(self, self._examples)
        except Unrecordable as error:
            return str(error)

    def differentiable_adjoint(
        self, grid: Grid, inputs: Sequence[Tensor], cotangent: Tensor
    ) -> list[Tensor]:
        """Return what the loops' adjoints do, unrolled so that it can be differentiated again."""

        def solve(y0: Tensor, *rest: Tensor) -> Tensor:
            return unrolled(lambda t, y: self.field(t, y, *rest), grid, y0)

        return _gradients(vmap(solve), inputs, self.active, cotangent)


class RecordedLoop:
    """A Python loop over one recorded step: for any size of system, on any device."""

    def __init__(self, system: System, examples: Sequence[Tensor]) -> None:
        self._system, self._examples = system, examples
        self._graphs = functools.lru_cache(16)(lambda *key: _isolated(lambda: self._record(*key)))
        self._graphs("euler", 2)  # raises now if the field cannot be batched or recorded

    def _record(self, method: str, draws: int) -> tuple[Graph, Graph]:
        def advance(t: Tensor, h: Tensor, *inputs: Tensor) -> Tensor:
            def one(y: Tensor, *rest: Tensor) -> Tensor:
                field: Any = self._system.field
                return step(lambda s, z: field(s, z, *rest), METHODS[method], t, h, y)

            return vmap(one)(*inputs)

        def reverse(g: Tensor, t: Tensor, h: Tensor, *inputs: Tensor) -> list[Tensor]:
            return _gradients(functools.partial(advance, t, h), inputs, self._system.active, g)

        t, *inputs = self._examples
        batch = [t, torch.full_like(t, 0.01), *(x.expand(draws, *x.shape) for x in inputs)]
        return record(lambda *x: [advance(*x)], batch), record(reverse, [batch[2], *batch])

    def solve(self, grid: Grid, inputs: Sequence[Tensor]) -> Tensor:
        """Return the path of each draw."""
        y, *rest = inputs
        advance, _ = self._graphs(grid.name, len(y))
        path = [y]
        for start, h in zip(grid.starts, grid.sizes, strict=True):
            for t in _times(start, h, grid.steps):
                (y,) = advance(t, h, y, *rest)
            path.append(y)
        return torch.stack(path, 1)

    def adjoint(
        self, grid: Grid, inputs: Sequence[Tensor], path: Tensor, cotangent: Tensor
    ) -> list[Tensor]:
        """Return each draw's gradient of ``sum(cotangent * path)`` for the active inputs."""
        advance, reverse = self._graphs(grid.name, len(path))
        rest = inputs[1:]
        g, *totals = (torch.zeros_like(inputs[i]) for i in self._system.active)
        for i in reversed(range(len(grid.starts))):
            h, times = grid.sizes[i], _times(grid.starts[i], grid.sizes[i], grid.steps)
            history = [path[:, i].contiguous()]
            for t in times[:-1]:
                history += advance(t, h, history[-1], *rest)
            g = g + cotangent[:, i + 1]
            for t, y in zip(reversed(times), reversed(history), strict=True):
                g, *terms = reverse(g, t, h, y, *rest)
                for total, term in zip(totals, terms, strict=True):
                    total += term
        return [g + cotangent[:, 0], *totals]


def _times(start: Tensor, h: Tensor, steps: int) -> tuple[Tensor, ...]:
    return (start + torch.arange(steps, dtype=h.dtype, device=h.device) * h).unbind()
