"""The ``vmap`` backend: the user's code for one draw, run once for all points and draws."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import brief
from ..program import Call, Draw, Feed, Stale, Survey, ancestors, leaves_of, unobserved
from ..tracing import Unrecordable, agree
from . import loop


def evaluate(
    survey: Survey, call: Call, points: Tensor, bits: Tensor, weights: Tensor, gradient: bool = True
) -> Tensor:
    """Do what `loop.evaluate` does."""
    parameters = survey.parameters
    values = _values(survey, points, gradient)
    with torch.set_grad_enabled(gradient):
        losses = _map(survey, values, bits, lambda draw: draw.loss(call))
        totals = (losses.to(weights) * weights).sum(-1, keepdim=True)
        total = totals.sum()
    if not gradient:
        return totals
    if not set(map(id, leaves_of(ancestors([total])))) <= set(map(id, values)):
        raise Stale("a parameter is used in a way that vmap cannot follow")
    parts: Sequence[Tensor] = [torch.zeros_like(x) for x in values]
    if total.requires_grad:
        parts = torch.autograd.grad(total, values, materialize_grads=True)
    return torch.cat([totals.detach(), parameters.join(parts, len(points))], 1)


def latents(survey: Survey, call: Call, points: Tensor, rows: Tensor) -> list[Tensor]:
    """Do what `loop.latents` does."""
    bits = rows.expand(len(points), *rows.shape)
    with torch.no_grad():
        values = _values(survey, points, False)
        # vmap needs something to return, even if the guide has no smooth draws.
        return _map(survey, values, bits, lambda x: [x.feed.row, *x.latents(call).values()])[1:]


def objection(survey: Survey, call: Call) -> str | None:
    """Say why vmap cannot run the program, or return None, with the survey set up for it."""
    plain = survey.program
    if _difference_from_loop(survey, call) is None:
        return None
    survey.program = replace(plain, writes_in_place=True)
    if reason := _difference_from_loop(survey, call):
        survey.program = plain
    return reason


def _difference_from_loop(survey: Survey, call: Call) -> str | None:
    points = survey.parameters.read()[None]
    chunk = survey.probe_rows[None, :2].to(points.device), points.new_full((2,), 0.5)
    truth = loop.evaluate(survey, call, points, *chunk)
    try:
        batched = evaluate(survey, call, points, *chunk)
    except Stale as stale:
        return str(stale)
    if not truth.isfinite().all():
        return None
    for a, b in zip(truth.tensor_split([1], 1), batched.tensor_split([1], 1), strict=True):
        if a.numel() and not agree(a, b, 0.003 * a.abs().max().item()):
            return "vmap gives another result than one draw at a time"
    return None


def _values(survey: Survey, points: Tensor, gradient: bool) -> list[Tensor]:
    return [x.detach().requires_grad_(gradient) for x in survey.parameters.split(points)]


def _map(survey: Survey, values: list[Tensor], bits: Tensor, run: Callable[[Draw], Any]) -> Any:
    def one(row: Tensor) -> Any:
        draw = Draw(survey.program, Feed(survey.layout, row), survey.known)
        result = run(draw)
        if any(survey.parameters.named.get(n, x) is not x for n, x in draw.parameters.items()):
            raise Stale("a parameter has been replaced")
        survey.touched.update(draw.parameters)
        return result

    def group(stand_ins: list[Tensor], rows: Tensor) -> Any:
        with survey.parameters.replaced(stand_ins):
            return torch.func.vmap(one)(rows)

    with unobserved(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        try:
            if len(bits) > 1:
                return torch.func.vmap(group)(values, bits)
            result = group([x.squeeze(0) for x in values], bits.squeeze(0))
        except (Stale, Unrecordable):
            raise
        except Exception as error:  # if the fault is the program's own, the loop raises it again
            raise Stale(f"vmap cannot run the program ({brief(error)})") from error
    return [x[None] for x in result] if isinstance(result, list) else result[None]
