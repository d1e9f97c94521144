"""Estimates that were published only as bounds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_ssm.files.marks import CENSORED
from sae_ssm.linalg import Array


class Bounds(NamedTuple):
    """Cells, on the scale of `Observations.y`. All are NaN where a cell has none."""

    low: Array
    high: Array
    #: A value within them to begin from, and its sampling variance or 1 / n.
    y: Array
    variance: Array

    @property
    def cells(self) -> Array:
        return np.asarray(~np.isnan(self.y))

    def keeping(self, cells: Array) -> Bounds:
        return Bounds(*(np.where(cells, array, np.nan) for array in self))


def of_marks(marks: Array, estimates: Array) -> tuple[Array, Array]:
    """The bounds that marks such as ``<5`` and ``250,000+`` stand for among the estimates."""
    low, high = np.full((2, *marks.shape), np.nan)
    known = estimates[~np.isnan(estimates) & pd.isna(marks)]
    if not len(known):
        return low, high
    are_whole = bool(np.all(known % 1 == 0))
    for mark in {mark for mark in marks.ravel().tolist() if isinstance(mark, str)}:
        if not (found := CENSORED.fullmatch(text := mark.strip())):
            continue
        is_top = text[0] in ">≥" or text[-1] == "+"
        value = _number(found[1] or found[2], known.max() if is_top else np.median(known))
        strict = are_whole and text[0] in "<>" and "=" not in text
        if is_top:
            low[marks == mark] = value + strict
        else:  # if zeros are published, a suppressed count is not one
            high[marks == mark] = value - strict
            low[marks == mark] = 1 if are_whole and known.min() == 0 < value - strict else np.nan
    return low, high


def _number(text: str, near: float) -> float:
    """1,500 may be either of two numbers, and is the one that is nearer to the other estimates."""
    text, readings = text.lstrip("$€£"), []
    for thousands, point in (",.", ".,"):
        if re.fullmatch(rf"(\d*|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)([{point}]\d+)?", text):
            readings.append(float(text.replace(thousands, "").replace(point, ".")))
    return min(readings, key=lambda x: abs(np.log((x + 1e-9) / (abs(near) + 1e-9))), default=np.nan)


def inside(bounds: Array, limits: Sequence[float]) -> Array:
    """A value inside each pair of bounds, and off the ends of the scale's `limits`."""
    (low, high), (least, most) = bounds, limits
    none = np.isnan(low) & np.isnan(high)
    low, high = (
        np.where(none, np.nan, np.fmax(low, least)),
        np.where(none, np.nan, np.fmin(high, most)),
    )
    return np.asarray(
        np.where(np.isinf(low), high, low) / 2 + np.where(np.isinf(high), low, high) / 2
    )


def filled(variance: Array, known: Array) -> Array:
    """A bounded row seldom has a sampling variance. It takes its area's mean, or the median."""
    if not (known := known & (variance > 0)).any():
        return variance
    count, usual = known.sum(axis=1, keepdims=True), np.median(variance[known])
    mean = np.sum(variance, axis=1, keepdims=True, where=known) / np.maximum(count, 1)
    return np.where(variance > 0, variance, np.where(count > 0, mean, usual))
