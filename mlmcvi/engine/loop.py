"""The ``loop`` backend: one draw at a time under plain autograd. It is right for every program."""

import torch
from torch import Tensor
from torch.nn import Parameter

from ..errors import NonFiniteError
from ..generators import private_randomness
from ..program import Call, Stale, Survey, ancestors, blame, leaves_of, unobserved


class NewParameters(Stale):
    """A draw used parameters that the survey has not seen; ``named`` holds that draw's."""

    def __init__(self, named: dict[str, Tensor]) -> None:
        super().__init__("a parameter is new")
        self.named = named


def evaluate(
    survey: Survey, call: Call, points: Tensor, bits: Tensor, weights: Tensor, gradient: bool = True
) -> Tensor:
    """Return, for each point, the weighted sum over its draws of ``[loss, *gradient]``.

    ``points`` is ``[groups, parameters]``, ``bits`` is ``[groups, draws, width]`` and ``weights``
    is ``[draws]``. Without ``gradient`` the result has one column.
    """
    parameters = survey.parameters
    totals = points.new_zeros(len(points), 1 + points.shape[1] * gradient)
    with private_randomness(), torch.set_grad_enabled(gradient), unobserved():
        for point, rows, total in zip(points, bits, totals.unbind(), strict=True):
            with parameters.swapped(point):
                for row, weight in zip(rows, weights.tolist(), strict=True):
                    _add_draw(survey, call, row, weight, total)
    return totals


def _add_draw(survey: Survey, call: Call, row: Tensor, weight: float, total: Tensor) -> None:
    parameters, draw = survey.parameters, survey.seeded_draw(row)
    try:
        loss = draw.loss(call)
    except NonFiniteError:  # from a solver, say; `diagnose` will pass its message on
        total.fill_(torch.nan)
        return
    survey.touched.update(draw.parameters)
    total[0] += weight * loss.detach().to(total)
    if not loss.requires_grad:
        return
    # A plain leaf that is neither named nor an argument may be a temporary of this one draw.
    lasting = set(map(id, [*draw.parameters.values(), *call.tensors]))
    for leaf in leaves_of(ancestors([loss])):
        if id(leaf) not in parameters.ids and (id(leaf) in lasting or isinstance(leaf, Parameter)):
            raise NewParameters(draw.parameters)
    if parameters.leaves:
        parts = torch.autograd.grad(
            loss, parameters.leaves, retain_graph=True, materialize_grads=True
        )
        total[1:] += weight * parameters.join(parts)


def latents(survey: Survey, call: Call, points: Tensor, rows: Tensor) -> list[Tensor]:
    """Return the guide's smooth draws on ``rows`` at each point, as ``[groups, draws, ...]``."""
    found = []
    with private_randomness(), torch.no_grad(), unobserved():
        for point in points:
            with survey.parameters.swapped(point):
                found += [survey.seeded_draw(row).latents(call) for row in rows]
    return [
        torch.stack([draws[name] for draws in found]).unflatten(0, (len(points), len(rows)))
        for name, first in found[0].items()
        if all(name in draws and draws[name].shape == first.shape for draws in found)
    ]


def diagnose(survey: Survey, call: Call, points: Tensor, bits: Tensor) -> str | None:
    """Name the site that made `evaluate` non-finite; raise `ModelError` if the data did."""
    with private_randomness(), torch.enable_grad(), unobserved():
        for point, rows in zip(points, bits, strict=True):
            with survey.parameters.swapped(point):
                for row in rows:
                    try:
                        traces = survey.seeded_draw(row).traces(call)
                    except NonFiniteError as error:
                        return str(error)
                    leaves = survey.parameters.leaves
                    if problem := blame(traces, call, leaves, survey.program.check_data):
                        return problem
    return None
