"""The one rule by which a Series or a dict is matched to rows: by label, never by position."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import DataError, first_few
from sae_ssm.linalg import Array


def match_labels(ours: pd.Index, theirs: pd.Index, argument: str, extra_ok: bool = False) -> Array:
    """Where each of our labels is among theirs. Mismatches are listed from both sides."""
    if theirs.has_duplicates:
        raise DataError(f"{argument} repeats {first_few(theirs[theirs.duplicated()])}. Keep one.")
    positions = theirs.get_indexer(ours)
    unused = np.ones(len(theirs), bool)
    unused[positions[positions >= 0]] = False
    if np.any(positions < 0) or (unused.any() and not extra_ok):
        lacking = first_few(map(repr, ours[positions < 0].unique().tolist())) or "none"
        extra = first_few(map(repr, theirs[unused].tolist())) or "none"
        raise DataError(
            f"The labels of {argument} do not match. Missing from {argument}: {lacking}. "
            f"Only in {argument}: {extra}. Give the same labels, of the same type, on both sides."
        )
    return positions


@dataclass(frozen=True)
class Targets:
    """The rows that need a value, under each kind of label that they have.

    A Series may be indexed by area, by (area, time), or as the user's table is. Its index's names
    decide if they can; then an index that is exactly one kind of label; then the only reading that
    covers every row. Two readings that give different values are refused.
    """

    areas: pd.Index
    times: pd.Index | None = None
    #: The index of the user's table, and each target's position in it.
    rows: tuple[pd.Index, Array] | None = None
    #: The user's names for the area and time columns.
    names: tuple[Any, Any] = ("area", "time")
    #: Puts other spellings of a period into the form of `times`.
    read_times: Callable[[pd.Index], Any] = lambda labels: labels

    def match(self, values: Mapping[Any, Any] | pd.Series, argument: str) -> pd.Series:
        """A value for each target."""
        series, is_dict = pd.Series(values), isinstance(values, Mapping)
        index, (area, time) = series.index, self.names
        by_row = None if is_dict else self._by_row(index)
        if index.nlevels > 1 and by_row is not None:
            return series.iloc[by_row]
        if index.nlevels > 1:
            return series.iloc[self._by_cell(index, argument)]
        if index.name in (time, "time") and index.name is not None and self.times is not None:
            if by_row is None:
                periods = pd.Index(self.read_times(index))
                return series.iloc[match_labels(self.times, periods, argument, True)]
        named = index.name is not None and index.name in (area, "area")
        covers = index.is_unique and self.areas.isin(index).all()
        if by_row is not None and not covers:
            return series.iloc[by_row]
        if by_row is None and not covers and not named and self._looks_like_rows(index):
            assert self.rows is not None
            match_labels(self.rows[0][self.rows[1]], index, argument, True)
        by_area = series.iloc[match_labels(self.areas, index, argument, True)]
        only_areas = len(index) == self.areas.nunique()
        if named or is_dict:
            return by_area
        if by_row is not None:
            assert self.rows is not None
            other, only_rows = series.iloc[by_row], len(index) == len(self.rows[0])
            if other.reset_index(drop=True).equals(by_area.reset_index(drop=True)):
                return by_area
            if only_areas != only_rows:
                return by_area if only_areas else other
        elif only_areas or not (
            index.dtype.kind in "iu" and (0 in index or len(index) >= len(self.areas))
        ):
            return by_area
        raise DataError(
            f"The index of {argument} ({first_few(index, 3)}) could be row numbers or areas. Give "
            f"the name of a column of the data, or say that they are areas with "
            f".rename_axis({area!r})."
        )

    def _by_row(self, index: pd.Index) -> Array | None:
        if self.rows is None or index.nlevels != self.rows[0].nlevels:
            return None
        table, positions = self.rows
        if index.equals(table):
            return positions
        if not (index.is_unique and table.is_unique):
            return None
        found = index.get_indexer(table[positions])
        return None if np.any(found < 0) else found

    def _looks_like_rows(self, index: pd.Index) -> bool:
        return self.rows is not None and bool(
            index.isin(self.rows[0]).mean() > index.isin(self.areas).mean()
        )

    def _by_cell(self, index: pd.Index, argument: str) -> Array:
        if self.times is None or index.nlevels != 2:
            wanted = "area" if self.times is None else "area, or by (area, time)"
            raise DataError(f"{argument} must be indexed by {wanted}, not by {list(index.names)}.")
        if index.names[0] in (self.names[1], "time") or index.names[1] in (self.names[0], "area"):
            index = index.swaplevel()
        keys = pd.MultiIndex.from_arrays(
            [index.get_level_values(0), self.read_times(index.get_level_values(1))]
        )
        return match_labels(
            pd.MultiIndex.from_arrays([self.areas, self.times]), keys, argument, True
        )


def spelt_alike(labels: Iterable[Any]) -> list[list[Any]]:
    """Sets of labels that differ only in case, accents, spaces, punctuation or leading zeros."""
    groups = defaultdict(list)
    for label in (label for label in labels if isinstance(label, str)):
        letters = unicodedata.normalize("NFKD", label).casefold()
        # A mark between two digits is part of a code: 1.11 is not 11.1.
        key = re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", re.sub(r"(?<=\d)\.0+$", "", letters))
        groups[key.lstrip("0") if key.isdigit() else key].append(label)
    return [group for group in groups.values() if len(group) > 1]
