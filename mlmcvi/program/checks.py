"""Turns what is wrong with a model, a guide or the data into a message that names the site."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import _Subsample
from pyro.util import check_site_shape
from torch import Tensor

from ..errors import ModelError
from .call import Call
from .draw import log_density, missing_from_guide, sample_sites, within_support, without_to_event
from .sites import Message


class GivenIndices(Messenger):
    """Notes the indices that a model passes to its plates, before a guide's replace them."""

    def __init__(self) -> None:
        super().__init__()
        self.given: dict[str, Any] = {}

    def _pyro_sample(self, msg: Message) -> None:
        if isinstance(msg["fn"], _Subsample) and msg["value"] is not None:
            self.given[msg["name"]] = msg["value"]

    def check(self, model_trace: Any) -> None:
        for name, given in self.given.items():
            used = model_trace.nodes.get(name, {"value": given})["value"]
            if torch.as_tensor(given).tolist() != torch.as_tensor(used).tolist():
                raise ModelError(
                    f"The guide's plate {name!r} replaces the minibatch indices that the model "
                    "passes as subsample=. Give the guide's plate the same subsample= (for an "
                    "AutoGuide, through create_plates)."
                )


def check_match(model_trace: Any, guide_trace: Any) -> None:
    """Require the same latent sites, of the same shapes, in the model and the guide."""
    model = {site["name"]: site for site in sample_sites(model_trace)}
    guide = {site["name"]: site for site in sample_sites(guide_trace) if not site["is_observed"]}
    for name, site in model.items():
        if not (site["is_observed"] or name in guide or site["infer"].get("enumerate")):
            raise missing_from_guide(name)
    for name, site in guide.items():
        if site["infer"].get("is_auxiliary") and name not in model:
            continue
        if name not in model or model[name]["is_observed"]:
            raise ModelError(
                f"The guide samples {name!r}, but the model has no latent site of that name. "
                "Correct the name, or mark the site infer={'is_auxiliary': True}."
            )
        shapes = [
            (list(x["fn"].batch_shape), list(x["fn"].event_shape)) for x in (model[name], site)
        ]
        padded = [([1] * (32 - len(batch)) + batch, event) for batch, event in shapes]
        if padded[0] != padded[1]:
            raise ModelError(
                f"Site {name!r} has (batch, event) shape {shapes[0]} in the model but {shapes[1]} "
                "in the guide. Give it the same size, plates and .to_event() in both."
            )


def validating_sites(trace: Any) -> frozenset[str]:
    """Name the sites that check their values; a user may have passed ``validate_args=False``."""
    return frozenset(
        site["name"]
        for site in sample_sites(trace)
        if getattr(without_to_event(site["fn"]), "_validate_args", False)
    )


def check_densities(traces: Sequence[Any]) -> None:
    """Run the checks of Pyro's validation on every site, which must have been made under it."""
    for site in (site for trace in traces for site in sample_sites(trace)):
        with _named(site):
            log_density(site)
            check_site_shape(site, float("inf"))


@contextmanager
def _named(site: Message) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        raise ModelError(f"Site {site['name']!r} is invalid: {error}") from error


def blame(
    traces: Sequence[Any], call: Call, leaves: Sequence[Tensor], check_data: Collection[str]
) -> str | None:
    """Name the first site with a non-finite log-density or gradient, if a site has one.

    Raises `ModelError` if the data are at fault, since trying again will not help. NaN is judged
    by its effect, because NaN under a mask is a legitimate way to mark missing data.
    """
    for site in (site for trace in reversed(traces) for site in sample_sites(trace)):
        name = site["name"]
        if name in check_data and (valid := within_support(site)) is not None and not valid.all():
            family = type(without_to_event(site["fn"])).__name__
            raise ModelError(
                f"Site {name!r} observes a value at index {(~valid).nonzero()[0].tolist()} that "
                f"is NaN or outside the support of {family}. Correct the data, "
                "or hide missing entries with poutine.mask."
            )
        with _named(site):
            total = log_density(site).sum()
        if not total.isfinite():
            problem = f"the log-density of site {name!r} is {total.item()}"
        elif not _finite_gradient(total, leaves):
            problem = f"the gradient of site {name!r} is not finite"
        else:
            continue
        value = torch.as_tensor(site["value"])
        if site["is_observed"] and value.isnan().any() and not value.requires_grad:
            where = f"its observation has NaN at index {value.isnan().nonzero()[0].tolist()}"
        elif not total.isinf() and (argument := call.find_nan()) and not _masks(traces):
            where = argument
        else:
            return problem
        raise ModelError(
            f"NaN in the data: {problem}, and {where}. Fill in or drop the missing entries, or "
            "hide missing observations with poutine.mask."
        )
    return None


def _masks(traces: Sequence[Any]) -> bool:
    """Tell whether some NaN in the arguments may be a harmless mark of a missing observation."""
    return any(
        site["is_observed"]
        and (isinstance(site["mask"], Tensor) or "Masked" in repr(site["fn"]))
        and not site["infer"].get("_deterministic")
        for site in sample_sites(traces[0])
    )


def _finite_gradient(total: Tensor, leaves: Sequence[Tensor]) -> bool:
    if not (total.requires_grad and leaves):
        return True
    parts = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
    return all(part is None or part.isfinite().all() for part in parts)
