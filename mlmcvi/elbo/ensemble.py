"""One step of a rule for many independent replicates at once."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..engine import Engine, State, guide_movement
from ..noise import Seeds, mix
from ..program import Call, Survey
from ..tracing import Graph, Unrecordable, agree, record

_BATCH_DRAWS = 256  # more leave the processor's cache, and run slower
_GROUP_DRAWS = 32  # so that every large number of draws shares one recording
_EAGER_USES = 16


@dataclass
class _Repeated:
    """A function that is recorded once it proves to be in regular use, and audited from then on."""

    owners: tuple[Survey, Call]  # keeps the ids in its key from being reused
    may_record: bool
    uses: int = 0
    graph: Graph | None = None

    def __call__(self, fn: Callable[..., list[Tensor]], inputs: Sequence[Tensor]) -> list[Tensor]:
        self.uses += 1
        if self.may_record and self.uses == _EAGER_USES:
            try:
                self.graph = record(fn, inputs)
            except Unrecordable:
                self.graph = None
        if self.graph is None or self.graph.stale():
            return fn(*inputs)
        replayed = self.graph(*inputs)
        if self.uses.bit_count() > 1:
            return replayed
        eager = fn(*inputs)
        if not all(map(agree, eager, replayed)):
            self.graph = None
        return eager


_REPEATED: weakref.WeakKeyDictionary[Engine, dict[Any, _Repeated]] = weakref.WeakKeyDictionary()


@dataclass
class Ensemble:
    """``count`` replicates, each with noise of its own. No user code may run between its steps."""

    engine: Engine
    survey: Survey
    call: Call
    noise: str
    count: int

    def movement(self, before: Tensor, now: Tensor) -> Tensor:
        """Return how far the guide moves between two points, which all replicates share."""
        backend = self.engine.eager(self.survey)

        def measure(before: Tensor, now: Tensor) -> list[Tensor]:
            return [guide_movement(backend, self.survey, self.call, before, now)]

        return self._run(measure, before, now)[0]

    def step(
        self, rule: Any, theta: Tensor, states: State, draws: int, moved: Tensor | None
    ) -> tuple[Tensor, Tensor, State]:
        """Return the losses, gradients and next states; each state has a row for each replicate."""

        def plan(_: Tensor, state: State) -> tuple[Tensor, Tensor]:
            points, shared, _ = rule.plan(theta, state, lambda *_: moved)
            return points, torch.as_tensor(shared, device=theta.device)

        def combine(sums: Tensor, state: State) -> Any:
            return rule.combine(theta, state, rule.plan(theta, state, lambda *_: moved)[2], sums)

        points, shared = torch.func.vmap(plan)(theta.new_empty(self.count), states)
        losses, gradients, states = torch.func.vmap(combine)(
            self._means(points, shared, draws), states
        )
        return losses, gradients, states

    def _means(self, points: Tensor, shared: Tensor, draws: int) -> Tensor:
        """Return the mean ``[loss, *gradient]`` at ``points[replicates, groups, P]``."""
        survey, groups = self.survey, points.shape[1]
        limit = max(1, min(survey.chunk, _BATCH_DRAWS) // groups)
        size = min(limit, draws, _GROUP_DRAWS)
        noise, seed = survey.noise(self.noise), Seeds(None).next()

        def evaluate(*inputs: Tensor) -> list[Tensor]:
            return [self.engine.eager(survey).evaluate(survey, self.call, *inputs)]

        sums = points.new_zeros(self.count, groups, 1 + points.shape[2])
        for start in range(0, self.count, limit // size):
            rows = slice(start, start + limit // size)
            seeds = [mix(seed, replicate) for replicate in range(self.count)[rows]]
            for chunks in zip(*(noise.chunks(x, groups, draws, size) for x in seeds), strict=True):
                bits = torch.stack(chunks).to(points.device)
                if groups > 1:
                    bits = torch.where(shared[rows, None, None, None], bits[:, :1], bits)
                weights = points.new_full(bits.shape[2:3], 1 / draws)
                found = self._run(evaluate, points[rows].flatten(0, 1), bits.flatten(0, 1), weights)
                sums[rows] += found[0].unflatten(0, (-1, groups))
        return sums

    def _run(self, fn: Callable[..., list[Tensor]], *inputs: Tensor) -> list[Tensor]:
        survey, known = self.survey, _REPEATED.setdefault(self.engine, {})
        key = (fn.__name__, id(survey), id(self.call), *(x.shape for x in inputs))
        if key not in known:
            eager = survey.no_vmap or survey.no_replay or self.engine.backend in ("loop", "vmap")
            known[key] = _Repeated((survey, self.call), not eager)
        return known[key](fn, [x.contiguous() for x in inputs])
