"""What `compare` returns: tables, notes and plots."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from . import plots

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SHOWN = ("variance", "mse", "update_variance", "snr", "evaluations", "seconds", "elbo")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Measurements of several estimators. Every measured column has a twin ending in ``_se``.

    Attributes:
        table: A row for each estimator, at the end of its fits, averaged over the seeds.
        history: The same columns at every checkpoint, indexed by estimator and step.
        by_parameter: The final ``variance``, indexed by estimator and parameter.
        particles: The number of fresh draws N_t, with a row for each step and a column for
            each estimator.
        scaling: ``variance`` at the start, indexed by estimator and each N in ``sizes``.
        slopes: The ``slope`` of log variance against log N, for each estimator.
        notes: What a reader must know to interpret the figures.
    """

    table: "pd.DataFrame"
    history: "pd.DataFrame"
    by_parameter: "pd.DataFrame"
    particles: "pd.DataFrame"
    scaling: "pd.DataFrame"
    slopes: "pd.DataFrame"
    notes: tuple[str, ...]

    def plot(self) -> Any:
        """Draw every plot that there are measurements for, and return the figure."""
        from matplotlib import pyplot

        panels: list[Any] = [self.plot_error]
        if len(self.history) > len(self.table):
            panels += [self.plot_elbo, lambda ax: self.plot_elbo(ax, against="seconds")]
            panels += [self.plot_particles]
        if len(self.scaling):
            panels += [self.plot_scaling]
        rows = 1 if len(panels) < 4 else 2
        columns = math.ceil(len(panels) / rows)
        figure = pyplot.figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
        for index, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, index))
        return figure

    def plot_error(self, ax: "Axes | None" = None) -> Any:
        """Plot the gradient's true error against the step, and return the figure.

        A dotted line shows a recursive estimator's ``update_variance``.
        """
        return plots.error(self.history, ax)

    def plot_elbo(self, ax: "Axes | None" = None, *, against: str = "evaluations") -> Any:
        """Plot the ELBO against ``"evaluations"``, ``"seconds"`` or ``"step"``; return the figure.

        The axis is logarithmic in the distance below the best ELBO seen, so that both the
        first steps and the final differences show.
        """
        return plots.elbo(self.history, ax, against)

    def plot_particles(self, ax: "Axes | None" = None) -> Any:
        """Plot the number of fresh draws N_t against the step, and return the figure."""
        return plots.particles(self.particles, ax)

    def plot_scaling(self, ax: "Axes | None" = None) -> Any:
        """Plot variance against N with fitted slopes, and return the figure."""
        if not len(self.scaling):
            raise ValueError("Variance against N was not measured: pass sizes=[4, 16, 64].")
        return plots.scaling(self.scaling, self.slopes, ax)

    def _digest(self) -> "pd.DataFrame":
        digest = self.table[list(_SHOWN)].astype(object)
        for name in _SHOWN:
            pairs = zip(self.table[name], self.table[f"{name}_se"], strict=True)
            digest[name] = [with_error(value, se) for value, se in pairs]
        if len(self.slopes):
            digest["slope"] = [with_error(*row) for row in self.slopes.to_numpy()]
        return digest.rename_axis(None)

    def __repr__(self) -> str:
        return "\n".join([self._digest().to_string(), "", *self.notes])

    def _repr_html_(self) -> str:
        return self._digest().to_html() + "".join(f"<p>{html.escape(n)}</p>" for n in self.notes)


def with_error(value: float, se: float) -> str:
    """Format ``value ± se`` to the digits that the error allows."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if not 0 < se < math.inf:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    size = math.floor(math.log10(max(abs(value), se)))
    last = max(math.floor(math.log10(se / 3)), size - 6)
    if -4 < size < 6:
        return f"{value:,.{max(-last, 0)}f} ± {se:,.{max(-last, 0)}f}"
    digits, unit = max(size - last, 0), 10.0**size
    return f"({value / unit:.{digits}f} ± {se / unit:.{digits}f})e{size}"
