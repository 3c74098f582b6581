"""Coordinates for L-BFGS, centred on a Gaussian so that its loss is well conditioned there.

A vector holds the mean's coordinates, the logarithms of the scales, for full rank the entries
below the diagonal, and last the model's parameters.
"""

import numpy as np

from ..families.gaussian import Array, Gaussian
from .objective import Evaluation


class DiagonalChart:
    """``loc = base.loc + metric w`` and ``scale = base.scale exp(u)``."""

    def __init__(self, base: Gaussian, metric: Array | None) -> None:
        self.base, self.metric, self.dim = base, metric, len(base.loc)
        self.log_scales = slice(self.dim, 2 * self.dim)
        self.own = 2 * self.dim

    def point(self, x: Array) -> Gaussian:
        """Return the Gaussian at ``x``."""
        base, w = self.base, x[: self.dim]
        loc = base.loc + (w if self.metric is None else self.metric @ w)
        return Gaussian(loc, base.scale * np.exp(x[self.log_scales]), base.params + x[self.own :])

    def gradient(self, x: Array, at: Evaluation) -> Array:
        """Return the loss's gradient at ``x``, given the evaluation there."""
        mean = at.mean if self.metric is None else self.metric.T @ at.mean
        cross = at.cross.diagonal() if at.cross.ndim == 2 else at.cross
        return np.concatenate([mean, at.point.scale * cross - 1, at.params])

    def inverse_curvature(self, at: Evaluation) -> Array:
        """Return a guess at the inverse Hessian's diagonal, the parameters aside."""
        mean = at.point.scale**2 if self.metric is None else np.ones(self.dim)
        return np.concatenate([mean, np.full(self.dim, 0.5)])

    def outgrown(self, x: Array) -> bool:
        """Tell whether ``x`` is so far from the base that a new chart would be better."""
        return self.metric is not None and np.abs(x[self.log_scales]).max(initial=0) > 0.5


class FullRankChart:
    """``z = base.loc + base.scale (w + B ε)``, with ``B`` lower triangular."""

    def __init__(self, base: Gaussian) -> None:
        self.base, self.dim = base, len(base.loc)
        self.log_scales = slice(self.dim, 2 * self.dim)
        self._below = np.tri(self.dim, k=-1, dtype=bool)
        self.own = self.dim * (self.dim + 3) // 2

    def point(self, x: Array) -> Gaussian:
        """Return the Gaussian at ``x``."""
        base, factor = self.base, np.diag(np.exp(x[self.log_scales]))
        factor[self._below] = x[2 * self.dim : self.own]
        loc = base.loc + base.scale @ x[: self.dim]
        return Gaussian(loc, base.scale @ factor, base.params + x[self.own :])

    def gradient(self, x: Array, at: Evaluation) -> Array:
        """Return the loss's gradient at ``x``, given the evaluation there."""
        cross = self.base.scale.T @ at.cross
        log_scales = cross.diagonal() * np.exp(x[self.log_scales]) - 1
        mean = self.base.scale.T @ at.mean
        return np.concatenate([mean, log_scales, cross[self._below], at.params])

    def inverse_curvature(self, at: Evaluation) -> Array:
        """Return a guess at the inverse Hessian's diagonal, the parameters aside."""
        guess = np.ones(self.own)
        guess[self.log_scales] = 0.5
        return guess

    def outgrown(self, x: Array) -> bool:
        """Tell whether ``x`` is so far from the base that a new chart would be better."""
        return np.abs(x[self.dim : self.own]).max(initial=0) > 0.3
