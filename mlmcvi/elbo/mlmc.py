"""Multilevel Monte Carlo over optimisation steps (Fujisawa and Sato)."""

import math
from typing import Any, Self

from torch import Tensor

from ..engine import Draws, Rule, State, StepResult
from ..errors import check_choice, check_float, check_int
from ..noise import KINDS, MAX_DRAWS
from ..program import Call, Survey
from .rules import Forgetting, Plain, Published
from .sampled import SampledELBO

_SMALLEST_RECORDING = 8  # draws; fewer would not be faster, and more draws would need many calls


class MLMCTraceELBO(SampledELBO):
    """A gradient that is carried from step to step, and corrected by a few coupled draws.

    Each step evaluates the same N_t draws at the current and at the previous parameters, and adds
    the difference to the carried gradient. Old error is forgotten at a rate that follows how far
    the guide moves. Where coupling would not pay, a step takes 2 N_t plain draws, and a change of
    objective restarts the recursion. It advances once for each call that computes gradients.

    Args:
        num_particles: N_0, the draws of the first step.
        decay: δ in N_t = floor(2^(-δt/2) N_0). With Sobol noise N_t is rounded down to a power
            of two.
        min_particles: The floor of N_t. Below 4 the recursion can be unstable.
        noise: ``"sobol"`` or ``"iid"``.
        schedule: ``"decay"``, or ``"variance"`` for the paper's Theorem 1, which sets
            N_t = N_0 sqrt(V_t / 2 V_0), up to N_0, from the measured variances of the first
            gradient and the latest correction.
        stick_the_landing, backend, seed, **options: As for `MCTraceELBO`.
    """

    def __init__(
        self,
        num_particles: int = 32,
        *,
        decay: float = 0.005,
        min_particles: int = 8,
        noise: str = "sobol",
        schedule: str = "decay",
        stick_the_landing: bool = True,
        backend: str = "auto",
        seed: int | None = None,
        **options: Any,
    ) -> None:
        check_choice("noise", noise, KINDS)
        super().__init__(
            num_particles, noise, stick_the_landing, backend=backend, seed=seed, **options
        )
        self.decay = check_float("decay", decay)
        self.min_particles = check_int("min_particles", min_particles, 1, MAX_DRAWS)
        self.schedule = check_choice("schedule", schedule, ("decay", "variance"))
        if schedule == "variance":
            check_int("num_particles, with schedule='variance',", num_particles, 2)
        self._rule: Forgetting | Published = Forgetting(moments=schedule == "variance")
        self._no_coupling: str | None = None
        self.reset()

    @classmethod
    def as_published(cls, num_particles: int, *, decay: float = 0.005, **options: Any) -> Self:
        """Return the paper's estimator: independent noise, no landing and no safeguards.

        The error of its first gradient stays for ever, so it converges to the wrong point. It is
        here for comparison. ``options`` are ``schedule``, ``backend``, ``seed`` and Pyro's.
        """
        self = cls(
            num_particles,
            decay=decay,
            min_particles=1,
            noise="iid",
            stick_the_landing=False,
            **options,
        )
        self._rule = Published(self._rule.moments)
        return self

    def reset(self) -> None:
        """Forget the recursion, and start again from N_0 draws."""
        super().reset()
        self._steps = 0
        self._state = []
        self._state_draws = 0  # the number of draws that the state's variances are stated for
        self._variances = [0.0, 0.0]  # of one draw: of the first gradient and the last correction
        self._objective: tuple[Any, ...] | None = None

    def explain(self) -> str:
        uncoupled = f" Steps are not coupled, because {self._no_coupling}."
        return super().explain() + (uncoupled if self._no_coupling else "")

    def state_dict(self) -> dict[str, Any]:
        recursion = [type(self._rule).__name__, self._steps, self._state_draws, self._variances]
        return {**super().state_dict(), "recursion": recursion, "state": self._state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rule, *recursion = state["recursion"]
        if rule != type(self._rule).__name__:
            raise ValueError("Only one of the saved estimator and this one is as_published.")
        super().load_state_dict(state)
        self._steps, self._state_draws, self._variances = recursion
        self._state, self._objective = list(state["state"]), None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_objective": None}

    def _draws(self, steps: float) -> int:
        """Return N_t."""
        first, floor = self.num_particles, min(self.min_particles, self.num_particles)
        if self.schedule == "decay":
            share = 2 ** (-self.decay * steps / 2) if self.decay else 1.0
        else:
            floor, (v_0, v_t) = max(floor, 2), self._variances
            share = (
                0.0 if math.isinf(steps) else math.sqrt(v_t / (2 * v_0)) if v_t < 2 * v_0 else 1.0
            )
        count = max(1, int(first * share))
        return max(floor, 2 ** (count.bit_length() - 1) if self.noise == "sobol" else count)

    def _objective_of(self, survey: Survey, call: Call) -> tuple[Any, ...]:
        program = survey.program
        known = (program.model, program.guide, call.settings)
        return survey.parameters.ids, known if isinstance(self._rule, Forgetting) else None

    def _choose(self, survey: Survey, call: Call) -> tuple[Rule, State, int, int | None]:
        parameters, count, state = survey.parameters, self._draws(self._steps), self._state
        self._no_coupling = survey.no_coupling
        if self._objective is None:  # a loaded state belongs to the first program that it fits
            fits = state and len(state[0]) == sum(parameters.sizes)
            state = [x.to(parameters.device, parameters.dtype) for x in state] if fits else []
        elif self._objective != self._objective_of(survey, call):
            state = []
        if not state or survey.no_coupling or not parameters.leaves:
            count *= 2 if isinstance(self._rule, Forgetting) else 1
            self._planned = count, True
            return Plain(self._rule.moments), [], count, None
        if count != self._state_draws:
            state = self._rule.resize(state, count / self._state_draws)
        self._planned = count, False
        usual = max(self._draws(math.inf), min(self.num_particles, _SMALLEST_RECORDING))
        return self._rule, state, count, usual

    def _settled(self, draws: Draws) -> bool:
        return self.schedule == "decay" and draws.count == self._draws(math.inf)

    def _keep(self, survey: Survey, call: Call, theta: Tensor, outcome: StepResult) -> None:
        count, starts = self._planned
        self._state_draws = self._draws(self._steps)
        self._state = (
            self._rule.start(theta, outcome.gradient) if starts else outcome.carry.rule_state
        )
        self._objective = self._objective_of(survey, call)
        if self._rule.moments:
            sums = outcome.sums[:, 1:].double()
            mean = sums[0] if starts else sums[0] - sums[1]
            variance = max(0.0, float((sums[-1] - mean**2).sum())) * count / (count - 1)
            self._variances = [variance, 2 * variance] if starts else [self._variances[0], variance]
