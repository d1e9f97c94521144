"""A model's data: a long table, read once into arrays of cells, and then never changed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import plan
from sae_ssm.components import Component
from sae_ssm.components.sums import as_sum, expand, reduced, resolve, with_calendar
from sae_ssm.data.declared import Declared, placed
from sae_ssm.data.grouping import Grouping
from sae_ssm.data.layout import Layout
from sae_ssm.data.observations import VALUES, Observations
from sae_ssm.data.regression import Regression
from sae_ssm.data.row_kinds import bias_columns
from sae_ssm.data.rows import Rows
from sae_ssm.data.slots import covers
from sae_ssm.data.specification import ESTIMATE, Learned, Specification
from sae_ssm.exceptions import DataError, SpecificationError, check_choice
from sae_ssm.findings import Finding
from sae_ssm.formulas.formula import Formula, PlainColumns
from sae_ssm.geography.neighbours import as_edges
from sae_ssm.linalg import Array


@dataclass(frozen=True, eq=False)
class Panel:
    """Arrays are cells, as `layout` has them. `exog` and `offset` are those of a `Regression`."""

    spec: Specification
    learned: Learned
    layout: Layout
    rows: Rows
    grouping: Grouping
    exog: Array
    offset: Array
    has_covariates: Array
    declared: tuple[Declared, ...] = ()
    #: What has been noticed in these data, and in the files that they came from.
    findings: tuple[Finding, ...] = ()
    #: The index of the table as the user gave it, and each cell's position there or -1.
    user_rows: tuple[pd.Index, Array] | None = None
    #: How many of the last periods are those of a forecast.
    steps_ahead: int = 0
    #: A free beta's values in the last periods, which a forecast assumes.
    future_coef: Array | None = None
    #: The covariates whose values in the last periods a forecast has projected.
    projected: Sequence[Any] = ()
    #: The kind of row that `obs` has.
    slot: int = 0

    @classmethod
    def read(cls, table: pd.DataFrame, spec: Specification, learned: Learned) -> Panel:
        """What is not yet `learned` is settled from this table."""
        layout = Layout.of(table, spec, learned)
        regression = Regression.of(layout, spec, learned)
        if spec.neighbours is not None:
            spec = spec.changed(neighbours=as_edges(spec.neighbours, layout.areas_as_given))
        grouping, size_unit = Grouping.of(layout, spec), learned.size_unit
        declared = [event for row in spec.events or () for event in placed(row, layout, grouping)]
        if spec.events is not None:  # a region keeps its column, whatever becomes of region=
            spec = spec.changed(events=[_with_column(row, layout, grouping) for row in spec.events])
        percent = spec.percent if learned.percent is None else learned.percent
        acf = learned.estimated_acf if spec.error_acf == ESTIMATE else spec.error_acf
        rows = Rows.read(layout, spec, regression, percent, declared, acf)
        obs = rows.slots[0]
        if size_unit is None and grouping.log_size is not None:
            size_unit = float(np.exp(grouping.log_size.mean()))
        learned = replace(
            learned,
            step=layout.grid.step,
            series_terms=regression.series_terms,
            percent=obs.transform.whole == 100 if spec.scale in ("logit", "arcsin") else percent,
            seasonal=_season(learned.seasonal or spec.seasonal, layout.grid.per_year),
            size_unit=size_unit,
            spatial_rank=_spatial_rank(layout, spec, learned),
        )
        return cls(spec, learned, layout, rows, grouping, *regression[:3], _distinct(declared))

    @property
    def obs(self) -> Observations:
        """The rows that are plain measures of their cells, unless this is `of_slot`."""
        return self.rows.slots[self.slot]

    @property
    def main_slot(self) -> int:
        """The kind that most rows are."""
        return int(self.rows.of("observed").sum(axis=(1, 2)).argmax())

    @property
    def table(self) -> pd.DataFrame:
        return self.layout.table

    @property
    def areas(self) -> pd.Index:
        return self.layout.areas

    @property
    def times(self) -> pd.Index:
        return self.layout.times

    @property
    def covariates(self) -> Formula | PlainColumns:
        return self.learned.covariates

    @cached_property
    def components(self) -> list[Component]:
        """Those of ``effects=`` and those that other keywords stand for, each with its name."""
        spec, season, rank = self.spec, self.learned.seasonal or 0, self.learned.spatial_rank
        census, spatial = spec.census_time is not None, spec.neighbours is not None
        sized = spec.size is not None or spec.effect_scale is not None
        parts = with_calendar(as_sum(spec.effects), spec.trend, season, spec.coefficients != "free")
        parts = expand(
            parts,
            spec.region or (),
            spatial,
            spec.time is not None,
            census,
            sized,
            spec.spatial == "bym2",
        )
        return resolve(reduced(parts, rank) if rank else parts, census)

    @cached_property
    def terms(self) -> dict[str, str]:
        """Each coefficient's name, and its covariate's."""
        if (terms := self.learned.series_terms) is None:
            return {name: name for name in self.covariates.names}
        return {f"{name}.{label}": name for label, names in terms.items() for name in names}

    @property
    def coef_names(self) -> list[str]:
        return list(self.terms)

    @cached_property
    def moving(self) -> list[str]:
        """The coefficients that are random walks."""
        spec, names = self.spec, self.terms
        for name in spec.moving or ():
            check_choice("moving", name, dict.fromkeys([*names.values(), *names]))
        if spec.coefficients != "random_walk" or spec.known_coef is not None:
            return []
        return [
            name for name in names if spec.moving is None or {name, names[name]} & {*spec.moving}
        ]

    @property
    def columns_needed(self) -> list[Any]:
        """The columns that the model reads."""
        spec = self.spec
        named = [*spec.keys, spec.estimate, *spec.row_columns.values(), *spec.error_corr_columns]
        named += [*self.grouping.regions, *filter(None, [spec.names, spec.source])]
        named += [*bias_columns(spec, self.table), *(spec.exog_se or {}).values()]
        return [*named, *self.covariates.columns]

    @property
    def columns_in_use(self) -> list[Any]:
        """The table's columns, less those that were only the user's spelling of another."""
        table = self.table
        twins = {str(name).strip().lower(): name for name in self.columns_needed}
        return [
            name
            for name in table.columns
            if (twin := twins.get(str(name).strip().lower(), name)) == name
            or not table[name].equals(table[twin])
        ]

    # Other panels of the same table

    def noting(self, found: Iterable[Finding]) -> Panel:
        return replace(self, findings=(*self.findings, *found))

    def with_options(self, **options: Any) -> Panel:
        """Under other components, which need no further column or graph."""
        return replace(self, spec=self.spec.changed(**options))

    def with_estimates(self, y: Array) -> Panel:
        """With other estimates of each slot's cells, on the scale of ``obs.y``."""
        slots = [obs.with_estimates(own) for obs, own in zip(self.rows.slots, y, strict=True)]
        return replace(self, rows=replace(self.rows, slots=slots))

    def with_acf(self, acf: list[float]) -> Panel:
        """Under ``error_acf="estimate"``, with these correlations."""
        spec, learned = (
            self.spec.changed(error_acf=ESTIMATE),
            replace(self.learned, estimated_acf=acf),
        )
        return replace(
            self, spec=spec, learned=learned, rows=self.rows.with_acf(self.layout, spec, acf)
        )

    def of_slot(self, slot: int) -> Panel:
        """As a panel of one kind of row."""
        if (kinds := self.layout.kinds) is None:
            return self
        whole = covers(self.has_covariates, kinds.slots[slot].span)
        return replace(self, slot=slot, has_covariates=whole)

    def keeping(self, cells: Array) -> Panel:
        """With only the estimates in `cells`."""
        return replace(self, rows=self.rows.keeping(cells))

    def until(self, hidden: int) -> Panel:
        """As it was known before a period: with no estimate or declared event from then on."""
        known = tuple(event for event in self.declared if event.period < hidden)
        return replace(self.keeping(np.arange(len(self.times)) < hidden), declared=known)

    def as_in(self, earlier: Panel) -> Panel:
        """With only the estimates of an earlier panel, and its errors and covariates for them."""
        layout, before = self.layout, earlier.layout
        domains = layout.domains.get_indexer(before.domains)
        times = layout.grid.positions(before.times, "time") if self.spec.time else np.zeros(1, int)
        if min(domains.min(), times.min()) < 0 or times.max() >= len(self.times):
            raise DataError("The later data must have all the areas and periods of the earlier.")
        domain, time = np.nonzero(earlier.obs.observed)

        def laid_over(ours: Array, theirs: Array) -> Any:
            ours = ours.copy()
            ours[domains[domain], times[time]] = theirs[domain, time]
            return ours

        values = {n: laid_over(getattr(self.obs, n), getattr(earlier.obs, n)) for n in VALUES}
        seen = laid_over(np.zeros(layout.shape, bool), earlier.obs.observed)
        exog, offset = laid_over(self.exog, earlier.exog), laid_over(self.offset, earlier.offset)
        obs = replace(self.obs, observed=seen, **values).keeping(seen)
        return replace(self, rows=replace(self.rows, slots=[obs]), exog=exog, offset=offset)


def _with_column(row: dict[str, Any], layout: Layout, grouping: Grouping) -> dict[str, Any]:
    return row | {"by": placed(row, layout, grouping)[0].by} if "region" in row else row


def _distinct(events: list[Declared]) -> tuple[Declared, ...]:
    return tuple({(*e[:3], e.areas.tobytes(), e.source, e.span): e for e in events}.values())


def _season(period: int | None, per_year: int | None) -> int | None:
    if not period:
        return None
    if period is True and per_year is None:
        raise SpecificationError(
            "The time labels do not say how many periods make a year. Give the number, as in "
            "seasonal=12."
        )
    if period is not True and per_year in (2, 4, 12) and period != per_year:
        raise SpecificationError(
            f"seasonal={period}, but the time labels have {per_year} periods in a year. Give "
            f"seasonal={per_year}, or add Seasonal({period}) to effects= for another cycle."
        )
    return per_year if period is True else int(period)


def _spatial_rank(layout: Layout, spec: Specification, learned: Learned) -> int | None:
    if spec.neighbours is None:
        return None
    for rank in (spec.spatial_rank, learned.spatial_rank, 0 if spec.plan == "exact" else None):
        if rank is not None:
            return int(rank)
    return plan.spatial_rank(len(layout.areas), len(layout.times), layout.n_series)
