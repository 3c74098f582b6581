"""The negative ELBO of a Gaussian on a fixed sample, with its derivatives."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...density import Density, Gradients
from ...engine import Ranks
from ...levels import at_level
from ..families.gaussian import Array, Gaussian, Sample

DENSE_DIMS = 256
"""Up to this dimension a diagonal guide, too, is worth the full matrix of curvatures."""


@dataclass(frozen=True)
class Evaluation:
    """The loss at ``point``, and moments of ``g``, each draw's gradient of minus the log-density.

    Attributes:
        mean: The mean of ``g``, which is the loss's gradient in ``loc``.
        cross: The mean of ``g εᵀ``, or only its diagonal.
        params: The loss's gradient in the model's parameters.
        rounding: How much of a change in the loss rounding could explain.
        failure: What was not finite, if anything; the loss is then infinite.
    """

    point: Gaussian
    loss: float
    mean: Array
    cross: Array
    params: Array
    rounding: float
    failure: str | None


class Objective:
    """Evaluates Gaussians, several in one pass, at the current ``sample`` and solver ``level``.

    With ``ranks``, each process takes a share of the draws; or, given a ``part``, all the draws on
    that density of its own, and the mean over the processes stands for ``density``.
    """

    sample: Sample

    def __init__(
        self, density: Density, part: Density | None = None, ranks: Ranks | None = None
    ) -> None:
        self.density, self.part, self.ranks = density, part or density, ranks
        self.gradients = Gradients(self.part)
        self.level: int | None = None
        self._draws = slice(ranks.rank, None, ranks.size) if ranks and not part else slice(None)
        self._weight = 1 / ranks.size if ranks and part else 1.0

    def __call__(self, points: Sequence[Gaussian]) -> list[Evaluation]:
        together = 1 if self.gradients.leaves else max(1, self.part.chunk // self.sample.size)
        groups = [points[i : i + together] for i in range(0, len(points), together)]
        with self.solver():
            means = np.concatenate([self._sums(group) for group in groups])
        means *= -self._weight / self.sample.size
        if self.ranks:
            means = self.ranks.total(torch.from_numpy(means)).numpy()
        return [self._evaluation(*pair) for pair in zip(points, means, strict=True)]

    def solver(self) -> contextlib.AbstractContextManager[Any]:
        """Return the handler that sets the current level; None leaves the model its own."""
        return contextlib.nullcontext() if self.level is None else at_level(self.level)

    def log_prob(self, z: Tensor) -> Tensor:
        """Return the log-density of each row, with minus infinity for NaN."""
        with torch.no_grad(), self.solver():
            result = self.part.log_prob(z)
        if self.ranks:
            result = self.ranks.total(result) / self.ranks.size
        return result.nan_to_num(-math.inf, -math.inf, -math.inf)

    def audit(self) -> bool:
        """Tell whether the latest evaluation, if it was replayed, matches the eager model."""
        with self.solver():
            agrees = self.gradients.audit()
        return not self.ranks.any(not agrees)[0] if self.ranks else agrees

    def get_params(self) -> Array:
        """Return the model's unconstrained parameters as one vector."""
        return np.concatenate([np.zeros(0), *(_array(x).ravel() for x in self.gradients.leaves)])

    @torch.no_grad()
    def set_params(self, vector: Array) -> None:
        """Set the model's unconstrained parameters from one vector."""
        leaves = self.gradients.leaves
        pieces = torch.from_numpy(vector).split([leaf.numel() for leaf in leaves])
        for leaf, piece in zip(leaves, pieces, strict=True):
            leaf.copy_(piece.reshape(leaf.shape))

    def _dense(self, point: Gaussian) -> bool:
        return point.full_rank or (self.sample.whitened and self.density.dim <= DENSE_DIMS)

    def _sums(self, points: Sequence[Gaussian]) -> Array:
        """Return, for each point, a row of the sums over draws that make up its evaluation."""
        if self.gradients.leaves:
            self.set_params(points[0].params)
        count, dim, dense = len(points), self.density.dim, self._dense(points[0])
        sums = np.zeros((count, 1 + dim + dim ** (1 + dense) + len(points[0].params)))
        for rows in self.sample.chunks(self.part.chunk * (self._draws.step or 1)):
            if not len(noise := rows[self._draws]):
                continue
            z = torch.cat([point.draws(noise) for point in points])
            log_prob, g, *params = self.gradients(z, self.level)
            g = g.reshape(count, len(noise), dim)
            cross = g.mT @ noise if dense else (g * noise).sum(1)
            terms = [log_prob.reshape(count, -1).double().sum(1), g.sum(1), cross, *params]
            sums += _array(torch.cat([x.reshape(count, x.numel() // count) for x in terms], 1))
        return sums

    def _evaluation(self, point: Gaussian, row: Array) -> Evaluation:
        dim, dense = self.density.dim, self._dense(point)
        (energy,), mean, cross, params = np.split(row, np.cumsum([1, dim, dim ** (1 + dense)]))
        cross = cross.reshape(dim, dim) if dense else cross
        failure = None
        if not math.isfinite(energy - point.entropy):
            failure = "the log-density is infinite or NaN at some draws"
        elif not np.isfinite(mean.sum() + cross.sum() + params.sum()):
            index = np.flatnonzero(~np.isfinite(mean))
            name = self.density.site_at(index[0]) if len(index) else None
            failure = (
                f"the gradient for {repr(name) if name else 'a parameter'} is NaN or infinite "
                "where the log-density is finite, as when a torch.where hides a NaN"
            )
        loss = math.inf if failure else float(energy) - point.entropy
        rounding = 4 * self.density.precision * (abs(energy) + 10)
        return Evaluation(point, loss, mean, cross, params, rounding, failure)


def _array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64).numpy()
