import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.cli.errors import UsageError
from mlmcvi.cli.table import Table

CLEAN = "town,floor,log radon\nMünster,0,0.5\nAachen,1,-1250.25\nMünster,1,2\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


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
    expected = [1, 0, 1], ["Aachen", "Münster"], [0, 1, 1], [0.5, -1250.25, 2]
    assert read(table(tmp_path, SAME[name])) == expected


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
        (b"PK\x03\x04...", "Excel workbook"),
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
