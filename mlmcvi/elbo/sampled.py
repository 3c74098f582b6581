"""The estimators of ``Trace_ELBO``'s loss: a kind of noise and a rule, run by the engine."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..engine import Carry, Draws, Engine, Rule, State, StepContext, StepResult
from ..errors import check_choice
from ..program import Call, Survey
from .base import Estimate, Estimator, Model
from .rules import Plain


class SampledELBO(Estimator):
    """The mean gradient over ``num_particles`` draws; a subclass may `_choose` another rule."""

    def __init__(
        self, num_particles: int, noise: str, stick_the_landing: bool, **options: Any
    ) -> None:
        super().__init__(num_particles, **options)
        self.noise = noise
        self._steps = 0
        self._state: State = []  # what the rule carries
        self._latest: Any = None
        self._observer: Callable[[Tensor], None] | None = None  # sees each finite step's start
        self.stick_the_landing = check_choice("stick_the_landing", stick_the_landing, (True, False))

    def repeat(self, steps: int, fused: Any, each: Callable[[float, Tensor], bool]) -> None:
        engine, rule, draws = self._latest
        if not self._settled(draws) or (again := engine.repeater(rule, draws)) is None:
            return
        split, taken, seeds = 1 + len(self._state), 0, self._seeds
        carry = [fused.theta, *self._state, *fused.state]
        try:
            for _ in range(steps):
                seed = seeds.next()
                _, summary, _, *after = again(seed, carry)
                loss, largest = summary.tolist()
                if not math.isfinite(largest):
                    seeds.unused = seed  # an ordinary step will meet the same fault, and report it
                    break
                self._count_step(carry[0])
                carry, taken = after, taken + 1
                if not each(loss, carry[0]):
                    break
        finally:
            fused.theta, self._state, fused.state = carry[0], carry[1:split], carry[split:]
            self.evaluations += taken * rule.groups * draws.count

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_latest": None, "_observer": None}

    def _count_step(self, theta: Tensor) -> None:
        if self._observer:
            self._observer(theta)
        self._steps += 1

    def _value(self, model: Model, guide: Model, call: Call) -> float:
        engine = self._engine(model, guide, self.stick_the_landing)
        draws = Draws(self.noise, self._loss_seeds.next(), self.num_particles)
        return engine.attempt(call, lambda survey: engine.loss(survey, call, draws))

    def _estimate(
        self, model: Model, guide: Model, call: Call, run: StepContext | None
    ) -> Estimate:
        engine = self._engine(model, guide, self.stick_the_landing)
        seed = self._seeds.next()
        return engine.attempt(call, lambda survey: self._step(engine, survey, call, seed, run))

    def _step(
        self, engine: Engine, survey: Survey, call: Call, seed: int, run: StepContext | None
    ) -> Estimate:
        parameters = survey.parameters
        fused = run.fuse(survey) if run and run.fuse else None
        theta = fused.theta if fused else parameters.read()
        rule, state, count, usual = self._choose(survey, call)
        draws = Draws(self.noise, seed, count, usual)
        carry = Carry(theta, state, fused.state if fused else [])
        update = fused.update if fused else None
        if run and run.ranks:
            outcome, draws = run.ranks.advance(
                engine, survey, call, rule, carry, draws, run, update
            )
        else:
            outcome = engine.advance(survey, call, rule, carry, draws, run, update, once=not usual)
        self.evaluations += rule.groups * count
        loss, largest = outcome.summary.tolist()
        if not math.isfinite(largest):
            problem = engine.diagnose(survey, call, theta, draws, rule.groups)
            return Estimate(parameters, loss, None, (), count, problem)
        self._keep(survey, call, theta, outcome)
        self._count_step(theta)
        self._latest = engine, rule, draws
        if fused:
            fused.theta, fused.state = outcome.carry.theta, outcome.carry.update_state
            return Estimate(parameters, loss, None, (), count)
        # A recursion has a gradient also for a parameter that this step's draws did not use.
        names = [name for name in parameters.named if state or name in survey.touched]
        return Estimate(parameters, loss, outcome.gradient, names, count)

    def _choose(self, survey: Survey, call: Call) -> tuple[Rule, State, int, int | None]:
        """Return the step's rule, its state, its draws, and the draws that it will usually have.

        The last is None for a rule that only starts a recursion.
        """
        return Plain(), [], self.num_particles, self.num_particles

    def _settled(self, draws: Draws) -> bool:
        """Tell whether every later step will have these draws, and need no `_keep`."""
        return True

    def _keep(self, survey: Survey, call: Call, theta: Tensor, outcome: StepResult) -> None:
        """Take over the state that a finite step has produced."""
