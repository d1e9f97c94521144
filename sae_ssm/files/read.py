"""One reader for every kind of table file."""

from __future__ import annotations

import gzip
import os
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from sae_ssm.exceptions import (
    FileFormatError,
    MissingDataWarning,
    SAEError,
    check_choice,
    warn,
)
from sae_ssm.files import grid
from sae_ssm.files.layout import find_table
from sae_ssm.files.optional import require
from sae_ssm.files.values import Converter

_READSTAT = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
#: Five digits with leading zeros are %05.0f in Stata, N5 in SPSS and Z5. in SAS.
_ZERO_PADDED = re.compile(r"(?:%0|N|Z)(\d+)(?:\.0?f?)?")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    last_row: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    text: Collection[str] = (),
    missing: Collection[str] = (),
    censored: str = "missing",
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file as people really save them.

    The options settle what a file leaves ambiguous; an error says which one is needed.

    Parameters
    ----------
    path : path
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    header, last_row : int, optional
        The row of column names and the last row of data, counted from 1 as an editor shows them.
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        How to read dates such as 01/02/2024.
    text : list of str
        Columns to keep as text. Codes with leading zeros are kept as text anyway.
    missing : list of str
        Marks for a missing number, beside the usual ones.
    censored : {"missing", "bound", "raise"}
        What to make of a value such as ``250,000+``.

    Returns
    -------
    DataFrame
        ``attrs["notes"]`` holds any titles and footnotes. Marks and censored values are counted in
        one `MissingDataWarning`.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("censored", censored, ("missing", "bound", "raise"))
    path = Path(path)
    text, missing = ([names] if isinstance(names, str) else names for names in (text, missing))
    with path.open("rb") as file:
        magic = file.read(4)
    try:
        source = _open(path, magic, sheet, encoding, delimiter)
        if isinstance(source, pd.DataFrame):
            return _tidied(source, text)
        layout = find_table(source, header, last_row)
        table = Converter(
            layout.lines,
            source.delimiter,
            decimal,
            text,
            missing,
            censored,
            dayfirst,
            source.notices,
        ).table(layout.columns)
    except FileFormatError as error:
        raise FileFormatError(f"Cannot read {path.name}. {error}") from None
    if len(table) > 1 and str(table.iloc[-1, 0]).lower() in (
        "total",
        "totals",
        "sum",
        "all",
        "grand total",
    ):
        source.notices.append(
            f"Row {layout.lines[-1]} looks like a total. If it is not an area, leave it out with "
            "last_row= (--last-row)."
        )
    if source.notices:
        warn(f"{path.name}: {' '.join(source.notices)}", MissingDataWarning)
    table.attrs["notes"] = layout.notes
    return table


def _open(
    path: Path, magic: bytes, sheet: Any, encoding: str | None, delimiter: str | None
) -> grid.Grid | pd.DataFrame:
    suffix = path.suffix.lower()
    try:
        if magic == b"PAR1" or suffix in (".parquet", ".pq"):
            require("pyarrow", "Reading Parquet files")
            return pd.read_parquet(path)
        if suffix == ".dta":
            with pd.read_stata(
                path, convert_categoricals=False, preserve_dtypes=False, iterator=True
            ) as stata:
                table = stata.read()
                # pandas has no public way to a variable's display format.
                return _padded(table, dict(zip(table, stata._fmtlist, strict=True)))
        if suffix in _READSTAT:
            reader = getattr(require("pyreadstat", "Reading SAS and SPSS files"), _READSTAT[suffix])
            table, about = reader(str(path), **({"encoding": encoding} if encoding else {}))
            return _padded(table, about.original_variable_types)
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or suffix in (".xlsx", ".xlsm"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we skip
                return grid.from_workbook(path, sheet, legacy=magic.startswith(b"\xd0"))
        data = gzip.decompress(path.read_bytes()) if magic[:2] == b"\x1f\x8b" else path.read_bytes()
    except SAEError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise FileFormatError(
            f"It is damaged, or not the kind of file that it seems ({error}). Save it again, or "
            "export it as CSV."
        ) from error
    return grid.from_text(data, encoding, delimiter)


def _padded(table: pd.DataFrame, formats: Mapping[Any, str | None]) -> pd.DataFrame:
    """Whole numbers that their display format pads with zeros are codes."""
    for name, form in formats.items():
        found = _ZERO_PADDED.fullmatch(form or "")
        if not found:
            continue
        values = table[name]
        if is_numeric_dtype(values) and (values.dropna() % 1 == 0).all():
            table[name] = values.map(f"{{:0{found[1]}.0f}}".format, na_action="ignore")
    return table


def _tidied(table: pd.DataFrame, text: Collection[str]) -> pd.DataFrame:
    """A file that has types of its own needs only trimming."""
    table = table.reset_index(drop=not any(table.index.names))
    table = table.rename(columns=lambda name: " ".join(str(name).split()))
    if table.columns.has_duplicates:
        raise FileFormatError("Two of its columns have the same name. Rename one.")
    for name, values in table.items():
        if pd.api.types.infer_dtype(values) == "string":
            table[name] = values.str.strip().where(lambda trimmed: trimmed != "")
        elif name.lower() in {wanted.lower() for wanted in text}:
            table[name] = values.astype(str).str.removesuffix(".0").where(values.notna())
    return table
