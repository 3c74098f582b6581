"""One step as a pure function of tensors, which any backend can run and a recording can replay.

An estimator supplies a `Rule`: where to evaluate, and how to combine the results. The step adds a
chunk of draws to running sums, then finishes as if that chunk were the last. So one recording
serves every number of draws; the caller keeps only the last chunk's outcome.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..program import Call, Survey
from .movement import guide_movement

State = list[Tensor]
Probe = Callable[[Tensor, Tensor], Tensor]  # (previous, current) -> how far the guide has moved


class Rule(Protocol):
    """The arithmetic of an estimator. Rules are hashable, and equal rules share a recording."""

    @property
    def groups(self) -> int:
        """The number of points at which a step evaluates."""

    @property
    def moments(self) -> bool:
        """Whether the sums get a last row: the mean square of the (difference of the) gradients."""

    def plan(self, theta: Tensor, state: State, probe: Probe) -> tuple[Tensor, Any, Any]:
        """Return the points ``[groups, P]``, whether they share noise, and a note for `combine`."""

    def combine(
        self, theta: Tensor, state: State, note: Any, sums: Tensor
    ) -> tuple[Tensor, Tensor, State]:
        """From each point's mean ``[loss, *gradient]``, return loss, gradient and next state."""


class Update(Protocol):
    """The arithmetic of an optimiser, hashable like a rule."""

    def apply(self, theta: Tensor, gradient: Tensor, state: State) -> tuple[Tensor, State]: ...


@dataclass(frozen=True)
class AtPoints:
    """The rule that evaluates at the points in its state, and only returns the sums."""

    groups: int
    moments: bool = False

    def plan(self, theta: Tensor, state: State, probe: Probe) -> tuple[Tensor, Any, Any]:
        return state[0], state[1], None

    def combine(
        self, theta: Tensor, state: State, note: Any, sums: Tensor
    ) -> tuple[Tensor, Tensor, State]:
        return sums[0, 0], sums[0, 1:], []


class Carry(NamedTuple):
    theta: Tensor
    rule_state: State
    update_state: State


class StepResult(NamedTuple):
    sums: Tensor
    summary: Tensor  # the loss, and a number that is finite only if all the sums are
    gradient: Tensor
    carry: Carry


def step(
    backend: ModuleType,
    survey: Survey,
    rule: Rule,
    update: Update | None,
    call: Call,
    carry: Carry,
    sums: Tensor,
    bits: Tensor,
    weights: Tensor,
    measure: Callable[..., Tensor] = guide_movement,
) -> StepResult:
    """Add the draws in ``bits``, with ``weights``, to ``sums``, and finish the step."""
    probe = functools.partial(measure, backend, survey, call)
    points, shared, note = rule.plan(carry.theta, carry.rule_state, probe)
    if isinstance(shared, Tensor):
        bits = torch.where(shared, bits[:1], bits)
    elif shared:
        bits = bits[:1].expand_as(bits)
    if rule.moments:
        added = _with_moments(backend, survey, call, points, bits, weights)
    else:
        added = backend.evaluate(survey, call, points, bits, weights)
    return finish(rule, update, carry, note, sums + added)


def finish(rule: Rule, update: Update | None, carry: Carry, note: Any, sums: Tensor) -> StepResult:
    theta, update_state = carry.theta, carry.update_state
    loss, gradient, rule_state = rule.combine(theta, carry.rule_state, note, sums)
    if update is not None:
        theta, update_state = update.apply(theta, gradient, update_state)
    summary = torch.stack([loss, sums.abs().amax()])
    return StepResult(sums, summary, gradient, Carry(theta, rule_state, update_state))


def _with_moments(
    backend: ModuleType, survey: Survey, call: Call, points: Tensor, bits: Tensor, weights: Tensor
) -> Tensor:
    groups, draws, width = bits.shape
    apart = points.repeat_interleave(draws, 0), bits.reshape(-1, 1, width), weights.new_ones(1)
    each = backend.evaluate(survey, call, *apart).unflatten(0, (groups, draws))
    term = each[:1] if groups == 1 else each[:1] - each[1:]
    return (torch.cat([each, term**2]) * weights[:, None]).sum(1)
