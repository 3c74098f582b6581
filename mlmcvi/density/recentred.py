"""Undoes a non-centring by hand, element by element, where the data are too strong for it.

If the likelihood sees ``e`` and a positive ``τ`` only as ``τ e``, precise data tie them to a
curved ridge. That shows in the gradient, without a look at the model's code: its derivative in
``log τ`` is exactly ``Σ e ∂/∂e``. The chains then move ``v = e τ^a``, where ``a`` is the share of
the element's precision that comes from the data: 0 leaves the model as it was, and 1 centres it.
"""

from typing import NamedTuple

import pyro
import torch
from torch import Tensor
from torch.distributions import ExpTransform

from .joint import Density
from .priors import location_scale

_POINTS, _MOST_SITES = 8, 32


class Centring(NamedTuple):
    """``a`` for each coordinate of the flat vector, and the typical logarithm of its scale."""

    share: Tensor
    offset: Tensor


class Recentred:
    """Finds the products ``τ e`` at some ``draws``, leaving the sites in ``taken`` alone.

    Attributes:
        sites: The sites ``e`` that were found.
    """

    def __init__(self, density: Density, draws: Tensor, taken: list[str]) -> None:
        self.sites: list[str] = []
        self._links: list[tuple[Tensor, Tensor]] = []  # a mask of some e, and where their τ are
        self._prior_variance = torch.zeros_like(density.point)
        sites = [(k, x) for k, x in density.sites.items() if k not in taken][:_MOST_SITES]
        with pyro.validation_enabled(False):
            run = density.run(density.chooser(density.point))
        scales = [x for _, x in sites if isinstance(x.transform, ExpTransform)]
        priors = {k: location_scale(run.sites[k]["fn"]) for k, _ in sites}
        real = [(k, x) for k, x in sites if run.sites[k]["value"] is run.free[k][0] and priors[k]]
        if not (scales and real):
            return
        z, columns = draws[:_POINTS], torch.arange(density.dim, device=density.device)
        slope = _likelihood_gradient(density, z)
        for name, site in real:
            stretch, prior = (z * slope)[:, site.span], priors[name]
            for scale in scales:
                along, parents = slope[:, scale.span], columns[scale.span]
                if _equal(along, stretch if len(parents) > 1 else stretch.sum(1, keepdim=True)):
                    inside = (site.span.start <= columns) & (columns < site.span.stop)
                    index = torch.zeros_like(columns)
                    index[site.span] = parents
                    self._links.append((inside, index))
                    self.sites += [] if name in self.sites else [name]
            assert prior is not None
            variance = prior.scale.square().sum(-1) if prior.matrix else prior.scale.square()
            if name in self.sites:
                self._prior_variance[site.span] = variance.expand(site.free_shape).flatten()

    def unchanged(self) -> Centring:
        """Return the centring that leaves every coordinate as it is."""
        return Centring(*(torch.zeros_like(self._prior_variance) for _ in range(2)))

    def learn(self, e: Tensor, gradient: Tensor) -> Centring:
        """Return the centring for draws in unchanged coordinates, and the gradients there."""
        precision = gradient.var(0) * self._prior_variance  # in units of the prior's
        share = (1 - 1 / precision).nan_to_num().clamp(0, 1)
        return Centring(*(x.to(self._prior_variance) for x in (share, self._log_scales(e).mean(0))))

    def forward(self, v: Tensor, centring: Centring) -> tuple[Tensor, Tensor | float]:
        """Return the ``e`` of each row, and the map's log-determinant."""
        if not self.sites:
            return v, 0.0
        log_factors = centring.share * (centring.offset - self._log_scales(v))
        return v * log_factors.exp(), log_factors.sum(-1)

    def inverse(self, e: Tensor, centring: Centring) -> Tensor:
        """Return the ``v`` of each row."""
        return self.forward(e, Centring(-centring.share, centring.offset))[0]

    def _log_scales(self, rows: Tensor) -> Tensor:
        first, *rest = (rows[:, index] * inside for inside, index in self._links)
        return sum(rest, first)


@torch.enable_grad()
def _likelihood_gradient(density: Density, z: Tensor) -> Tensor:
    z = z.clone().requires_grad_()
    return torch.autograd.grad(density.log_parts(z)[1].sum() + 0 * z.sum(), z)[0]


def _equal(a: Tensor, b: Tensor) -> bool:
    """Tell whether two gradients that are not zero agree, in the rows where both are finite."""
    if a.shape != b.shape:
        return False
    finite = (a + b).isfinite().all(1)
    return bool((a - b)[finite].abs().sum() < 1e-3 * a[finite].abs().sum())
