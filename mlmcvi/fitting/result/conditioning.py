"""Runs of a model at given draws of its latents."""

from collections.abc import Collection

import pyro
import torch
from pyro.distributions.util import broadcast_shape
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...density import OwnNoise, Thunk, is_data, is_factor
from ...errors import ModelError
from ...program import (
    Message,
    Run,
    Terms,
    Values,
    given_the_rest,
    is_enumerated,
    nesting_of,
    run_model,
    totals,
)


class Conditioned(Messenger):
    """Fixes the named latent sites at the given values. With ``redraw``, samples the data anew.

    A site in ``extend`` may have grown along a plate; its new entries are drawn from the model.
    """

    def __init__(
        self, values: Values, *, redraw: bool = False, extend: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.values, self.redraw, self.extend = values, redraw, extend

    def _pyro_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            return
        if self.redraw and is_data(msg):
            fn, value = msg["fn"], torch.as_tensor(msg["value"])
            batch = broadcast_shape(value.shape[: value.dim() - fn.event_dim], fn.batch_shape)
            fn = fn if batch == fn.batch_shape else fn.expand(batch)
            msg.update(fn=fn, value=None, is_observed=False)
        elif msg["name"] in self.extend:
            msg.update(value=_extended(msg, self.values[msg["name"]]), done=True)
        elif not msg["is_observed"] and msg["name"] in self.values:
            self.check(msg)
            msg.update(value=self.values[msg["name"]], done=True)

    def check(self, msg: Message) -> None:
        """Raise an error if a site no longer has the shape of its value."""
        fitted, now = self.values[msg["name"]].shape, msg["fn"].shape(*msg["args"])
        if self.redraw and fitted.numel() != now.numel():
            raise ModelError(
                f"The site {msg['name']!r} has shape {tuple(now)} for these arguments, but was "
                f"fitted with {tuple(fitted)}. Name it in extend= to keep the fitted entries and "
                "draw the later ones, or in redraw= to draw all from its prior. Correlated "
                "entries, as in a Gaussian process, need their conditional written in the model."
            )


def _extended(msg: Message, fitted: Tensor) -> Tensor:
    fresh = msg["fn"].sample(*msg["args"], **msg["kwargs"])
    shape = (1,) * (fresh.dim() - fitted.dim()) + fitted.shape
    grown = [dim for dim, size in enumerate(fresh.shape) if size != shape[dim]]
    if not grown:
        return fitted
    dim = grown[0]
    independent = dim < fresh.dim() - msg["fn"].event_dim
    if len(grown) > 1 or not independent or fresh.shape[dim] < shape[dim]:
        raise ModelError(
            f"extend= needs {msg['name']!r} to grow along one plate, but its shape has gone from "
            f"{tuple(fitted.shape)} to {tuple(fresh.shape)}, with {msg['fn'].event_dim} event "
            "dimensions. Draw the new entries at a site of their own."
        )
    later = fresh.narrow(dim, shape[dim], fresh.shape[dim] - shape[dim])
    return torch.cat([fitted.reshape(shape), later], dim)


def predicted(model: Thunk, values: Values, extend: Collection[str], zero: Tensor) -> Values:
    """Run the model forward from ``values``; return every site that they do not fix."""
    with OwnNoise(zero), Run(None) as run, Conditioned(values, redraw=True, extend=extend):
        model()
    sites, fixed = run.sites.items(), values.keys() - extend
    return {name: msg["value"] for name, msg in sites if name not in fixed and not is_factor(msg)}


def pointwise(model: Thunk, values: Values, names: Collection[str]) -> Values:
    """Return the log-likelihood of each element of the named sites, but not of masked ones.

    Enumerated sites are summed out, given the other data, if they lie in all of a site's plates.
    """
    run = run_model(Conditioned(values)(model), None, None)
    terms = {name: Terms().log_prob(run.sites[name]) for name in names}
    if (nesting := nesting_of(run)) is not None:
        continuous = {k: x for k, x in values.items() if not is_enumerated(run.sites[k])}
        summed = run_model(Conditioned(continuous)(model), None, nesting)
        terms |= given_the_rest(summed.sites, Terms().of(summed), terms)
    result = {}
    for name, term in terms.items():
        msg = run.sites[name]
        masks = [msg["mask"], getattr(msg["fn"], "_mask", None)]
        keep = torch.ones(term.shape, dtype=torch.bool, device=term.device)
        for mask in masks:
            keep = keep & mask if isinstance(mask, Tensor) else keep
        result[name] = term if keep.all() else term[keep]
    return result


def log_density_at(model: Thunk, values: Values) -> tuple[Run, float]:
    """Run the model with its latents at ``values``; return the run and its log-density."""
    with pyro.validation_enabled(False), Run(None) as run, Conditioned(values):
        model()
        return run, float(sum(totals(run, Terms().of(run), None)))
