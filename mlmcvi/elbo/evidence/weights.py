"""Importance weights p(x, z) / q(z) of a model and guide, datum by datum where that is valid.

A *pass* is one run of the program on ``width`` particles. If the program takes its data by its
plate's indices, each pass can be given other indices, and so a datum as many particles as it needs.
"""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.subsample_messenger import _Subsample
from torch import Tensor

from ...engine import NewParameters
from ...errors import ModelError
from ...generators import private_randomness, seed_everything
from ...program import (
    Call,
    Draw,
    Feed,
    Message,
    Program,
    Stale,
    Survey,
    ancestors,
    leaves_of,
    row_seed,
    sample_sites,
    trace_loss,
    unobserved,
    within_support,
)


@dataclass(frozen=True)
class Plate:
    """The plate along which log p(data) is a sum."""

    name: str
    dim: int
    count: int  # the data in one run
    size: int  # the data in all


@dataclass
class Structure:
    """How a program's weights split up, and which gradient each parameter gets."""

    latent: str | None = None  # a site that the guide draws at random
    points: Collection[str] = ()  # sites that the guide fixes at a parameter's value
    plate: Plate | None = None
    outside: Collection[str] = ()  # sites that no draw affects, kept outside the logarithm
    not_split: str | None = None  # why there is no plate
    not_indexed: str | None = None  # why the data must share a level
    guide_only: list[bool] = field(default_factory=list)  # for each parameter
    shared: bool = False  # whether the guide uses a parameter of the model
    doubly: bool = False  # whether the doubly reparameterised gradient applies


class Steered(Draw):
    """A draw that takes ``given`` values for some sites, and ``rows`` of the plate's minibatch.

    ``rows`` is a pair: positions among the indices that the program passes as ``subsample=``, and
    the indices to use if it leaves them to the plate.
    """

    def __init__(
        self,
        program: Program,
        feed: Feed,
        known: Collection[str] | None = None,
        *,
        plate: Plate | None = None,
        rows: tuple[Tensor, Tensor] | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(program, feed, known)
        self._plate, self._rows, self._given = plate, rows, dict(given or {})

    def model_trace(self, call: Call, given: Mapping[str, Any]) -> Any:
        """Run the model alone, on the ``given`` values of its latent sites."""
        self._given.update(given)
        with self._running():
            return poutine.trace(self.program.model).get_trace(*call.args, **call.kwargs)

    def _pyro_sample(self, msg: Message) -> None:
        name, fn, plate = msg["name"], msg["fn"], self._plate
        if isinstance(fn, _Subsample) and plate and self._rows and name == plate.name:
            if name not in self._given:
                self._given[name] = self._indices(msg, plate, *self._rows)
        elif isinstance(fn, _Subsample) and self._rows and _count(msg) < fn.size:
            raise Stale(f"plate {name!r} has begun to subsample")
        if name in self._given and not msg["is_observed"]:
            msg.update(value=self._given[name], done=True)
        super()._pyro_sample(msg)

    @staticmethod
    def _indices(msg: Message, plate: Plate, positions: Tensor, drawn: Tensor) -> Tensor:
        fn, passed = msg["fn"], msg["value"]
        if (_count(msg), fn.size) != (plate.count, plate.size):
            raise Stale(f"the size of plate {plate.name!r} has changed")
        if passed is None:
            return drawn.to(fn.device)
        passed = torch.as_tensor(passed)
        return passed[positions.to(passed.device)]


def _count(msg: Message) -> int:
    """Return the size of a plate's minibatch."""
    fn, passed = msg["fn"], msg["value"]
    return int(min(fn.subsample_size or fn.size, fn.size) if passed is None else len(passed))


def scored(trace: Any) -> Iterator[Message]:
    """Yield the sites that have a density."""
    for site in sample_sites(trace):
        if site["mask"] is not False and not site["infer"].get("_deterministic"):
            yield site


def unscaled(site: Message) -> Tensor:
    """Return a site's masked log-density."""
    raw = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    result: Tensor = scale_and_mask(raw, 1.0, site["mask"])
    return result


def within(site: Message, plate: str) -> bool:
    return any(frame.name == plate and frame.vectorized for frame in site["cond_indep_stack"])


def by_datum(site: Message, plate: Plate | None) -> Tensor:
    """Return a site's log-density for each datum; without a plate, all data are one."""
    density = unscaled(site)
    if plate is None:
        return density.sum().reshape(1)
    if not within(site, plate.name):
        raise Stale(f"site {site['name']!r} has appeared outside plate {plate.name!r}")
    density = density.reshape((1,) * max(0, -plate.dim - density.ndim) + density.shape)
    rows = density.movedim(plate.dim, 0)
    if len(rows) not in (1, plate.count):
        raise Stale(f"the size of plate {plate.name!r} has changed")
    return rows.reshape(len(rows), -1).sum(1).expand(plate.count)


def detached(trace: Any, points: Collection[str]) -> dict[str, Any]:
    """Return a trace's draws, cut off from the guide's parameters unless they are ``points``."""
    return {
        name: site["value"] if name in points else torch.as_tensor(site["value"]).detach()
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


class Weights:
    """Evaluates passes of a surveyed program.

    Attributes:
        scale: The factor that Pyro puts on the sites in the weights, as of the latest pass.
    """

    def __init__(self, survey: Survey, structure: Structure, call: Call, batched: bool) -> None:
        self.survey, self.structure, self.call, self.batched = survey, structure, call, batched
        self.scale = 1.0

    def __call__(self, bits: Tensor, positions: Tensor, batch: Tensor) -> dict[str, Tensor]:
        """Run ``bits[passes, width, noise]`` on the data ``batch[positions]``.

        ``positions`` is ``[passes, count]``, or ``[count]`` if all passes see the same data. Each
        result starts with dimensions ``[passes, width]``:

        - ``log_weight[..., count]``, differentiable along the draws.
        - ``outside``: the scaled log-density of the sites outside the logarithm, if there are any.
        - ``held[..., count]``: the log-weight with the guide held fixed, if that differs.
        - ``elbo``: ``Trace_ELBO``'s loss, if the guide is trained by it.
        """
        with unobserved(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            run = self._batched if self.batched else self._looped
            return run(bits, positions, batch[positions])

    def _batched(self, bits: Tensor, positions: Tensor, drawn: Tensor) -> dict[str, Tensor]:
        def one_pass(rows: Tensor, *data: Any) -> dict[str, Tensor]:
            one: Callable[..., Any] = torch.func.vmap(lambda row: self._one(row, None, data))
            return dict(one(rows))

        if positions.ndim == 2:
            return dict(torch.func.vmap(one_pass)(bits, positions, drawn))
        found = one_pass(bits.flatten(0, 1), positions, drawn)
        return {key: value.unflatten(0, bits.shape[:2]) for key, value in found.items()}

    def _looped(self, bits: Tensor, positions: Tensor, drawn: Tensor) -> dict[str, Tensor]:
        found = []
        data = zip(positions.expand(len(bits), -1), drawn.expand(len(bits), -1), strict=True)
        with private_randomness():
            for rows, indices in zip(bits, data, strict=True):
                for row in rows:
                    seed_everything(seed := row_seed(row))
                    found.append(self._one(row, seed, indices))
        return {
            key: torch.stack([item[key] for item in found]).unflatten(0, bits.shape[:2])
            for key in found[0]
        }

    def _one(self, row: Tensor, seed: int | None, rows: Any) -> dict[str, Tensor]:
        survey, structure = self.survey, self.structure
        feed, known = Feed(survey.layout, row, seed), survey.known if seed is None else None
        draw = Steered(survey.program, feed, known, plate=structure.plate, rows=rows)
        model, guide = draw.traces(self.call)
        self._check_scales(model, guide)
        with draw.writing():
            result = self._terms(draw, model, guide, row)
        self._check_parameters(draw, result)
        return result

    def _terms(self, draw: Steered, model: Any, guide: Any, row: Tensor) -> dict[str, Tensor]:
        structure, log_q = self.structure, self._sum(guide, row)
        result = {"log_weight": self._sum(model, row) - log_q}
        if structure.outside:
            result["outside"] = sum(
                (unscaled(site) * site["scale"]).sum()
                for site in scored(model)
                if site["name"] in structure.outside
            ) + torch.zeros(())
        if torch.is_grad_enabled() and structure.shared:
            again = draw.model_trace(self.call, detached(model, structure.points))
            result["held"] = self._sum(again, row) - log_q.detach()
        if torch.is_grad_enabled() and any(structure.guide_only) and not structure.doubly:
            result["elbo"] = trace_loss(model, guide)
        return result

    def _sum(self, trace: Any, row: Tensor) -> Tensor:
        structure, parts = self.structure, []
        for site in scored(trace):
            if site["name"] not in structure.outside:
                parts.append(by_datum(site, structure.plate))
            if (
                site["name"] in self.survey.program.check_data
                and (valid := within_support(site)) is not None
            ):
                parts.append(torch.where(valid.all(), 0.0, torch.nan).to(row.device))
        start = torch.zeros(structure.plate.count if structure.plate else 1, device=row.device)
        return sum(parts, start)

    def _check_scales(self, *traces: Any) -> None:
        """Require one scale for all sites in the weights, since it goes outside the logarithm."""
        inside = [s for t in traces for s in scored(t) if s["name"] not in self.structure.outside]
        inside.sort(key=lambda site: site["name"] != self.structure.latent)
        for site in inside:
            scale, first = site["scale"], inside[0]
            if isinstance(scale, Tensor) and (scale.numel() > 1 or scale.requires_grad):
                raise ModelError(
                    f"Site {site['name']!r} has a tensor as its scale, which EvidenceLoss cannot "
                    "take outside the logarithm. Use poutine.mask, or one number as the scale."
                )
            self.scale = float(first["scale"])
            if abs(float(scale) - self.scale) > 1e-6 * self.scale:
                raise ModelError(
                    f"Site {site['name']!r} is scaled by {float(scale):g} but the latent site "
                    f"{first['name']!r} by {self.scale:g}. A scale inside the logarithm, for a "
                    "minibatch or for annealing, would bias the evidence. Pass all the data and "
                    "scale all sites alike, or use an ELBO."
                )

    def _check_parameters(self, draw: Draw, result: dict[str, Tensor]) -> None:
        parameters = self.survey.parameters
        self.survey.touched.update(draw.parameters)
        if any(parameters.named.get(name, x) is not x for name, x in draw.parameters.items()):
            raise Stale("a parameter has been replaced")
        if not self.batched:
            used = leaves_of(ancestors(result.values()))
            if not set(map(id, used)) <= set(parameters.ids):
                raise NewParameters(draw.parameters)
