"""Convert a column of plainly written numbers at once, as most of a large file is."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sae_ssm.files.marks import EXACT_MARK
from sae_ssm.linalg import Array

_POWERS = np.array([10**k for k in range(16)], float)
#: A decimal mark, and one that cannot separate thousands.
_DECIMALS = [
    re.compile(rb"\n%b(.*[.,].*)" % condition)
    for condition in (b"", rb"(?![-+]?[1-9]\d{0,2}[.,]\d{3}[eE\n])")
]
#: The forms that make whole numbers codes, and those that rule it out.
_WHOLE = [
    re.compile(rb"\n(%b)\n" % form)
    for form in (rb"\d.*", rb"0\d+", rb"-?\d{16,}", rb"-.*", rb"[-\d]*+[+eE].*")
]


class Plain(NamedTuple):
    values: Array  # NaN for the others
    point: str | None  # the decimal mark, if any number has one
    samples: list[str]  # the first number of each form that bears on how the column is read
    others: set[str]  # the blanks, marks and codes


def numbers(cells: list[Any], missing: Collection[str], codes: Collection[float]) -> Plain | None:
    """None unless the cells are marks, or text in digits, signs, exponents and one decimal mark."""
    try:
        data = np.frombuffer("\n".join(cells).encode() + b"\n", np.uint8)
    except (TypeError, UnicodeError):
        return None
    ends = np.flatnonzero(data == ord("\n"))
    if len(ends) != len(cells) or any("," in mark for mark in missing):
        return None
    lengths, is_number = np.diff(ends, prepend=-1), _is_digit(data[ends - 1])

    def split() -> tuple[bytes, set[str]]:
        lines = data if is_number.all() else data[np.repeat(is_number, lengths)]
        return lines.tobytes(), {cells[i] for i in np.flatnonzero(~is_number).tolist()}

    lines, others = split()
    points = [mark for mark in ".," if mark.encode() in lines]
    if len(points) > 1 or lines.translate(None, b"0123456789\n.,+-eE"):
        return None
    if not all(cell in ("", EXACT_MARK) or cell.lower() in missing for cell in others):
        return None
    values = np.full(len(cells), np.nan)
    try:
        values[is_number] = _parsed(lines.replace(b",", b"."), lengths[is_number])
    except ValueError:
        return None
    if (coded := np.isin(values, list(codes))).any():
        is_number[coded], values[coded] = False, np.nan
        lines, others = split()
    forms = _DECIMALS if b"." in lines or b"," in lines else _WHOLE
    samples = [found[1].decode() for form in forms if (found := form.search(b"\n" + lines))]
    return Plain(values, points[0] if points else None, samples, others)


def _is_digit(data: Array) -> Array:
    return (data >= ord("0")) & (data <= ord("9"))


def _parsed(lines: bytes, lengths: Array) -> Array:
    """The nearest double to each line, as `float` gives it."""
    data, ends = np.frombuffer(lines, np.uint8), np.cumsum(lengths) - 1
    negative, points = data[ends - lengths + 1] == ord("-"), np.flatnonzero(data == ord("."))
    pointed, digits = np.searchsorted(ends, points), lines.translate(None, b".-+eE")
    is_simple = len(lines) - len(digits) == negative.sum() + len(points) and np.diff(pointed).all()
    if not (is_simple and 0 < lengths.max(initial=0) <= 16):
        return np.fromiter(map(float, lines.split()), float)
    # Up to 15 digits and their power of ten are both exact, so the quotient is rounded only once.
    values = np.fromstring(digits, np.int64, sep="\n").astype(float)
    values[pointed] /= _POWERS[ends[pointed] - points - 1]
    return np.where(negative, -values, values)
