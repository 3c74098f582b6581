"""Read a delimited text table as people save it, or say which row and column is wrong.

Rows are numbered as a spreadsheet shows them. Only blank rows and those above the header are
skipped; a cell that could be read in two ways is an error, not a guess.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from . import numerals
from .errors import UsageError

# The comma comes last because it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLE_ROWS = 200
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", "?", "-", "--", ".")
_TOTALS = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt|average|mean)\W*", re.IGNORECASE)
_BINARY = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
}


def key(name: str) -> str:
    """Return ``name`` without the case, spacing and separators that people vary."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _label_key(label: str) -> str:
    """Return what is left of a label without the differences that are usually slips."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


class Table:
    """The cells of a file as text, converted a column at a time.

    Args:
        path: A comma, semicolon, tab or bar separated file with a row of column names.
        expected: Names that the header is likely to hold, which tell it from a title.
        decimal: ``"."`` or ``","``; by default the file's own numbers decide.
        encoding: By default a byte-order mark decides, then UTF-8, then Windows Latin-1.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        expected: Collection[str] = (),
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self.path = Path(path)
        text = _decode(self.path, encoding)
        self._delimiter, self.header_row, width = _layout(self.path, text, expected)
        self._decimal = decimal
        cells = self._split(text, width)
        self._header: list[str] = list(cells.loc[self.header_row])
        body = cells.loc[self.header_row + 1 :]
        self._cells = body[(body != "").any(axis=1)]
        self.names = [name for name in self._header if name]
        self._check_rows()

    def __len__(self) -> int:
        return len(self._cells)

    def find(self, name: str) -> str | None:
        """Return the header's spelling of ``name``, or None if no column has that name."""
        found = [n for n in self.names if n == name] or [
            n for n in self.names if key(n) == key(name)
        ]
        if len(found) > 1:
            raise UsageError(
                f"{self.path}, row {self.header_row}: {len(found)} columns are named {name!r}. "
                "Give each its own name."
            )
        return found[0] if found else None

    def require(self, name: str) -> str:
        """Return the header's spelling of ``name``, which must be a column."""
        found = self.find(name)
        if found is None:
            raise UsageError(
                f"{self.path} has no column {name!r}. Its header, in row {self.header_row}, "
                f"has {', '.join(map(repr, self.names))}."
            )
        return found

    def is_text(self, name: str) -> bool:
        """Whether a column holds labels only. One number makes the others count as mistakes."""
        cells = self._column(name)
        return not any(numerals.parse(cells, mark).notna().any() for mark in ".,")

    def numbers(self, name: str) -> np.ndarray:
        """Return a column as finite float64 values."""
        cells = self._column(name)
        point, comma = (numerals.parse(cells, mark) for mark in ".,")
        readings = {".": point, ",": comma}
        mark = self._decimal or self._mark_of(name, cells, point, comma)
        values = readings[mark]
        if (bad := ~np.isfinite(values)).any():
            row = bad.idxmax()
            if np.isfinite(readings["," if mark == "." else "."][row]):
                cause = f"does not use the decimal mark {mark!r} as the rest does. Correct it"
                raise self.error(row, name, f"{cells[row]!r} {cause}, or set --decimal.")
            fix = "Write it in digits alone, with no unit or note."
            raise self.error(row, name, f"{cells[row]!r} is not a finite number. {fix}")
        return values.to_numpy(dtype=float, copy=True)

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's index into the column's sorted labels, and those labels."""
        cells = self._column(name)
        distinct = cells.drop_duplicates()
        order = numerals.parse(distinct, ".")
        if order.isna().any():
            order = distinct.map(_label_key)
        if (again := order.duplicated()).any():
            row = again.idxmax()
            first = (order == order[row]).idxmax()
            twin = f"{cells[row]!r} is spelled {cells[first]!r} in row {first}"
            raise self.error(row, name, f"{twin}. Spell them alike, or clearly apart.")
        levels = list(distinct[order.sort_values().index])
        return pd.Index(levels).get_indexer(cells).astype(np.int64), levels

    def row(self, position: int) -> int:
        """Return the file's row number for the data row at ``position``."""
        return int(self._cells.index[position])

    def error(self, row: object, name: str, cause: str) -> UsageError:
        """Return an error that points at one cell."""
        return UsageError(f"{self.path}, row {row}, column {self.find(name) or name!r}: {cause}")

    def _column(self, name: str) -> pd.Series:
        cells = self._cells[self._header.index(self.require(name))]
        if (missing := cells.str.casefold().isin(_MISSING)).any():
            row = missing.idxmax()
            what = f"{cells[row]!r} marks a missing value" if cells[row] else "the cell is empty"
            others = f" ({missing.sum()} rows lack this value)" if missing.sum() > 1 else ""
            fix = "Fill it in, delete the row, or leave the column out."
            raise self.error(row, name, f"{what}{others}. {fix}")
        return cells

    def _mark_of(self, name: str, cells: pd.Series, point: pd.Series, comma: pd.Series) -> str:
        """Decide a column's decimal mark from its own cells, or else from the other columns."""
        if point.count() != comma.count():
            return "." if point.count() > comma.count() else ","
        differs = (point != comma) & point.notna() & comma.notna()
        if not differs.any():
            return "."
        marks = numerals.evidence(self._cells.head(_SAMPLE_ROWS))
        if len(marks) == 1:
            return marks.pop()
        row = differs.idxmax()
        if not marks and self._delimiter == "," and "." in cells[row]:
            return "."
        raise self.error(
            row,
            name,
            f"{cells[row]!r} may mean {point[row]:g} or {comma[row]:g}. "
            "Name the decimal mark with --decimal . or --decimal ,",
        )

    def _split(self, text: str, width: int) -> pd.DataFrame:
        try:
            cells = pd.read_csv(
                io.StringIO(text),
                sep=self._delimiter,
                names=range(width),
                dtype=str,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=self._delimiter != "\t",
            )
        except pd.errors.ParserError as error:
            if found := re.search(r"fields in line (\d+)", str(error)):
                raise self._too_long(int(found[1])) from None
            if found := re.search(r"starting at row (\d+)", str(error)):
                cause = f"row {int(found[1]) + 1}: a quotation mark is never closed"
                raise UsageError(f"{self.path}, {cause}. Close or remove it.") from None
            raise UsageError(f"{self.path} cannot be read as a table: {error}") from None
        cells.index += 1
        return cells.apply(lambda column: column.str.strip())

    def _too_long(self, row: object) -> UsageError:
        return UsageError(
            f"{self.path}, row {row}: there are more cells than the header in row "
            f"{self.header_row} has names. Name every column, and put quotation marks around "
            f"a value that contains {self._delimiter!r}."
        )

    def _check_rows(self) -> None:
        if self._cells.empty:
            raise UsageError(f"{self.path} has no rows below its header in row {self.header_row}.")
        named = max(i for i, name in enumerate(self._header) if name) + 1
        if (extra := (self._cells.iloc[:, named:] != "").any(axis=1)).any():
            raise self._too_long(extra.idxmax())
        for position, name in enumerate(self._header[:named]):
            cells = self._cells[position]
            row, last = cells.index[-1], cells.iloc[-1]
            if _TOTALS.fullmatch(last) and (cells == last).sum() == 1:
                cause = f"{last!r} looks like a summary, not an observation. Delete the row."
                raise self.error(row, name, cause)
            # Two stray quotation marks join every row between them into one cell.
            if (joined := cells.str.contains("\n", regex=False)).any():
                swallowed = cells[joined].str.count(re.escape(self._delimiter)) >= max(named - 1, 1)
                if swallowed.any():
                    cause = "a quotation mark joins this row to later ones. Close or remove it."
                    raise self.error(swallowed.idxmax(), name, cause)


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    for magic, kind in _BINARY.items():
        if raw.startswith(magic):
            raise UsageError(f"{path} is {kind}. Save the table as CSV.")
    if encoding is None and raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif encoding is None and raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(candidate)
            break
        except (UnicodeDecodeError, LookupError) as error:
            problem = str(error)
    else:
        raise UsageError(f"{path} cannot be read as {encoding}: {problem}. Check --encoding.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise UsageError(
            f"{path}, line {line}: a NUL character, which plain text never has. Remove it, or "
            "for UTF-16 add --encoding utf-16-le."
        )
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


def _layout(path: Path, text: str, expected: Collection[str]) -> tuple[str, int, int]:
    """Return the delimiter, the header's row number, and the most cells in an early row."""
    if not text.strip():
        raise UsageError(f"{path} is empty.")
    wanted = {key(name) for name in expected}
    # The last try is a table of one column, whose numbers may hold commas.
    for delimiter, least in [*((d, 2) for d in _DELIMITERS), (";", 1)]:
        rows = _first_rows(text, delimiter)
        widths = Counter(len(row) for row in rows if any(row) and not row[0].startswith("#"))
        width = max(widths, key=lambda w: (widths[w], w), default=0)
        if width >= least and (header := _header_row(rows, width, wanted)):
            return delimiter, header, max(map(len, rows))
    raise UsageError(
        f"{path} has no row of column names. Put one above the numbers, with a name for every "
        "column, and separate the cells by commas, semicolons or tabs."
    )


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = []
    try:
        for row in islice(reader, _SAMPLE_ROWS):
            rows.append([cell.strip() for cell in row])
    except csv.Error:
        pass  # An unclosed quotation mark, which the full read reports with its row.
    return rows


def _header_row(rows: list[list[str]], width: int, wanted: set[str]) -> int | None:
    """Find the header among the rows that are as wide as the data and come before them."""
    filled = Counter(sum(map(bool, row)) for row in rows if any(row)).most_common(1)[0][0]
    candidates: dict[int, int] = {}
    data_rows = 0
    for number, row in enumerate(rows, 1):
        cells = [cell for cell in row if cell]
        if len(row) < min(width, filled) or 2 * len(cells) <= filled:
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
