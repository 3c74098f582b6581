"""Labels a model's latents with the table's column names and the levels of its text columns."""

import contextlib

import numpy as np
import pyro
import torch

from ..predictive import Arguments, differences, indexed_axes, latents, moved_at, run_at
from ..program import Run, is_data, plates_of
from .binding import Binding


def labels_for(
    call: Arguments, binding: Binding
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return ``coords`` and ``dims`` for the axes that a column is shown to index.

    Equal sizes are not enough: three towns would label three coefficients.
    """
    found: dict[tuple[str, int], tuple[str, list[str]]] = {}
    # A prior may be improper or wild; the entries then keep their numbers.
    with contextlib.suppress(Exception), pyro.get_param_store().scope(), torch.no_grad():
        run = run_at(call, {})
        for name, levels in binding.levels.items():
            codes = torch.as_tensor(np.asarray(call.leaves[name].array))
            found |= dict.fromkeys(indexed_axes(call, codes), (name, levels))
        if binding.features and binding.by_role:
            sites = latents(run).keys() & {"beta", "mu", "b"}
            last = [(site, run.sites[site]["value"].dim() - 1) for site in sites]
            found |= dict.fromkeys(last, ("feature", binding.features))
        elif binding.features:
            found |= dict.fromkeys(_coefficients(call, run), ("feature", binding.features))
        return _named(run, found)
    return {}, {}


def _coefficients(call: Arguments, run: Run) -> list[tuple[str, int]]:
    """Return the axes whose last entry matters to the data only through the last column of x."""
    x = np.asarray(call.leaves["x"].array)
    values, found = latents(run), []
    without = call.altered({"x": x * (np.arange(x.shape[1]) < x.shape[1] - 1)})
    for site, value in values.items():
        for axis in (axis for axis, size in enumerate(value.shape) if size == x.shape[1] > 1):
            moved = values | {site: moved_at(value, axis, x.shape[1] - 1)}
            felt = [
                any(is_data(msg) for msg, _ in differences(run_at(on, values), run_at(on, moved)))
                for on in (call, without)
            ]
            found += [(site, axis)] * (felt == [True, False])
    return found


def _named(
    run: Run, found: dict[tuple[str, int], tuple[str, list[str]]]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    coords, dims = {}, dict[str, list[str]]()
    for (site, axis), (name, labels) in found.items():
        msg = run.sites[site]
        count = msg["value"].dim()
        plates = {count + dim: plate for plate, dim in plates_of(msg)}
        coords[plates.get(axis, name)] = labels
        if axis not in plates:
            dims.setdefault(site, [plates.get(i, f"{site}_dim_{i}") for i in range(count)])
            dims[site][axis] = name
    return coords, dims
