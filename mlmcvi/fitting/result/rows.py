"""Which latents belong to the fitted rows, and so cannot be reused for other rows."""

import contextlib
import functools
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...density import is_data, row_latents, row_plate
from ...errors import MlmcviWarning, ModelError
from ...generators import seeded
from ...program import Run, Values
from ..problem import Problem
from .conditioning import Conditioned, log_density_at


def to_redraw(
    problem: Problem,
    example: Run,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    extend: Collection[str],
) -> set[str]:
    """Return the latents that a prediction on these arguments must draw from the model."""
    if _same_rows(problem, args, kwargs):
        return set()
    own = row_latents(example)
    values = {k: x["value"] for k, x in example.sites.items() if not x["is_observed"]}
    if name := _outside_the_plate(problem, example, values.keys() - own - set(extend)):
        raise ModelError(
            f"The site {name!r} has a value for each fitted row, which says nothing of other "
            "rows. If its entries are correlated, as in a Gaussian process, write their "
            f"conditional in the model. Else pass redraw=[{name!r}] to draw it from its prior, "
            "or redraw=[] if the rows are the same ones."
        )
    fresh = own - set(extend)
    if coupled := _reaching_other_rows(problem, example, values, fresh):
        warnings.warn(
            f"The site {coupled!r} is drawn from its prior, as for a new series. To forecast from "
            f"the fitted one pass extend=[{coupled!r}]; else confirm with redraw=[{coupled!r}].",
            MlmcviWarning,
            stacklevel=3,
        )
    return fresh


def _same_rows(problem: Problem, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Tell whether arguments are those of the fit, with some perhaps left out or None."""
    pairs = [*zip(args, problem.args, strict=False)]
    pairs += [(value, problem.kwargs.get(name)) for name, value in kwargs.items()]
    return len(args) <= len(problem.args) and all(_same(*pair) for pair in pairs)


def _same(new: Any, old: Any) -> bool:
    if new is None or new is old:
        return True
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return torch.equal(new, old)
    return isinstance(new, int | float | str) and isinstance(old, int | float | str) and new == old


def _outside_the_plate(problem: Problem, example: Run, names: Collection[str]) -> str | None:
    """Name one of ``names`` that shrinks when the arguments lose a row."""
    data = [torch.as_tensor(x["value"]) for x in example.sites.values() if is_data(x)]
    counts = {len(x) for x in data if x.dim() and len(x) > 1}
    shapes = {name: example.sites[name]["value"].shape for name in sorted(names)}
    suspects = [name for name, shape in shapes.items() if counts & set(shape)]
    if not suspects:
        return None

    def shorter(x: Any) -> Any:
        return x[:-1] if isinstance(x, Tensor) and x.dim() and len(x) in counts else x

    kwargs = {name: shorter(x) for name, x in problem.kwargs.items()}
    others = {k: x["value"] for k, x in example.sites.items() if k in names and k not in suspects}
    # The model may have its number of rows built in; then go by the sites that it reaches.
    with contextlib.suppress(Exception), Run(None) as run, Conditioned(others):
        problem.model(*map(shorter, problem.args), **kwargs)
    reached = [name for name in suspects if name in run.sites]
    return next((x for x in reached if run.sites[x]["value"].shape != shapes[x]), None)


def _reaching_other_rows(
    problem: Problem, example: Run, values: Values, names: Collection[str]
) -> str | None:
    """Name a row's latent that later rows depend on, as through a cumulative sum."""

    @seeded(0)
    def later_rows(values: Values) -> list[Tensor]:
        run, found = log_density_at(problem.call, values)[0], []
        for msg in filter(is_data, run.sites.values()):
            if (plate := row_plate(msg)) is not None and plate.vectorized:
                term = msg["fn"].log_prob(msg["value"]).nan_to_num()
                found.append(term.narrow(plate.dim, 1, term.shape[plate.dim] - 1))
        return found

    before = functools.cache(lambda: later_rows(values))
    for name in sorted(names):
        msg = example.sites[name]
        plate = row_plate(msg)
        whole = plate.vectorized and plate.size == (plate.full_size or plate.size) > 1
        if whole and values[name].is_floating_point():
            dim, moved = plate.dim - msg["fn"].event_dim, values[name].clone()
            moved.select(dim, 0).copy_(moved.select(dim, -1))
            if not all(map(torch.allclose, before(), later_rows(values | {name: moved}))):
                return name
    return None
