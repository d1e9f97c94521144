"""Damaged and hostile files give a result or one of the package's errors."""

import io
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

from sae_ssm.exceptions import FileFormatError, SizeError


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory are Linux's")
@pytest.mark.parametrize(("kind", "count"), [("load", 160), ("read", 320)])
def test_mutated_files(kind, count):
    command = [sys.executable, "-m", "tests.fuzz", kind, "1", str(count)]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.stdout == f"0 faults in {count} files\n", run.stderr


@pytest.mark.parametrize("tag", ["mergeCell", "hyperlink"])
def test_a_range_over_a_whole_sheet(read, tag):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["area", "y"])
    book.active.append(["a", 1])
    book.save(saved)

    def with_range(cells):
        added, packed = f'</sheetData><{tag}s><{tag} ref="{cells}"/></{tag}s>', io.BytesIO()
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(packed, "w") as target:
            for name in source.namelist():
                target.writestr(name, source.read(name).replace(b"</sheetData>", added.encode()))
        return packed.getvalue()

    assert read(with_range("A5:Z9"), "t.xlsx").to_dict("list") == {"area": ["a"], "y": [1]}
    with pytest.raises(SizeError, match="merged and linked"):
        read(with_range("A5:XFD1048576"), "t.xlsx")


def parquet(**columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), saved := io.BytesIO(), store_schema=False)
    return saved.getvalue()


def test_a_long_text_that_parquet_stores_once(read, monkeypatch):
    monkeypatch.setenv("SAE_SSM_MEMORY_GB", "0.02")
    codes = [0] + [1] * 999
    texts = pyarrow.DictionaryArray.from_arrays(codes, ["a" * 100_000, "b"])
    assert read(parquet(note=texts), "t.parquet")["note"].str.len().sum() == 100_999
    texts = pyarrow.DictionaryArray.from_arrays(codes, ["b", "a" * 100_000])
    with pytest.raises(SizeError, match="text in this Parquet"):
        read(parquet(note=texts), "t.parquet")


def test_a_time_zone_that_is_a_path(read, tmp_path):
    times = pyarrow.array([0], pyarrow.timestamp("us", "UTC"))
    assert read(parquet(time=times), "t.parquet")["time"][0] == pd.Timestamp(0, tz="UTC")
    times = times.cast(pyarrow.timestamp("us", f"dateutil/{tmp_path / 'marker'}"))
    pyarrow.parquet.write_table(pyarrow.table({"time": times}), saved := io.BytesIO())
    with pytest.raises(FileFormatError, match="names a file as a time zone"):
        read(saved.getvalue(), "t.parquet")


def test_parquet_text_that_is_not_utf8(read):
    content = pd.DataFrame({"area": ["north", "south"]}).to_parquet(compression=None)
    with pytest.raises(FileFormatError, match="damaged"):
        read(content.replace(b"north", b"no\xffth"), "t.parquet")


def test_parquet_columns_of_every_kind(read):
    kinds = {"a.b": ["x", None], "raw": [b"\xff", b""], "list": [["p"], []], "y": [1.5, 2]}
    assert read(parquet(**kinds), "t.parquet")["a.b"][0] == "x"
    assert read(parquet(y=[1.5, 2]), "t.parquet")["y"].tolist() == [1.5, 2]


def test_half_a_character_in_json(read):
    with pytest.raises(FileFormatError, match="Row 2.*half a character"):
        read(r'[["area", "y"], ["\ud800", 1]]', "t.json")
