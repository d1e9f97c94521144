"""A workbook's headings stand over their columns, and its texts show whole."""

import pandas as pd
import pytest

from sae_ssm import write_tables

openpyxl = pytest.importorskip("openpyxl")


def sheet_of(table, folder):
    (path,) = write_tables(folder / "o.xlsx", {"table": table})
    return openpyxl.load_workbook(path)["table"]


def test_headings_and_decimals_follow_the_columns(tmp_path):
    table = pd.DataFrame(
        {"estimate": [61.234, 70.1], "se": 1.5, "adjustment": [1e-5, -0.3], "total": [60, 70]},
        pd.Index(["a", "b"], name="area"),
    )
    sheet = sheet_of(table.assign(mixed=[1, "x"]), tmp_path)
    assert [cell.alignment.horizontal for cell in sheet[1]] == ["left", *["right"] * 4, "left"]
    assert sheet["F2"].alignment.horizontal == "left"
    assert {sheet[f"{column}2"].number_format for column in "BCDE"} == {"#,##0.0"}
    assert sheet["D2"].value == 1e-5


def test_long_texts_get_room_and_the_sheet_prints_one_page_wide(tmp_path):
    long = "word " * 80
    table = pd.DataFrame({"message": [long, "=1+1", "a\nb"], "remedy": [long, None, "c"]})
    sheet = sheet_of(table, tmp_path)
    assert sheet["B2"].alignment.wrap_text and sheet["B3"].data_type == "s"
    assert sheet.row_dimensions[2].height >= 15 * 400 / sheet.column_dimensions["B"].width
    assert sheet.row_dimensions[3].height is None and sheet.row_dimensions[4].height >= 30
    setup = sheet.page_setup
    assert sheet.sheet_properties.pageSetUpPr.fitToPage and sheet.print_title_rows == "$1:$1"
    assert (setup.fitToWidth, setup.fitToHeight, setup.orientation) == (1, 0, "landscape")
