import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.cli.errors import UsageError
from mlmcvi.cli.table import Table

CLEAN = "town,floor,log radon\nMünster,0,0.5\nAachen,1,-1250.25\nMünster,1,2\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
R_TABLE = (
    '"town" "floor" "log_radon"\n"1" "Münster" 0 0.5\n"2" "Aachen" 1 -1250.25\n"3" "Münster" 1 2\n'
)
EXPECTED = [1, 0, 1], ["Aachen", "Münster"], [0, 1, 1], [0.5, -1250.25, 2]


def table(folder, content, **options):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Table(path, **options)


def read(data):
    codes, levels = data.labels("town")
    return codes.tolist(), levels, data.numbers("floor").tolist(), list(data.numbers("log_radon"))


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("-1250.25", '"-1250,25"'),
    "thousands": CLEAN.replace("-1250.25", '"-1,250.25"'),
    "German thousands": GERMAN.replace("-1250", "−1.250"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "bytes that Windows leaves undefined": ("\x81\n" + CLEAN).encode("latin-1"),
    "write.table": R_TABLE,
    "write.table with tabs": R_TABLE.replace(" ", "\t"),
    "write.table with commas": R_TABLE.replace(" ", ","),
    "write.table with decimal commas": R_TABLE.replace(".", ","),
    "aligned with spaces": CLEAN.replace("g r", "g_r").replace(",", "   "),
    "percent signs": GERMAN.replace("0,5", "50 %")
    .replace("1250,25", "125025%")
    .replace(";2", ";200%"),
    "currency": CLEAN.replace("0.5", "$0.50")
    .replace("-1250.25", '"-$1,250.25"')
    .replace(",2\n", ",$2\n"),
    "Latin-1": CLEAN.encode("latin-1"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Radon survey, 2024\n\n" + CLEAN,
    "padded title": "Radon survey;;\nExported;2024;\n;;\n" + GERMAN,
    "Excel's hint": "sep=;\n" + GERMAN,
    "upper case": CLEAN.replace("town,floor,log radon", "TOWN,Floor,Log-Radon"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index column": "".join(f"{i or ''},{r}\n" for i, r in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("name", SAME)
def test_tables_saved_in_other_ways_give_the_same_values(tmp_path, name):
    assert read(table(tmp_path, SAME[name])) == EXPECTED


def test_workbooks_and_parquet_give_the_same_values(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.to_excel(tmp_path / "indexed.XLSX", engine="openpyxl")
    frame.set_index("town").to_parquet(tmp_path / "indexed.parquet")
    frame.astype({"town": "category", "floor": "Int8"}).to_parquet(tmp_path / "typed.parquet")
    with pd.ExcelWriter(tmp_path / "sheets.xlsx") as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"], book.sheets["Data"]["D4"] = "Radon survey", "0,5"
    for path in tmp_path.iterdir():
        assert read(Table(path)) == EXPECTED
    found = Table(tmp_path / "sheets.xlsx")
    assert (found.sheet, found.header_row) == ("Data", 3)


def test_a_date_is_the_label_that_a_csv_would_have(tmp_path):
    pd.DataFrame({"day": pd.date_range("2024-03-01", periods=2)}).to_parquet(tmp_path / "d.pq")
    assert Table(tmp_path / "d.pq").labels("day")[1] == ["2024-03-01", "2024-03-02"]


def test_a_workbooks_faults_are_named(tmp_path):
    path = tmp_path / "years.xlsx"
    with pd.ExcelWriter(path) as book:
        for year, value in (("2023", 1.234), ("2024", None)):
            frame = pd.DataFrame({"a": [2.125, value], "b": ["0,5", "1"]})
            frame.to_excel(book, sheet_name=year, index=False)
    with pytest.raises(UsageError, match=r"tables in '2023', '2024'.*--sheet"):
        Table(path)
    assert list(Table(path, sheet="2023", decimal=",").numbers("a")) == [2.125, 1.234]
    with pytest.raises(UsageError, match="row 3, column 'a': the cell is empty"):
        Table(path, sheet="2024").numbers("a")
    path.write_text(CLEAN)
    with pytest.raises(UsageError, match=r"cannot be read as a \.xlsx file"):
        Table(path)


@pytest.mark.parametrize("content", [",y\n0,5\n1,7\n", "Unnamed: 0,y\n0,5\n1,7\n"])
def test_an_index_is_no_column(tmp_path, content):
    found = table(tmp_path, content)
    assert (found.names, found.unnamed, list(found.numbers("y"))) == (["y"], [1], [5, 7])


def measurements(seed, rows=30):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.integers(5, 40, rows), "y": rng.normal(100, 20, rows)}
    return pd.DataFrame({"id": np.arange(rows) + 1.0, **columns})


@pytest.mark.parametrize("label", [np.nan, 31])
@pytest.mark.parametrize("statistics", [["sum"], ["mean"], ["mean", "std"], ["sum", "mean"]])
def test_summaries_without_a_label_are_known_by_their_numbers(tmp_path, label, statistics):
    for seed in range(3):
        frame = measurements(seed)
        frame = pd.concat([frame, frame.agg(statistics).assign(id=label)])
        content = frame.to_csv(index=False, float_format="%.3f")
        with pytest.raises(UsageError, match=f"row 32, .* is the {statistics[0]} of the rows"):
            table(tmp_path, content)
    assert len(table(tmp_path, content, has_no_totals=True)) == len(frame)


@given(st.integers(0, 10**6), st.integers(3, 40), st.integers(1, 4), st.sampled_from([2, 5, 100]))
def test_observations_are_not_taken_for_summaries(tmp_path_factory, seed, rows, columns, values):
    frame = pd.DataFrame(np.random.default_rng(seed).integers(values, size=(rows, columns)))
    content = frame.add_prefix("x").to_csv(index=False)
    assert len(table(tmp_path_factory.mktemp("table"), content)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.5", ""), "row 2, column 'log radon': the cell is empty"),
        (CLEAN.replace(",-1250.25", ""), "row 3, column 'log radon': the cell is empty"),
        ("Title\n\n" + CLEAN.replace("0.5", "NA"), "row 4, column 'log radon': 'NA' marks a miss"),
        (CLEAN.replace("0.5", "<0.5"), "row 2, column 'log radon': '<0.5' is not a finite"),
        (CLEAN.replace("0.5", "1e999"), "row 2, column 'log radon': '1e999' is not a finite"),
        (CLEAN.replace("0.5", "0,5"), "row 2: there are more cells than the header"),
        (CLEAN + "A,1,1\n" * 300 + "A,1,1,1\n", "row 305: there are more cells"),
        (GERMAN + "Aachen;1;0.75\n", "row 5, column 'log radon': '0.75' does not use the decimal"),
        (CLEAN.replace("Aachen", '"Aachen'), "row 3: a quotation mark is never closed"),
        (CLEAN.replace("Münster", '"Münster'), "row 2, column 'town': a quotation mark joins"),
        (CLEAN + "AACHEN,1,1\n", "row 5, column 'town': 'AACHEN' is spelled 'Aachen' in row 3"),
        (CLEAN + "Total,2,-1247.75\n", "row 5, column 'town': 'Total' looks like a summary"),
        (CLEAN + CLEAN, "row 5, column 'floor': 'floor' is not a finite number"),
        (CLEAN.replace("floor", "town"), "2 columns are named 'town'"),
        (CLEAN.replace("floor", "storey"), "no column 'floor'.*'town', 'storey', 'log radon'"),
        ("1,2,3\n4,5,6\n7,8,9\n", "no row of column names"),
        ("town,floor\n", "no rows below its header"),
        (" \n", "is empty"),
        (b"PK\x03\x04\x14\x00\x00\x00", "Excel workbook must end in .xlsx"),
        (CLEAN.replace("0.5", "50%"), "'50%' is not in the unit of|not in the unit of '50%'"),
        (R_TABLE.replace('"', "").replace(" ", ";"), "row 1: the header has one name fewer"),
        ("floor,log radon\n1,0,5\n2,1,25\n3,2,5\n", "one name fewer.*value that contains ','"),
    ],
)
def test_a_bad_table_names_the_row_the_column_and_the_cause(tmp_path, content, message):
    with pytest.raises(UsageError, match=message):
        read(table(tmp_path, content))


def test_an_ambiguous_number_is_settled_by_the_file_or_the_user_and_never_guessed(tmp_path):
    content = "a;b\n1.234;1\n2.500;2\n"
    with pytest.raises(UsageError, match=r"row 2, column 'a'.*1\.234 or 1234.*--decimal"):
        table(tmp_path, content).numbers("a")
    assert list(table(tmp_path, content, decimal=",").numbers("a")) == [1234, 2500]
    assert list(table(tmp_path, content + "7;0,5\n").numbers("a")) == [1234, 2500, 7]
    assert list(table(tmp_path, content + "7;0.5\n").numbers("a")) == [1.234, 2.5, 7]


def test_one_column_with_decimal_commas(tmp_path):
    assert list(table(tmp_path, "y\n0,5\n1,25\n3,5\n").numbers("y")) == [0.5, 1.25, 3.5]


def test_an_expected_name_tells_the_header_from_a_title_of_the_same_width(tmp_path):
    data = table(tmp_path, "Radon, by town, draft\n" + CLEAN, expected=["Floor"])
    assert (data.header_row, len(data)) == (2, 3)


def test_numeric_labels_sort_by_value(tmp_path):
    codes, levels = table(tmp_path, "g,y\n10,1\n2,1\n10,1\n").labels("g")
    assert (codes.tolist(), levels) == ([1, 0, 1], ["2", "10"])


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ",")]),
)
def test_every_float_survives_exactly(tmp_path_factory, values, style):
    delimiter, mark = style
    rows = [f"{value!r}|0.5".replace(".", mark).replace("|", delimiter) for value in values]
    data = table(tmp_path_factory.mktemp("table"), "\n".join([f"a{delimiter}b", *rows]))
    np.testing.assert_array_equal(data.numbers("a"), values)
