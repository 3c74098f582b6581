"""A randomized telescope over a model's levels (Beatson and Adams, 2019)."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch

from ...engine import Draws, StepContext
from ...errors import ModelError, NonFiniteError, check_choice
from ...multilevel import Adaptive, Cautious, FixedLevel, Scheme
from ...noise import KINDS
from ...program import Call, Program, Survey
from ..base import Estimate, Estimator, Model
from .levels import Ladder, ProgramLevels, Settings
from .memory import Memory


class TelescopeELBO(Estimator):
    """The loss at ``max_level``, for about the price of a coarse level.

    The model reads its level with `current_level`, or through `odeint`. Most steps evaluate one
    coarse level. A few evaluate a finer one too, on the same noise and minibatch, weighted so that
    the loss and its gradient are unbiased for ``max_level``.

    Args:
        max_level: The finest level.
        min_level: The coarsest level.
        scheme: Chooses the levels; any of `mlmcvi.multilevel`'s. The default keeps to the
            cheapest level whose error is small beside the gradient, and corrects it by terms no
            larger than a gradient. Each of a scheme's draws stands for ``num_particles`` draws.
        num_particles: Draws for each evaluation of a level.
        cost: ``cost(level)``, in any unit; by default ``2**level``. Add a constant for the work
            that does not depend on the level.
        recentre: Add to each coarse level its latest measured difference from the finest. That
            keeps the estimate unbiased and its rare terms small; False is the paper's estimator.
        noise: ``"sobol"`` or ``"iid"``.
        stick_the_landing, backend, seed, **options: As for `MCTraceELBO`.

    Attributes:
        scheme: The scheme. Its ``spent`` is the total cost so far, and an adaptive one shows its
            ``levels``, their ``probs``, those ``left_out``, and an ``lr_factor`` for SGD.
    """

    def __init__(
        self,
        max_level: int,
        *,
        min_level: int = 0,
        scheme: Scheme | None = None,
        num_particles: int = 16,
        cost: Callable[[int], float] | None = None,
        recentre: bool = True,
        noise: str = "sobol",
        stick_the_landing: bool = False,
        backend: str = "auto",
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(num_particles, backend=backend, seed=seed, **options)
        check_choice("noise", noise, KINDS)
        landing = check_choice("stick_the_landing", stick_the_landing, (True, False))
        self._settings = Settings(
            max_level, min_level, num_particles, noise, landing, backend, cost
        )
        if not (scheme is None or isinstance(scheme, Scheme)):
            raise TypeError(
                f"scheme must be a scheme such as SingleTerm(geometric(2)), but it is {scheme!r}."
            )
        self.max_level, self.min_level = max_level, min_level
        self.scheme = scheme or Cautious()
        self._ladder: Ladder | None = None
        self._uses: Counter[int] = Counter()
        self._memory = Memory(check_choice("recentre", recentre, (True, False)))
        target = self.scheme.target(_Span(self._settings))
        if target != max_level and not isinstance(self.scheme, FixedLevel):
            raise ValueError(
                f"{self.scheme} ends at level {target}, so it would be biased for max_level="
                f"{max_level}. Give it {max_level - min_level + 1} levels, or lower max_level."
            )

    def reset(self) -> None:
        """Forget what has been learnt about the levels."""
        super().reset()
        self.scheme.reset()
        self._memory = Memory(self._memory.recentre)

    def explain(self) -> str:
        """Say how often each level has run, on which backend, and why not on a faster one."""
        engines = self._ladder.engines if self._ladder else {}
        groups: dict[str, list[str]] = {}
        for level in sorted(engines):
            if text := engines[level].explain():
                groups.setdefault(text, []).append(f"{level} ({self._uses[level]:,}×)")
        lines = [f"Level {', '.join(levels)}. {text}" for text, levels in groups.items()]
        if isinstance(self.scheme, Adaptive) and self.scheme.left_out:
            lines.append(f"Left out, since they were not finite: levels {self.scheme.left_out}.")
        return "\n".join(lines) or super().explain()

    def state_dict(self) -> dict[str, Any]:
        return {
            **super().state_dict(),
            "levels": [self.min_level, self.max_level],
            "scheme": self.scheme.state_dict(),
            "uses": [self._uses[level] for level in range(self.max_level + 1)],
            "memory": self._memory.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if list(state["levels"]) != [self.min_level, self.max_level]:
            first, last = state["levels"]
            raise ValueError(
                f"The saved estimator has levels {first} to {last}, but this one has "
                f"{self.min_level} to {self.max_level}."
            )
        self.scheme.load_state_dict(state["scheme"])
        super().load_state_dict(state)
        self._uses.clear()
        self._uses.update(dict(enumerate(state["uses"])))
        self._memory.load_state_dict(state["memory"])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_ladder": None}

    def survey(self, model: Model, guide: Model, call: Call) -> Survey:
        ladder = self._ladder_for(model, guide)
        survey = ladder.survey(call)
        ladder.engine(self.max_level).batches(survey, call)
        return survey

    def audit(self) -> None:
        for engine in self._ladder.engines.values() if self._ladder else ():
            engine.audit()

    def _ladder_for(self, model: Model, guide: Model) -> Ladder:
        ladder = self._ladder
        if ladder is None or (ladder.program.model, ladder.program.guide) != (model, guide):
            nesting = None if math.isinf(self.max_plate_nesting) else self.max_plate_nesting
            program = Program(model, guide, plate_nesting=nesting)
            ladder = self._ladder = Ladder(program, self._settings, self._uses)
        return ladder

    def _value(self, model: Model, guide: Model, call: Call) -> float:
        ladder = self._ladder_for(model, guide)
        ladder.survey(call)
        engine = ladder.engine(self.max_level)
        draws = Draws(self._settings.noise, self._loss_seeds.next(), self.num_particles)
        return engine.attempt(call, lambda survey: engine.loss(survey, call, draws))

    def _estimate(self, model: Model, guide: Model, call: Call, context: StepContext) -> Estimate:
        ladder = self._ladder_for(model, guide)
        survey = ladder.survey(call)
        parameters = survey.parameters
        if not parameters.leaves:
            raise ModelError("Neither the model nor the guide has a parameter to fit.")
        levels = ProgramLevels(ladder, call, survey, parameters.read(), context, self._memory)
        generator = (
            None
            if self.scheme.seed is not None
            else torch.Generator().manual_seed(self._seeds.next())
        )
        try:
            loss, (gradient,) = self.scheme.gradient(levels, levels.theta, generator=generator)
        except NonFiniteError as error:
            problem = levels.failure() if levels.failure else str(error)
            return Estimate(parameters, math.nan, None, (), self.num_particles, problem)
        finally:
            self.evaluations += levels.evaluations
        loss += self._memory.baseline
        for sample in levels.samples.values():
            self._memory.learn(sample, self.min_level)
        names = parameters.to_step(None if self._memory.offsets else levels.touched)
        return Estimate(parameters, loss, gradient, names, self.num_particles)


class _Span(ProgramLevels):
    """The levels alone, without a program: enough to ask a scheme where it ends."""

    def __init__(self, settings: Settings) -> None:
        self.min_level, self.max_level = settings.min_level, settings.max_level
