"""Where the steps fall, and the plain solve that every faster one must agree with."""

from typing import NamedTuple

import torch
from torch import Tensor

from .methods import Field, Method, step

SEGMENT = 256
"""A gradient keeps the stages of this many steps, and solves again for the others."""


class Grid(NamedTuple):
    """Each interval between two times has ``segments`` runs of ``steps`` steps.

    Of an interval's n steps, step i starts ``(i / n) ** grading`` of the way along it. A solve
    returns the state before the first segment and after each.
    """

    steps: int
    segments: int
    first_grading: float
    later_grading: float

    @classmethod
    def of(cls, steps: int, gradings: tuple[float, float], segments: int = 1) -> "Grid":
        """Return the grid of ``steps`` to an interval, in at least ``segments`` if they divide."""
        count = 1
        while (steps > SEGMENT or count < segments) and steps % 2 == 0:
            steps, count = steps // 2, count * 2
        return cls(steps, count, *gradings)

    def schedule(self, method: Method, times: Tensor, index: int) -> list[tuple[Tensor, Tensor]]:
        """Return the stage times and the size of each step of segment ``index``.

        No stage falls on an end of the interval, but a rounding error inside it, so that an f
        which jumps there is seen from the right side.
        """
        interval, part = divmod(index, self.segments)
        start, end = times[interval], times[interval + 1]
        power, total = self.later_grading if interval else self.first_grading, self.steps
        edges = torch.arange(part * total, (part + 1) * total + 1, dtype=torch.float64)
        edges = (edges / (total * self.segments)) ** power
        column = (-1, *[1] * start.dim())
        shares, widths, offsets = (
            x.to(times.dtype).to(times.device).reshape(column)
            for x in (edges[:-1], edges.diff(), edges.new_tensor(method.offsets))
        )
        sizes = (end - start) * widths
        stages = (start + (end - start) * shares)[:, None] + offsets * sizes[:, None]
        low, high = torch.minimum(start, end).detach(), torch.maximum(start, end).detach()
        margin = torch.finfo(times.dtype).eps * torch.maximum(-low, high)
        inside = stages.detach().maximum(low + margin).minimum(high - margin)
        return list(zip(inside + (stages - stages.detach()), sizes, strict=True))

    def count(self, times: int) -> int:
        """Return the number of segments between that many times."""
        return (times - 1) * self.segments

    def jump_before(self, index: int, jumps: int) -> int | None:
        """Return which of that many jumps comes just before segment ``index``, if any does."""
        return index // self.segments if jumps and index % self.segments == 0 else None


def unrolled(
    f: Field, method: Method, grid: Grid, times: Tensor, jumps: Tensor, y0: Tensor
) -> Tensor:
    """Return ``y0`` and the state after each segment, stacked, calling ``f`` at every stage.

    ``jumps`` has a row for each time, or no rows.
    """
    path = [y := y0]
    for index in range(grid.count(len(times))):
        if (row := grid.jump_before(index, len(jumps))) is not None:
            y = y + jumps[row]
        for stages, size in grid.schedule(method, times, index):
            y = step(f, method, stages, size, y)
        path.append(y)
    return torch.stack(path)
