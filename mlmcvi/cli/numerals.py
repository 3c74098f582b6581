"""Numbers as people write them: either decimal mark, grouped thousands, a typeset minus."""

import re

import pandas as pd

_GROUPERS = " \u00a0\u202f\u2009'’"


def _pattern(mark: str, other: str) -> str:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{other}{_GROUPERS}][0-9]{{3}})+|[0-9]+)"
    return rf"[-+−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + _GROUPERS)})
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number under either decimal mark."""
    return any(re.fullmatch(pattern, cell) for pattern in _PATTERNS.values())


def parse(cells: pd.Series, mark: str) -> pd.Series:
    """Return the cells' values with ``mark`` as the decimal mark, and NaN for other text."""
    valid = cells.str.fullmatch(_PATTERNS[mark])
    return cells.where(valid, "nan").str.translate(_CLEAN[mark]).astype(float)


def evidence(cells: pd.DataFrame) -> set[str]:
    """Return each decimal mark that some cell can only be read with."""
    flat = pd.Series(cells.to_numpy().ravel(), dtype=str)
    point, comma = (flat.str.fullmatch(_PATTERNS[mark]) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
