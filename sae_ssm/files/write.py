"""Write whole files or none, with the user's text kept as text."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from sae_ssm.exceptions import DataError, SpecificationError
from sae_ssm.files.optional import require

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_EXCEL_ROWS = 1_048_575


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch file that takes the place of `path` only if it is written to the end."""
    target = Path(path).resolve()
    _check_folder(target)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _check_folder(target: Path) -> None:
    if not target.parent.is_dir():
        raise SpecificationError(f"Cannot write {target}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        raise SpecificationError(f"Cannot write {target}: it is not a regular file. Name a file.")


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Any]) -> None:
    """Refuse, before any work is done, an output that would replace an input or another output."""
    taken = [Path(path).resolve() for path in inputs if path is not None]
    for target in (path.resolve() for path in outputs):
        _check_folder(target)
        for other in taken:
            if target == other or (target.exists() and other.exists() and target.samefile(other)):
                raise SpecificationError(
                    f"{target} is an input or another output of this command. Choose another name."
                )
        taken.append(target)


def table_paths(path: str | os.PathLike[str], names: Iterable[str]) -> list[Path]:
    """The files that `write_tables` makes: one workbook, or a CSV file per table."""
    path = Path(path)
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "Writing Excel files")
        return [path]
    if path.suffix.lower() not in (".csv", ".tsv"):
        raise SpecificationError(f"The output {path} must end in .csv, .tsv or .xlsx.")
    return [path, *(path.with_stem(f"{path.stem}-{name}") for name in list(names)[1:])]


def write_tables(path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame]) -> list[Path]:
    """Write tables with their indexes, atomically.

    Parameters
    ----------
    path : path
        An ``.xlsx`` workbook gets a sheet per table. With ``.csv`` or ``.tsv`` the first table goes
        to `path`, and each other one to ``<stem>-<name>.csv`` beside it.
    tables : dict of DataFrame

    Returns
    -------
    list of Path
        The files written.

    Notes
    -----
    Text that a spreadsheet would run as a formula is stored as text in a workbook. In a CSV file it
    gets a leading apostrophe, which `read_table` takes off again.
    """
    paths = table_paths(path, tables)
    flat = {name: _flattened(table) for name, table in tables.items()}
    if paths[0].suffix.lower() == ".xlsx":
        with replacing(path) as scratch:
            _write_workbook(scratch, flat)
        return paths
    for target, table in zip(paths, flat.values(), strict=True):
        for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
            table[name] = table[name].map(defused)
        with replacing(target) as scratch:
            separator = "\t" if target.suffix.lower() == ".tsv" else ","
            table.rename(columns=defused).to_csv(scratch, index=False, sep=separator)
    return paths


def _flattened(table: pd.DataFrame) -> pd.DataFrame:
    flat = table.reset_index()
    periods = [name for name, kind in flat.dtypes.items() if isinstance(kind, pd.PeriodDtype)]
    return flat.astype(dict.fromkeys(periods, str))


def defused(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value


def _write_workbook(path: Path, tables: dict[str, pd.DataFrame]) -> None:
    illegal = require("openpyxl.cell.cell", "Writing Excel files").ILLEGAL_CHARACTERS_RE
    for name, table in tables.items():
        if len(table) > _EXCEL_ROWS:
            raise DataError(f"{name} has {len(table):,} rows, more than a sheet holds. Write CSV.")
        for text in table.select_dtypes(exclude="number").to_numpy(object).ravel():
            if isinstance(text, str) and illegal.search(text):
                raise DataError(
                    f"A workbook cannot hold the control character in {text!r}. Write CSV."
                )
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in tables.items():
            table.to_excel(writer, sheet_name=name, index=False, freeze_panes=(1, 0))
            for cells in writer.sheets[name].columns:
                width = max(len(str(cells[0].value)) + 3, 12)
                writer.sheets[name].column_dimensions[cells[0].column_letter].width = width
                for cell in cells:
                    if isinstance(cell.value, str):
                        cell.data_type = "s"
