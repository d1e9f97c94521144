"""Turn columns of cells into numbers, codes and dates."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import FileFormatError, first_few
from sae_ssm.files.write import FORMULA_STARTS

#: What statistical offices and programs write in place of a number, in lower case.
MISSING_MARKS = frozenset(
    "(x) n x f s c z . .. ... … : - – — -- * ** *** ! ~ # [x] [c] [z] [u] [w] (s) (d) (na) "
    "na n/a n.a. nan null none <na> #n/a #div/0! #value! #null! #num! #ref! "
    "-999999999 -888888888 -666666666 -333333333 -222222222".split()
)
#: The American Community Survey's margin of error for a controlled, exact estimate.
EXACT_MARKS = ("*****", "-555555555")

_CENSORED = re.compile(r"(?:[<>≤≥]=?\s*)([\d.,]*\d)|([\d.,]*\d)[-+]")
_CODE = re.compile(r"0\d+|\d{16,}")
_LABEL_NAME = re.compile(r"area|fips|geo_?id|(.*[_ ])?(code|id)", re.IGNORECASE)
_DAY = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{4}")
_UNITS = re.compile(r"^([-+]?)[$€£¥]\s?|\s?[$€£%]$")
_SPACES = " \u00a0\u202f\u2009'’"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(
        rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def _bare(text: str) -> str:
    return _UNITS.sub(r"\1", text.replace("\u2212", "-"))


def _unwrapped(cell: Any) -> Any:
    """Text without what keeps a spreadsheet from converting it."""
    if isinstance(cell, str) and cell[:1] in ("'", "="):
        if cell[0] == "'" and (cell[1:].startswith(FORMULA_STARTS) or cell[1:].isdigit()):
            return cell[1:]
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1]
    return cell


@dataclass
class _Column:
    """A column's distinct texts, sorted by what they could be."""

    cells: list[Any]
    numbers: dict[str, str] = field(default_factory=dict)  # text -> the decimal marks it allows
    marks: set[str] = field(default_factory=set)
    censored: dict[str, str] = field(default_factory=dict)  # text -> its bound
    words: list[Any] = field(default_factory=list)

    def sort(self, missing: Collection[str]) -> _Column:
        for cell in dict.fromkeys(self.cells):
            if cell == "" or type(cell) in (int, float):
                if type(cell) is int and str(cell) in (*missing, *EXACT_MARKS):
                    self.marks.add(cell)  # type: ignore[arg-type]
            elif not isinstance(cell, str):
                self.words.append(cell)
            elif cell.lower() in missing or cell in EXACT_MARKS:
                self.marks.add(cell)
            elif allowed := "".join(
                m for m, form in _NUMBER.items() if form.fullmatch(_bare(cell))
            ):
                self.numbers[cell] = allowed
            elif (found := _CENSORED.fullmatch(cell)) and any(
                form.fullmatch(found[1] or found[2]) for form in _NUMBER.values()
            ):
                self.censored[cell] = found[1] or found[2]
            else:
                self.words.append(cell)
        return self

    @property
    def evidence(self) -> set[str]:
        return {allowed for allowed in self.numbers.values() if len(allowed) == 1}


@dataclass
class Converter:
    """Types a file's columns, and keeps count of what it could not take as a number."""

    lines: list[int]
    delimiter: str | None
    decimal: str | None
    text: Collection[str]
    missing: Collection[str]
    censored: str
    dayfirst: bool | None
    notices: list[str]
    _counts: Counter[str] = field(default_factory=Counter)

    def table(self, cells: dict[str, list[Any]]) -> pd.DataFrame:
        missing = MISSING_MARKS | {mark.lower() for mark in self.missing}
        columns = {
            name: _Column([_unwrapped(cell) for cell in values]).sort(missing)
            for name, values in cells.items()
        }
        numeric = {name for name, column in columns.items() if self._is_numeric(name, column)}
        evidence = set().union(*(columns[name].evidence for name in numeric))
        table = {
            _unwrapped(name): (
                self._numbers(name, column, evidence) if name in numeric else self._labels(column)
            )
            for name, column in columns.items()
        }
        if self._counts:
            listed = "; ".join(f"{count:,} x {what}" for what, count in self._counts.items())
            self.notices.append(f"Marks in place of numbers: {listed}.")
        return pd.DataFrame(table)

    def _where(self, name: str, column: _Column, cell: Any) -> str:
        return f"{cell!r} in column {name!r}, row {self.lines[column.cells.index(cell)]}"

    def _is_numeric(self, name: str, column: _Column) -> bool:
        if name.lower() in {wanted.strip().lower() for wanted in self.text}:
            return False
        if any(map(_CODE.fullmatch, column.numbers)) and all(map(str.isdigit, column.numbers)):
            return False
        if _LABEL_NAME.fullmatch(name) and (column.marks or column.words):
            return False
        words = set(column.words)
        strays = sum(cell in words for cell in column.cells) if words else 0
        if strays and strays < (len(column.cells) - column.cells.count("")) / 2:
            if len(words) < len(set(column.cells) - {""} - column.marks):
                self.notices.append(
                    f"{self._where(name, column, column.words[0])} is not a number, so the column "
                    "is text. If it means no value, list it in missing= (--missing-marks)."
                )
        flags = {str(mark).upper() for mark in column.marks} <= set("NXFSCZ")
        only_marks = set(column.cells) <= {""} | column.marks
        return not strays and not (only_marks and column.marks and flags)

    def _decimal_mark(self, name: str, column: _Column, of_file: set[str]) -> str:
        own = column.evidence
        if len(own) == 2 or (self.decimal and own - {self.decimal}):
            wrong = "," if self.decimal != "," else "."
            cell = next(text for text, allowed in column.numbers.items() if allowed == wrong)
            raise FileFormatError(
                f"{self._where(name, column, cell)} has the decimal mark {wrong!r}, where "
                f"{'decimal= says' if self.decimal else 'other rows have'} another. Use one."
            )
        if self.decimal or own:
            return self.decimal or own.pop()
        doubtful = [text for text in (*column.numbers, *column.censored) if re.search("[.,]", text)]
        if len(of_file) == 1:
            return next(iter(of_file))
        plain = not any("," in text for text in doubtful)
        if not doubtful or (
            not of_file and (self.delimiter == "," or (plain and self.delimiter != ";"))
        ):
            return "."
        raise FileFormatError(
            f"{self._where(name, column, doubtful[0])} could have a decimal mark or a thousands "
            "separator. Say which is the decimal mark with decimal='.' or ',' (--decimal)."
        )

    def _numbers(self, name: str, column: _Column, evidence: set[str]) -> Any:
        plain = _PLAIN[self._decimal_mark(name, column, evidence)]
        value: dict[Any, float] = {
            text: float(_bare(text).translate(plain)) for text in column.numbers
        }
        value[""] = np.nan
        counts = Counter(column.cells)
        percentages = [text for text in column.numbers if text.endswith("%")]
        if percentages and len(percentages) < len(counts.keys() - column.marks - {""}):
            raise FileFormatError(
                f"{self._where(name, column, percentages[0])} has a percent sign, and other rows "
                "have none. Write the whole column in one way."
            )
        for mark in sorted(column.marks, key=str):
            value[mark] = 0.0 if str(mark) in EXACT_MARKS else np.nan
            meaning = "no sampling error, read as 0" if value[mark] == 0 else "missing"
            self._counts[f"{mark!r} in {name} ({meaning})"] += counts[mark]
        for text, bound in column.censored.items():
            if self.censored == "raise":
                raise FileFormatError(
                    f"{self._where(name, column, text)} is censored. Pass censored='missing' or "
                    "'bound' (--censored)."
                )
            value[text] = float(bound.translate(plain)) if self.censored == "bound" else np.nan
            meaning = "its bound" if self.censored == "bound" else "missing"
            self._counts[f"{text!r} in {name} (censored, read as {meaning})"] += counts[text]
        numbers = np.array([value.get(cell, cell) for cell in column.cells], dtype=float)
        whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
        return numbers.astype(np.int64) if whole else numbers

    def _labels(self, column: _Column) -> Any:
        present = [cell for cell in dict.fromkeys(column.cells) if cell != ""]
        cells = [None if cell == "" else cell for cell in column.cells]
        if all(isinstance(cell, datetime.date) for cell in present):
            return pd.to_datetime(cells)
        if self.dayfirst is not None and all(_DAY.fullmatch(str(cell)) for cell in present):
            days = pd.Series(cells).str.replace(r"[/.]", "-", regex=True)
            form = "%d-%m-%Y" if self.dayfirst else "%m-%d-%Y"
            dates = pd.to_datetime(days, format=form, errors="coerce")
            if (wrong := days[dates.isna() & days.notna()]).size:
                raise FileFormatError(
                    f"With dayfirst={self.dayfirst}, {first_few(wrong)} is no date."
                )
            return dates
        return pd.Series([np.nan if cell is None else str(cell) for cell in cells])
