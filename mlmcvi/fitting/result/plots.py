"""Pictures of a fit: its convergence, its marginals and a predictive check."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...plotting import colour, plain
from .summary import labels

KINDS = ("convergence", "marginals", "predictive")
MOST_MARGINALS = 12
MOST_CHECKS = 3
REPLICATES = 40
_COLUMNS = 4

Panel = Callable[[Any], None]


def figure(panels: list[Panel]) -> Any:
    """Return a figure with the panels in a grid."""
    from matplotlib import pyplot

    columns = min(_COLUMNS, len(panels)) or 1
    rows = math.ceil(len(panels) / columns) or 1
    width, height = (6.0, 4.0) if len(panels) == 1 else (3.0, 2.3)
    result = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    for index, panel in enumerate(panels):
        panel(result.add_subplot(rows, columns, index + 1))
    return result


def convergence(history: Any, elbo: float) -> list[Panel]:
    """Plot each step's distance from the final ELBO, coloured by its number of draws."""

    def panel(ax: Any) -> None:
        sizes = history.groupby("draws")
        for index, (draws, rows) in enumerate(sizes):
            label = f"{draws} draws" if len(sizes) <= 7 else None
            ax.plot(rows["step"], elbo - rows["elbo"], ".-", color=colour(index), label=label)
        ax.set_yscale("symlog", linthresh=1.0)
        ax.yaxis.get_major_locator().set_params(numticks=6)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set(title="Convergence", xlabel="step", ylabel="nats below the final ELBO")
        if 0 < len(sizes) <= 7:
            ax.legend(fontsize="x-small", frameon=False)

    return [panel]


def marginals(draws: dict[str, Tensor]) -> list[Panel]:
    """Plot histograms, taking the first elements of every site before the later ones of any."""
    order = [
        (element, rank, name)
        for rank, (name, value) in enumerate(draws.items())
        for element in range(min(value[0].numel(), MOST_MARGINALS))
    ]
    chosen = sorted(sorted(order)[:MOST_MARGINALS], key=lambda item: (item[1], item[0]))

    def histogram(name: str, element: int) -> Panel:
        def panel(ax: Any) -> None:
            x = _finite(draws[name].reshape(len(draws[name]), -1)[:, element])
            ax.hist(x, _bins(x), color=colour(0))
            ax.set(title=plain(labels(name, draws[name].shape[1:])[element]), yticks=[])
            ax.locator_params(axis="x", nbins=4)

        return panel

    return [histogram(name, element) for element, _, name in chosen]


def predictive(observed: dict[str, Tensor], replicates: dict[str, Tensor]) -> list[Panel]:
    """Plot the distribution of the data against that of data simulated from the fit."""

    def check(name: str) -> Panel:
        def panel(ax: Any) -> None:
            for index, replicate in enumerate(replicates[name]):
                label = None if index else "simulated"
                ax.step(*_cumulative(replicate), color=colour(5), alpha=0.3, lw=0.8, label=label)
            ax.step(*_cumulative(observed[name]), color="black", label="observed")
            ax.set(title=f"Predictive check: {plain(name)}", ylabel="share of values below")
            ax.legend(fontsize="x-small", frameon=False)

        return panel

    return [check(name) for name in observed if name in replicates][:MOST_CHECKS]


def _finite(values: Tensor) -> np.ndarray:
    x = values.detach().cpu().double().numpy().ravel()
    return x[np.isfinite(x)]


def _bins(x: np.ndarray) -> np.ndarray:
    low, high = np.quantile(x, [0.002, 0.998]) if len(x) else (0, 0)
    if low == high or (high - low < 40 and np.array_equal(x, x.round())):
        return np.arange(low - 0.5, high + 1)
    return np.linspace(low, high, 41)


def _cumulative(values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    x = np.sort(_finite(values))
    kept = np.unique(np.linspace(0, len(x) - 1, min(len(x), 200)).astype(int))
    return x[kept], kept / max(1, len(x))
