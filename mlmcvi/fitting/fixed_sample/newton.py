"""Newton steps whose curvature costs nothing extra.

By Stein's identity the mean of ``g εᵀ`` is the guide's average Hessian times its scale. On a
whitened sample that holds exactly for a Gaussian posterior, however ill-conditioned it is.
"""

import numpy as np

from ..families.gaussian import Array, Gaussian
from .objective import Evaluation

SHRINK, GROW = 2.0, 1.5
"""The most that one step changes the logarithm of a scale."""


class NewtonStep:
    """The step from ``start`` to the Gaussian that matches its gradient and curvature.

    The mean moves by at most ``radius`` of the guide's standard deviations along each axis.
    """

    def __init__(self, start: Evaluation, radius: float) -> None:
        self.origin = point = start.point
        gradient, curvature = _whitened(start)
        values, self._axes = np.linalg.eigh((curvature + curvature.T) / 2)
        along = self._axes.T @ gradient
        stiffness = np.maximum(np.abs(values), np.abs(along) / radius + 1e-12)
        step = self._axes @ (-along / stiffness)
        self.reach = float(np.abs(along / stiffness).max(initial=0))
        self._shift = point.scale @ step if point.full_rank else point.scale * step
        self._stiffness = stiffness
        if not point.full_rank:
            values = curvature.diagonal()
        self._stretch = np.clip(-0.5 * np.log(np.maximum(values, 1e-300)), -SHRINK, GROW)

    def __call__(self, length: float) -> Gaussian:
        point, factors = self.origin, np.exp(length * self._stretch)
        if point.full_rank:
            scale = (point.scale @ self._axes * factors) @ self._axes.T
        else:
            scale = point.scale * factors
        return Gaussian(point.loc + length * self._shift, scale, point.params)

    def slope(self, at: Evaluation) -> float:
        """Return the loss's derivative along the step, at a point on it."""
        _, curvature = _whitened(at)
        if at.point.full_rank:
            values = (self._axes * (curvature @ self._axes)).sum(0)
        else:
            values = curvature.diagonal()
        return float(at.mean @ self._shift + (values - 1) @ self._stretch)

    def metric(self) -> Array:
        """Return, for a diagonal guide, a square root of the inverse Hessian in its mean."""
        return self.origin.scale[:, None] * self._axes / np.sqrt(np.maximum(self._stiffness, 1e-8))


def _whitened(at: Evaluation) -> tuple[Array, Array]:
    scale = at.point.scale
    if at.point.full_rank:
        return scale.T @ at.mean, scale.T @ at.cross
    return scale * at.mean, scale[:, None] * at.cross
