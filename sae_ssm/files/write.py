"""Write whole files or none, with the user's text kept as text."""

from __future__ import annotations

import csv
import datetime
import os
import re
import shutil
import textwrap
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from numbers import Integral, Number
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import DataError, SpecificationError
from sae_ssm.files.optional import require

#: A spreadsheet may skip spaces and control characters before a formula. Text that has an
#: apostrophe where `read_table` takes one off gets a second.
_NEEDS_APOSTROPHE = re.compile(r"'*([\s\x00-\x1f\ufeff]*[-=+@＝＋－＠]|[\t\r])|'+\d+\Z")
#: What ends a field or a row in some program, and csv.writer may leave unquoted.
_NEEDS_QUOTES = re.compile(r"[\x00-\x09\x0b-\x1f\x85\u2028\u2029]|[,;]\s*[=@]")
_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT = 1_048_575, 16_384, 32_767
#: In characters: the widest column, and the width that several columns of long texts share.
_WIDEST, _SHARED = 100, 120
#: In characters: the width of an upright page, and the widest sheet that is shrunk to one page.
_PORTRAIT, _LEGIBLE = 95, 260
#: In points: a line of text, and the tallest row that a spreadsheet allows.
_LINE, _TALLEST = 15, 409
_WIDE = re.compile(r"[\u2e80-\ud7a3\uff01-\uff60]")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_ON_SCALE = ("direct", "direct_se", "estimate", "se", "lower", "upper")
_EACH_ITS_OWN = "by cell"
_LIKE_ESTIMATE = ("unbenchmarked", "adjustment", "revision", "previous", "total", "before")
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_NAME = re.compile(r"(?!')[^\\/?*\[\]:\x00-\x1f]+(?<!')")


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
    others = [str(name) for name in names][1:]
    for name in others:
        if re.search(r"[\\/\x00]", name) or [n.lower() for n in others].count(name.lower()) > 1:
            raise SpecificationError(f"{name!r} cannot name a file of its own. Rename the table.")
    return [path, *(path.with_name(f"{path.stem}-{name}{path.suffix}") for name in others)]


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
    gets a leading apostrophe, which `read_table` takes off again. A workbook also gets as text any
    column with integers or decimals of over 15 digits, or with dates before March 1900.
    """
    if not isinstance(tables, Mapping) or not tables:
        raise SpecificationError("tables must be a dict of tables, such as {'estimates': table}.")
    paths = table_paths(path, tables)
    flat = {name: _flattened(name, table) for name, table in tables.items()}
    if paths[0].suffix.lower() == ".xlsx":
        _check_sheets(flat)
        with replacing(path) as scratch:
            try:
                _write_workbook(scratch, flat)
            except (TypeError, ValueError, OverflowError) as error:
                raise DataError(f"A workbook cannot hold a value ({error}). Write CSV.") from error
        return paths
    quoting = [_quoting(name, table) for name, table in flat.items()]
    for target, table, quotes in zip(paths, flat.values(), quoting, strict=True):
        for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
            table[name] = table[name].map(defused)
        tabs = target.suffix.lower() == ".tsv"
        with replacing(target) as scratch:
            table.rename(columns=defused).to_csv(
                scratch,
                index=False,
                sep="\t" if tabs else ",",
                float_format=_plain if tabs else None,
                quoting=quotes,
            )
    return paths


def _texts(table: pd.DataFrame) -> Iterator[tuple[Any, str]]:
    """Every heading and label as text, with its column's heading."""
    for heading, values in table.items():
        cells = () if pd.api.types.is_numeric_dtype(values) else values.tolist()
        for text in dict.fromkeys(map(str, (heading, *cells))):
            yield heading, text


def _quoting(name: str, table: pd.DataFrame) -> int:
    """How to quote a table in CSV, so that no row or formula starts inside a label."""
    quoting: int = csv.QUOTE_MINIMAL
    for heading, text in _texts(table):
        if found := _NOT_TEXT.search(text):
            raise DataError(
                f"A text file cannot hold the character {found[0]!r} in {text[:40]!r}, in column "
                f"{heading!r} of {name}. Remove it."
            )
        if _NEEDS_QUOTES.search(text):
            quoting = csv.QUOTE_ALL
    return quoting


def _plain(number: float) -> str:
    """1.234 as 1.2340, which nobody takes for thousands."""
    text = str(number)
    return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text


def _flattened(name: str, table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise SpecificationError(
            f"The table {name!r} is a {type(table).__name__}. Make it a pandas DataFrame first."
        )
    flat = pd.DataFrame(table).reset_index(allow_duplicates=True)
    headings = [
        " ".join(map(str, heading)).strip() if isinstance(heading, tuple) else heading
        for heading in flat.columns
    ]
    flat.columns = pd.Index(headings)
    if flat.columns.has_duplicates:
        twice = flat.columns[flat.columns.duplicated()][0]
        raise DataError(f"The table {name!r} has {twice!r} twice, with its index. Rename one.")
    for heading, kind in flat.dtypes.items():
        if isinstance(kind, pd.PeriodDtype | pd.DatetimeTZDtype):
            flat[heading] = flat[heading].astype(str).where(flat[heading].notna())
    return flat


def needs_apostrophe(text: str) -> bool:
    return bool(_NEEDS_APOSTROPHE.match(text))


def defused(value: Any) -> Any:
    """A value that no spreadsheet takes for a formula."""
    if isinstance(value, Number | datetime.timedelta) or not needs_apostrophe(str(value)):
        return value
    return f"'{value}"


def _check_sheets(tables: dict[str, pd.DataFrame]) -> None:
    names = [str(name).lower() for name in tables]
    for name, table in zip(map(str, tables), tables.values(), strict=True):
        legal = _SHEET_NAME.fullmatch(name) and not _NOT_XML.search(name)
        if not legal or len(name.encode("utf-16-le")) > 62 or names.count(name.lower()) > 1:
            raise SpecificationError(
                f"{name!r} cannot name a sheet. Use 1 to 31 characters without \\ / ? * [ ] : or "
                "an outer apostrophe, and names that differ in more than case."
            )
        if len(table) > _EXCEL_ROWS or table.shape[1] > _EXCEL_COLUMNS:
            raise DataError(
                f"{name} has {len(table):,} rows and {table.shape[1]:,} columns, more than a sheet "
                "holds. Write CSV."
            )
        for heading, text in _texts(table):
            if _NOT_XML.search(text) or len(text) > _EXCEL_TEXT:
                fault = "control character in" if _NOT_XML.search(text) else "long text"
                raise DataError(
                    f"A workbook cannot hold the {fault} {text[:40]!r}, in column {heading!r} "
                    f"of {name}. Write CSV."
                )


def _is_altered(value: Any) -> bool:
    """Whether a spreadsheet, with its 15 digits and its calendar from 1900, would alter a value."""
    if isinstance(value, Integral):
        return abs(int(value)) >= 10**15
    if isinstance(value, Decimal):
        return value.is_finite() and Decimal(f"{float(value):.15g}") != value
    if isinstance(value, datetime.date) and value is not pd.NaT:
        finer = getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0)
        return bool(finer) or (value.year, value.month) < (1900, 3)
    return False


def _held_exactly(table: pd.DataFrame) -> pd.DataFrame:
    """With text for the headings and the whole columns that a spreadsheet would alter."""
    for heading, values in table.items():
        if not pd.api.types.is_float_dtype(values) and any(map(_is_altered, values.tolist())):
            table[heading] = values.astype(object).map(str, na_action="ignore")
    return table.rename(columns=lambda heading: str(heading) if _is_altered(heading) else heading)


def _write_workbook(path: Path, tables: dict[str, pd.DataFrame]) -> None:
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in zip(map(str, tables), map(_held_exactly, tables.values()), strict=True):
            table.to_excel(writer, sheet_name=name, index=False, freeze_panes=(1, 0))
            for cells in writer.sheets[name].rows:
                for cell in cells:
                    if isinstance(cell.value, str):
                        cell.data_type = "s"
                    elif isinstance(cell.value, float):  # openpyxl would keep 16 digits of 17
                        cell.value = repr(float(cell.value)).removesuffix(".0")
                        cell.data_type = "n"
            _format(writer.sheets[name], table)


def _format(sheet: Any, table: pd.DataFrame) -> None:
    """Number formats, alignment, and sizes that show every cell whole, on screen and on paper."""
    styles = require("openpyxl.styles", "Writing Excel files")
    looks = [_look(str(heading), values, table) for heading, values in table.items()]
    long = sum(width > _SHARED / 2 for _, width in looks)
    widest = _WIDEST if long < 2 else max(_SHARED // long, 40)
    lines, total = np.ones(len(table) + 1, int), 0
    for cells, (_, values), (style, width) in zip(
        sheet.columns, table.items(), looks, strict=False
    ):
        sheet.column_dimensions[cells[0].column_letter].width = width = min(width, widest)
        total += width
        texts = [cell.value if cell.data_type == "s" else "" for cell in cells]
        needed = {text: _lines(text, width) for text in set(texts)}
        lines = np.maximum(lines, [needed[text] for text in texts])
        right = pd.api.types.infer_dtype(values) in _NUMBERS
        alignment = styles.Alignment(
            horizontal="right" if right else "left",
            vertical="top",
            indent=0 if right else 1,
            wrap_text=max(needed.values()) > 1,
        )
        cells[0].font = styles.Font(name=cells[-1].font.name, size=11, bold=True)
        # Aligning is slow, and numbers in rows of one line need none.
        for cell in cells[:1] if right and not long else cells:
            cell.alignment = alignment
        for cell in cells[1:] if style else ():
            cell.number_format = _significant(cell.value) if style == _EACH_ITS_OWN else style
    for row in np.flatnonzero(lines > 1).tolist():
        sheet.row_dimensions[row + 1].height = min(_LINE * int(lines[row]) + 3, _TALLEST)
    sheet.print_title_rows = "1:1"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToWidth, sheet.page_setup.fitToHeight = total // _LEGIBLE + 1, 0
    sheet.page_setup.orientation = "landscape" if total > _PORTRAIT else "portrait"
    sheet.oddFooter.center.text = "&A, page &P of &N"


def _lines(text: str, width: int) -> int:
    """How many lines a text takes in a column. Capitals and East Asian letters are wider."""
    return sum(
        len(textwrap.wrap(line, max(len(line) * (width - 2) // _width(line), 1)))
        if _width(line) > width - 2
        else 1
        for line in text.split("\n")
    )


def _width(text: str) -> int:
    """In characters of an ordinary width."""
    return len(text) + sum(map(str.isupper, text)) // 3 + len(_WIDE.findall(text))


def _sizes(values: pd.Series) -> pd.Series:
    """The absolute values that are finite and not 0."""
    return values.abs()[lambda x: (x > 0) & (x < np.inf)]


def decimals(values: pd.Series, errors: pd.Series | None = None) -> int:
    """The places that show two digits of a typical error, or else four of a typical value."""
    for column, digits in ((errors, 2), (values, 4)):
        if column is not None and len(sizes := _sizes(column)):
            return int(np.clip(digits - 1 - np.floor(np.log10(sizes.median())), 0, 15))
    return 0


def _significant(value: Any) -> str:
    """The format that shows five digits of a number."""
    if not isinstance(value, float) or not 1e-6 <= abs(value) < 1e9:
        return "General"
    return f"#,##0.{'0' * (4 - int(np.floor(np.log10(abs(value)))))}".rstrip(".")


def _look(heading: str, values: pd.Series, table: pd.DataFrame) -> tuple[str | None, int]:
    """A column's number format and width. The cells keep all their digits."""
    width = max(_width(heading) + 3, 10)
    if heading in _LIKE_ESTIMATE and "estimate" in table and values.dtype.kind in "fiu":
        style, usual = _look("estimate", table["estimate"], table)
        digits = len(f"{max(_sizes(values), default=0):,.0f}") + len(
            (style or "").partition(".")[2]
        )
        return style, max(width, usual, digits + 4)
    if pd.api.types.infer_dtype(values) == "boolean":  # LibreOffice would show 1 and 0
        return '"TRUE";"TRUE";"FALSE"', width
    if not pd.api.types.is_float_dtype(values):
        return None, max([width, *(_width(str(text)) + 3 for text in values.unique())])
    sizes = _sizes(values)
    width, kinds = max(width, 12), {"cv": "0.0%", "pvalue": "0.000"}
    if heading in kinds or sizes.empty:
        return kinds.get(heading), width
    # Parameters and coefficients differ in scale from row to row, and whole numbers may be labels.
    mixed = (
        "parameter" in table
        or "z" in table
        or (len(values) < 200 and sizes.min() < 1e-3 * sizes.max())
    )
    if (sizes % 1 == 0).all() and sizes.max() < 1e4:
        return None, width + 2
    if mixed:
        return _EACH_ITS_OWN, width + 2
    on_scale = heading in _ON_SCALE
    errors = table["se"] if on_scale and "se" in table and table["se"].dtype == float else None
    places = decimals(values, errors)
    if sizes.max() < 10.0**-places:
        return None, width + 2
    return f"#,##0.{'0' * places}".rstrip("."), max(width, len(f"{sizes.max():,.{places}f}") + 3)
