"""Gradients of a `Density` for many draws, replayed from a recording where that repays it."""

from collections import Counter
from collections.abc import Hashable, Iterable

import torch
from torch import Tensor

from ..program import Parameters
from ..tracing import Graph, Unrecordable, Watch, agree, record
from .joint import Density

RECORD_AFTER = 16
"""Eager calls before a shape is recorded: about what a recording costs."""
RECORD_BYTES = 8 * 2**20
"""Beyond this much arithmetic in a call, Python's share of the time is too small to matter."""
PADDING_BYTES = 2**20
"""The most arithmetic to waste on running a few rows through a recording of more."""

Key = tuple[int, Hashable]


class Gradients:
    """Gives the log-density of each row of ``z``, its gradient, and the parameters' summed one.

    A replay is compared with the eager model on its calls 1, 2, 4, 8, ... and by `audit`. After a
    mismatch everything runs eagerly, and ``refusal`` says why. The choice to record depends on
    counts alone, never on the clock, so that a seed fixes the result.
    """

    def __init__(self, density: Density) -> None:
        self.density = density
        self._parameters = Parameters(density.params)
        self.leaves = self._parameters.leaves
        self.refusal: str | None = None
        self._replays: Counter[Key] = Counter()
        self._calls: Counter[Key] = Counter()
        self._graphs: dict[Key, Graph] = {}
        self._unaudited: tuple[Tensor, list[Tensor]] | None = None

    @property
    def replays(self) -> int:
        """The calls that a recording has served."""
        return self._replays.total()

    def __call__(self, z: Tensor, context: Hashable = None) -> list[Tensor]:
        """Evaluate one chunk. ``context`` tells apart the handlers that calls run under."""
        key = min(self._serving(self._graphs, z, context), default=(len(z), context))
        if key not in self._graphs:
            self._calls[key] += 1
            calls = sum(self._calls[x] for x in self._serving(self._calls, z, context))
            if calls > RECORD_AFTER and self._worth_recording(z):
                self._record(key, z)
        if key not in self._graphs:
            return self._eager(z, *self.leaves)
        if spare := key[0] - len(z):
            padded = torch.cat([z, z[:1].expand(spare, -1)])
            result = [x[: len(z)] for x in self._graphs[key](padded)]
        else:
            result = self._graphs[key](z, *self.leaves)
        self._replays[key] += 1
        self._unaudited, count = (z, result), self._replays[key]
        if count & (count - 1) == 0 and not self.audit():
            return self._eager(z, *self.leaves)
        return result

    def audit(self) -> bool:
        """Tell whether the latest replay matches the eager model, with nothing changed since."""
        if self._unaudited is None:
            return True
        (z, replayed), self._unaudited = self._unaudited, None
        if all(map(agree, self._eager(z, *self.leaves), replayed)):
            return True
        self.refusal = "a replay disagreed with the model"
        self._graphs.clear()
        return False

    def _serving(self, keys: Iterable[Key], z: Tensor, context: Hashable) -> list[Key]:
        """Return the shapes that can hold ``z``, which shrinks as starts drop out of a race."""
        # Spare rows would add to the parameters' summed gradient.
        spare = 0 if self.leaves else PADDING_BYTES // self.density.bytes_per_draw
        return [key for key in keys if key[1] == context and 0 <= key[0] - len(z) <= spare]

    def _eager(self, z: Tensor, *leaves: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            log_prob = self.density.log_prob(z)
            inputs = [z, *leaves]
            if not log_prob.requires_grad:
                return [log_prob, *map(torch.zeros_like, inputs)]
            gradients = torch.autograd.grad(log_prob.sum(), inputs, materialize_grads=True)
        return [log_prob.detach(), *gradients]

    def _on_copies(self, z: Tensor, *copies: Tensor) -> list[Tensor]:
        copies = tuple(x.detach().requires_grad_() for x in copies)
        with self._parameters.replaced(copies):
            return self._eager(z, *copies)

    def _worth_recording(self, z: Tensor) -> bool:
        small = len(z) * self.density.bytes_per_draw <= RECORD_BYTES
        return small and self.refusal is None and self.density.fallback is None

    def _record(self, key: Key, z: Tensor) -> None:
        roots = self.density.model, self.density.args, self.density.kwargs
        watch = Watch(*roots)
        try:
            graph = record(self._on_copies, [z, *self.leaves])
        except Unrecordable as error:
            self.refusal = str(error)
            return
        if changed := watch.change():
            self.refusal = f"the model changes {changed} as it runs"
        else:
            self._graphs[key] = graph
