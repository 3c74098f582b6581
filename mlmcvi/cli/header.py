"""Which row of a table names its columns, below any title."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from . import numerals

SAMPLE_ROWS = 200
"""How many rows are looked at to find the layout."""

# What pandas and readr call a column that had no name when they read it.
_PLACEHOLDER = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+")


def key(name: str) -> str:
    """Return ``name`` without the case, spacing and separators that people vary."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def is_name(cell: str) -> bool:
    """Whether a cell of the header is a name that somebody gave."""
    return bool(cell) and not _PLACEHOLDER.fullmatch(cell)


def usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of cells in a row, comments aside."""
    widths = Counter(len(row) for row in rows if any(row) and not row[0].startswith("#"))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find(rows: list[list[str]], expected: Collection[str]) -> int | None:
    """Number the header among the rows that are as wide as the data and come before them."""
    width, wanted = usual_width(rows), set(map(key, expected))
    if not width:
        return None
    filled = Counter(sum(map(bool, row)) for row in rows if any(row)).most_common(1)[0][0]
    candidates: dict[int, int] = {}
    data_rows = 0
    for number, row in enumerate(rows, 1):
        cells = [cell for cell in row if cell]
        beside_an_index = filled == len(row) == 2 and not row[0] and bool(cells)
        if len(row) < min(width, filled) or (2 * len(cells) <= filled and not beside_an_index):
            continue
        if width == 1 and (len(row) > 1 or re.search(r"[,\t|]", cells[0])):
            return min(candidates, default=None)
        if wanted & set(map(key, cells)):
            return number
        if not any(map(numerals.is_number, cells)):
            if not data_rows:
                candidates[number] = len(cells)
        elif candidates or len(cells) >= filled:
            data_rows += 1
            if data_rows > 1:  # One such row may be a title; never look past real data.
                break
    return max(candidates, key=candidates.__getitem__, default=None)
