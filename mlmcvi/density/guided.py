"""Draws from any Pyro guide."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..program import (
    Message,
    Run,
    Terms,
    Values,
    is_deterministic,
    nesting_of,
    run_model,
    totals,
)
from .draws import OwnNoise, draw_discrete

Thunk = Callable[[], Any]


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


def replayed(model: Thunk, guide: Thunk, zero: Tensor) -> tuple[Thunk, Any]:
    """Draw from the guide; return the model fixed at that draw, and the guide's trace."""
    with OwnNoise(zero):
        trace = poutine.trace(guide).get_trace()
    for name in [name for name, site in trace.nodes.items() if site.get("is_observed")]:
        if not is_factor(trace.nodes[name]):
            trace.remove_node(name)
    return poutine.replay(model, trace=trace), trace


def guided_run(model: Thunk, guide: Thunk, nesting: int | None, zero: Tensor) -> Run:
    """Run the model at a draw from the guide, with enumerated sites drawn given that draw."""
    model, _ = replayed(model, guide, zero)
    return run_model(model if nesting is None else draw_discrete(model, None, nesting), None, None)


def log_weight(model: Thunk, guide: Thunk, nesting: int | None, zero: Tensor) -> Tensor:
    """Return log p(data, z) - log q(z) for a draw z from the guide."""
    model, trace = replayed(model, guide, zero)
    run = run_model(model, None, nesting)
    # A guide that is a handler shows the model's factors as well as its own.
    own = trace.log_prob_sum(lambda name, site: not (site["is_observed"] and name in run.sites))
    return zero + sum(totals(run, Terms().of(run), nesting)) - own


def survey_pair(model: Thunk, guide: Thunk) -> tuple[Run, int | None]:
    """Return one ordinary run of the pair, and the plate nesting if the model enumerates."""
    run = run_model(replayed(model, guide, torch.zeros(()))[0], None, None)
    return run, nesting_of(run)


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
