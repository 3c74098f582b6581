"""How far the guide has moved between two parameter vectors, which sets a recursion's weights."""

from types import ModuleType

import torch
from torch import Tensor

from ..program import Call, Survey
from ..tracing import Unrecordable, record
from . import vmap

_UNSEEN_SCALE = 0.1  # stands in for the spread of a parameter that moves no draw


def guide_movement(
    backend: ModuleType, survey: Survey, call: Call, before: Tensor, now: Tensor
) -> Tensor:
    """Return the mean squared move of the guide's draws, in units of their own variance.

    The noise is fixed. Measured on a step's own noise, the result would be correlated with the
    gradient, and an estimator that weighted by it would be biased.
    """
    rows = survey.probe_rows.to(now.device)
    found = backend.latents(survey, call, torch.stack([now, before]), rows)
    moved = now.new_zeros(())
    if found:
        z = torch.cat([x.reshape(2, len(rows), -1).to(now) for x in found], -1)
        spread = (z - z.mean(1, keepdim=True)).square().mean(1).sqrt()
        scale = spread[0] * spread[1] + torch.finfo(z.dtype).tiny
        moved = ((z[0] - z[1]).square().mean(0) / scale).mean()
    if len(survey.unseen):
        change = (now - before)[survey.unseen].square().mean()
        moved = moved + change / _UNSEEN_SCALE**2
    if survey.scored:  # a discrete draw flips with a chance that is linear in the move
        moved = moved + _UNSEEN_SCALE * (now - before).square().mean().sqrt()
    return moved


def quick_movement(
    backend: ModuleType, survey: Survey, call: Call, before: Tensor, now: Tensor
) -> Tensor:
    """Return `guide_movement`, from a recording if one can be made; it is a third of an eager step.

    This recording needs no audit. Any weights leave the gradient unbiased, so an outdated one could
    only cost some variance.
    """
    inputs = [before, now, *(x.detach().contiguous() for x in call.tensors)]
    if backend is vmap and survey.recorded_movement is None:
        try:
            survey.recorded_movement = record(
                lambda a, b, *data: [guide_movement(vmap, survey, call.with_tensors(data), a, b)],
                inputs,
            )
        except Unrecordable:
            survey.recorded_movement = False
    if backend is vmap and survey.recorded_movement:
        return survey.recorded_movement(*inputs)[0]
    return guide_movement(backend, survey, call, before, now)
