"""Offices' conventions, ambiguous numbers, and the limits on reading and writing."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from sae_ssm import read_table, write_tables
from sae_ssm.exceptions import FileFormatError, MissingDataWarning, SAEError, SizeError
from sae_ssm.files.bounded import parse_json


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize("code", ["-666666666.0", "-6.66666666E8", '"-666,666,666"', "-6.666667e8"])
def test_census_codes_in_any_spelling(read, code):
    with pytest.warns(MissingDataWarning):
        table = read(f"area,y\na,{code}\nb,-555555555.00\nc,-2.5\n")
    assert_array_equal(table["y"], [np.nan, 0, -2.5])


@pytest.mark.parametrize("kind", ["float64", "float32", "Int64", "str"])
def test_census_codes_in_typed_files(read, kind):
    y = pd.Series([-666666666, -999999999, -555555555, 7]).astype(kind)
    with pytest.warns(MissingDataWarning):
        table = read(pd.DataFrame({"area": list("abcd"), "y": y}).to_parquet(), "t.parquet")
    assert_array_equal(table["y"], [np.nan, np.nan, 0, 7])


def test_flags_are_not_units(read):
    with pytest.warns(MissingDataWarning, match="'bu' in 2020"):
        table = read("geo\\time\t2020 \nA\t6.125 bu\nB\t: c\nC\t/\n")
    assert_array_equal(table["2020"], [6.125, np.nan, np.nan])
    with pytest.warns(MissingDataWarning, match="not a number"):
        assert read("a,y\nk,900\nl,1.2 m\nm,800\n")["y"][1] == "1.2 m"


def test_censored_text_is_kept_beside_its_column(read):
    with pytest.warns(MissingDataWarning):
        table = read('a,y,z\nk,"250,000+",1\nl,9000,2\nm,"2,500-",3\n', censored="bound")
    assert list(table) == ["a", "y", "y_censored", "z"]
    assert table["y"].tolist() == [250000, 9000, 2500]
    assert table["y_censored"].fillna("").tolist() == ["250,000+", "", "2,500-"]
    pd.testing.assert_frame_equal(read(table.to_csv(index=False)), table)


def test_the_census_apis_json(read):
    with pytest.warns(MissingDataWarning, match="censored"):
        table = read('[["county","B19013_001E","r"],["001","250001","1.234"],["003","9",null]]')
    assert table["county"].tolist() == ["001", "003"] and table["r"][0] == 1.234
    assert_array_equal(table["B19013_001E"], [np.nan, 9])


def test_repeated_headings(read):
    with pytest.warns(MissingDataWarning, match="se_1, se_2"):
        assert read("a,se,se\nk,1,2\n").iloc[0].to_dict() == {"a": "k", "se_1": 1, "se_2": 2}


def test_zips(read):
    assert read(zipped({"t.csv": "a,y\nk,1\n", "t-Metadata.csv": "x"}), "t.zip")["y"][0] == 1
    both = zipped({"t.csv": "a,y\nk,1\n", "u.xlsx": workbook(["a", "y"], ["k", 2])})
    with pytest.raises(FileFormatError, match="several files.*sheet="):
        read(both, "t.zip")
    assert read(both, "t.zip", sheet="u.xlsx")["y"][0] == 2


def test_a_formula_without_a_value(read):
    with pytest.warns(MissingDataWarning, match="B3 have no stored value"):
        table = read(workbook(["a", "y"], ["k", 1], ["l", "=1+1"], ["m", 3]), "t.xlsx")
    assert_array_equal(table["y"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("suffix", "form", "count"), [("sav", "QYR8", 13805078400.0), ("xpt", "YYQ6.", 22006.0)]
)
def test_quarter_dates(tmp_path, suffix, form, count):
    write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport
    path = tmp_path / f"t.{suffix}"
    write(pd.DataFrame({"q": [count, np.nan], "y": 1.0}), str(path), variable_format={"q": form})
    assert pd.Timestamp(read_table(path)["q"][0]) == pd.Timestamp("2020-04-01")


@pytest.mark.parametrize("number", ["1.234", "1,234"])
@pytest.mark.parametrize("delimiter", ["\t", ";", "|", None])
def test_an_ambiguous_number_is_refused(read, number, delimiter):
    rows = [["time", "y"], ["2019.1", number], ["2019.10", "987"]]
    content = "\n".join(map(delimiter.join, rows)) if delimiter else workbook(*rows)
    with pytest.raises(FileFormatError, match="column 'y', row 2.*decimal="):
        read(content)
    table = read(content, decimal=number[1])
    assert table.to_dict("list") == {"time": ["2019.1", "2019.10"], "y": [1.234, 987]}


def test_periods_and_numbers_near_2000(read):
    table = read("time,y,code\n2019.0,2019.1,1.1\n2019.25,2020.3,1.10\n")
    assert table.iloc[1].tolist() == [2019.25, 2020.3, "1.10"]
    table = read(workbook(["time", "y"], [2019.09, 1], [2019.1, 2]), "t.xlsx")
    assert table["time"].tolist() == ["2019.09", "2019.10"]
    table = read("time,y\n2019,1\n2019.1,2\n2019.10,3\nNA,4\n")
    assert table["time"].fillna("").tolist() == ["2019", "2019.1", "2019.10", ""]
    assert read("time,y\n2019,1\n2019.25,2\n2019.5,3\n")["time"].sum() == 6057.75


def test_messages_are_short_and_name_totals(read):
    rows = [[f"{cell}{i}" if cell == "c" else cell for i in range(200)] for cell in "c12-?"]
    for chosen in (rows[:4], rows):
        with pytest.warns(MissingDataWarning) as caught:
            read("\n".join(map(",".join, chosen)))
        assert len(str(caught[0].message)) < 300
    with pytest.warns(MissingDataWarning, match="^table.csv: Row 5 looks like a total row"):
        read("district,y\n1,1\n2,2\n3,3\nTotal,6\n")


@pytest.mark.parametrize("name", ["t.gz", "t.zip", "t.xlsx"])
def test_large_content_is_refused_before_it_is_held(read, monkeypatch, name):
    monkeypatch.setenv("SAE_SSM_MEMORY_GB", "0.1")
    content = bytes(30_000_000)
    packed = gzip.compress(content) if name == "t.gz" else zipped({"t.csv": content})
    tracemalloc.start()
    try:
        with pytest.raises(SizeError, match="10 MB"):
            read(packed, name)
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


def test_deep_json_is_refused(read):
    with pytest.raises(FileFormatError, match="nested"):
        read("[" * 101 + "]" * 101, "t.json")
    assert parse_json('["\\"' + "[" * 200 + '"]', "t") == ['"' + "[" * 200]


ONE = pd.DataFrame({"y": [1.234]}, pd.Index(["a"], name="area"))


@pytest.mark.parametrize(
    "tables, words",
    [
        ({}, "must be a dict of tables"),
        ({"a" * 32: ONE}, "cannot name a sheet"),
        ({"a/b": ONE}, "cannot name a sheet"),
        ({"a": ONE, "A": ONE}, "differ in more than case"),
        ({"a": np.ones(2)}, "is a ndarray"),
        ({"a": ONE.add_suffix("\x01")}, "control character"),
        ({"a": ONE.assign(z="x" * 40000)}, "long text"),
    ],
)
def test_what_a_workbook_cannot_hold(tmp_path, tables, words):
    with pytest.raises(SAEError, match=words):
        write_tables(tmp_path / "out.xlsx", tables)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["tsv", "xlsx"])
def test_two_rows_of_headings_are_written_as_one(tmp_path, suffix):
    (path,) = write_tables(tmp_path / f"out.{suffix}", {"t": pd.concat({"x": ONE}, axis=1)})
    assert read_table(path).to_dict("list") == {"area": ["a"], "x y": [1.234]}


@pytest.mark.parametrize("sheet", ["data", 0])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("a,y\nk,1\n", "t.csv"),
        ('[["a", "y"], ["k", 1]]', "t.json"),
        (zipped({"t.csv": "a,y\nk,1\n"}), "t.zip"),
    ],
    ids=["csv", "json", "zip"],
)
def test_a_sheet_of_a_file_that_has_none(read, content, name, sheet):
    with pytest.warns(MissingDataWarning, match=f"{name}: It has no sheets.*{sheet!r} is ignored"):
        assert read(content, name, sheet=sheet)["y"][0] == 1


def test_a_sheet_within_a_zip_is_no_cause_for_a_warning(read):
    assert read(zipped({"t.csv": "a,y\nk,1\n"}), "t.zip", sheet="t.csv")["y"][0] == 1
    book = zipped({"u.xlsx": workbook(["a", "y"], ["k", 2])})
    assert read(book, "t.zip", sheet=0)["y"][0] == 2
