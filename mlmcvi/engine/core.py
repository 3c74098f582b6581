"""`Engine`: runs a program on the fastest backend that is right for it, and says why."""

import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import MlmcviWarning, ModelError
from ..program import Call, Program, Stale, Survey, outer_handlers, take_survey
from ..tracing import Unrecordable, buffers_kept
from . import loop, vmap
from .draws import Draws, chunks, filled, pieces_of, recorded_width
from .movement import quick_movement
from .replay import Outdated, Replay, StepContext
from .step import AtPoints, Carry, Rule, StepResult, Update, step

BACKENDS = ("auto", "loop", "vmap", "graph", "compiled")
_KEPT = 16  # surveys, and recordings
_USES_TO_REPAY = 20  # replays that make up for one recording
_MOST_SURVEYS_A_STEP = 200

T = TypeVar("T")


class Engine:
    """Evaluates one model and guide. Wrap all use of a survey in `attempt`::

    def action(survey):
        points = survey.parameters.read()[None]
        return engine.evaluate(survey, call, points, Draws("sobol", seed, 16))

    sums = engine.attempt(call, action)    # sums[0] is [loss, *gradient]
    """

    def __init__(self, program: Program, *, backend: str = "auto", landing: bool = False) -> None:
        self.program, self.backend, self._landing = program, backend, landing
        self.replayed = 0  # steps so far, which count towards repaying a compilation
        self._surveys: dict[Any, Survey] = {}
        self._replays: dict[Any, Replay] = {}
        self._recordings = 0
        self._latest: tuple[Survey, Replay | None, StepContext | None] | None = None
        self._no_replay: str | None = None
        self._warned: set[str] = set()

    def attempt(self, call: Call, action: Callable[[Survey], T]) -> T:
        """Return ``action(survey)``, starting again whenever the program outgrows its survey."""
        known = self._surveys.get(call.shapes)
        if known is not None and not known.parameters.current():
            known = None
        fresh, earlier = False, dict(known.parameters.named) if known else {}
        for _ in range(_MOST_SURVEYS_A_STEP):
            try:
                if known is None:
                    known, fresh = self._survey(call, earlier), True
                return action(known)
            except loop.NewParameters as new:
                known, earlier = None, earlier | new.named
            except Stale as stale:
                if fresh and known is not None:
                    known.no_vmap = str(stale)
                else:
                    known, earlier = None, {}
        raise ModelError("The program makes new parameters on every call; give them fixed names.")

    def advance(
        self,
        survey: Survey,
        call: Call,
        rule: Rule,
        carry: Carry,
        draws: Draws,
        run: StepContext | None = None,
        update: Update | None = None,
        *,
        once: bool = False,
    ) -> StepResult:
        """Run one `step`, changing nothing. A rule that is used only ``once`` is not recorded."""
        theta = carry.theta
        zeros = filled((rule.groups + rule.moments, 1 + len(theta)), 0.0, theta.dtype, theta.device)
        if not once and (replay := self._replay(survey, call, rule, update, draws, run)):
            try:
                return self._replayed(replay, call, carry, zeros, rule, draws, run)
            except Unrecordable as error:
                self._no_replay = f"it cannot be recorded: {error}"
            except Outdated as error:
                if self.backend != "auto":
                    raise
                self._no_replay = error.reason
                if not error.just_now:
                    raise
        self._note(survey, None, run)
        survey.touched.clear()
        sums = zeros
        for bits in chunks(survey, rule.groups, draws):
            weights = filled(bits.shape[1:2], 1 / draws.count, theta.dtype, theta.device)
            outcome = step(
                self.eager(survey),
                survey,
                rule,
                update,
                call,
                carry,
                sums,
                bits,
                weights,
                quick_movement,
            )
            sums = outcome.sums
        return outcome

    def evaluate(
        self,
        survey: Survey,
        call: Call,
        points: Tensor,
        draws: Draws,
        run: StepContext | None = None,
        *,
        shared: bool | Tensor = False,
        moments: bool = False,
    ) -> Tensor:
        """Return the mean ``[loss, *gradient]`` at each of ``points[groups, P]``.

        The groups have the same noise if ``shared``, and else make up one Sobol net together.
        """
        state = [points.contiguous(), torch.as_tensor(shared, device=points.device)]
        rule = AtPoints(len(points), moments)
        return self.advance(survey, call, rule, Carry(points[0], state, []), draws, run).sums

    def repeater(self, rule: Rule, draws: Draws) -> Callable[[int, list[Tensor]], Any] | None:
        """Return the latest step as a bare function of a seed and the flat carry, if it can be one.

        It checks nothing, so it is only for steps between which no other code runs. It returns
        the sums, the summary, the gradient and the next flat carry, as one list.
        """
        survey, replay, run = self._latest or (None, None, None)
        if (
            not (survey and replay and run and run.fixed)
            or recorded_width(survey, rule, draws) != draws.count
        ):
            return None
        function: Any = replay.compiled or replay.graph
        noise, like = survey.noise(draws.kind), survey.parameters
        groups, count, device = rule.groups, draws.count, like.device
        zeros = filled((groups + rule.moments, 1 + sum(like.sizes)), 0.0, like.dtype, device)
        weights = filled((count,), 1 / count, like.dtype, device)

        def again(seed: int, carry: list[Tensor]) -> Any:
            self.replayed += 1
            (bits,) = noise.chunks(seed, groups, count, count)
            return function(zeros, bits.to(device), weights, *carry)

        return again

    def loss(self, survey: Survey, call: Call, draws: Draws) -> float:
        """Return the mean loss at the current parameters, without a gradient."""
        points, total = survey.parameters.read()[None], 0.0
        for bits in chunks(survey, 1, draws):
            weights = points.new_full(bits.shape[1:2], 1 / draws.count)
            total += self.eager(survey).evaluate(survey, call, points, bits, weights, False).item()
        return total

    def diagnose(
        self, survey: Survey, call: Call, theta: Tensor, draws: Draws, groups: int = 1
    ) -> str:
        """Say which site made a step non-finite; raise `ModelError` if the data are at fault."""
        for bits in chunks(survey, groups, draws):
            if problem := loop.diagnose(survey, call, theta.expand(groups, -1), bits):
                return problem
        return "the loss or its gradient is not finite, though that of each site is"

    def eager(self, survey: Survey) -> ModuleType:
        """Return the backend, `loop` or `vmap`, that runs the user's code."""
        return loop if survey.no_vmap or self.backend == "loop" else vmap

    def explain(self) -> str:
        """Say which backend ran the latest step, and why not a faster one."""
        if self._latest is None:
            return ""
        name, reason = self._status(*self._latest)
        return f"Backend: {name}." + (f" Not faster, because {reason}." if reason else "")

    def _status(
        self, survey: Survey, replay: Replay | None, run: StepContext | None
    ) -> tuple[str, str | None]:
        if replay and replay.compiled:
            return "compiled", None
        name = "graph" if replay else "loop" if self.eager(survey) is loop else "vmap"
        if name == self.backend:
            return name, f"backend={name!r} was asked for"
        if replay:
            return name, replay.no_compiling or "too few steps are left to repay compiling"
        return name, self._why_not_replay(survey, run) or "this first step is not worth recording"

    def _why_not_replay(self, survey: Survey, run: StepContext | None) -> str | None:
        if self.backend in ("loop", "vmap"):
            return survey.no_vmap or f"backend={self.backend!r} was asked for"
        if survey.no_vmap or self._no_replay:
            return survey.no_vmap or self._no_replay
        if self.backend == "auto" and not (run and run.replay):
            return (
                "your code runs between steps and could change what a recording cannot see; "
                "mlmcvi.SVI.run without a callback records, as does a backend that you name"
            )
        return survey.no_replay if self.backend == "auto" else None

    def _note(self, survey: Survey, replay: Replay | None, run: StepContext | None) -> None:
        self._latest = survey, replay, run
        if self.backend in ("auto", "loop"):
            return
        failure = survey.no_vmap or self._no_replay or (replay and replay.no_compiling)
        doubt = (
            replay and survey.no_replay and f"{survey.no_replay}, which a replay will not follow"
        )
        if (reason := failure or doubt) and reason not in self._warned:
            self._warned.add(reason)
            outcome = f"runs on {self._status(survey, replay, run)[0]}" if failure else "is unsafe"
            warnings.warn(f"backend={self.backend!r} {outcome}: {reason}.", MlmcviWarning, 2)

    def _survey(self, call: Call, earlier: dict[str, Tensor]) -> Survey:
        with torch.inference_mode(False), buffers_kept(self.program.model, self.program.guide):
            found = take_survey(self.program, call, self._landing, earlier)
            if not found.no_vmap and self.backend != "loop":
                found.no_vmap = vmap.objection(found, call)
        _remember(self._surveys, call.shapes, found)
        return found

    def _replay(
        self,
        survey: Survey,
        call: Call,
        rule: Rule,
        update: Update | None,
        draws: Draws,
        run: StepContext | None,
    ) -> Replay | None:
        if self._why_not_replay(survey, run):
            return None
        fixed = bool(run and run.fixed)
        handlers = tuple(outer_handlers())
        key = (
            id(survey),
            rule,
            update,
            recorded_width(survey, rule, draws),
            call.key(fixed),
            handlers,
        )
        if key not in self._replays:
            _remember(self._replays, key, Replay(survey, rule, update, call, fixed))
        return self._replays[key]

    def _replayed(
        self,
        replay: Replay,
        call: Call,
        carry: Carry,
        sums: Tensor,
        rule: Rule,
        draws: Draws,
        run: StepContext | None,
    ) -> StepResult:
        width, first = recorded_width(replay.survey, rule, draws), True
        for chunk in chunks(replay.survey, rule.groups, draws):
            for bits, weights in pieces_of(chunk, width, 1 / draws.count, sums.dtype):
                inputs = replay.inputs(call, carry, sums, bits, weights)
                if first:
                    self._ready(replay, inputs, run)
                outcome = replay(inputs)
                sums, first = outcome.sums, False
        self.replayed += 1
        self._note(replay.survey, replay, run)
        return outcome

    def _ready(self, replay: Replay, inputs: list[Tensor], run: StepContext | None) -> None:
        recordings = replay.recordings
        replay.refresh(inputs, run)
        if replay.recordings != recordings and not (run and run.fixed and replay.recordings == 1):
            self._recordings += 1
            if self._recordings > _KEPT // 2 + self.replayed // _USES_TO_REPAY:
                raise Unrecordable("its shapes, Python values or constants change too often")
        steps = self.replayed + (run.steps_left if run else 0)
        if self.backend == "compiled" or (
            self.backend == "auto" and replay.repays_compiling(steps)
        ):
            replay.compile(inputs)


def _remember(cache: dict[Any, T], key: Any, item: T) -> None:
    cache[key] = item
    if len(cache) > _KEPT:
        del cache[next(iter(cache))]
