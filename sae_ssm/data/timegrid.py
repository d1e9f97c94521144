"""Place time labels on an evenly spaced grid."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import DataError, SpecificationError, first_few
from sae_ssm.linalg import Array

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, None)}
_SPAN = re.compile(r"(\d{4})(\s*[-/–]\s*)(\d{2}|\d{4})")
_PACKED = re.compile(r"(19|20)\d\d([1-4]|(0[1-9]|1[0-2])([0-3]\d)?)")


@dataclass(frozen=True)
class TimeGrid:
    """Labels are counted in a base unit; the grid has every `step`-th count from `origin`."""

    kind: str  # "integer", "period", "month", "day", "span" or "ordered"
    detail: Any  # what turns a count back into a label
    origin: int = 0
    step: int = 1
    freq: str | None = None  # the user's frequency, to which dates are rounded

    @classmethod
    def infer(cls, labels: pd.Series, freq: int | str | None, extra: Any = None) -> TimeGrid:
        """The coarsest grid that holds the labels and `extra`, unless `freq` says otherwise."""
        alias = freq if isinstance(freq, str) else None
        values = _parse(_distinct(labels)[1], alias, labels.name)
        grid = cls(*_kind_of(values, labels.name), freq=alias)
        counts = grid._counts(values, labels.name)
        if extra is not None:
            counts = np.append(
                counts, grid._counts(grid._read([extra], "census_time"), "census_time")
            )
        if grid.kind == "integer" and freq is None:
            _refuse_coded_dates(counts, labels.name)
        if freq is None:
            step = 1 if grid.kind == "ordered" else int(np.gcd.reduce(counts - counts.min())) or 1
        elif alias is not None:
            step = 1
        elif isinstance(freq, int | np.integer) and freq > 0:
            step = int(freq)
        else:
            raise SpecificationError(
                f"freq must be a positive integer or a name like 'Q': {freq!r}."
            )
        return replace(grid, origin=int(counts.min()), step=step)

    @property
    def span(self) -> int:
        """How many calendar years a label names."""
        return self.detail[1] + 1 if self.kind == "span" else 1

    def positions(self, labels: Sequence[Any] | pd.Series | pd.Index, name: Any) -> Array:
        """Each label's number of steps from the origin."""
        codes, distinct = _distinct(pd.Series(labels))
        steps, off = np.divmod(
            self._counts(self._read(distinct, name), name) - self.origin, self.step
        )
        if off.any():
            raise DataError(
                f"{name!r} has {first_few(distinct[off != 0])}, off the model's periods "
                f"({first_few(self.labels(1))} and every {self.step} after). Correct it, or fit "
                "the model with a finer freq=."
            )
        return steps[codes]

    def labels(self, count: int) -> pd.Index:
        """The first `count` labels of the grid."""
        counts = self.origin + self.step * np.arange(count)
        if self.kind == "period":
            return pd.PeriodIndex([pd.Period(ordinal=n, freq=self.detail) for n in counts])
        if self.kind == "month":
            months = [(n // 12, n % 12 + 1) for n in counts.tolist()]
            days = [(y, m, min(self.detail, calendar.monthrange(y, m)[1])) for y, m in months]
            return pd.DatetimeIndex([pd.Timestamp(*day) for day in days])
        if self.kind == "day":
            return pd.to_datetime(counts, unit="D")
        if self.kind == "span":
            separator, length, digits = self.detail
            return pd.Index([f"{n}{separator}{str(n + length)[-digits:]}" for n in counts])
        if self.kind == "ordered":
            if counts[-1] >= len(self.detail):
                raise DataError(
                    f"The time categories end at {self.detail[-1]!r}, so later periods have no "
                    "label. Pass exog= with rows for them, or add them to the categories."
                )
            return pd.CategoricalIndex(self.detail[counts], categories=self.detail, ordered=True)
        return pd.Index(counts)

    def _read(self, labels: Any, name: Any) -> pd.Index:
        if self.kind in ("ordered", "span"):
            return pd.Index(list(labels))
        return _parse(pd.Index(list(labels)), self.freq, name)

    def _counts(self, values: pd.Index, name: Any) -> Array:
        dated = isinstance(values, pd.DatetimeIndex)
        if self.kind == "ordered":
            counts = self.detail.get_indexer(list(values))
            if np.all(counts >= 0):
                return np.asarray(counts)
        elif self.kind == "span" and all(_SPAN.fullmatch(str(value)) for value in values):
            return np.array([int(value[:4]) for value in values])
        elif self.kind == "integer" and pd.api.types.is_integer_dtype(values):
            return values.to_numpy(dtype=np.int64)
        elif (
            self.kind == "period" and getattr(values, "freqstr", None) == self.detail and not dated
        ):
            return np.asarray(values.asi8)
        elif self.kind == "month" and dated:
            return np.asarray(values.year * 12 + values.month - 1, dtype=np.int64)
        elif self.kind == "day" and dated:
            return values.to_numpy().astype("datetime64[D]").astype(np.int64)
        raise DataError(
            f"{name!r} has time labels ({first_few(values)}) of another kind than the model's "
            f"({first_few(self.labels(1))}). Write them in the same way."
        )


def _distinct(labels: pd.Series) -> tuple[Array, pd.Index]:
    codes, distinct = pd.factorize(labels)
    return codes, pd.Index(distinct)


def _parse(values: pd.Index, alias: str | None, name: Any) -> pd.Index:
    """Integers, periods, dates, spans of years or ordered categories."""
    if isinstance(values, pd.CategoricalIndex):
        if values.ordered:
            return values
        values = pd.Index(list(values))
    kind = pd.api.types.infer_dtype(values)
    if kind in ("string", "mixed-integer"):
        values = _parse_text([str(value).strip() for value in values], name)
    elif kind in ("date", "datetime"):
        values = pd.DatetimeIndex(list(values))
    elif kind in ("integer", "floating", "mixed-integer-float"):
        numeric = values.to_numpy(dtype=float)
        if np.all(np.isfinite(numeric) & (numeric == np.round(numeric))):
            values = pd.Index(numeric.astype(np.int64))
    if isinstance(values, pd.DatetimeIndex):
        values = values.tz_localize(None).normalize()
    if alias is None or (alias in ("Y", "A") and pd.api.types.is_integer_dtype(values)):
        return values
    try:
        return (
            values.asfreq(alias) if isinstance(values, pd.PeriodIndex) else values.to_period(alias)
        )
    except (AttributeError, ValueError):
        raise SpecificationError(
            f"freq={alias!r} does not suit {name!r} ({first_few(values)}). Give a whole number of "
            "steps, or for dates and periods one of 'Y', 'Q', 'M', 'W' and 'D'."
        ) from None


def _parse_text(texts: list[str], name: Any) -> pd.Index:
    if all(re.fullmatch(r"-?\d{1,15}(\.0+)?", text) for text in texts):
        return pd.Index([int(float(text)) for text in texts])
    if _span_form(texts) is not None:
        return pd.Index(texts)
    periods = [_parse_period(text) for text in texts]
    if None not in periods and len({period.freqstr for period in periods}) == 1:
        return pd.PeriodIndex(periods)
    readings = {}
    for form in (
        "%Y-%m-%d",
        "%d-%m-%Y",
        "%m-%d-%Y",
        "%d-%b-%Y",
        "%d-%B-%Y",
        "%b-%d-%Y",
        "%B-%d-%Y",
    ):
        days = [re.sub(r"[-/., ]+", "-", re.sub(r"[T ]\d\d?:\d\d.*", "", text)) for text in texts]
        dates = pd.to_datetime(days, format=form, errors="coerce")
        if dates.notna().all():
            readings[tuple(dates)] = dates
    if len(readings) == 1:
        return next(iter(readings.values()))
    if readings:
        raise DataError(
            f"The dates in {name!r} ({first_few(texts, 3)}) could have the day or the month first. "
            "Write them as YYYY-MM-DD, or read the file with dayfirst=True or False "
            "(--day-first or --month-first)."
        )
    raise _unreadable(name, [t for t, p in zip(texts, periods, strict=True) if p is None] or texts)


def _parse_period(text: str) -> Any:
    """A quarter, half-year or month in its usual spellings; otherwise None."""
    year = re.search(r"^\d{4}(?!\d)|(?<!\d)\d{4}$", text)
    if year is None:
        return None
    rest = text.replace(year[0], "", 1).strip(" -_/.:,").lower()
    if found := re.fullmatch(r"(?:q|qtr|quarter|t)\s?([1-4])|([1-4])q", rest):
        return pd.Period(year=int(year[0]), quarter=int(found[1] or found[2]), freq="Q")
    month = _MONTHS.get(rest)
    if found := re.fullmatch(r"m?(0?[1-9]|1[0-2])", rest):
        month = int(found[1])
    elif found := re.fullmatch(r"[hs]([12])", rest):
        month = 6 * int(found[1]) - 5
    return None if month is None else pd.Period(year=int(year[0]), month=month, freq="M")


def _span_form(texts: Any) -> tuple[str, int, int] | None:
    """The common form of labels such as 2019/20 or 2006-2010, if they have one."""
    forms = set()
    for text in texts:
        if not (found := _SPAN.fullmatch(str(text))):
            return None
        forms.add((found[2], (int(found[3]) - int(found[1])) % 100, len(found[3])))
    if len(forms) > 1 or not forms:
        return None
    form = forms.pop()
    could_be_months = all(_parse_period(text) is not None for text in texts)
    return None if could_be_months and (form[1] != 1 or len(texts) == 1) else form


def _kind_of(values: pd.Index, name: Any) -> tuple[str, Any]:
    if isinstance(values, pd.CategoricalIndex):
        return "ordered", values.categories
    if isinstance(values, pd.PeriodIndex):
        return "period", values.freqstr
    if pd.api.types.is_integer_dtype(values):
        return "integer", None
    if isinstance(values, pd.DatetimeIndex):
        if values.is_month_end.all():
            return "month", 31
        if len(set(values.day)) == 1:
            return "month", int(values.day[0])
        gaps = np.diff(np.unique(values.to_numpy().astype("datetime64[D]"))).astype(int)
        if gaps.min() > 4 * np.gcd.reduce(gaps):
            raise DataError(
                f"The dates in {name!r} ({first_few(values.sort_values().date)}) are not evenly "
                "spaced. Say which periods they stand for, with freq='Y', 'Q', 'M' or 'W'."
            )
        return "day", None
    if form := _span_form(values):
        return "span", form
    raise _unreadable(name, values)


def _unreadable(name: Any, values: Any) -> DataError:
    return DataError(
        f"Cannot place the labels of {name!r} in time: {first_few(map(repr, values))}. Use "
        "integers, dates, labels like 2021Q3 or 2021-07 (all of one kind), or an ordered "
        "categorical."
    )


def _refuse_coded_dates(counts: Array, name: Any) -> None:
    gaps = np.diff(np.unique(counts))
    if (
        len(gaps)
        and gaps.min() > 25 * np.gcd.reduce(gaps)
        and not _PACKED.fullmatch(str(counts[0]))
    ):
        raise DataError(
            f"The integers in {name!r} ({first_few(np.unique(counts))}) are far apart and uneven, "
            "like a spreadsheet's serial dates. Format them as dates, or pass freq=1 if each unit "
            "is a period."
        )
    texts = [str(count) for count in counts]
    if all(_PACKED.fullmatch(text) for text in texts) and len({text[:4] for text in texts}) > 1:
        if len({text[4:] for text in texts}) > 1:
            raise DataError(
                f"The integers in {name!r} ({first_few(sorted(texts))}) look like dates, and as "
                "numbers they would leave a long gap at each new year. Write them as 2021Q3, "
                "2021-07 or 2021-07-01, or pass freq=1 if they are plain numbers."
            )
