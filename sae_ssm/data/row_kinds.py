"""What each row of a table measures: its source, its span, and what biases it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_ssm.data.specification import Specification
from sae_ssm.exceptions import DataError, SpecificationError, first_few, suggestion
from sae_ssm.linalg import Array
from sae_ssm.periods.timegrid import TimeGrid
from sae_ssm.tables import columns
from sae_ssm.tables.labels import as_text

#: More sources are likely to be the wrong column, and each one widens every area's block.
_MOST_SOURCES, _LONGEST_SPAN = 12, 120
_FACTOR = re.compile(
    r"C\(\s*(\w+)\s*(?:,\s*Treatment\((?:reference\s*=\s*)?['\"]?(.*?)['\"]?\)\s*)?\)"
)
_YEARS = re.compile(r"\s*(\d{4})(?:\s*(?:[-–—/_]|to)\s*(\d{4}|\d\d))?\s*")


class Slot(NamedTuple):
    """A kind of row. A cell has at most one row of each."""

    source: int
    span: int
    #: Whether anything is in its rows but the truth and the sampling error.
    is_biased: bool


@dataclass(frozen=True, eq=False)
class RowKinds:
    sources: pd.Index
    #: The first is that of the plain, unbiased rows, though there may be none.
    slots: list[Slot]
    #: For each row: its source or -1, its span, and its slot or -1 if it measures nothing.
    source: Array
    span: Array
    slot: Array
    #: Each row's value of each bias.
    biases: pd.DataFrame
    #: (breaks, sources, periods): True where a source still has the method before a break.
    is_old: Array
    breaks: list[int]

    @classmethod
    def of(cls, table: pd.DataFrame, spec: Specification, grid: TimeGrid, time: Array) -> RowKinds:
        """`time` has the rows' positions on a grid that holds all their windows."""
        used, span = measuring(table, spec), spans(table, spec)
        source, sources = _sources(table, spec, used)
        breaks = _breaks(spec, grid, time[used])
        sampled = np.zeros((len(sources), time.max() + 1), bool)
        sampled[source[used], time[used]] = True
        biases = _biases(table, spec, source, sources, used)
        sound = np.isin(np.arange(len(sources)), source[used & ~biases.to_numpy().any(axis=1)])
        is_old = np.array([_is_old(sampled, t, sound) for t in breaks], bool)
        if len(breaks) == 1:
            _obey_labels(is_old[0], sampled, breaks[0], sources, sound)
        is_old = is_old.reshape(-1, *sampled.shape)
        is_biased = biases.to_numpy().any(axis=1) | is_old[:, source, time].any(axis=0) | (span > 1)
        keys = np.column_stack([source, span, is_biased])
        kinds = [Slot(s, n, bool(b)) for s, n, b in np.unique(keys[used], axis=0).tolist()]
        plain = next((kind for kind in kinds if not kind.is_biased), Slot(-1, 1, False))
        slots = [plain, *sorted((kind for kind in kinds if kind != plain), key=lambda k: k.span)]
        slot = np.full(len(table), -1)
        for number, kind in enumerate(slots):
            slot[used & (keys == kind).all(axis=1)] = number
        return cls(sources, slots, source, span, slot, biases, is_old, breaks)

    @property
    def reach(self) -> Array:
        """How many periods each row bears on."""
        return np.where(self.slot >= 0, self.span, 1)

    def label(self, number: int) -> str:
        """What a message adds to say which rows it is about."""
        kind = self.slots[number]
        words = [f"of the source {as_text(self.sources[kind.source])!r}"] * (len(self.sources) > 1)
        words += [f"over {kind.span} periods"] * (kind.span > 1)
        if kind.is_biased and kind.span == 1 and self.is_old[:, kind.source].any():
            words += ["before a break"]
        return "".join(f" {word}" for word in words)


def measuring(table: pd.DataFrame, spec: Specification) -> Array:
    """True for the rows that have an estimate, or a bound on one."""
    names = [spec.estimate, *spec.bound_columns, *marks_column(table, spec)]
    return np.asarray(np.any([columns.column(table, n, "the rows").notna() for n in names], axis=0))


def marks_column(table: pd.DataFrame, spec: Specification) -> list[Any]:
    """The one in which `read_table` keeps what was published in place of censored estimates."""
    name = f"{spec.estimate}_censored".lower()
    return [column for column in table.columns.tolist() if str(column).lower() == name][:1]


def spans(table: pd.DataFrame, spec: Specification) -> Array:
    """A row that measures nothing need not have one."""
    if spec.span is None:
        return np.ones(len(table), int)
    span = columns.numbers(table, spec.span, "span=")
    span = np.where(np.isnan(span) & ~measuring(table, spec), 1, span)
    columns.refuse(
        table,
        ~((span >= 1) & (span <= _LONGEST_SPAN) & (span % 1 == 0)),
        f"Column {spec.span!r} (span=) is not a whole number from 1 to {_LONGEST_SPAN}",
        "It counts the periods that a row averages, so give 1 for a single period.",
    )
    return span.astype(int)


def with_last_years(table: pd.DataFrame, time: Any) -> Array | None:
    """Write labels such as 2016-2020 as their last years, and return any spans."""
    if time not in table.columns or table[time].dtype.kind in "iufM":
        return None
    codes, labels = pd.factorize(table[time])
    found = [_YEARS.fullmatch(str(label)) for label in labels]
    years = np.array([[int(match[1]), int(match[2] or match[1])] for match in found if match])
    if len(years) < len(labels) or codes.min() < 0 or not any(m and m[2] for m in found):
        return None
    if (short := years[:, 1] < 100).any():  # 2016-20, unless they are months or fiscal years
        years[short, 1] = years[short, 0] + (years[short, 1] - years[short, 0]) % 100
        if np.ptp(lengths := np.diff(years[short])) or lengths.min() < 2:
            return None
    table[time] = years[codes, 1]
    return np.asarray(years[codes, 1] - years[codes, 0] + 1)


def _sources(table: pd.DataFrame, spec: Specification, used: Array) -> tuple[Array, pd.Index]:
    if spec.source is None:
        return np.zeros(len(table), int), pd.Index([None])
    values = columns.column(table, spec.source, "source=")
    given = values.notna().to_numpy()
    columns.refuse(table, used & ~given, f"{spec.source!r} (source=) is empty", "Fill it in.")
    codes, labels = columns.sorted_codes(values[used])
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():  # rows with none made them floats
        labels = labels.astype(int)
    if len(labels) > _MOST_SOURCES:
        raise DataError(
            f"source={spec.source!r} has {len(labels):,} values, {first_few(labels)}, and may have "
            f"{_MOST_SOURCES}. It names the column that says which survey or wave a row is from."
        )
    source = labels.get_indexer(values.astype(object))
    source[used] = codes
    return source, labels


def _breaks(spec: Specification, grid: TimeGrid, sampled: Array) -> list[int]:
    found = sorted(set(grid.positions(spec.breaks, "breaks=").tolist())) if spec.breaks else []
    times = grid.labels(sampled.max() + 1)
    for period in (t for t in found if not sampled.min() < t <= sampled.max()):
        raise DataError(
            f"A break needs estimates before it and from it on, and those of the data run from "
            f"{as_text(times[sampled.min()])} to {as_text(times[-1])}. Check breaks="
            f"{[*map(as_text, spec.breaks)]}: each is the first period of a new method."
            + " Give a later one to append, with its period."
            * (period > 0)
        )
    return found


def _is_old(sampled: Array, start: int, sound: Array) -> Array:
    """A source that runs throughout changes its method, and a short one beside the break is then a
    parallel run, if it has no bias of its own. Otherwise each is one method, old or new.
    """
    periods, ends = np.arange(sampled.shape[1]), np.flatnonzero(sampled.any(axis=0))[[0, -1]]
    old = np.tile(periods < start, (len(sampled), 1))
    begins, lasts = sampled[:, ends[0]], sampled[:, ends[1]]
    ending, coming = begins & ~lasts, lasts & ~begins
    if not (begins & lasts).any():
        mostly_old = 2 * (sampled & old).sum(axis=1) > sampled.sum(axis=1)
        between = ~begins & ~lasts
        old[ending & (sampled & old).any(axis=1) | between & mostly_old] = True
        old[coming & (sampled & (periods >= start)).any(axis=1) | between & ~mostly_old] = False
    else:
        short = sound & ~begins & (sampled.sum(axis=1) <= max(np.ptp(ends) // 3, 1))
        old[short & sampled[:, start] & ~(sampled & (periods < start)).any(axis=1)] = True
        old[short & sampled[:, start - 1] & ~sampled[:, start:].any(axis=1)] = False
    return old


def _obey_labels(old: Array, sampled: Array, start: int, sources: pd.Index, sound: Array) -> None:
    """Sources called old and new are those methods. Nothing else can tell which is which, if a
    parallel run lasts to the end of the data."""
    words = np.array([as_text(label).strip().lower() for label in sources])
    if {"old", "new"} <= set(words):
        old[words == "old"], old[words == "new"] = True, False
        return
    last = np.flatnonzero(sampled.any(axis=0))[-1]
    run = sound & old[:, last] & sampled[:, last] & ~sampled[:, :start].any(axis=1)
    if run.any() and "old" not in words[run]:
        raise DataError(
            f"The source {first_few(sources[run])} begins at the break and lasts to the end, so it "
            "may be either method. Label the rows 'old' and 'new' by their method, or name that "
            "source in bias=."
        )


def bias_columns(spec: Specification, table: pd.DataFrame) -> list[Any]:
    """Those of the table that ``bias=`` may read."""
    words = re.findall(r"\w+", spec.bias) if isinstance(spec.bias, str) else []
    return [word for word in words if word in table.columns]


def _biases(
    table: pd.DataFrame, spec: Specification, source: Array, sources: pd.Index, used: Array
) -> pd.DataFrame:
    given, texts = spec.bias, [as_text(label) for label in sources]
    if given is None:
        return pd.DataFrame(index=table.index)
    named = (
        texts[1:]
        if given is True
        else [*map(as_text, given if isinstance(given, list) else [given])]
    )
    if (
        isinstance(given, str)
        and given not in texts
        and (bias_columns(spec, table) or spec.source is None)
    ):
        found = _from_formula(table, given, used)
    else:
        for label in (label for label in named if label not in texts):
            raise DataError(
                f"bias= names no source of {spec.source!r}: {label!r}. {suggestion(label, texts)}"
            )
        found = {label: 1.0 * (source == texts.index(label)) for label in named}
    biases = pd.DataFrame(found, table.index).where(np.c_[used].repeat(len(found), 1), 0.0)
    columns.refuse(
        table, biases.isna().any(axis=1).to_numpy(), "A column of bias= is empty", "Fill it in."
    )
    return biases.loc[:, biases.any()]


def _from_formula(table: pd.DataFrame, text: str, used: Array) -> dict[str, Array]:
    """Sums and products of columns. A category's first level, or its `Treatment`, has no bias."""
    found: dict[str, Array] = {}
    for term in re.sub(r"^\s*~|-\s*1\b", "", text).split("+"):
        if term.strip() in ("0", "1"):
            continue
        product = {"": np.ones(len(table))}
        for factor in term.split(":"):
            parts = _factor(table, factor.strip(), used).items()
            product = {f"{a}:{b}".lstrip(":"): x * y for a, x in product.items() for b, y in parts}
        found |= product
    return found


def _factor(table: pd.DataFrame, code: str, used: Array) -> dict[str, Array]:
    match = _FACTOR.fullmatch(code)
    if not match and not code.isidentifier():
        raise SpecificationError(
            f"bias= cannot take {code!r}. Its formula has columns, C(column) and "
            "C(column, Treatment(level)), joined by + and :. Compute anything else as a column."
        )
    values = columns.column(table, match[1] if match else code, "bias=")
    if not match and values.dtype.kind in "biuf":
        return {code: values.to_numpy(float, na_value=np.nan)}
    levels = columns.sorted_codes(values[used].dropna())[1]
    texts = [as_text(int(x) if isinstance(x, float) and x % 1 == 0 else x) for x in levels]
    reference = match[2] if match and match[2] else texts[0]
    if reference not in texts:
        raise DataError(
            f"{values.name!r} has no level {reference!r}. {suggestion(reference, texts)}"
        )
    return {
        f"{values.name}[{text}]": np.where(values.isna(), np.nan, values.isin([level]))
        for text, level in zip(texts, levels, strict=True)
        if text != reference
    }
