"""Headings and labels that a file could lose, merge or run."""

import csv
import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sae_ssm import read_table, write_tables
from sae_ssm.exceptions import DataError, FileFormatError, MissingDataWarning

LONG = [617700169958293503, 617700169958293504, -617700169958293505]


@pytest.mark.parametrize("title", ["", "Flats sold, by town,,,,\n"])
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("time,area,y,se,,", ["time", "area", "y", "se", "column5", "column6"]),
        ("time,area,y,se,side,", ["time", "area", "y", "se", "side", "column6"]),
        ("time,area,y,se,,price", ["time", "area", "y", "se", "column5", "price"]),
    ],
)
def test_blank_headings_are_numbered(read, title, header, names):
    rows = ["2015,A,,,NORTH,7", "2015,B,2.5,1,NORTH,8", "2015,C,3.5,1,SOUTH,9"]
    with pytest.warns(MissingDataWarning, match="blank headings.*column"):
        table = read(title + "\n".join([header, *rows]))
    assert list(table) == names and table["area"].tolist() == ["A", "B", "C"]
    assert table.iloc[-1].tolist() == [2015, "C", 3.5, 1, "SOUTH", 9]


def test_a_blank_heading_over_text_does_not_make_the_first_row_the_header(read):
    with pytest.warns(MissingDataWarning, match="column3"):
        table = read("area,neighbour,\nA,B,road\nA,C,road\nB,C,ferry\n")
    assert table.iloc[0].to_dict() == {"area": "A", "neighbour": "B", "column3": "road"}


def test_a_value_that_slipped_under_a_blank_heading_is_refused(read):
    with pytest.raises(FileFormatError, match="Row 3.*no column name"):
        read("area,y,\na,1,\nb,2,5\nc,3,\n")


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
@pytest.mark.parametrize("mark", [*"\r\n\t\x0b\x0c\x1a\x1e\x85\u2028;,", "\r\n"])
@pytest.mark.parametrize("where", ["label", "heading", "category"])
def test_no_row_or_formula_starts_inside_text(tmp_path, suffix, mark, where):
    text = f"North{mark}=1+1"
    label, heading = ("North", text) if where == "heading" else (text, "y")
    kind = "category" if where == "category" else object
    table = pd.DataFrame({heading: [1.5, np.nan]}, pd.Index([label, "South"], kind, name="area"))
    (path,) = write_tables(tmp_path / f"out.{suffix}", {"estimates": table})
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file, delimiter="," if suffix == "csv" else "\t"))
    assert rows == [["area", heading], [label, "1.5"], ["South", ""]]
    assert f'"{text}"'.encode() in path.read_bytes()


def test_a_formula_behind_spaces_is_defused_and_labels_stay_distinct(tmp_path):
    labels = [" =1", "\n=2", "\x0c@3", "＝4", "=5", "'=5", "''=5", "'007", "007", "'s-Gravenhage"]
    table = pd.DataFrame({"y": range(10)}, pd.Index(labels, name="area"))
    (path,) = write_tables(tmp_path / "out.csv", {"estimates": table})
    written = pd.read_csv(path)["area"].tolist()
    assert written == [f"'{label}" for label in labels[:8]] + labels[8:]
    assert read_table(path)["area"].tolist() == labels


@pytest.mark.parametrize("label", ["a\0=1", "a\ud800"])
def test_what_a_text_file_cannot_hold(tmp_path, label):
    tables = {
        "fine": pd.Series([1]),
        "odd": pd.DataFrame({"name": pd.Series([label], dtype=object)}),
    }
    with pytest.raises(DataError, match="column 'name' of odd"):
        write_tables(tmp_path / "out.csv", tables)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(LONG),
        pd.Series([*LONG, None], dtype="Int64"),
        pd.Series([*LONG, None], dtype=object).astype("category"),
        pd.Series([2**64 - 1, 2**64 - 2, 7], dtype="uint64"),
        pd.Series([10**30, 10**30 + 1, "x"]),
        pd.Series([10**15 + 1, 10**15 + 2]),
        pd.Series([Decimal("0.12345678901234567891"), Decimal("0.12345678901234567892")]),
        pd.Series([datetime.date(1851, 3, 30), datetime.date(1901, 3, 31)]),
    ],
)
def test_what_a_spreadsheet_would_alter_is_stored_as_text(tmp_path, values):
    table = pd.DataFrame({LONG[0]: values})
    (path,) = write_tables(tmp_path / "out.xlsx", {"estimates": table})
    expected = [None if pd.isna(value) else str(value) for value in [LONG[0], *values.tolist()]]
    assert [cell.value for cell in openpyxl.load_workbook(path)["estimates"]["B"]] == expected


def test_a_workbook_keeps_every_digit_of_a_double(tmp_path):
    values = [
        0.1 + 0.2,
        2.0**60,
        2.0**60 + 256,
        1e-300 / 3,
        5.0,
        *np.random.default_rng(0).random(50),
    ]
    table = pd.DataFrame({"y": values, "n": 10**15 - 1})
    (path,) = write_tables(tmp_path / "out.xlsx", {"estimates": table})
    assert list(openpyxl.load_workbook(path)["estimates"].values)[1:] == list(table.itertuples())


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_long_codes_are_read_back_distinct(tmp_path, suffix):
    table = pd.DataFrame({"y": [1.5, 2, 3]}, pd.Index(LONG, name="cell"))
    (path,) = write_tables(tmp_path / f"out.{suffix}", {"estimates": table})
    assert read_table(path)["cell"].tolist() == list(map(str, LONG))


def test_long_codes_that_another_program_stored_as_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["cell", "y"])
    for row, code in enumerate(LONG, 2):
        book.active.append([str(code), 1])
        book.active.cell(row, 1).data_type = "n"
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx")["cell"].tolist() == list(map(str, LONG))
