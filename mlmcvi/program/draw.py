"""One draw of a model and guide: the loss whose gradient is ``Trace_ELBO``'s, on given noise."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.distributions.util import is_identically_zero, scale_and_mask
from pyro.infer import TraceEnum_ELBO, traceenum_elbo
from pyro.infer.trace_elbo import _compute_log_r
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.subsample_messenger import _Subsample
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from ..errors import ModelError
from ..tracing import BatchedWrites, DetachedData
from .call import Call
from .feed import Feed, Stale
from .landing import landed
from .sites import Message, leaf_of
from .stand_ins import batchable_safe_log

_VALIDATE_SAMPLE = torch.distributions.Distribution._validate_sample


@dataclass(frozen=True)
class Program:
    """A model and a guide, with what a survey has learnt about how to run them."""

    model: Callable[..., Any]
    guide: Callable[..., Any]
    landing: Collection[str] = ()  # sites whose score is left out
    plate_nesting: int | None = None  # given if any site is enumerated
    writes_in_place: bool = False
    check_data: Collection[str] = ()  # sites where an impossible observation makes the loss NaN


class Draw(Messenger):
    """Runs a program once on a feed, and notes the parameters and draws that it sees.

    Under vmap no parameter may be created, since its first value could be batched: pass the
    ``known`` names, and any other raises `Stale`.
    """

    def __init__(self, program: Program, feed: Feed, known: Collection[str] | None = None) -> None:
        super().__init__()
        self.program, self.feed, self._known = program, feed, known
        self.parameters: dict[str, Tensor] = {}
        self.drawn: dict[str, Message] = {}
        self._just_drawn: Message | None = None

    def loss(self, call: Call) -> Tensor:
        """Return a scalar that estimates the loss, and whose gradient estimates its gradient."""
        if self.program.plate_nesting is not None:
            return self._enumerated_loss(call)
        traces = self.traces(call)
        with self.writing():
            return trace_loss(*traces, check_data=self.program.check_data)

    def traces(self, call: Call) -> tuple[Any, Any]:
        """Return the model's trace and the guide's, without log-densities."""
        program = self.program
        with self._running():
            handler = poutine.unwrap(program.guide)
            if isinstance(handler, Messenger):  # such a guide runs the model itself
                program.guide(*call.args, **call.kwargs)
                return handler.get_traces()
            guide_trace = poutine.trace(program.guide).get_trace(*call.args, **call.kwargs)
            model = poutine.replay(program.model, trace=guide_trace)
            return poutine.trace(model).get_trace(*call.args, **call.kwargs), guide_trace

    def latents(self, call: Call) -> dict[str, Tensor]:
        """Run the guide alone, and return its `smooth` draws."""
        with self._running():
            self.program.guide(*call.args, **call.kwargs)
        return self.smooth()

    def smooth(self) -> dict[str, Tensor]:
        """Return the draws that vary with the noise and are differentiable in the parameters."""
        return {
            name: site["value"]
            for name, site in self.drawn.items()
            if getattr(site["fn"], "has_rsample", False)
            and not isinstance(_innermost(site["fn"]), dist.Delta)
        }

    def writing(self) -> AbstractContextManager[Any]:
        """Return the mode, if it needs one, in which the program can write in place under vmap."""
        writes = self.program.writes_in_place and self.feed.seed is None
        return BatchedWrites(self.feed.row) if writes else nullcontext()

    def _enumerated_loss(self, call: Call) -> Tensor:
        program = self.program
        elbo = TraceEnum_ELBO(1, program.plate_nesting, strict_enumeration_warning=False)
        with self._running(), DetachedData(), batchable_safe_log():
            pairs = elbo._get_traces(program.model, program.guide, call.args, call.kwargs)
            return -torch.as_tensor(sum(_expected_elbo(*pair) for pair in pairs))

    @contextmanager
    def _running(self) -> Iterator[None]:
        # Watching every operation is slow, and vmap refuses any sampler that goes unreplaced.
        everywhere = self.feed.seed is not None or self.feed.layout.outside_sites
        with self, self.writing(), self.feed.active() if everywhere else nullcontext():
            yield

    def _pyro_param(self, msg: Message) -> None:
        if self._known is not None and msg["name"] not in self._known:
            raise Stale(f"parameter {msg['name']!r} is new")

    def _pyro_post_param(self, msg: Message) -> None:
        self.parameters[msg["name"]] = leaf_of(msg["value"])

    def _pyro_sample(self, msg: Message) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["is_observed"]:
            msg["value"] = _without_masked_nan(msg)
        if msg["done"] or msg["is_observed"] or msg["value"] is not None:
            return
        if isinstance(fn, _Subsample):
            if fn.subsample_size is not None and fn.subsample_size < fn.size:
                indices = self.feed.indices(name, int(fn.subsample_size), int(fn.size))
                msg.update(value=indices.to(fn.device), done=True)
            return
        with self.feed.active(name):
            msg.update(value=fn(*msg["args"], **msg["kwargs"]), done=True)
        self.drawn[name] = {"fn": fn, "value": msg["value"]}
        self._just_drawn = msg

    def _pyro_post_sample(self, msg: Message) -> None:
        name = msg["name"]
        if self._just_drawn is msg and name in self.program.landing and not msg["is_observed"]:
            msg["fn"] = landed(msg["fn"]) or msg["fn"]


def sample_sites(trace: Any) -> Iterator[Message]:
    """Yield a trace's sample sites, but not its plates."""
    for site in trace.nodes.values():
        if site["type"] == "sample" and not isinstance(site["fn"], _Subsample):
            yield site


def log_density(site: Message) -> Tensor:
    """Return a site's log-density, scaled and masked, and keep it in the site as Pyro does."""
    raw = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    result: Tensor = scale_and_mask(raw, site["scale"], site["mask"])
    site["log_prob"] = result
    return result


def trace_loss(model_trace: Any, guide_trace: Any, *, check_data: Collection[str] = ()) -> Tensor:
    """Return log q - log p, with score terms of value zero for sites that have no ``rsample``."""
    terms, scored = [], []
    for site in sample_sites(model_trace):
        if not site["is_observed"] and site["name"] not in guide_trace.nodes:
            raise missing_from_guide(site["name"])
        terms.append(log_density(site).sum())
        if site["name"] in check_data and (valid := within_support(site)) is not None:
            terms.append(torch.where(valid.all(), 0.0, torch.nan).to(terms[-1].dtype))
    loss: Any = -sum(terms[1:], terms[0]) if terms else torch.zeros(())
    for site in sample_sites(guide_trace):
        parts = site["fn"].score_parts(site["value"], *site["args"], **site["kwargs"])
        site["log_prob"] = scale_and_mask(parts.log_prob, site["scale"], site["mask"])
        if parts.entropy_term is parts.log_prob:
            loss = loss + site["log_prob"].sum()
        else:
            parts = parts.scale_and_mask(site["scale"], site["mask"])
            loss = loss + site["log_prob"].sum().detach() + _gradient_only(parts.entropy_term)
        if not is_identically_zero(parts.score_function):
            scored.append((site["cond_indep_stack"], parts.score_function))
    if scored:
        pruned = (poutine.util.prune_subsample_sites(x) for x in (model_trace, guide_trace))
        log_ratio = _compute_log_r(*pruned)
        for plates, score in scored:
            loss = loss - _gradient_only(log_ratio.sum_to(plates) * score)
    return loss


def _expected_elbo(model_trace: Any, guide_trace: Any) -> Any:
    """Sum out the enumerated sites, as ``TraceEnum_ELBO`` does."""
    dice = traceenum_elbo.Dice
    # Pyro's weighting of discrete guide sites branches on values, which vmap cannot follow.
    if all(is_identically_zero(x["score_parts"].score_function) for x in sample_sites(guide_trace)):
        traceenum_elbo.Dice = _Unweighted
    try:
        return traceenum_elbo._compute_dice_elbo(model_trace, guide_trace)
    finally:
        traceenum_elbo.Dice = dice


class _Unweighted:
    def __init__(self, guide_trace: Any, ordering: Any) -> None:
        pass

    def compute_expectation(self, costs: dict[Any, list[Tensor]]) -> Any:
        return sum(cost.sum() for terms in costs.values() for cost in terms)


def missing_from_guide(name: str) -> ModelError:
    return ModelError(
        f"The model samples {name!r}, but the guide does not. Add the site to the guide, pass its "
        "data as obs=, or, if it is discrete, mark it infer={'enumerate': 'parallel'}."
    )


def within_support(site: Message) -> Tensor | None:
    """Return which observations are possible, or None where the log-density tells as much."""
    if not site["is_observed"] or site["mask"] is not None:
        return None
    fn = without_to_event(site["fn"])
    if isinstance(fn, dist.MaskedDistribution):
        return None
    try:
        support = fn.support
    except (AttributeError, NotImplementedError):
        return None
    if support is None or constraints.is_dependent(support):
        return None
    if getattr(support, "base_constraint", support) is constraints.real:
        return None
    return torch.as_tensor(support.check(site["value"]))


def without_to_event(fn: Any) -> Any:
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn


def _gradient_only(term: Any) -> Any:
    return 0.0 if is_identically_zero(term) else term.sum() - term.sum().detach()


def _innermost(fn: Any) -> Any:
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return fn


def _without_masked_nan(msg: Message) -> Any:
    """Put a possible value where a masked observation is NaN, which would reach the gradient."""
    fn, value, masks = msg["fn"], msg["value"], [(msg["mask"], msg["fn"])]
    while hasattr(fn, "base_dist"):
        masks.append((getattr(fn, "_mask", None), fn))
        fn = fn.base_dist
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        return value
    for mask, owner in masks:
        if isinstance(mask, Tensor):
            hidden = ~mask.reshape(mask.shape + (1,) * owner.event_dim)
            if torch.broadcast_shapes(hidden.shape, value.shape) != value.shape:
                continue
            try:
                possible = torch.distributions.transform_to(owner.support)(torch.zeros_like(value))
            except (NotImplementedError, RuntimeError):  # a discrete support, say
                possible = torch.zeros_like(value)
            value = torch.where(hidden & value.isnan(), possible.detach(), value)
    return value


def outer_handlers() -> list[Any]:
    """Return the handlers around the estimator that can change what the program computes."""
    return [handler for handler in _PYRO_STACK if not isinstance(handler, TraceMessenger)]


@contextmanager
def unobserved(validate: bool = False) -> Iterator[None]:
    """Hide the block from enclosing traces, and set validation, which vmap cannot run."""
    base: Any = torch.distributions.Distribution
    stack, settings = _PYRO_STACK[:], (base._validate_args, base._validate_sample)
    _PYRO_STACK[:] = outer_handlers()
    # A distribution that was made earlier, as a PyroSample's is, would validate regardless.
    base._validate_sample = _VALIDATE_SAMPLE if validate else lambda self, value: None
    try:
        with pyro.validation_enabled(validate):
            yield
    finally:
        _PYRO_STACK[:] = stack
        base._validate_args, base._validate_sample = settings
