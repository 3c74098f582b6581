"""Brings a small guide near its optimum on fixed noise, and measures its parameters' units there.

Adam moves every parameter by about its rate, whatever its units. It can neither cross 50,000 nor
settle within a millionth, as data that nobody has standardised ask it to.
"""

import contextlib
import math

import numpy as np
import torch

from ...program import Run
from ...tracing import Values
from ..families import Array, Diagonal, Evaluation, Family, as_array
from ..fixed_sample.descent import Descent
from ..fixed_sample.probing import groups_of
from ..posterior import GuidedPosterior
from ..problem import Model, Problem
from ..progress import Progress

MOST_PARAMETERS, MOST_BYTES = 64, 2**20
DRAWS, STEPS = 64, 400


class Approach:
    """The negative ELBO of a guide on fixed noise, as a function of one vector of parameters."""

    def __init__(self, problem: Problem, guide: Model) -> None:
        self.problem, self.guide = problem, guide
        self.posterior, self.leaves = GuidedPosterior(problem, guide), dict(problem.scope.leaves)
        self.sizes = [leaf.numel() for leaf in self.leaves.values()]

    def applies(self) -> bool:
        """Tell whether the loss is smooth and cheap, and too small a problem to overfit."""
        if sum(self.sizes) > MOST_PARAMETERS:
            return False
        with self.problem.reading(0):
            with Run() as run:
                self.problem.thunk(self.guide)()
            drawn = [msg["fn"] for msg in run.sites.values() if not msg["is_observed"]]
            smooth = all(getattr(fn, "has_rsample", False) for fn in drawn)
            cheap = self.posterior.bytes_per_draw <= MOST_BYTES
            return smooth and cheap and not self.posterior.looped

    def run(self, progress: Progress) -> dict[str, float]:
        """Leave the parameters near their optimum; return the sd that the loss gives each."""
        start = np.concatenate([as_array(leaf).ravel() for leaf in self.leaves.values()])
        descent = Descent(Diagonal(start[:0], start[:0], start))
        steps = descent.minimise(first=True)
        with np.errstate(all="ignore"), contextlib.suppress(StopIteration):
            point = next(steps)
            for _ in range(min(STEPS, progress.max_steps // 4)):
                found = self._evaluate(point)
                progress.report(DRAWS, -min(found.loss, descent.loss))
                if progress.limit:
                    break
                point = steps.send(found)
        best = descent.point.params
        ends = np.cumsum([0, *self.sizes])
        spans = zip(self.leaves, ends, ends[1:], strict=False)
        units = {} if progress.limit else {k: self._unit(best, slice(a, b)) for k, a, b in spans}
        self._assign(best)
        return {name: unit for name, unit in units.items() if unit}

    def _unit(self, params: Array, span: slice) -> float | None:
        """Return the step in each of a tensor's numbers that costs half a nat, if there is one."""
        signs, step = np.zeros_like(params), 0.05
        signs[span] = np.resize([1.0, -1.0], span.stop - span.start)
        with torch.no_grad():
            here = float(self._loss(params))
            for _ in range(8):
                sides = sum(float(self._loss(params + x * signs)) for x in (step, -step))
                cost = (sides - 2 * here) / max(1, span.stop - span.start)
                if 0.05 < cost < 20:
                    return step / math.sqrt(cost)
                step /= math.sqrt(min(1e4, max(1e-4, cost))) if not math.isnan(cost) else 100
        return None

    @torch.enable_grad()
    def _evaluate(self, point: Family) -> Evaluation:
        loss, empty = self._loss(point.params), point.loc
        leaves = list(self.leaves.values())
        slopes = torch.autograd.grad(loss + 0 * leaves[0].sum(), leaves, materialize_grads=True)
        gradient = np.concatenate([as_array(slope).ravel() for slope in slopes])
        value = float(loss.detach())
        failure = None if math.isfinite(value + gradient.sum()) else "not finite"
        rounding = 4 * torch.finfo(leaves[0].dtype).eps * (abs(value) + 10)
        value, groups = math.inf if failure else value, groups_of(self.sizes)
        return Evaluation(point, value, empty, empty, gradient, rounding, failure, groups)

    def _loss(self, params: Array) -> torch.Tensor:
        self._assign(params)
        differentiable = torch.is_grad_enabled()
        with self.problem.reading(0), torch.set_grad_enabled(differentiable):
            try:
                return -self.posterior.log_weights(DRAWS).mean()
            except (ValueError, RuntimeError):  # A long step may leave what a sampler can take.
                return torch.tensor(math.inf)

    def _assign(self, params: Array) -> None:
        pieces = torch.from_numpy(params).split(self.sizes)
        pairs = zip(self.leaves.items(), pieces, strict=True)
        values: Values = {name: x.reshape(leaf.shape) for (name, leaf), x in pairs}
        self.problem.scope.assign(values)
