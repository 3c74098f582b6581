"""Numbers as people write them: either decimal mark, grouped thousands, a typeset minus."""

import re
from decimal import Decimal

import pandas as pd

_GROUPERS = " \u00a0\u202f\u2009'’"
_SIGN = "[%$€£¥]"


def _pattern(mark: str, other: str) -> str:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{other}{_GROUPERS}][0-9]{{3}})+|[0-9]+)"
    bare = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    gap = "[ \u00a0\u202f\u2009]?"
    return rf"[-+−]?(?:{bare}(?:{gap}{_SIGN})?|{_SIGN}{gap}[-−]?{bare})"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + _GROUPERS + _SIGN[1:-1])})
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number under either decimal mark."""
    return any(re.fullmatch(pattern, cell) for pattern in _PATTERNS.values())


def parse(cells: pd.Series, mark: str) -> pd.Series:
    """Return the cells' values with ``mark`` as the decimal mark, and NaN for other text.

    A percentage gives its fraction, as a spreadsheet stores it.
    """
    valid = cells.str.fullmatch(_PATTERNS[mark])
    digits = cells.where(valid, "nan").str.translate(_CLEAN[mark])
    # Python rounds every decimal correctly, whichever library holds the strings.
    values = pd.Series([_float(text) for text in digits.tolist()], cells.index, dtype=float)
    return values.mask(cells.str.contains("%", regex=False), values / 100)


def _float(digits: str) -> float:
    return float("nan" if digits[1:2] == "-" else digits)  # "-$-1" has two minus signs.


def signs(cells: pd.Series) -> pd.Series:
    """Return each cell's percent or currency sign, or an empty string."""
    return cells.str.extract(f"({_SIGN})", expand=False).fillna("")


def step(cell: str, mark: str) -> float:
    """Return the value of a number's last digit."""
    exponent = Decimal(cell.translate(_CLEAN[mark])).as_tuple().exponent
    return float(f"1e{exponent}") / (100 if "%" in cell else 1)


def unit(cells: pd.Series) -> str | None:
    """Return the word after the number in every cell, such as ``kg``, if there is one."""
    parts = cells.str.extract(r"^([-+−]?[\d.,]*\d)\s*(\D+)$")
    return parts[1].iloc[0] if parts[1].notna().all() and parts[1].nunique() == 1 else None


def evidence(cells: pd.DataFrame) -> set[str]:
    """Return each decimal mark that some cell can only be read with."""
    flat = pd.Series(cells.to_numpy().ravel(), dtype=str)
    point, comma = (flat.str.fullmatch(_PATTERNS[mark]) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
