"""Reading files as people save them, and writing them safely."""

import gzip
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm import read_table
from sae_ssm.exceptions import (
    FileFormatError,
    MissingDataWarning,
    MissingDependencyError,
    SAEError,
    SAEWarning,
)
from sae_ssm.files.write import replacing
from tests.panels import shared, shared_csv

CLEAN = (
    "area,name,time,estimate,se\n01,Évora,2020,1234.5,10.25\nNA,b c,2020,,\n003,d,2021,-7.5,0.5\n"
)
TABLE = pd.DataFrame(
    {
        "area": ["01", "NA", "003"],
        "name": ["Évora", "b c", "d"],
        "time": [2020, 2020, 2021],
        "estimate": [1234.5, np.nan, -7.5],
        "se": [10.25, np.nan, 0.5],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16, unmarked": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "european thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "spaced thousands": EUROPEAN.replace("1234", "1\u202f234").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "titles and notes": (
        f"Table 1, by area\nUnit: head,,,,\n\n{CLEAN}\nSource: generated, 2021\n* revised\n"
    ).encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n").encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "stray spaces": CLEAN.replace(",", " , ").replace("-", "\u2212").encode(),
    "guarded codes": CLEAN.replace("01,", '="01",').encode(),
    "decomposed accents": CLEAN.replace("É", "E\u0301").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_saved_file_reads_as_the_clean_one(read, variant):
    assert_frame_equal(read(VARIANTS[variant]), TABLE)


def test_code_pages(read):
    with pytest.warns(MissingDataWarning, match="Windows-1252.*Évora"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), TABLE)
    cyrillic = CLEAN.replace("Évora", "Москва").encode("cp1251")
    with pytest.raises(FileFormatError, match="Line 2.*encoding="):
        read(cyrillic)
    assert read(cyrillic, encoding="cp1251")["name"][0] == "Москва"


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_other_formats(tmp_path, suffix):
    path, table = tmp_path / f"table.{suffix}", TABLE.replace("Évora", "Evora")
    writers = {
        "xlsx": lambda: table.to_excel(path, index=False, startrow=2, startcol=1),
        "parquet": lambda: table.set_index("area").to_parquet(path),
        "dta": lambda: table.to_stata(path, write_index=False),
        "sav": lambda: pyreadstat.write_sav(table, str(path)),
        "xpt": lambda: pyreadstat.write_xport(table, str(path)),
    }
    writers[suffix]()
    assert_frame_equal(read_table(path), table, check_dtype=False)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(FileFormatError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(("suffix", "form"), [("dta", "%05.0f"), ("sav", "N5"), ("xpt", "Z5.")])
def test_codes_padded_by_a_display_format_keep_their_zeros(tmp_path, suffix, form):
    path = tmp_path / f"codes.{suffix}"
    table = pd.DataFrame({"area": [1001, 56045, np.nan], "n": [1.0, 20, 3], "y": [0.5, 2, 3]})
    write = getattr(pyreadstat, "write_xport" if suffix == "xpt" else f"write_{suffix}")
    write(table, str(path), variable_format={"area": form, "y": form})
    expected = table.assign(area=["01001", "56045", np.nan])
    assert_frame_equal(read_table(path), expected, check_dtype=False)


def test_a_legacy_workbook():
    # Generated with xlwt: a title, codes formatted 00000, dates, a mark and an error cell.
    with pytest.warns(MissingDataWarning, match=r"'#DIV/0!' in y.*'\.\.' in y"):
        table = read_table(Path(__file__).parents[1] / "data" / "codes.xls")
    expected = {
        "area": ["01001", "56045", "02013"],
        "when": pd.to_datetime(["2020-02-01", "2021-02-01", "2022-02-01"]),
        "y": [1.5, np.nan, np.nan],
        "share": [0.125, 0.5, 0.25],
        "flag": ["True", "False", "True"],
    }
    assert_frame_equal(table, pd.DataFrame(expected), check_dtype=False)
    assert table.attrs["notes"] == ["Generated for the tests"]


def test_workbooks(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for sheet in (book.active, book.create_sheet("second")):
        sheet.append(["area", "when", "y"])
        sheet.append([1001, pd.Timestamp("2020-02-01"), 1.5])
        sheet["A2"].number_format = "00000"
    book.save(path)
    with pytest.raises(FileFormatError, match="several sheets.*sheet="):
        read_table(path)
    assert read_table(path, sheet="second").iloc[0].tolist() == [
        "01001",
        pd.Timestamp("2020-02-01"),
        1.5,
    ]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingDependencyError, match="pip install openpyxl"):
        read_table(path)


def test_marks_are_counted_in_one_notice(read):
    rows = ["(X),N", "..,:", "-,**", '"250,000+",***', "12,*****", "-,3"]
    content = "area,y,moe\n" + "".join(f"a{i},{row}\n" for i, row in enumerate(rows))
    with pytest.warns(
        MissingDataWarning, match=r"2 x '-' in y.*'250,000\+' in y \(censored"
    ) as caught:
        table = read(content)
    assert len(caught) == 1
    assert table["y"].dropna().tolist() == [12] and table["moe"].dropna().tolist() == [0, 3]
    with pytest.warns(MissingDataWarning, match="its bound"):
        assert read(content, censored="bound")["y"][3] == 250000
    with pytest.raises(FileFormatError, match="row 5 is censored"):
        read(content, censored="raise")


def test_a_stray_word_keeps_its_column_as_text(read):
    content = "area,y\na,1.5\nb,withheld\nc,2.5\n"
    with pytest.warns(MissingDataWarning, match="'withheld' in column 'y', row 3"):
        assert read(content)["y"].tolist() == ["1.5", "withheld", "2.5"]
    with pytest.warns(MissingDataWarning):
        assert read(content, missing=["withheld"])["y"].sum() == 4


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("a;y\nk;1.234\nl;5.678\n", "decimal=", {"decimal": ","}, 1234),
        ("a\ty\nk\t1,234\nl\t5\n", "decimal=", {"decimal": ","}, 1.234),
        ("a,y\nk,1\na,y\nk,2\n", "stacks several tables", {"last_row": 2}, 1),
        (",2019\na,y\nk,1\n", "no single header", {"header": 2}, 1),
        ("a,b,y\nk,l,1\nm,2\nn,o,3\n", "Row 3.*2 field", {"last_row": 2}, 1),
        ("a,y\nk,1\nl,m,2\nn,3\no,4\n", "Row 3.*no column name", {"last_row": 2}, 1),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, options, value):
    with pytest.raises(FileFormatError, match=message):
        read(content)
    assert read(content, **options)["y"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,y\n", "no rows"),
        ("k,1.5\nl,2.5\n", "no single header"),
        ('a,y\n"k,1\nl,2\n', "line 2 is never closed"),
        ("a;y\nk;1,5\nl;2.5\n", "decimal mark"),
        ("a,y\nk,5%\nl,0.05\n", "percent sign"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not"),
    ],
)
def test_what_is_not_a_table(read, content, message):
    with pytest.raises(FileFormatError, match=message):
        read(content)


def test_a_last_row_of_totals_is_pointed_out(read):
    with pytest.warns(MissingDataWarning, match="Row 4 looks like a total"):
        read("area,y\na,1\nb,2\nTotal,3\n")


def test_dates_with_the_day_or_the_month_first(read):
    content = "time,y\n01/02/2020,1\n"
    assert [read(content, dayfirst=first)["time"][0].month for first in (True, False)] == [2, 1]


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(VARIANTS.values())),
    st.lists(
        st.tuples(
            st.integers(0, 120),
            st.integers(0, 4),
            st.binary(max_size=3)
            | st.sampled_from([b",", b'"', b"\n", b";", b"+", b"1e999", b"-"]),
        )
    ),
)
def test_a_damaged_file_gives_a_table_or_the_packages_error(tmp_path_factory, content, edits):
    for place, lost, inserted in edits:
        content = content[:place] + inserted + content[place + lost :]
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SAEWarning)
        try:
            assert len(read_table(path)) > 0
        except SAEError as error:
            assert edits and "fuzz.csv" in str(error)


def test_real_downloads():
    with pytest.warns(MissingDataWarning, match="no sampling error"):
        states = read_table(shared("data/raw/census_ACSDT1Y2022.B01003-Data.csv"))
    assert states.iloc[0].tolist() == ["0400000US01", "Alabama", 5074296, 0]
    with pytest.warns(MissingDataWarning, match="censored"):
        blocks = read_table(shared("data/raw/census_ACSDT5Y2020.B19013-Data.csv"))
    assert blocks["B19013_001E"].max() < 250000 and blocks["B19013_001M"][0] == 101344
    with pytest.raises(FileFormatError, match="stacks several tables.*last_row="):
        read_table(shared("data/raw/nomis_2023_04_24_143523.xlsx"))
    with pytest.raises(FileFormatError, match="display layout.*header="):
        read_table(shared("data/raw/statcan_1410028701-eng.csv"))


@pytest.mark.parametrize(
    "name", ["gb_aps_employment_rate", "acs5_county_median_income", "brfss_state_smoking"]
)
def test_real_tables_read_as_pandas_reads_them(name):
    assert_frame_equal(
        read_table(shared(f"data/{name}.csv")), shared_csv(f"data/{name}.csv"), check_dtype=False
    )


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_written_text_stays_text(tmp_path, suffix):
    table = pd.DataFrame({"=y": [-1.5, 2.0, 3.0]}, pd.Index(["=1+1", "@a", "007"], name="area"))
    (path,) = sae_ssm.write_tables(tmp_path / f"out.{suffix}", {"estimates": table})
    assert_frame_equal(read_table(path), table.reset_index())
    if suffix == "xlsx":
        sheet = openpyxl.load_workbook(path)["estimates"]
        assert [sheet[cell].data_type for cell in ("A2", "B1", "B2")] == ["s", "s", "n"]
    else:
        assert path.read_text().splitlines()[1].startswith("'=1+1")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_an_empty_column_of_text_is_not_dates(tmp_path):
    (tmp_path / "t.csv").write_text("remarks,total\n,1\n,2\n")
    remarks = sae_ssm.read_table(tmp_path / "t.csv", text=["remarks"])["remarks"]
    assert remarks.isna().all() and remarks.dtype == float
