"""Rows of totals or means under the data, which would be fitted as if they were observed.

Such a row may have no label. Then it shows by its numbers, which equal the sums or the means of
the rows above more closely than an observation plausibly would.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import numerals

_LABEL = re.compile(
    r"(grand |sub ?|column )?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert|median|"
    r"st(an)?d(ard)?\.? ?dev(iation)?)\W*",
    re.IGNORECASE,
)
_LAST_ROWS, _FEWEST_ABOVE = 6, 4
# How rare a coincidence must be: in any row, and in one with a blank or a label like a total's.
_RARE, _RARE_IF_ODD = 1e-5, 0.02


@dataclass(frozen=True)
class Numbers:
    """A column that holds numbers: its text, its decimal mark, and its values or NaN."""

    cells: pd.Series
    mark: str
    values: np.ndarray


def find(cells: pd.DataFrame, columns: Sequence[Numbers]) -> tuple[int, int, str] | None:
    """Return the row, a column and the sign of the first summary among the last rows."""
    count = len(cells)
    for position in range(max(0, count - _LAST_ROWS), count):
        row, above = cells.iloc[position], cells.iloc[:position]
        for column, cell in row.items():
            if _LABEL.fullmatch(cell) and (cells[column] == cell).sum() == 1:
                break
        else:
            column = None
        odd = column is not None or any((above[c] != "").all() for c in row.index[row == ""])
        match = _match(columns, position, _RARE_IF_ODD if odd else _RARE)
        if column is not None and (match or position == count - 1):
            return row.name, column, f"{row[column]!r} looks like a summary"
        if match:
            column, statistic = match
            sign = (
                f"{row[column]} is the {statistic} of the rows above, so this looks like a summary"
            )
            return row.name, column, sign
    return None


def _match(columns: Sequence[Numbers], position: int, rare: float) -> tuple[int, str] | None:
    """Return the most telling column and its statistic, if half the row's numbers summarise."""
    filled = [column for column in columns if np.isfinite(column.values[position])]
    found = [(*best, column.cells.name) for column in filled if (best := _best(column, position))]
    if not found or 2 * len(found) < len(filled) - 1:  # One column may number the rows.
        return None
    # The more columns fail to match, the more ways there are for some to match by chance.
    ways = math.comb(len(filled), len(found))
    if math.log(ways) + sum(math.log(chance) for chance, *_ in found) > math.log(rare):
        return None
    _, statistic, column = min(found)
    return column, statistic


def _best(column: Numbers, position: int) -> tuple[float, str] | None:
    """Return the statistic that a cell equals, with the chance of that for an observation."""
    value, known = column.values[position], np.isfinite(column.values[:position])
    above = column.values[:position][known]
    with np.errstate(all="ignore"):
        if len(above) < _FEWEST_ABOVE or not 0 < (spread := above.std()) < math.inf:
            return None
    shown = numerals.step(column.cells.iloc[position], column.mark) / 2 + 1e-12 * abs(value)
    latest = column.cells.iloc[:position][known].tail(20)
    step = min(numerals.step(cell, column.mark) for cell in latest)
    chances = []
    for statistic, divisor in (("sum", 1), ("mean", len(above))):
        exact = above.sum() / divisor
        # A spreadsheet adds up the values before they are rounded for display.
        for slack in (shown, shown + step * math.sqrt(len(above)) / divisor):
            if abs(value - exact) <= slack:
                distance = min(abs(value - above.mean()) / spread, 1e9)
                smooth = min(1.0, slack / spread) / (1 + distance**2) ** 1.5
                alike = float(np.mean(np.abs(above - exact) <= slack))
                chances.append((max(smooth, alike, 1e-300), statistic))
    return min(chances, default=None)
