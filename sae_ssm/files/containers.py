"""Take a table out of a zip archive or a JSON document."""

from __future__ import annotations

import re
import zipfile
from pathlib import PurePosixPath
from typing import Any

from sae_ssm.exceptions import FileFormatError, first_few
from sae_ssm.files.bounded import parse_json
from sae_ssm.files.grid import Grid, filled_rows, require_cells

_ABOUT = re.compile(r"meta_?data|notes|read_?me|licen[cs]e|\.(pdf|html?|docx?)$", re.IGNORECASE)
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{)[\s\[]*"')


def table_member(archive: zipfile.ZipFile, chosen: Any) -> tuple[str, bool]:
    """The name of an archive's table, and whether `chosen` named it."""
    paths = (PurePosixPath(member.filename) for member in archive.infolist() if not member.is_dir())
    hidden = (".", "__MACOSX")
    shown = {str(p) for p in paths if not any(part.startswith(hidden) for part in p.parts)}
    names = [name for name in archive.namelist() if str(PurePosixPath(name)) in shown]
    if chosen in names:
        return chosen, True
    if "mimetype" in names:
        raise FileFormatError("It is an OpenDocument file. Save it as .xlsx or CSV.")
    tables = [name for name in names if not _ABOUT.search(PurePosixPath(name).name)] or names
    if not tables:
        raise FileFormatError("It is an empty zip file.")
    if len(tables) > 1:
        raise FileFormatError(
            f"It is a zip of several files ({first_few(tables)}). Name one with sheet= (--sheet)."
        )
    return tables[0], False


def looks_like_json(data: bytes) -> bool:
    return bool(_JSON.match(data[:1000]))


def from_json(data: bytes | str) -> Grid:
    """A list of rows with the names first, as the Census API sends, or a list of records."""
    # Numbers stay as they are spelt, so that the period 2019.10 is not 2019.1.
    rows = parse_json(data, "It", parse_float=str, parse_int=str, parse_constant=str)
    if isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row))
        require_cells(len(names) * len(rows))
        rows = [names, *([row.get(name) for name in names] for row in rows)]
    if not isinstance(rows, list) or not all(
        isinstance(row, list) and not any(isinstance(cell, list | dict) for cell in row)
        for row in rows
    ):
        raise FileFormatError(
            "It is JSON, but not a plain list of rows or of records. Download the table as CSV."
        )
    cells = (["" if cell is None else str(cell) for cell in row] for row in rows)
    grid = Grid(filled_rows(enumerate(cells, 1)), bare=True)
    for number, row in grid.rows.items():
        if found := re.search(r"[\ud800-\udfff]", "".join(row)):
            raise FileFormatError(f"Row {number} has {found[0]!r}, half a character. Correct it.")
    return grid
