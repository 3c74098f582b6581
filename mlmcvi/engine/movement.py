"""How far the guide has moved between two parameter vectors, which sets a recursion's weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..program import Call
from .evaluation import Evaluator

_UNSEEN_SCALE = 0.1  # stands in for the spread of a parameter that moves no draw


def guide_movement(
    evaluator: Evaluator,
    call: Call,
    before: Tensor,
    now: Tensor,
    buffers: Sequence[Tensor] | None = None,
) -> Tensor:
    """Return the mean squared move of the guide's draws, in units of their own variance.

    The noise is fixed. Measured on a step's own noise, the result would be correlated with the
    gradient, and an estimator that weighted by it would be biased.
    """
    survey = evaluator.survey
    rows = survey.probe_rows.to(now.device)
    found = evaluator.latents(call, torch.stack([now, before]), rows, buffers)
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
