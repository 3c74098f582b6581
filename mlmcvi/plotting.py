"""What every plot shares: its axes, its colours and its handling of labels."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def colour(index: int) -> str:
    """Return the colour of the series at ``index``."""
    return COLOURS[index % len(COLOURS)]


def axes(ax: "Axes | None") -> tuple[Any, "Axes"]:
    """Return ``(figure, ax)``, making both if ``ax`` is None."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.0, 4.0), layout="constrained")
    return ax.figure, ax


def plain(label: object) -> str:
    """Return ``label`` escaped so that Matplotlib shows it as text, never as mathematics."""
    return str(label).replace("$", r"\$")
