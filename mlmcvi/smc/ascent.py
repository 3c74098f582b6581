"""Maximum marginal likelihood by stochastic Newton ascent, with averaged iterates.

Each step is linear in that step's score: the preconditioner and the gain depend on the past alone.
An optimiser that normalises by the current gradient, as Adam does, would bring the bias back.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import plotting
from ..errors import MlmcviWarning, NonFiniteError, check_int
from ..multilevel import SingleTerm
from ..progress import progress_bar
from . import derivatives
from .design import Design
from .parallel import as_executor
from .problem import InverseProblem, Sampler, seed_sequence
from .replicates import ScoreEstimator
from .score import Tally, batches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RADIUS = 0.5  # the longest first step in an unconstrained coordinate
_RETUNE = 0.25  # the pilot runs again once the posterior has moved this far, as twice a KL
_MAX_PANELS = 12


@dataclass(frozen=True)
class MarginalFit:
    """What `maximize_marginal` returns.

    Attributes:
        params: The constrained maximiser, by name: the mean of the iterates after `burn_in`.
        stderr: Its approximate Monte Carlo error. This is not the uncertainty given the data.
        converged: Whether the score averaged to zero over those iterates.
        cost: Evaluations of the model, the pilots' too, each counted ``2**(cost_rate * level)``.
        trace: Each parameter's iterates, ``tensor[steps + 1, ...]``, the start first.
        burn_in: How many steps were left out of the mean.
    """

    params: dict[str, Tensor]
    stderr: dict[str, Tensor]
    converged: bool
    cost: float
    trace: dict[str, Tensor] = field(repr=False)
    burn_in: int = field(repr=False)

    def plot(self) -> "Figure":
        """Plot the iterates and their mean, a panel for each of the first 12 parameters."""
        from matplotlib import pyplot

        names = list(self.trace)[:_MAX_PANELS]
        size = (6.0, 1.2 + 1.8 * len(names))
        figure, panels = pyplot.subplots(
            len(names), sharex=True, squeeze=False, figsize=size, layout="constrained"
        )
        for name, ax in zip(names, panels[:, 0], strict=True):
            path = self.trace[name].reshape(len(self.trace[name]), -1).cpu()
            means = self.params[name].reshape(-1).cpu()
            ax.plot(path, color=plotting.colour(0), linewidth=0.8)
            ax.hlines(
                means, self.burn_in, len(path) - 1, plotting.colour(1), zorder=3, label="mean"
            )
            ax.set_ylabel(plotting.plain(name))
        panels[0, 0].legend()
        panels[-1, 0].set_xlabel("step")
        return figure


def maximize_marginal(
    model: Callable[..., Any],
    *args: Any,
    steps: int = 1000,
    executor: Executor | None = None,
    replicates: int = 256,
    params: Mapping[str, Any] | None = None,
    min_level: int = 0,
    max_level: int | None = None,
    cost_rate: float = 1.0,
    scheme: SingleTerm | None = None,
    num_particles: int | None = None,
    max_doublings: int = 10,
    sampler: Sampler | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> MarginalFit:
    """Find the values of a model's ``pyro.param`` statements that maximise p(data).

    With a hyperprior added by ``pyro.factor`` the result is the MAP estimate of the constrained
    values. There is no learning rate to choose. The parameter store is not changed.

    Args:
        model: A Pyro model that reads `current_level`, called as ``model(*args, **model_kwargs)``.
        steps: How many steps to take. The last three quarters are averaged.
        replicates: The replicates of `marginal_score` in each step. An executor shares them out
            in tasks of ``batch_size``.
        params: Constrained values to start from, in place of the current ones.

    The other arguments, and the errors, are those of `marginal_score`.
    """
    steps, replicates = check_int("steps", steps), check_int("replicates", replicates)
    executor, seeds = as_executor(executor), seed_sequence(seed)
    problem = InverseProblem(
        model, args, model_kwargs,
        min_level=min_level, cost_rate=cost_rate, params=params, sampler=sampler,
    )  # fmt: skip
    design = Design(max_level, scheme, num_particles, max_doublings, batch_size)
    design.check(problem)
    derivatives.check_params(problem)

    ascent = Ascent(problem, design, replicates, seeds, executor)
    with progress_bar(steps, progress) as bar:
        for _ in range(steps):
            ascent.step()
            shown = {n: f"{float(v):.4g}" for n, v in problem.params.items() if v.numel() == 1}
            bar.set_postfix(dict(list(shown.items())[:3]), refresh=False)
            bar.update()
    result = ascent.result()
    if not result.converged:
        warnings.warn(
            f"The ascent has not settled after {steps} steps. Look at plot(). Go on with "
            "params=result.params and more steps, or add a hyperprior if a parameter runs away.",
            MlmcviWarning,
            stacklevel=2,
        )
    return result


class Ascent:
    """The state of the ascent, in the unconstrained parameters."""

    estimator: ScoreEstimator

    def __init__(
        self,
        problem: InverseProblem,
        design: Design,
        replicates: int,
        seeds: np.random.SeedSequence,
        executor: Executor | None = None,
    ) -> None:
        self.problem, self.design, self.replicates = problem, design, replicates
        self.seeds, self.executor = seeds, executor
        self.path = [derivatives.free_vector(problem)]
        self.newton_steps: list[Tensor] = []  # at full length, in the constrained values
        self.cost = self.pilot_cost = 0.0
        self._radius = torch.full_like(self.path[0], _RADIUS)
        self._pushed = torch.zeros_like(self._radius)
        self._tune()

    def step(self) -> None:
        """Estimate the score, and move along it."""
        problem, free = self.problem, self.path[-1]
        shift = free - self._tuned_at
        if shift @ self._missing @ shift > _RETUNE or shift.abs().max() > _RETUNE:
            self._tune()
        jacobian = derivatives.jacobian(problem, free)
        newton = self._inverse @ (self.score() @ jacobian)
        gain = min(0.7, 2 / math.sqrt(len(self.path)))
        self.newton_steps.append(jacobian @ newton)
        self.path.append(free + self._limited(gain * newton))
        problem.params = problem.named(derivatives.from_free(problem, self.path[-1]))
        for name, value in problem.params.items():
            if not problem.transform(name).inv(value).isfinite().all():
                raise NonFiniteError(
                    f"The parameter {name!r} ran to the edge of its constraint at step "
                    f"{len(self.newton_steps)}: p(data) has no maximum inside. Add a hyperprior."
                )

    def score(self) -> Tensor:
        """Return a fresh estimate of the flat score, and count its cost."""
        tally = Tally(self.estimator)
        size = self.design.batch(self.estimator)
        for batch in batches(self.estimator, self.replicates, size, self.seeds, self.executor):
            tally.add(batch)
        self.cost += tally.cost
        baseline = (self.estimator.baseline + tally.mean) / 2
        self.estimator = replace(self.estimator, baseline=baseline)
        return tally.mean

    def result(self) -> MarginalFit:
        """Average the iterates so far."""
        problem, burn_in = self.problem, len(self.newton_steps) // 4
        flat = torch.stack([derivatives.from_free(problem, free) for free in self.path])
        mean = derivatives.from_free(problem, torch.stack(self.path[burn_in + 1 :]).mean(0))
        rows = [problem.named(row) for row in flat]
        return MarginalFit(
            params=problem.named(mean),
            stderr=problem.named(_error_of_mean(flat[burn_in + 1 :])),
            converged=_settled(torch.stack(self.newton_steps[burn_in:]), mean),
            cost=self.cost + self.pilot_cost,
            trace={name: torch.stack([row[name] for row in rows]) for name in problem.params},
            burn_in=burn_in,
        )

    def _tune(self) -> None:
        """Run the pilot at the current parameters, for the sampler and the curvature."""
        problem, spent = self.problem, self.problem.cost
        rng = np.random.default_rng(self.seeds.spawn(1)[0])
        self.estimator, sample = self.design.estimator(problem, rng)
        if len(self.path) == 1:
            derivatives.check_gradients(problem, sample.thinned(16, rng).z[0], rng)
        observed, self._missing = derivatives.information(problem, sample.z[0])
        self._inverse = _safe_inverse(observed, self._missing)
        self._tuned_at = self.path[-1]
        self.pilot_cost += problem.cost - spent

    def _limited(self, step: Tensor) -> Tensor:
        """Shorten a step to a radius that doubles while steps keep pushing the same way."""
        pushed = step.sign() * (step.abs() > self._radius)
        again = pushed * self._pushed > 0
        self._radius = torch.where(again, 2 * self._radius, (self._radius / 2).clamp(min=_RADIUS))
        self._pushed = pushed
        return step / (step.abs() / self._radius).max().clamp(min=1)


def _safe_inverse(observed: Tensor, missing: Tensor) -> Tensor:
    """Invert a positive definite stand-in for the noisy, perhaps indefinite, information."""
    scale = (observed.diag().abs() + missing.diag()).sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    unit = scale[:, None] * scale
    values, vectors = torch.linalg.eigh(observed / unit)
    positive = (vectors * values.abs().clamp(min=1e-6)) @ vectors.T
    # The pilot's error in the observed information is about a tenth of the missing one.
    return torch.linalg.inv(positive + 0.1 * missing / unit) / unit


def _error_of_mean(series: Tensor) -> Tensor:
    """Return the standard error of each column's mean, as for an autoregression of order one."""
    centred = series - series.mean(0)
    variance = centred.square().mean(0)
    memory = ((centred[1:] * centred[:-1]).mean(0) / variance.clamp(min=1e-300)).clamp(0, 0.999)
    return (variance * (1 + memory) / (1 - memory) / len(series)).sqrt()


def _settled(newton_steps: Tensor, values: Tensor) -> bool:
    """Tell whether the steps sum to nothing but noise, which successive ones' differences show."""
    if len(newton_steps) < 8:
        return False
    noise = (newton_steps.diff(dim=0).square().mean(0) / 2 / len(newton_steps)).sqrt()
    return bool((newton_steps.mean(0).abs() <= 3 * noise + 1e-4 * values.abs()).all())
