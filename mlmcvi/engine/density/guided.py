"""Draws from any Pyro guide, and runs of a model at given draws."""

from collections.abc import Callable, Collection
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.distributions.util import broadcast_shape
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...errors import ModelError
from .draws import OwnNoise, draw_discrete
from .enumeration import given_the_rest
from .mapper import Values
from .sites import Message, Run, is_deterministic, is_enumerated, nesting_of, run_model
from .terms import Care, totals

Program = Callable[[], Any]


def is_data(msg: Message) -> bool:
    """Tell whether a site is an observation, and not a factor or a deterministic value."""
    return msg["is_observed"] and not is_deterministic(msg) and not is_factor(msg)


def is_factor(msg: Message) -> bool:
    """Tell whether a site comes from ``pyro.factor``."""
    return isinstance(msg["fn"], Unit)


def reported(run: Run) -> Values:
    """Return the values of a run's latent and deterministic sites."""
    sites = run.sites.items()
    return {k: x["value"] for k, x in sites if not x["is_observed"] or is_deterministic(x)}


def ordinary(guide: Callable[..., Any]) -> Callable[..., Any]:
    """Hide the observations of a guide that runs the model, since Pyro cannot tell once wrapped."""
    if not isinstance(poutine.unwrap(guide), Messenger):
        return guide
    hiding = poutine.block(hide_fn=lambda msg: msg["type"] == "sample" and msg["is_observed"])

    def without_observations(*args: Any, **kwargs: Any) -> Any:
        with hiding:
            return guide(*args, **kwargs)

    return without_observations


def replayed(model: Program, guide: Program, zero: Tensor) -> tuple[Program, Any]:
    """Draw from the guide; return the model fixed at that draw, and the guide's trace."""
    with OwnNoise(zero):
        trace = poutine.trace(guide).get_trace()
    for name in [name for name, site in trace.nodes.items() if site.get("is_observed")]:
        if not is_factor(trace.nodes[name]):
            trace.remove_node(name)
    return poutine.replay(model, trace=trace), trace


def guided_run(model: Program, guide: Program, nesting: int | None, zero: Tensor) -> Run:
    """Run the model at a draw from the guide, with enumerated sites drawn given that draw."""
    model, _ = replayed(model, guide, zero)
    return run_model(model if nesting is None else draw_discrete(model, None, nesting), None, None)


def log_weight(model: Program, guide: Program, nesting: int | None, zero: Tensor) -> Tensor:
    """Return log p(data, z) - log q(z) for a draw z from the guide."""
    model, trace = replayed(model, guide, zero)
    run = run_model(model, None, nesting)
    # A guide that is a handler shows the model's factors as well as its own.
    own = trace.log_prob_sum(lambda name, site: not (site["is_observed"] and name in run.sites))
    return zero + sum(totals(run, Care().terms(run), nesting)) - own


def survey(model: Program, guide: Program) -> tuple[Run, int | None]:
    """Return one ordinary run of the pair, and the plate nesting if the model enumerates."""
    run = run_model(replayed(model, guide, torch.zeros(()))[0], None, None)
    return run, nesting_of(run)


class Given(Messenger):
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


def predicted(model: Program, values: Values, extend: Collection[str], zero: Tensor) -> Values:
    """Run the model forward from ``values``; return every site that they do not fix."""
    with OwnNoise(zero), Run(None) as run, Given(values, redraw=True, extend=extend):
        model()
    sites, fixed = run.sites.items(), values.keys() - extend
    return {name: msg["value"] for name, msg in sites if name not in fixed and not is_factor(msg)}


def pointwise(model: Program, values: Values, names: Collection[str]) -> Values:
    """Return the log-likelihood of each element of the named sites, but not of masked ones.

    Enumerated sites are summed out, given the other data, if they lie in all of a site's plates.
    """
    run = run_model(Given(values)(model), None, None)
    terms = {name: Care().log_prob(run.sites[name]) for name in names}
    if (nesting := nesting_of(run)) is not None:
        continuous = {k: x for k, x in values.items() if not is_enumerated(run.sites[k])}
        summed = run_model(Given(continuous)(model), None, nesting)
        terms |= given_the_rest(summed.sites, Care().terms(summed), terms)
    result = {}
    for name, term in terms.items():
        msg = run.sites[name]
        masks = [msg["mask"], getattr(msg["fn"], "_mask", None)]
        keep = torch.ones(term.shape, dtype=torch.bool, device=term.device)
        for mask in masks:
            keep = keep & mask if isinstance(mask, Tensor) else keep
        result[name] = term if keep.all() else term[keep]
    return result


def log_density_at(model: Program, values: Values) -> tuple[Run, float]:
    """Run the model with its latents at ``values``; return the run and its log-density."""
    with pyro.validation_enabled(False), Run(None) as run, Given(values):
        model()
        return run, float(sum(totals(run, Care().terms(run), None)))


def row_plate(msg: Message) -> Any:
    """Return the largest plate around a site, or None."""
    frames = [frame for frame in msg["cond_indep_stack"] if frame.size > 0]
    return max(frames, key=lambda frame: frame.full_size or frame.size, default=None)


def row_latents(run: Run) -> set[str]:
    """Return the latents that belong to a row: those in the largest plate of an observed site."""
    frames = [row_plate(msg) for msg in run.sites.values() if is_data(msg)]
    plates = {frame.name for frame in frames if frame is not None}
    return {
        name
        for name, msg in run.sites.items()
        if not msg["is_observed"] and any(f.name in plates for f in msg["cond_indep_stack"])
    }
