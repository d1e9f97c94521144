"""Turn columns of cells into numbers, codes and dates."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import FileFormatError, first_few
from sae_ssm.files import plain
from sae_ssm.files.decimal_periods import TIME_NAME, dotted_periods
from sae_ssm.files.locating import is_total
from sae_ssm.files.marks import (
    CENSORED,
    EXACT_MARK,
    FLAGGED,
    MISSING_MARKS,
    censoring_codes,
    number_codes,
)
from sae_ssm.files.write import needs_apostrophe
from sae_ssm.memory import require_memory

_CODE = re.compile(r"0\d+|\d{16,}")
_LONG = re.compile(r"-?\d{16,}")
_LABEL_NAME = re.compile(r"area|fips|geo_?id|(.*[_ ])?(code|id)", re.IGNORECASE)
_DAY = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{4}")
_SHORT_DAY = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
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


def _names_labels(name: str) -> bool:
    """Whether a heading is that of areas, codes or periods."""
    return bool(_LABEL_NAME.fullmatch(name) or TIME_NAME.fullmatch(name))


def _bare(text: str) -> str:
    return _UNITS.sub(r"\1", text.replace("\u2212", "-"))


def _allowed(text: str) -> str:
    """The decimal marks with which a text is a number."""
    bare = _bare(text)
    return "".join(mark for mark, form in _NUMBER.items() if form.fullmatch(bare))


def _value(text: str, mark: str) -> float:
    return float(_bare(text).translate(_PLAIN[mark]))


def add_columns(table: dict[str, Any], columns: Mapping[Any, Any]) -> None:
    for name, values in columns.items():
        if name in table:
            raise FileFormatError(f"Two columns would be called {name!r}. Rename the file's own.")
        table[name] = values


def _unwrapped(cell: Any) -> Any:
    """Text without what keeps a spreadsheet from converting it."""
    if isinstance(cell, str) and cell[:1] in ("'", "="):
        if cell[0] == "'" and (needs_apostrophe(cell[1:]) or cell[1:].isdigit()):
            return cell[1:]
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1]
    return cell


def _are_codes(column: _Column) -> bool:
    """Whether whole numbers have leading zeros, or more digits than a double holds."""
    texts = column.numbers
    if any(map(_CODE.fullmatch, texts)) and all(map(str.isdigit, texts)):
        return True
    if any(map(_LONG.fullmatch, texts)) and all(text.lstrip("-").isdigit() for text in texts):
        return True
    stored = () if column.bulk else column.cells
    return any(type(n) is int and (abs(n) >= 2**1023 or float(n) != n) for n in stored)


@dataclass
class _Column:
    """A column's distinct texts, sorted by what they could be. With `bulk`, samples of them."""

    cells: list[Any]
    bulk: plain.Plain | None = None
    numbers: dict[str, str] = field(default_factory=dict)  # text -> the number in it
    marks: dict[Any, float] = field(default_factory=dict)  # cell -> 0 or NaN
    censored: dict[Any, str] = field(default_factory=dict)  # cell -> its bound
    flags: dict[str, str] = field(default_factory=dict)  # text -> its flag
    allowed: dict[str, str] = field(default_factory=dict)  # text -> the decimal marks it allows
    words: list[Any] = field(default_factory=list)

    def sort(self, missing: Collection[str], codes: dict[float, float], flags: bool) -> _Column:
        texts = [*self.bulk.samples, *sorted(self.bulk.others)] if self.bulk else self.cells
        for cell in dict.fromkeys(texts):
            if cell == "" or type(cell) in (int, float):
                if cell in codes:
                    self.marks[cell] = codes[cell]
            elif not isinstance(cell, str):
                self.words.append(cell)
            elif cell == EXACT_MARK or cell.lower() in missing:
                self.marks[cell] = 0.0 if cell == EXACT_MARK else np.nan
            elif allowed := _allowed(cell):
                if len(allowed) == 1 or not re.search("[.,]", cell):
                    if (value := _value(cell, allowed[0])) in codes and not _CODE.fullmatch(cell):
                        self.marks[cell] = codes[value]
                        continue
                self.numbers[cell], self.allowed[cell] = cell, allowed
            elif (found := CENSORED.fullmatch(cell)) and _allowed(bound := found[1] or found[2]):
                self.censored[cell], self.allowed[cell] = bound, _allowed(bound)
            elif flags and (found := FLAGGED.fullmatch(cell)) and found[1] == ":":
                self.marks[cell] = np.nan
            elif flags and found and (allowed := _allowed(found[1])):
                self.numbers[cell], self.flags[cell] = found[1], found[2]
                self.allowed[cell] = allowed
            else:
                self.words.append(cell)
        return self

    def values(self, known: dict[Any, float], point: str) -> Any:
        """Each cell's number, given those of the texts that were sorted."""
        if self.bulk is None:
            return np.array([known.get(cell, cell) for cell in self.cells], dtype=float)
        numbers = self.bulk.values
        # The mark in 1.234 may have turned out to separate thousands.
        pending = np.isnan(numbers) | (self.bulk.point not in (None, point))
        cells = (self.cells[i] for i in np.flatnonzero(pending).tolist())
        numbers[pending] = [known[c] if c in known else _value(c, point) for c in cells]
        return numbers

    @property
    def evidence(self) -> set[str]:
        return {allowed for allowed in self.allowed.values() if len(allowed) == 1}


@dataclass
class Converter:
    """Types a file's columns, and keeps count of what it could not take as a number."""

    lines: Sequence[int]
    delimiter: str | None
    decimal: str | None
    text: Collection[str]
    missing: Collection[str]
    censored: str
    dayfirst: bool | None
    notices: list[str]
    point: bool = False  # the format's own decimal mark is the point
    # meaning -> mark -> its count in each column
    _counts: dict[str, dict[str, Counter[str]]] = field(default_factory=dict)
    _strays: dict[str, str] = field(default_factory=dict)
    _guesses: list[str] = field(default_factory=list)
    _characters: int = 0

    def is_text(self, name: str) -> bool:
        return name.lower() in {wanted.strip().lower() for wanted in self.text}

    def table(self, cells: dict[str, list[Any]]) -> pd.DataFrame:
        missing = MISSING_MARKS | {str(mark).lower() for mark in self.missing}
        codes = number_codes(self.missing)
        eurostat = any("\\time" in name.lower() for name in cells)
        self.point |= eurostat
        columns, numeric = {}, []
        for name, values in cells.items():
            bulk = None if censoring_codes(name) else plain.numbers(values, missing, codes)
            if bulk is None:
                values = [_unwrapped(cell) for cell in values]
            elif bulk.point and _LABEL_NAME.fullmatch(name):
                bulk = None  # the spelling of every code matters
            present = (cell for cell in values if cell != "" and str(cell).lower() not in missing)
            if periods := dotted_periods(name, present):
                columns[name] = _Column([periods.get(cell, "") for cell in values])
                continue
            if bounds := censoring_codes(name):
                spelt = {f"{n}{end}": text for n, text in bounds.items() for end in ("", ".0")}
                values = [spelt.get(str(cell), cell) for cell in values]
            columns[name] = _Column(values, bulk).sort(missing, codes, flags=True)
            if not eurostat and not self._has_flags(name, columns[name]):
                columns[name] = _Column(values).sort(missing, codes, flags=False)
            if self._is_numeric(name, columns[name]):
                numeric.append(name)
        # Codes such as 1.2 and ranks such as "3." say nothing about the other columns.
        evidence = {
            allowed
            for name in numeric
            if not _names_labels(name)
            for text, allowed in columns[name].allowed.items()
            if len(allowed) == 1 and not text.endswith(".")
        }
        table: dict[str, Any] = {}
        for name, column in columns.items():
            heading = _unwrapped(name)
            if name not in numeric:
                add_columns(table, {heading: self._labels(name, column)})
                continue
            add_columns(table, {heading: self._numbers(name, column, evidence)})
            if column.censored:
                published = [cell if cell in column.censored else np.nan for cell in column.cells]
                add_columns(table, {f"{heading}_censored": pd.Series(published)})
        self._report()
        return pd.DataFrame(table)

    def _report(self) -> None:
        """Notices whose length does not grow with the number of columns."""
        if self._strays:
            first, *others = self._strays
            likewise = f" (likewise {first_few(others)})" if others else ""
            self.notices.append(
                f"{self._strays[first]} is not a number, so the column is text{likewise}. If it "
                "means no value, list it in missing= (--missing-marks)."
            )
        if self._guesses:
            self.notices.append(
                f"{self._guesses[0]} and its like are read as thousands. If the comma is a decimal "
                "mark, pass decimal=',' (--decimal); if not, decimal='.' ends this notice."
            )
        listed = []
        for meaning, marks in self._counts.items():
            each = (f"{n.total():,} x {mark} in {first_few(n, 2)}" for mark, n in marks.items())
            more = f"; {len(marks) - 4:,} other kinds" if len(marks) > 4 else ""
            listed.append(f"{'; '.join(islice(each, 4))}{more} ({meaning})")
        if listed:
            self.notices.append(f"Marks in place of numbers: {'; '.join(listed)}.")

    def _count(self, meaning: str, mark: Any, name: str, times: int) -> None:
        self._counts.setdefault(meaning, {}).setdefault(repr(mark), Counter())[name] += times

    def _where(self, name: str, column: _Column, cell: Any) -> str:
        shown = f"{cell[:40]}..." if isinstance(cell, str) and len(cell) > 40 else cell
        return f"{shown!r} in column {name!r}, row {self.lines[column.cells.index(cell)]}"

    def _has_flags(self, name: str, column: _Column) -> bool:
        """Whether letters after numbers are flags, rather than units or parts of labels."""
        if not column.flags:
            return True
        if _names_labels(name):
            return False
        if any(str(mark).startswith(":") for mark in column.marks):
            return True
        units = {"m", "b", "bn", "mn", "mi", "s", "d", "c"} & set(column.flags.values())
        return not units and len(column.flags) < len(column.numbers)

    def _is_numeric(self, name: str, column: _Column) -> bool:
        if self.is_text(name) or (column.censored and name.endswith("_censored")):
            return False
        if _are_codes(column):
            return False
        if _LABEL_NAME.fullmatch(name):
            dotted = any("." in text and f"{text}0" in column.numbers for text in column.numbers)
            if column.marks or column.words or dotted:  # the codes 1.1 and 1.10 differ
                return False
        words, marks = set(column.words), set(column.marks)
        strays = sum(map(words.__contains__, column.cells)) if words else 0
        if strays and strays < (len(column.cells) - column.cells.count("")) / 2:
            odd = [word for word in column.words if not is_total(word)]
            if odd and len(words) < len(set(column.cells) - {""} - marks):
                self._strays[name] = self._where(name, column, odd[0])
        flags = {str(mark).upper() for mark in marks} <= set("NXFSCZ")
        return not strays and not (marks and flags and set(column.cells) <= {""} | marks)

    def _decimal_mark(self, name: str, column: _Column, of_file: set[str]) -> str:
        own = column.evidence
        if len(own) == 2 or (self.decimal and own - {self.decimal}):
            wrong = "," if self.decimal != "," else "."
            cell = next(text for text, allowed in column.allowed.items() if allowed == wrong)
            raise FileFormatError(
                f"{self._where(name, column, cell)} has the decimal mark {wrong!r}, where "
                f"{'decimal= says' if self.decimal else 'other rows have'} another. Use one."
            )
        if self.decimal or own:
            return self.decimal or own.pop()
        doubtful = [text for text in column.allowed if re.search("[.,]", text)]
        if len(of_file) == 1:
            return next(iter(of_file))
        commas = [text for text in doubtful if "," in text and text in column.numbers]
        if not doubtful or (self.point and not commas):
            return "."
        if not of_file and self.delimiter == ",":
            self._guesses += [self._where(name, column, text) for text in commas[:1]]
            return "."
        raise FileFormatError(
            f"{self._where(name, column, doubtful[0])} could have a decimal mark or a thousands "
            "separator. Say which is the decimal mark with decimal='.' or ',' (--decimal)."
        )

    def _numbers(self, name: str, column: _Column, evidence: set[str]) -> Any:
        point = self._decimal_mark(name, column, evidence)
        value: dict[Any, float] = {text: _value(n, point) for text, n in column.numbers.items()}
        value[""] = np.nan
        percentages = [text for text in column.numbers if text.endswith("%")]
        counted = percentages or column.marks or column.flags or column.censored
        counts = Counter(column.cells if counted else ())
        if percentages and len(percentages) < len(counts.keys() - column.marks.keys() - {""}):
            raise FileFormatError(
                f"{self._where(name, column, percentages[0])} has a percent sign, and other rows "
                "have none. Write the whole column in one way."
            )
        for mark in sorted(column.marks, key=str):
            value[mark] = column.marks[mark]
            meaning = "no sampling error, read as 0" if value[mark] == 0 else "missing"
            self._count(meaning, mark, name, counts[mark])
        for text, flag in column.flags.items():
            self._count("a flag after a number, which is kept", flag, name, counts[text])
        for text, bound in column.censored.items():
            if self.censored == "raise":
                raise FileFormatError(
                    f"{self._where(name, column, text)} is censored. Pass censored='missing' or "
                    "'bound' (--censored)."
                )
            value[text] = _value(bound, point) if self.censored == "bound" else np.nan
            meaning = "its bound" if self.censored == "bound" else "missing, with the bound kept"
            self._count(f"censored, read as {meaning}", text, name, counts[text])
        numbers = column.values(value, point)
        whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
        return numbers.astype(np.int64) if whole else numbers

    def _labels(self, name: str, column: _Column) -> Any:
        present = [cell for cell in dict.fromkeys(column.cells) if cell != ""]
        cells = [None if cell == "" else cell for cell in column.cells]
        if present and all(isinstance(cell, datetime.date) for cell in present):
            return pd.to_datetime(cells)
        short = bool(TIME_NAME.fullmatch(name)) and all(
            _SHORT_DAY.fullmatch(str(c)) for c in present
        )
        written = [cell for cell in present if short or _DAY.fullmatch(str(cell))]
        if written and any(isinstance(cell, datetime.date) for cell in present):
            self.notices.append(
                f"{self._where(name, column, written[0])} is text among dates, so the spreadsheet "
                "may have swapped the day and month of the others. Import the column again as text."
            )
        if self.dayfirst is not None and len(written) == len(present):
            days = pd.Series(cells).str.replace(r"[/.]", "-", regex=True)
            form = ("%d-%m-" if self.dayfirst else "%m-%d-") + ("%y" if short else "%Y")
            dates = pd.to_datetime(days, format=form, errors="coerce")
            if (wrong := np.flatnonzero(dates.isna() & days.notna())).size:
                raise FileFormatError(
                    f"{self._where(name, column, cells[wrong[0]])} is no date with dayfirst="
                    f"{self.dayfirst}. Correct it, or swap dayfirst= (--day-first, --month-first)."
                )
            return dates
        texts = [np.nan if cell is None else str(cell) for cell in cells]
        # A workbook stores a repeated text once, and pandas may store it for each row.
        self._characters += sum([len(cell) for cell in column.cells if type(cell) is str])
        require_memory(self._characters / 4, f"The text in column {name!r}", "Delete the column.")
        return pd.Series(texts)
