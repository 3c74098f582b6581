"""One run of a Pyro model at one flat vector of unconstrained latents."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, MaskedDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import ExpTransform, Transform, biject_to, constraints

from ..errors import ModelError
from ..tracing import DetachedData

Message = dict[str, Any]
Chooser = Callable[[Message, Transform], Tensor]
"""Gives a latent site's unconstrained value from its message and its transform."""

_POSITIVE = (constraints.positive, constraints.nonnegative)
_EXP = ExpTransform()  # What biject_to gives them, less a shift by 0 and a scaling by 1.


@dataclass(frozen=True)
class Latent:
    """Where a latent site lies in the flat vector."""

    start: int
    free_shape: torch.Size
    shape: torch.Size
    event_dim: int
    dtype: torch.dtype
    transform: Transform | None
    """The map onto its support; None if that depends on other latents or on parameters."""
    plates: tuple[tuple[str, int], ...]
    """The name and the tensor dimension, counted from the right, of each enclosing plate."""

    @property
    def span(self) -> slice:
        """The site's coordinates."""
        return slice(self.start, self.start + self.free_shape.numel())


class Run(Messenger):
    """Sets each continuous latent to the value that ``choose`` picks, if given; keeps the sites."""

    def __init__(self, choose: Chooser | None) -> None:
        super().__init__()
        self.choose = choose
        self.sites: dict[str, Message] = {}
        self.free: dict[str, tuple[Tensor, Transform]] = {}
        self.params: dict[str, Tensor] = {}
        self.subsampled: list[str] = []
        self.partial: list[str] = []  # Plates that hold only some rows of a latent.
        self.default_level: int | None = None

    def _pyro_post_level(self, msg: Message) -> None:
        self.default_level = max(self.default_level or 0, msg["value"])

    def _pyro_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            size = msg["fn"].subsample_size
            if msg["value"] is None and size is not None and size < msg["fn"].size:
                self.subsampled.append(msg["name"])
        elif self.choose and msg["value"] is None and not is_enumerated(msg):
            transform = transform_of(msg)
            free = self.choose(msg, transform)
            self.free[msg["name"]] = free, transform
            frames = msg["cond_indep_stack"]
            self.partial += [f.name for f in frames if (f.full_size or f.size) != f.size]
            msg["value"] = transform(free)

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            return
        if msg["name"] in self.sites:
            raise ModelError(f"Two sites are named {msg['name']!r}. Give each its own name.")
        self.sites[msg["name"]] = msg

    def _pyro_post_param(self, msg: Message) -> None:
        leaf = leaf_of(msg["value"])
        if leaf.requires_grad:
            self.params[msg["name"]] = leaf

    def log_jacobians(self) -> list[Tensor]:
        """Return the log-determinants of the maps to the constrained values; never scaled."""
        return [
            transform.log_abs_det_jacobian(free, self.sites[name]["value"]).sum()
            for name, (free, transform) in self.free.items()
            if self.sites[name]["value"] is not free
        ]


def leaf_of(value: Tensor) -> Tensor:
    """Return the unconstrained tensor behind the value of a ``pyro.param`` statement."""
    value = getattr(value, "_pyro_unconstrained_param", value)
    unconstrained = getattr(value, "unconstrained", None)
    return value if unconstrained is None else unconstrained()


def is_enumerated(msg: Message) -> bool:
    """Tell whether a site is a latent that is marked for parallel enumeration."""
    return not msg["is_observed"] and msg["infer"].get("enumerate") == "parallel"


def is_deterministic(msg: Message) -> bool:
    """Tell whether a site comes from ``pyro.deterministic``, or is one that was reparameterised."""
    fn = msg["fn"]
    masked = isinstance(fn, MaskedDistribution) and fn._mask is False
    return bool(msg["infer"].get("_deterministic")) or (
        msg["is_observed"] and masked and isinstance(fn.base_dist, Delta)
    )


def plates_of(msg: Message) -> tuple[tuple[str, int], ...]:
    """Return the name and tensor dimension of each vectorised plate around a site."""
    frames = msg["cond_indep_stack"]
    return tuple((f.name, f.dim - msg["fn"].event_dim) for f in frames if f.vectorized)


def transform_of(msg: Message) -> Transform:
    """Return the bijection from real numbers onto a latent site's support."""
    name, fn = msg["name"], msg["fn"]
    try:
        if fn.support.is_discrete:
            raise ModelError(
                f"The latent site {name!r} is discrete. Mark it with "
                "infer={'enumerate': 'parallel'} to have it summed out, or use a guide of your "
                "own that samples it."
            )
        return _EXP if fn.support in _POSITIVE else biject_to(fn.support)
    except (NotImplementedError, AttributeError) as error:
        raise ModelError(
            f"The latent site {name!r} ({type(fn).__name__}) has a support that biject_to does "
            "not cover. Reparameterise it, or use a guide of your own."
        ) from error


def tensors_in(thing: Any, depth: int = 5) -> Iterator[Tensor]:
    """Yield the tensors that a distribution or a constraint holds."""
    if isinstance(thing, Tensor):
        yield thing
    elif depth and isinstance(thing, list | tuple):
        for item in thing:
            yield from tensors_in(item, depth - 1)
    elif depth and isinstance(
        thing, torch.distributions.Distribution | constraints.Constraint | Transform
    ):
        yield from tensors_in(list(vars(thing).values()), depth)


def support_of(msg: Message) -> constraints.Constraint | None:
    """Return a site's support, if its distribution states one."""
    try:
        return msg["fn"].support
    except (NotImplementedError, AttributeError):
        return None


def nesting_of(run: Run) -> int | None:
    """Return how many dimensions a run's plates take, or None if no site is to be enumerated."""
    if not any(map(is_enumerated, run.sites.values())):
        return None
    frames = [frame for msg in run.sites.values() for frame in msg["cond_indep_stack"]]
    return max((-frame.dim for frame in frames if frame.vectorized), default=0)


def run_model(model: Callable[[], Any], choose: Chooser | None, nesting: int | None) -> Run:
    """Run a model once; given its plate ``nesting``, enumerate the sites marked for that."""
    with ExitStack() as stack:
        if nesting is not None:
            stack.enter_context(DetachedData())
            stack.enter_context(poutine.enum(first_available_dim=-1 - nesting))
        with Run(choose) as run:
            model()
    return run
