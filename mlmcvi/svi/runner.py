"""The loop behind `SVI.run`: it schedules audits, and goes back when one fails."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..elbo import Estimate, Estimator
from ..engine import Fused, Outdated, StepContext, fuse
from ..program import Call, Parameters, Survey
from ..progress import progress_bar
from . import saving
from .batches import Batches
from .history import History

if TYPE_CHECKING:
    from .svi import SVI

_REFRESH_SECONDS = 0.2


class Runner:
    """One call of `SVI.run`. ``source`` is the fixed arguments, or the batches."""

    def __init__(
        self,
        svi: "SVI",
        model: Callable[..., Any],
        source: Call | Batches,
        run: StepContext,
        callback: Callable[[int, float], Any] | None,
        checkpoint: tuple[Any, int] | None,
        average: bool,
    ) -> None:
        self._svi, self._model, self._source, self._run = svi, model, source, run
        self._callback, self._checkpoint, self._average = callback, checkpoint, average
        self.history = History()
        self._fused: Fused | None = None
        self._fusing: Survey | None = None
        self._mean: tuple[Parameters, int, Tensor] | None = None  # over this many steps
        self._verified: tuple[saving.Tree, int, Any] | None = None
        self._interrupted = False
        self._began = time.perf_counter()
        self._start = svi.evaluations, svi.skipped
        if callback is None:
            run.fuse = self._fuse

    def go(self, progress: bool) -> None:
        total, losses, shown = self._run.steps_left, self.history.losses, 0.0
        with progress_bar(total, progress) as bar, self._interrupts_deferred():
            try:
                while len(losses) < total and self._step(total - len(losses)):
                    if progress and losses and self.history.seconds[-1] > shown + _REFRESH_SECONDS:
                        shown = self.history.seconds[-1]
                        self._show(bar)
            finally:
                self._give_back()
                self._show(bar)
                self.history.skipped = self._svi.skipped - self._start[1]
                if self._mean:
                    parameters, _, mean = self._mean
                    self.history.average = dict(
                        zip(parameters.named, parameters.split(mean), strict=False)
                    )
        if self._interrupted:
            raise KeyboardInterrupt

    def _step(self, left: int) -> bool:
        """Take a step, or go back to the last audited one. Return whether to go on."""
        svi, run, source, history = self._svi, self._run, self._source, self.history
        batches = source if isinstance(source, Batches) else None
        call: Any = batches.next() if batches else source
        number, last = svi.steps + 1, left == 1 or self._interrupted
        saves = self._checkpoint is not None and number % self._checkpoint[1] == 0
        due = not history.losses or number & (number - 1) == 0 or bool(batches and batches.full)
        if run.ranks:
            due, last = run.ranks.any(due, last)
        run.steps_left, run.audit = left, due or last or saves
        if self._fused and batches:  # the code that makes batches may read or set parameters
            self._fused.theta = self._fused.parameters.read()
        try:
            found = svi._advance(self._model, call, run)
        except Outdated:
            self._go_back()
            if not isinstance(svi.elbo, Estimator) or svi.elbo.backend != "auto":
                raise
            return True
        if self._fused and batches:
            self._fused.parameters.write(self._fused.theta)
        self._note(
            found,
            found.loss,
            svi.evaluations - self._start[0],
            self._fused.theta if self._fused else None,
        )
        if self._callback is not None:
            stop = self._callback(len(history) - 1, found.loss) is True
            last |= run.ranks.any(stop)[0] if run.ranks else stop
        if run.audit:
            self._mark_verified(saves or last)
        if self._fused and run.fixed and not (last or run.ranks or found.problem):
            self._repeat(found, left - 2)
        return not last

    def _repeat(self, found: Estimate, most: int) -> None:
        """Take the steps before the next audit with as little Python as possible."""
        svi, history = self._svi, self.history
        most = min(most, 2 ** svi.steps.bit_length() - 1 - svi.steps)
        if self._checkpoint:
            most = min(most, (-1 - svi.steps) % self._checkpoint[1])
        counts, deadline = history.evaluations, history.seconds[-1] + _REFRESH_SECONDS
        cost = counts[-1] - (counts[-2] if len(counts) > 1 else 0)

        def each(loss: float, theta: Tensor) -> bool:
            svi.steps += 1
            self._note(found, loss, counts[-1] + cost, theta)
            return history.seconds[-1] < deadline and not self._interrupted

        svi.elbo.repeat(most, self._fused, each)

    def _note(self, like: Estimate, loss: float, evaluations: int, theta: Tensor | None) -> None:
        history = self.history
        history.losses.append(loss)
        history.draws.append(like.draws)
        history.evaluations.append(evaluations)
        history.seconds.append(time.perf_counter() - self._began)
        if self._average:
            self._add_to_mean(like.parameters, like.parameters.read() if theta is None else theta)

    def _fuse(self, survey: Survey) -> Fused | None:
        if survey is not self._fusing:
            # Pyro steps only the parameters that a draw uses, which may vary if it branches.
            same = self._fused and self._fused.parameters.ids == survey.parameters.ids
            if survey.no_vmap or not same:
                self._give_back()
                self._fused = None if survey.no_vmap else fuse(self._svi.optim, survey.parameters)
            self._fusing = survey
        return self._fused

    def _give_back(self) -> None:
        if self._fused:
            self._fused.give_back()

    def _mark_verified(self, save: bool) -> None:
        self._give_back()
        self._verified = saving.capture(self._svi), len(self.history), self._mean
        if isinstance(self._source, Batches):
            self._source.forget()
        if save and self._checkpoint and not (self._run.ranks and self._run.ranks.rank):
            self._svi.save(self._checkpoint[0])

    def _go_back(self) -> None:
        if isinstance(self._source, Batches):
            self._source.rewind()
        if self._verified is not None:
            tree, length, self._mean = self._verified
            self._fused = self._fusing = None
            saving.apply(self._svi, tree, self._svi._named)
            history = self.history
            for column in (history.losses, history.draws, history.evaluations, history.seconds):
                del column[length:]

    def _add_to_mean(self, parameters: Parameters, theta: Tensor) -> None:
        if self._mean is None or self._mean[0].ids != parameters.ids:
            self._mean = parameters, 1, theta
        else:
            _, count, mean = self._mean
            self._mean = parameters, count + 1, mean.lerp(theta, 1 / (count + 1))

    def _show(self, bar: Any) -> None:
        if self.history.losses:
            skipped = self._svi.skipped - self._start[1]
            note = f", skipped {skipped}" if skipped else ""
            bar.set_postfix_str(f"loss {self.history.losses[-1]:.6g}{note}", refresh=False)
            bar.update(len(self.history) - bar.n)

    @contextmanager
    def _interrupts_deferred(self) -> Iterator[None]:
        """Let Ctrl-C end the run after one more, audited, step. A second Ctrl-C ends it at once."""

        def defer(*_: Any) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        main = threading.current_thread() is threading.main_thread()
        ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
