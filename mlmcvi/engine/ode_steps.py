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


def step(f: Field, method: Method, t: Tensor, h: Tensor, y: Tensor) -> Tensor:
    """Return the state one step of size ``h`` after ``(t, y)``."""
    slope = f(t, y)
    total = method.weights[0] * slope
    for node, weight in zip(method.nodes[1:], method.weights[1:], strict=True):
        reach = node * h
        slope = f(t + reach, y + reach * slope)
        total = total + weight * slope
    return y + h * total


def unrolled(
    f: Field, method: Method, steps: int, starts: Tensor, sizes: Tensor, y0: Tensor
) -> Tensor:
    """Take ``steps`` steps of ``sizes[i]`` from each ``starts[i]``, calling ``f`` at every stage.

    Returns ``y0`` and the state after each interval, stacked.
    """
    path = [y := y0]
    for start, h in zip(starts, sizes, strict=True):
        for index in range(steps):
            y = step(f, method, start + index * h, h, y)
        path.append(y)
    return torch.stack(path)
