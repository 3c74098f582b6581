"""A file's cells, as a spreadsheet would show them: from text, a workbook or Parquet."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bs4.dammit import UnicodeDammit

from . import header, numerals
from .errors import UsageError

_WORKBOOKS = (".xlsx", ".xlsm", ".xls")
_PARQUET = (".parquet", ".pq")
# The comma comes late because it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_INVISIBLE = "[\ufeff\u200b]"


@dataclass(frozen=True)
class Cells:
    """Every cell as text, with rows numbered from 1.

    Attributes:
        stored: The value of each cell that the file holds as a number, and NaN for the others.
            None for a text file.
        sheet: The workbook's sheet that was read.
    """

    cells: pd.DataFrame
    header_row: int
    delimiter: str | None = None
    stored: pd.DataFrame | None = None
    sheet: str | None = None


def read(path: Path, expected: Collection[str], encoding: str | None, sheet: str | None) -> Cells:
    """Read a file as the kind that its suffix names; any other suffix is text."""
    suffix, raw = path.suffix.lower(), path.read_bytes()
    if sheet is not None and suffix not in _WORKBOOKS:
        raise UsageError(f"--sheet needs an Excel workbook, but {path} is not named as one.")
    if suffix in _WORKBOOKS:
        options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False}
        return _from_sheets(path, _load(path, pd.read_excel, raw, **options), expected, sheet)
    if suffix in _PARQUET:
        frame = _load(path, pd.read_parquet, raw)
        frame = frame.reset_index(
            [name for name in frame.index.names if name not in (None, *frame)]
        )
        names = np.array([list(map(str, frame.columns))], dtype=object)
        cells, stored = _shown(pd.DataFrame(np.vstack([names, frame.astype(object).to_numpy()])))
        return Cells(cells, 1, stored=stored)
    return _from_text(path, _text(path, raw, encoding), expected)


def too_long(path: Path, row: object, header_row: int, delimiter: str | None) -> UsageError:
    """Return the error for a row with cells beyond the header's last name."""
    quoting = f", and put quotation marks around a value that contains {delimiter!r}"
    return UsageError(
        f"{path}, row {row}: there are more cells than the header in row {header_row} has names. "
        f"Name every column{quoting if delimiter else ''}."
    )


def _load(path: Path, reader: Any, raw: bytes, **options: Any) -> Any:
    try:
        return reader(io.BytesIO(raw), **options)
    except ImportError:
        raise UsageError(f"Reading {path} needs: pip install 'mlmcvi[tables]'") from None
    except Exception as error:  # Each engine has errors of its own.
        cause = str(error).partition("\n")[0].rstrip(".")
        raise UsageError(
            f"{path} cannot be read as a {path.suffix} file ({cause}). If it is text, end its "
            "name in .csv; else save it again."
        ) from None


def _from_sheets(
    path: Path, sheets: dict[str, pd.DataFrame], expected: Collection[str], choice: str | None
) -> Cells:
    names = [name for name in sheets if choice is None or header.key(name) == header.key(choice)]
    if not names:
        raise UsageError(f"{path} has no sheet {choice!r}. It has {_listed(sheets)}.")
    grids, fits = {}, {}
    for name in names:
        cells, stored = _shown(sheets[name])
        rows = cells.head(header.SAMPLE_ROWS).to_numpy().tolist()
        if number := header.find(rows, expected):
            grids[name] = Cells(cells, number, stored=stored, sheet=name)
            found = set(map(header.key, expected)) & set(map(header.key, rows[number - 1]))
            fits[name] = len(found), bool(stored.notna().any(axis=None))
    if not grids:
        raise _no_header(path, "")
    best = [name for name in grids if fits[name] == max(fits.values())]
    if len(best) > 1:
        raise UsageError(f"{path} has tables in {_listed(best)}. Choose one with --sheet.")
    return grids[best[0]]


def _listed(names: Collection[str]) -> str:
    return ", ".join(map(repr, names))


def _shown(values: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return typed cells as text, and the values of those that are numbers."""

    def text(value: Any) -> str:
        if value is None or value is pd.NA or value is pd.NaT:
            return ""
        if isinstance(value, datetime):
            return str(value).removesuffix(" 00:00:00")
        if isinstance(value, float):
            return "" if np.isnan(value) else str(value).removesuffix(".0")
        return unicodedata.normalize("NFC", re.sub(_INVISIBLE, "", str(value))).strip()

    def number(value: Any) -> float:
        return float(value) if pd.api.types.is_number(value) and type(value) is not bool else np.nan

    values = values.set_axis(range(1, len(values) + 1))
    return values.map(text).astype(str), values.map(number).astype(float)


def _text(path: Path, raw: bytes, encoding: str | None) -> str:
    try:
        if encoding or not raw:
            text = raw.decode(encoding or "utf-8")
        else:
            text = str(
                UnicodeDammit(raw, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise UsageError(
            f"{path} cannot be read as {encoding}: {error}. Check --encoding."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise UsageError(
            f"{path}, line {line}: a NUL character, which plain text never has. The name of an "
            "Excel workbook must end in .xlsx, and of Parquet in .parquet; an archive must be "
            "unpacked; UTF-16 may need --encoding utf-16-le. Otherwise remove the character."
        )
    text = re.sub(_INVISIBLE, "", text).rstrip("\x1a")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


def _from_text(path: Path, text: str, expected: Collection[str]) -> Cells:
    if not text.strip():
        raise UsageError(f"{path} is empty.")
    short = None
    quoted_and_spaced = re.match(r'"[^"\n]*"( "[^"\n]*")+\n"', text)
    delimiters = " " if quoted_and_spaced else _DELIMITERS
    # The last try is a table of one column, whose numbers may hold commas.
    for delimiter, least in [*((d, 2) for d in delimiters), (";", 1)]:
        rows = _first_rows(text, delimiter)
        if header.usual_width(rows) < least or (delimiter == " " and not _spaced(rows)):
            continue
        if _lacks_one_name(rows):
            # R quotes its row names, which tells them from a cell split by a decimal comma.
            if all(line[:1] in '"' for line in text.split("\n", len(rows))[: len(rows)]):
                text, rows = f'""{delimiter}{text}', [["", *rows[0]], *rows[1:]]
            elif delimiter != "," or len(rows[0]) > 1:
                short = short or delimiter
        if number := header.find(rows, expected):
            cells = _split(path, text, delimiter, number, max(map(len, rows)))
            return Cells(cells, number, delimiter)
    if short:
        raise UsageError(
            f"{path}, row 1: the header has one name fewer than the rows have cells. If the first "
            "column holds row names, as R's write.table gives, put a name for it in front. Else "
            f"name every column, and put quotation marks around a value that contains {short!r}."
        )
    raise _no_header(path, ", and separate the cells by commas, semicolons or tabs")


def _no_header(path: Path, advice: str) -> UsageError:
    return UsageError(
        f"{path} has no row of column names. Put one above the numbers, with a name for every "
        f"column{advice}."
    )


def _spaced(rows: list[list[str]]) -> bool:
    """Whether spaces part cells, rather than words or the thousands of one column's numbers."""
    last = next(row for row in reversed(rows) if any(row))
    whole = " ".join(last).strip()
    others = re.search(r"[\t;|]", whole) or any(
        "," in x and not numerals.is_number(x) for x in last
    )
    one_column = all(numerals.is_number(" ".join(row).strip()) for row in rows[-3:] if any(row))
    return any(map(numerals.is_number, last)) and not others and not one_column


def _lacks_one_name(rows: list[list[str]]) -> bool:
    names, body = rows[0], [row for row in rows[1:] if any(row)]
    named = bool(names) and all(names) and not any(map(numerals.is_number, names))
    return (
        named
        and {len(row) for row in body} == {len(names) + 1}
        and any(map(numerals.is_number, body[0]))
        and any(row[-1] for row in body)
    )


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = []
    try:
        for row in islice(reader, header.SAMPLE_ROWS):
            rows.append([cell.strip() for cell in row])
    except csv.Error:
        pass  # An unclosed quotation mark, which the full read reports with its row.
    return rows


def _split(path: Path, text: str, delimiter: str, header_row: int, width: int) -> pd.DataFrame:
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise too_long(path, found[1], header_row, delimiter) from None
        if found := re.search(r"starting at row (\d+)", str(error)):
            cause = f"row {int(found[1]) + 1}: a quotation mark is never closed"
            raise UsageError(f"{path}, {cause}. Close or remove it.") from None
        raise UsageError(f"{path} cannot be read as a table: {error}") from None
    cells.index += 1
    return cells.apply(lambda column: column.str.strip())
