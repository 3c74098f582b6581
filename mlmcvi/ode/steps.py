"""Explicit Runge-Kutta methods, and the plain solve that every faster one must agree with."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Field = Callable[[Tensor, Tensor], Tensor]


class Method(NamedTuple):
    """A method whose stage i is ``k[i] = f(t + nodes[i] h, y + nodes[i] h k[i - 1])``.

    The step is ``y + h sum(weights[i] k[i])``.
    """

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


METHODS = {
    "rk4": Method((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    "midpoint": Method((0.0, 0.5), (0.0, 1.0)),
    "euler": Method((0.0,), (1.0,)),
}


class Grid(NamedTuple):
    """Interval i is ``steps`` steps of ``sizes[i]`` from ``starts[i]``, by method ``name``."""

    name: str
    steps: int
    starts: Tensor
    sizes: Tensor

    @property
    def method(self) -> Method:
        """The method's coefficients."""
        return METHODS[self.name]


def step(f: Field, method: Method, t: Tensor, h: Tensor, y: Tensor) -> Tensor:
    """Return the state one step of size ``h`` after ``(t, y)``."""
    slope = f(t, y)
    total = method.weights[0] * slope
    for node, weight in zip(method.nodes[1:], method.weights[1:], strict=True):
        reach = node * h
        slope = f(t + reach, y + reach * slope)
        total = total + weight * slope
    return y + h * total


def unrolled(f: Field, grid: Grid, y0: Tensor) -> Tensor:
    """Return ``y0`` and the state after each interval, stacked, calling ``f`` at every stage."""
    path = [y := y0]
    for start, h in zip(grid.starts, grid.sizes, strict=True):
        for index in range(grid.steps):
            y = step(f, grid.method, start + index * h, h, y)
        path.append(y)
    return torch.stack(path)
