"""The built-in Gaussian as an ordinary Pyro guide."""

import contextlib
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from ...density import Density, constrain
from ...program import hidden
from .gaussian import Gaussian

NAME = "_mlmcvi_latent"


class GaussianGuide:
    """Samples every continuous latent of a density's model from a fixed Gaussian."""

    def __init__(self, density: Density, gaussian: Gaussian) -> None:
        self.density, self.gaussian = density, gaussian
        self._loc, self._scale = (
            torch.from_numpy(x).to(density.point) for x in (gaussian.loc, gaussian.scale)
        )
        self._log_det = gaussian.log_det

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        density = self.density
        if not density.dim:
            return {}
        noise = pyro.sample(NAME, self.noise(), infer={"is_auxiliary": True})
        spread = noise @ self._scale.T if self.gaussian.full_rank else noise * self._scale
        values, log_det = constrain(
            lambda: density.model(*args, **kwargs), density.sites, self._loc + spread
        )
        pyro.factor(f"{NAME}_jacobian", -(log_det + self._log_det), has_rsample=True)
        with hidden():  # The model keeps its own indices.
            plates = {
                name: pyro.plate(name, site.shape[dim], dim=dim + site.event_dim)
                for site in density.sites.values()
                for name, dim in site.plates
            }
        for name, site in density.sites.items():
            batch = noise.shape[: max(0, noise.dim() - 1 - len(site.shape) + site.event_dim)]
            with contextlib.ExitStack() as stack:
                for plate, _ in site.plates:
                    stack.enter_context(plates[plate])
                value = values[name].reshape(batch + site.shape)
                values[name] = pyro.sample(name, dist.Delta(value, event_dim=site.event_dim))
        return values

    def noise(self) -> Any:
        """Return the distribution of the draw, in units of the Gaussian."""
        return dist.Normal(torch.zeros_like(self._loc), 1.0).to_event(1)


class TrainableGuide(GaussianGuide):
    """A Gaussian whose parameters are measured in units of another, so one rate suits them all."""

    def noise(self) -> Any:
        zeros = torch.zeros_like(self._loc)
        loc, scale = self._parameters(zeros)
        if self.gaussian.full_rank:
            return dist.MultivariateNormal(loc, scale_tril=scale)
        return dist.Normal(loc, scale).to_event(1)

    def trained(self) -> Gaussian:
        """Return the Gaussian that the parameters now describe."""
        base = self.gaussian
        loc, scale = (
            x.detach().cpu().double().numpy() for x in self._parameters(torch.zeros_like(self._loc))
        )
        if base.full_rank:
            return Gaussian(base.loc + base.scale @ loc, base.scale @ scale, base.params)
        return Gaussian(base.loc + base.scale * loc, base.scale * scale, base.params)

    def _parameters(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        dim = len(zeros)
        loc = pyro.param(f"{NAME}_loc", zeros.clone)
        scale = pyro.param(f"{NAME}_scale", lambda: zeros + 1, constraint=constraints.positive)
        if not self.gaussian.full_rank:
            return loc, scale
        # A row has up to dim entries, and Adam moves each as far as it moves a scale.
        below = pyro.param(f"{NAME}_below", lambda: zeros.new_zeros(dim, dim)).tril(-1) / dim**0.5
        return loc, scale[:, None] * below + torch.diag_embed(scale)
