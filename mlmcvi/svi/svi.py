"""`SVI`: Pyro's interface, with a fast loop and checkpoints."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from .. import checkpoint as files
from ..elbo import MAX_SKIPS_IN_A_ROW, Estimate, Estimator, SampledELBO
from ..engine import Ranks, StepContext, join_job
from ..errors import CheckpointError, NonFiniteError, check_int
from ..program import Call, Parameters
from ..tracing import Buffers
from . import saving
from .batches import Batches
from .history import History
from .runner import Runner

FilePath = str | os.PathLike[str]


class SVI:
    """Stochastic variational inference, called like ``pyro.infer.SVI``.

    A step whose loss or gradient is not finite is skipped: it changes neither the parameters, the
    optimiser nor the estimator. Twenty in a row raise `NonFiniteError`.

    Args:
        model: A Pyro model.
        guide: A Pyro guide.
        optim: Any ``pyro.optim`` optimiser or scheduler.
        loss: An estimator of this package. Pyro's own losses work too, at Pyro's speed.
        loss_and_grads: As in Pyro, for a ``loss`` that is a plain function.

    Attributes:
        steps: The steps taken so far, skipped ones included.
        skipped: The steps skipped so far.
        history: The `History` of the latest `run`, also after an interrupt or an error.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        optim: Any,
        loss: Any,
        loss_and_grads: Callable[..., Any] | None = None,
    ) -> None:
        for name, given in {"model": model, "guide": guide, "loss": loss}.items():
            if not callable(given) or isinstance(given, type):
                raise TypeError(f"{name} must be a function or an instance, but it is {given!r}.")
        if not isinstance(optim, pyro.optim.PyroOptim):
            raise TypeError(f'optim must be like pyro.optim.Adam({{"lr": 0.01}}), not {optim!r}.')
        self.model, self.guide, self.optim, self.elbo = model, guide, optim, loss
        self.steps = self.skipped = 0
        self.history = History()
        self._stock = None
        if not isinstance(loss, Estimator):
            self._stock = pyro.infer.SVI(model, guide, optim, loss, loss_and_grads)
        self._named: dict[str, Tensor] = {}
        self._buffers = Buffers(model, guide)
        self._last_call: Call | None = None
        self._restoration: saving.Restoration | None = None
        self._skipped_in_a_row = 0

    @property
    def evaluations(self) -> int:
        """Single-draw gradient evaluations so far."""
        if isinstance(self.elbo, Estimator):
            return self.elbo.evaluations
        return self.steps * int(getattr(self.elbo, "num_particles", 1))

    def step(self, *args: Any, **kwargs: Any) -> float:
        """Take one step with these arguments for the model and guide, and return the loss."""
        return self._advance(self.model, self._meet(Call(args, kwargs)), None).loss

    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """Estimate the loss without taking a step or advancing the estimator."""
        self._meet(Call(args, kwargs))
        if self._stock is not None:
            return self._stock.evaluate_loss(*args, **kwargs)
        return self.elbo.loss(self.model, self.guide, *args, **kwargs)

    def run(
        self,
        num_steps: int,
        *args: Any,
        model_kwargs: Mapping[str, Any] | None = None,
        batches: Iterable[Any] | None = None,
        progress: bool = True,
        callback: Callable[[int, float], Any] | None = None,
        average: bool = False,
        checkpoint: FilePath | None = None,
        checkpoint_every: int = 1000,
        split: str | None = None,
    ) -> History:
        """Take ``num_steps`` steps, replaying a recording of the program where that is safe.

        Ctrl-C ends the run after a whole step, and a later call goes on from there.

        Args:
            num_steps: How many steps to take.
            *args: The arguments of the model and guide, the same for every step.
            model_kwargs: Their keyword arguments.
            batches: Instead of ``args``, an iterable of argument tuples (or of dicts of keyword
                arguments), such as a DataLoader. It is cycled. The model scales its own plates.
            progress: Show a progress bar.
            callback: Called as ``callback(index, loss)`` after each step; returning True stops the
                run. It could change anything, so with ``backend="auto"`` nothing is replayed.
            average: Also compute the mean of the iterates, as `History.average`.
            checkpoint: A file to `save` to, every ``checkpoint_every`` steps and at the end.
            checkpoint_every: See ``checkpoint``.
            split: Under ``torchrun``, what the processes share out: ``"draws"``, or the name of a
                plate of data rows. It has no effect in a single process.
        """
        run = StepContext(
            check_int("num_steps", num_steps, 0),
            callback is None,
            batches is None and callback is None,
        )
        check_int("checkpoint_every", checkpoint_every)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of (index, loss), not {callback!r}.")
        if batches is not None and args:
            raise ValueError("Give the model's arguments either after num_steps or in batches.")
        if checkpoint is not None and not Path(checkpoint).absolute().parent.is_dir():
            raise FileNotFoundError(f"The folder of checkpoint={checkpoint!r} does not exist.")
        source: Call | Batches = Call(args, model_kwargs)
        if batches is not None:
            source = Batches(batches, model_kwargs or {})
        model, run.ranks = self.model, join_job(split)
        if self._restoration or run.ranks or batches is None:
            call = self._meet(source if isinstance(source, Call) else source.peek())
            if run.ranks:
                model, source = self._share(run.ranks, call, source)
        saves = None if checkpoint is None else (checkpoint, checkpoint_every)
        runner = Runner(self, model, source, run, callback, saves, average)
        self.history = runner.history
        runner.go(progress and not (run.ranks and run.ranks.rank))
        return self.history

    def save(self, path: FilePath) -> None:
        """Save the parameters and buffers, the optimiser, the estimator and torch's generator.

        The file is replaced whole or not at all.
        """
        tree = self._restoration.tree if self._restoration else saving.capture(self)
        files.write(path, "svi", tree)

    def restore(
        self, path: FilePath, *args: Any, model_kwargs: Mapping[str, Any] | None = None
    ) -> None:
        """Go on, bit for bit, from what `save` wrote.

        Matching the file to the program needs the model's arguments. If they are not given here and
        no step has been taken, the saved values go into Pyro's store at once, and the rest is
        restored by the next step or evaluation. If that includes a module's weights, it warns.

        Raises:
            CheckpointError: The file is damaged, too new, or another model's. Nothing is changed.
        """
        restoration = saving.Restoration(self, files.read(path, "svi"), path)
        call = Call(args, model_kwargs) if args or model_kwargs else self._last_call
        if self._restoration:
            self._restoration.withdraw()
        self._restoration = None
        if not restoration.tree["parameters"]:  # saved before any step
            saving.apply(self, restoration.tree, self._named)
        elif call is None:
            restoration.preview()
            self._restoration = restoration
        else:
            restoration.finish(call)

    def _meet(self, call: Call) -> Call:
        """Complete a restoration that has been waiting for the model's arguments."""
        if self._restoration:
            try:
                self._restoration.finish(call)
            except CheckpointError:
                self._restoration = None
                raise
            self._restoration = None
        return call

    def _share(self, job: Ranks, call: Call, source: Call | Batches) -> tuple[Any, Call | Batches]:
        if not isinstance(self.elbo, SampledELBO):
            raise ValueError(
                "split= needs MCTraceELBO, RQMCTraceELBO or MLMCTraceELBO as the loss."
            )
        if isinstance(source, Batches) and job.split != "draws":
            raise ValueError('With batches, use split="draws" and give each process its own.')
        parameters = saving.survey_of(self, call).parameters
        parameters.write(job.first(parameters.read()))
        return job.shard(self.model, self.guide, call) if source is call else (self.model, source)

    def _advance(self, model: Callable[..., Any], call: Call, run: StepContext | None) -> Estimate:
        before = self.elbo.skipped if self._stock is None else 0
        try:
            with self._buffers.watching() if self._last_call is None else nullcontext():
                if self._stock:
                    found = self._stock_estimate(call)
                else:
                    found = self.elbo.estimate(model, self.guide, call, run)
        except NonFiniteError:
            self.skipped += self.elbo.skipped - before if self._stock is None else 1
            raise
        self.steps += 1
        self._last_call = call
        self._named.update(found.parameters.named)
        if found.problem is not None:
            self.skipped += 1
        elif found.names:
            if found.gradient is not None:
                found.parameters.accumulate(found.gradient)
            leaves = [found.parameters.named[name] for name in found.names]
            self.optim(leaves)
            pyro.infer.util.zero_grads(leaves)
        return found

    def _stock_estimate(self, call: Call) -> Estimate:
        """Run one of Pyro's own losses, which leaves its gradient in ``.grad``."""
        stock: Any = self._stock
        with poutine.trace(param_only=True) as seen:
            loss = stock.loss_and_grads(self.model, self.guide, *call.args, **call.kwargs)
        loss = float(torch.as_tensor(loss[0] if isinstance(loss, tuple) else loss).detach())
        parameters = Parameters(
            {n: x["value"].unconstrained() for n, x in seen.trace.nodes.items()}
        )
        bad = [
            n
            for n, x in parameters.named.items()
            if x.grad is not None and not x.grad.isfinite().all()
        ]
        problem = f"the gradient of {bad[0]!r} is not finite" if bad else None
        if problem is None and not math.isfinite(loss):
            problem = f"the loss is {loss}"
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if problem else 0
        if problem:
            pyro.infer.util.zero_grads(parameters.leaves)
            if self._skipped_in_a_row % MAX_SKIPS_IN_A_ROW == 0:
                raise NonFiniteError(
                    f"{MAX_SKIPS_IN_A_ROW} steps in a row were skipped: {problem}."
                )
        draws = getattr(self.elbo, "num_particles", 1)
        return Estimate(parameters, loss, None, list(parameters.named), draws, problem)
