"""Recorded steps: when to make one, when to compile it, and how it is audited."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ReplayError
from ..program import Call, Survey
from ..tracing import Graph, Uncompilable, Unrecordable, Watch, agree, compile_graph, record
from . import vmap
from .step import Carry, Rule, StepResult, Update, step

_COMPILE_SECONDS = 20.0  # with a cold cache
_COMPILE_SAVING = 0.75  # the share of a replay's time that compiling removes


@dataclass
class StepContext:
    """What a loop of steps tells the estimator. Between two runs the program may change freely."""

    steps_left: int
    replay: bool = True  # whether "auto" may record
    fixed: bool = True  # whether nothing but the step runs, on the same arguments every time
    audit: bool = False
    fuse: Callable[[Survey], Any] | None = None  # returns a `Fused` optimiser or None
    ranks: Any = None  # a `Ranks`, when the work is split among processes


class Outdated(ReplayError):
    """A recording no longer does what the program does.

    ``just_now`` tells that the program changed after the previous step, so earlier steps stand.
    """

    def __init__(self, cause: str | None, just_now: bool) -> None:
        self.reason = "its result changed though its arguments, parameters and noise did not" + (
            f" ({cause} has changed)" if cause else ""
        )
        self.just_now = just_now
        super().__init__(
            f"The program cannot be replayed: {self.reason}. Pass what changes as a tensor "
            'argument, or use backend="auto" or "vmap".'
        )


class Replay:
    """`step` for one survey, rule, optimiser and kind of call, recorded on its first inputs."""

    def __init__(
        self, survey: Survey, rule: Rule, update: Update | None, call: Call, fixed: bool
    ) -> None:
        self.survey, self._rule, self._update = survey, rule, update
        self._call, self._fixed = call, fixed  # the tensors of a fixed call become constants
        self.graph: Graph | None = None
        self.compiled: Callable[..., Any] | None = None
        self.no_compiling: str | None = None
        self.uses = self.recordings = 0
        self._counts = 0, 0
        self._run: StepContext | None = None
        self._watch = Watch()

    def repays_compiling(self, steps: int) -> bool:
        """Judged by a count and not by a clock, so that a seed gives the same run every time."""
        seconds = self.graph.seconds if self.graph else 0.0
        return steps * seconds * _COMPILE_SAVING > _COMPILE_SECONDS

    def inputs(self, call: Call, carry: Carry, *chunk: Tensor) -> list[Tensor]:
        self._counts = len(carry.rule_state), len(carry.update_state)
        data = () if self._fixed else (x.contiguous() for x in call.tensors)
        return [*chunk, carry.theta, *carry.rule_state, *carry.update_state, *data]

    def refresh(self, inputs: list[Tensor], run: StepContext | None) -> None:
        """Make sure that the recording is right for ``inputs``, as far as ``run`` asks."""
        self.uses += 1
        new_run, self._run = run is not None and run is not self._run, run
        if self.graph is None or self.graph.stale():
            self._adopt(self._record(inputs))
            return
        due = new_run or run.audit if run else self.uses & (self.uses - 1) == 0
        cause = None if run and run.fixed and not due else self._watch.change(generators=False)
        if not (due or cause):
            return
        replayed = self.graph(*inputs)[0]
        if not cause:
            eager = self._flat_step(*inputs)[0]
            if agree(eager[:, :1], replayed[:, :1]) and agree(eager[:, 1:], replayed[:, 1:]):
                self._watch = self._new_watch()
                return
        # Rounding can explain a difference from the eager program, but none from a new recording.
        fresh = self._record(inputs)
        if not torch.allclose(fresh(*inputs)[0], replayed, 0.0, 0.0, equal_nan=True):
            if not new_run:
                raise Outdated(cause, just_now=bool(cause) and not (run and run.fixed))
            self._adopt(fresh)

    def compile(self, inputs: list[Tensor]) -> None:
        if self.graph and not self.compiled and not self.no_compiling:
            try:
                self.compiled = compile_graph(self.graph, inputs, checked=1)
            except Uncompilable as error:
                self.no_compiling = str(error)

    def __call__(self, inputs: list[Tensor]) -> StepResult:
        function: Any = self.compiled or self.graph
        sums, summary, gradient, theta, *states = function(*inputs)
        split = len(states) - self._counts[1]
        return StepResult(sums, summary, gradient, Carry(theta, states[:split], states[split:]))

    def _adopt(self, graph: Graph) -> None:
        self.graph, self.compiled = graph, None

    def _new_watch(self) -> Watch:
        return Watch(self.survey.program.model, self.survey.program.guide, *self._call.others)

    def _record(self, inputs: list[Tensor]) -> Graph:
        if any(x.requires_grad for x in self._call.tensors):
            raise Unrecordable("an argument requires a gradient")
        graph = record(self._flat_step, inputs, checked=1)
        self._watch = self._new_watch()
        self.recordings += 1
        return graph

    def _flat_step(
        self, sums: Tensor, bits: Tensor, weights: Tensor, theta: Tensor, *rest: Tensor
    ) -> list[Tensor]:
        first, second = self._counts[0], sum(self._counts)
        carry = Carry(theta, list(rest[:first]), list(rest[first:second]))
        call = self._call if self._fixed else self._call.with_tensors(rest[second:])
        *results, after = step(
            vmap, self.survey, self._rule, self._update, call, carry, sums, bits, weights
        )
        return [*results, after.theta, *after.rule_state, *after.update_state]
