"""A text file as numbered rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from sae_ssm.exceptions import FileFormatError, SpecificationError
from sae_ssm.memory import require_memory

_CELL_SIZE = 14  # in doubles
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass
class Grid:
    """Cells are trimmed text, "" if empty, or a worksheet's numbers and dates."""

    rows: dict[int, list[Any]]  # by line or row number, from 1; empty rows are left out
    delimiter: str | None = None
    notices: list[str] = field(default_factory=list)
    bare: bool = False  # a program's output: no titles or footnotes, and a decimal point


def _trimmed(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():  # one spelling of each accented letter, so that labels match
        cell = unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b")
    return cell.strip()


def _trimmed_row(row: list[Any]) -> list[Any]:
    with suppress(TypeError):  # a worksheet's numbers
        if (text := "".join(row)).isascii():
            return row if text.isprintable() and " " not in text else list(map(str.strip, row))
    return [_trimmed(cell) for cell in row]


def filled_rows(rows: Iterable[tuple[int, list[Any]]]) -> dict[int, list[Any]]:
    trimmed = ((number, _trimmed_row(row)) for number, row in rows)
    return {number: row for number, row in trimmed if row and (row[0] != "" or set(row) != {""})}


def require_cells(count: int) -> None:
    """Refuse a table with more cells than the memory holds while they are text."""
    require_memory(_CELL_SIZE * count, f"A table of {count:,} cells", "Save fewer rows or columns.")


def _decode(data: bytes, encoding: str | None, notices: list[str]) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise SpecificationError(f"encoding={encoding!r} is not known. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding or "utf-8", "replace")
        line = len(re.findall(r"\r\n?|\n", before)) + 1
        # Western text has its accents one or two at a time; UTF-8 beside them means a mixture.
        western = not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]", data)
        if encoding is not None or not western:
            raise FileFormatError(
                f"Line {line} is not {encoding or 'UTF-8'} text, and the file does not say what it "
                "is. Name its code page with encoding= (--encoding), such as 'cp1251'."
            ) from None
        text = data.decode("cp1252")
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        notices.append(
            f"It is not UTF-8, and was read as Windows-1252: if {word and word[0]!r} on line "
            f"{line} is garbled, pass encoding= (--encoding)."
        )
        return text


def _reader(text: str, delimiter: str, strict: bool) -> Any:
    spaced = re.sub(f'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text) if '" ' in text else text
    source = io.StringIO(spaced, newline="")
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_delimiter(text: str) -> str:
    """The one that splits the most lines into the same number of fields."""

    def agreement(delimiter: str) -> int:
        try:
            rows = islice(_reader(text[:200_000], delimiter, False), 300)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    # The comma comes last, since in a tie it is a decimal comma.
    counts = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    enough = max(0.8 * max(counts.values()), 1)
    return next((delimiter for delimiter, count in counts.items() if count >= enough), ",")


def from_text(data: bytes, encoding: str | None, delimiter: str | None) -> Grid:
    notices: list[str] = []
    text = _decode(data, encoding, notices).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise FileFormatError("It is not a text file. Give it the ending of its real format.")
    if declared := re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _find_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise SpecificationError(f"delimiter={delimiter!r} must be one character, or 'tab'.")
    require_cells(text.count(delimiter) + 2 * max(text.count("\n"), text.count("\r")))
    return Grid(filled_rows(_numbered_rows(text, delimiter)), delimiter, notices)


def _numbered_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # Titles and footnotes are often quoted loosely, so only an unclosed quote is an error.
    reader, line, pending = _reader(text + "\n\x01", delimiter, False), 1, (0, list[str]())
    try:
        for row in reader:
            yield pending
            number, cells = pending
            if line > number + 1 and any(
                "\n" in cell and cell.count(delimiter) >= len(cells) > 1 for cell in cells
            ):
                raise FileFormatError(
                    f"A quotation mark on line {number} swallows later rows. Close it."
                )
            pending, line = (line, row), reader.line_num + 1
    except csv.Error:
        raise FileFormatError(
            f"A quotation mark on line {line} is never closed, or a field there has over "
            f"{csv.field_size_limit():,} characters. Close it, or shorten the field."
        ) from None
    if pending[1] != ["\x01"]:
        raise FileFormatError(f"A quotation mark on line {pending[0]} is never closed. Close it.")
