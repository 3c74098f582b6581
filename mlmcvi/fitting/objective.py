"""The negative ELBO of a Gaussian on a fixed sample, with its derivatives."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.density import Density
from ..engine.density_gradients import Gradients
from ..levels import at_level
from .gaussian import Array, Gaussian, Sample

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
    """Evaluates Gaussians, several in one pass, at the current ``sample`` and solver ``level``."""

    sample: Sample

    def __init__(self, density: Density) -> None:
        self.density = density
        self.gradients = Gradients(density)
        self.level: int | None = None
        self.evaluations = 0

    def __call__(self, points: Sequence[Gaussian]) -> list[Evaluation]:
        together = 1 if self.gradients.leaves else max(1, self.density.chunk // self.sample.size)
        self.evaluations += len(points) * self.sample.size
        groups = [points[i : i + together] for i in range(0, len(points), together)]
        with self.solver():
            return [evaluation for group in groups for evaluation in self._evaluate(group)]

    def solver(self) -> contextlib.AbstractContextManager[Any]:
        """Return the handler that sets the current level; None leaves the model its own."""
        return contextlib.nullcontext() if self.level is None else at_level(self.level)

    def log_prob(self, z: Tensor) -> Tensor:
        """Return the log-density of each row, with minus infinity for NaN."""
        with torch.no_grad(), self.solver():
            return self.density.log_prob(z).nan_to_num(-math.inf, -math.inf, -math.inf)

    def audit(self) -> bool:
        """Tell whether the latest evaluation, if it was replayed, matches the eager model."""
        with self.solver():
            return self.gradients.audit()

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

    def _evaluate(self, points: Sequence[Gaussian]) -> list[Evaluation]:
        if self.gradients.leaves:
            self.set_params(points[0].params)
        size, dim = self.sample.size, self.density.dim
        dense = points[0].full_rank or (self.sample.whitened and dim <= DENSE_DIMS)
        sums: list[Any] = [0.0] * 4
        for noise in self.sample.chunks(self.density.chunk):
            z = [point.draws(noise) for point in points]
            log_prob, g, *rest = self.gradients(torch.cat(z) if len(z) > 1 else z[0], self.level)
            g = g.reshape(len(points), len(noise), dim)
            cross = g.mT @ noise if dense else (g * noise).sum(1)
            terms = [
                _array(log_prob).reshape(len(points), -1).sum(1),
                _array(g.sum(1)),
                _array(cross),
                np.concatenate([np.zeros(0), *(_array(x).ravel() for x in rest)]),
            ]
            sums = [total - term / size for total, term in zip(sums, terms, strict=True)]
        energy, mean, cross, params = sums
        precision = torch.finfo(log_prob.dtype).eps
        return [
            self._judge(point, float(energy[i]), mean[i], cross[i], params, precision)
            for i, point in enumerate(points)
        ]

    def _judge(
        self, point: Gaussian, energy: float, mean: Array, cross: Array, params: Array, eps: float
    ) -> Evaluation:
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
        loss = math.inf if failure else energy - point.entropy
        return Evaluation(point, loss, mean, cross, params, 4 * eps * (abs(energy) + 10), failure)


def _array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64).numpy()
