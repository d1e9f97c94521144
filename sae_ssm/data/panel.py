"""A long table, validated and reshaped to areas by periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from sae_ssm.core.coefficients import Coefficients
from sae_ssm.core.effects import EFFECTS
from sae_ssm.core.linalg import Array, diagonal
from sae_ssm.core.memory import require_memory
from sae_ssm.core.system import System, working_size
from sae_ssm.data import columns, overlap
from sae_ssm.data.formula import Formula, PlainColumns
from sae_ssm.data.specification import Specification, named_vector
from sae_ssm.data.timegrid import TimeGrid
from sae_ssm.data.transforms import Transform
from sae_ssm.exceptions import (
    DataError,
    IdentificationError,
    MissingDataWarning,
    SAEWarning,
    first_few,
    warn,
)


class Panel:
    """The data of a model. Arrays are (K, T), in the order of `areas` and `times`.

    Rows before `first_new` have been seen before, and are not warned about again. `step` holds
    the grid of an earlier model, whose parameters are variances per step.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        spec: Specification,
        covariates: Formula | PlainColumns,
        step: int | None = None,
        first_new: int = 0,
    ) -> None:
        self.table, self.spec, self.covariates = table, spec, covariates
        self._place_rows(step)
        matrix = covariates.matrix(table)
        self.has_covariates = self.to_cells(np.all(np.isfinite(matrix), axis=1), False)
        self.exog = np.where(self.has_covariates[..., None], self.to_cells(matrix, 0.0), 0.0)
        estimate = columns.numbers(table, spec.estimate, "the direct estimates")
        self.direct = self.to_cells(estimate)
        self.is_census = (np.arange(len(self.times)) == 0) & (spec.census_time is not None)

        surveyed = ~np.isnan(self.direct) & ~self.is_census
        covariance = None
        if spec.error_cov is not None:
            needed = surveyed & self.has_covariates
            if spec.precision is not None:
                needed &= ~np.isnan(self.to_cells(self._stated_variance(estimate)))
            covariance = overlap.align_matrices(spec.error_cov, self.areas, self.grid, needed)
            self.direct_variance = np.where(needed, diagonal(covariance), np.nan)
        if spec.precision is not None:
            self.direct_variance = self.to_cells(self._stated_variance(estimate))
        self.direct_variance[np.isnan(self.direct)] = np.nan
        self.observed = surveyed & self.has_covariates & ~np.isnan(self.direct_variance)
        self._report_left_out(surveyed & ~self.observed, first_new)
        self.correlation = self._correlation(covariance)
        self.transform = self._choose_transform()
        self.y = self.transform.forward(np.where(self.observed, self.direct, np.nan))
        slope = self.transform.slope(np.where(self.observed, self.direct, np.nan))
        self.variance = np.where(self.observed, self.direct_variance * slope**2, np.nan)
        self.effect_scale = self._effect_scale()

    def _place_rows(self, step: int | None) -> None:
        table, spec = self.table, self.spec
        columns.name_rows_by(table, [])
        self.row_area, self.areas = columns.sorted_codes(columns.labels(table, spec.area, "area="))
        self.grid, self.row_time = TimeGrid("integer", None), np.zeros(len(table), int)
        if spec.time is not None:
            labels = columns.labels(table, spec.time, "time=")
            self.grid = TimeGrid.infer(labels, spec.freq, spec.census_time)
            self.grid = replace(self.grid, step=step or self.grid.step)
            self.row_time = self.grid.positions(labels, spec.time)
        periods = int(self.row_time.max()) + 1
        labelled = np.unique(self.row_time)
        if spec.freq is None and periods > 10 * max(len(labelled), 5):
            widest = labelled[np.diff(labelled, prepend=0).argmax()]
            stray = table[spec.time].iloc[np.argmax(self.row_time == widest)]
            raise DataError(
                f"The time labels in {spec.time!r} fill {len(labelled)} of {periods:,} periods; "
                f"the longest gap ends at {stray}. Correct a stray label, or give freq= if it is "
                "right."
            )
        require_memory(
            working_size(len(self.areas), periods, 0),
            f"A panel of {len(self.areas):,} areas by {periods:,} periods",
            "If that is more periods than you meant, check the time labels or set freq=.",
        )
        self.times = self.grid.labels(periods).rename("time")
        self.areas = self.areas.rename("area")
        columns.name_rows_by(table, [spec.area, spec.time])
        cell = self.row_area * periods + self.row_time
        columns.refuse(
            table,
            pd.Index(cell).duplicated(),
            "There is a duplicate row",
            "Keep one row per area and period" + (", or give time=." if spec.time is None else "."),
        )
        if spec.census_time is not None and self.grid.positions([spec.census_time], "census_time"):
            raise DataError(
                f"census_time={spec.census_time!r} must be the first period, but the data begin "
                f"in {self.times[0]}. Drop the earlier rows."
            )

    def to_cells(self, values: Array, fill: Any = np.nan) -> Array:
        """Spread a value per row over the grid."""
        cells = np.full((len(self.areas), len(self.times), *values.shape[1:]), fill)
        cells[self.row_area, self.row_time] = values
        return cells

    def refuse(self, cells: Array, problem: str, way_out: str) -> None:
        columns.refuse(self.table, cells[self.row_area, self.row_time], problem, way_out)

    def index(self, cells: Array) -> pd.Index:
        """The labels of some cells: (area, time), or the area alone in a cross-section."""
        area, time = np.nonzero(cells)
        if self.spec.time is None:
            return self.areas.copy() if cells.all() else self.areas[area]
        index = pd.MultiIndex([self.areas, self.times], [area, time], names=["area", "time"])
        return index.remove_unused_levels()

    def wide(self, values: Array, periods: slice = slice(None)) -> pd.DataFrame:
        return pd.DataFrame(values.T[periods], self.times[periods], self.areas, copy=True)

    def _stated_variance(self, estimate: Array) -> Array:
        kind = str(self.spec.precision)
        name = getattr(self.spec, kind)
        values = columns.numbers(self.table, name, f"{kind}=")
        columns.refuse(
            self.table,
            values < 0,
            f"Column {name!r} ({kind}=) is negative",
            "Correct it, or make it missing if it is a code for no value.",
        )
        if kind == "variance":
            return values
        if kind == "cv":
            return (values * estimate) ** 2
        return (
            values / (norm.ppf((1 + self.spec.moe_level) / 2) if self.spec.moe_level else 1)
        ) ** 2

    def _report_left_out(self, cells: Array, first_new: int) -> None:
        rows = cells[self.row_area, self.row_time] & (np.arange(len(self.table)) >= first_new)
        if rows.any():
            lacking = cells & ~self.has_covariates
            reasons = [f"a covariate ({first_few(self.covariates.columns)})"] * int(lacking.any())
            reasons += ["a sampling variance"] * int((cells & self.has_covariates).any())
            message = (
                f"{rows.sum():,} row(s) have an estimate but lack {' or '.join(reasons)}: "
                f"{columns.describe_rows(self.table, rows)}."
            )
            if self.spec.missing == "raise":
                raise DataError(f"{message} Fill them in, or pass missing='drop'.")
            warn(f"{message} They are left out of the fit.", MissingDataWarning)
        if not self.observed.any():
            raise DataError(
                f"No row has an estimate in {self.spec.estimate!r}, a sampling variance and "
                "covariates, so there is nothing to fit."
            )
        if self.spec.cv is not None and not first_new:
            if np.median((self.direct_variance > self.direct**2)[self.observed]):
                warn(
                    f"Most of {self.spec.cv!r} is above 1. cv= takes fractions: if these are "
                    "percentages, divide them by 100.",
                    SAEWarning,
                )

    def _correlation(self, covariance: Array | None) -> Array | None:
        if covariance is not None:
            correlation = overlap.correlation_from_covariance(covariance, self.observed, self.areas)
            self.refuse(
                self.observed & ~np.isclose(diagonal(covariance), self.direct_variance, 1e-3, 0),
                f"The diagonal of error_cov disagrees with {self.spec.precision}=",
                "Give covariances, not correlations; or leave the column out.",
            )
            return correlation
        if not self.spec.error_acf:
            return None
        acf = np.array(self.spec.error_acf)
        return overlap.correlation_from_acf(acf, len(self.times), self.observed.any(axis=0))

    def _choose_transform(self) -> Transform:
        name, percent = self.spec.transform, self.spec.percent
        if name in ("logit", "arcsin") and percent is None:
            percent = bool(np.median(self.direct[self.observed]) > 1)
            self.spec = replace(self.spec, percent=percent)
        transform = Transform(name, 100.0 if percent else 1.0)
        low, high = transform.limits
        self.refuse(
            (self.observed | self.is_census) & ((self.direct <= low) | (self.direct >= high)),
            f"transform={name!r} needs {self.spec.estimate!r} strictly between {low:g} and "
            f"{high:g}, which it is not",
            "Make those estimates missing, so that the cells are predicted; or fit with no "
            "transform, using smooth_variances for variances of 0."
            + (" For percentages pass percent=True." if high == 1 else ""),
        )
        return transform

    def _effect_scale(self) -> Array:
        name = self.spec.effect_scale
        if name is None:
            return np.ones(len(self.areas))
        cells = self.to_cells(columns.numbers(self.table, name, "effect_scale="))
        low, high = np.fmin.reduce(cells, axis=1), np.fmax.reduce(cells, axis=1)
        faulty = ~((low > 0) & (high - low <= 1e-12 * high))
        if faulty.any():
            raise DataError(
                f"effect_scale={name!r} must be one positive number for each area, the same in "
                f"every period. It is not for area {first_few(self.areas[faulty])}. Use one "
                "period's value, or the area's mean."
            )
        return np.asarray(low)

    def system(self, future_coef: Array | None = None) -> System:
        """The model's parts, bound to these data."""
        spec, names = self.spec, self.covariates.names
        census, known = (
            None if getattr(spec, name) is None else named_vector(getattr(spec, name), names, name)
            for name in ("census_coef", "known_coef")
        )
        kind = spec.coefficients if known is None else "known"
        if census is not None:
            self._check_census(census)
        if kind == "free":
            self._check_each_period(
                len(self.times) - (0 if future_coef is None else len(future_coef))
            )
        elif kind != "known":
            self._check_rank(self.exog[self.observed], "")
        return System.build(
            Coefficients(kind, census, known, future_coef),
            EFFECTS[spec.effects](census is not None),
            self.y[None],
            self.variance[None],
            self.exog[None],
            np.arange(len(self.times)),
            self.effect_scale,
            self.correlation,
        )

    def _check_census(self, coef: Array) -> None:
        implied = self.transform.inverse(self.exog[:, :1] @ coef)
        tolerance = 1e-6 * np.abs(implied) + 1e-12 * np.abs(implied).max()
        self.refuse(
            self.is_census & self.has_covariates & (np.abs(self.direct - implied) > tolerance),
            "The census value is not the covariates times census_coef",
            "At the census the area effects are exactly 0: correct census_coef, or drop those "
            "rows.",
        )

    def _check_each_period(self, periods: int) -> None:
        for t in np.flatnonzero(
            np.any(self.has_covariates, axis=0)[:periods] & ~self.is_census[:periods]
        ):
            where = f" in period {self.times[t]}, which has its own coefficients in this model"
            self._check_rank(self.exog[self.observed[:, t], t], where)

    def _check_rank(self, rows: Array, where: str) -> None:
        names = self.covariates.names
        if len(rows) < len(names):
            raise IdentificationError(
                f"Too few areas: {len(rows)} usable direct estimate(s) for {len(names)} "
                f"coefficients ({first_few(names)}){where}. Use fewer covariates"
                + (", drop that period's rows, or use common coefficients." if where else ".")
            )
        lengths = np.linalg.norm(rows, axis=0)
        triangle = np.asarray(np.linalg.qr(rows / np.where(lengths > 0, lengths, 1), mode="r"))
        for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-9):
            weights = np.linalg.lstsq(triangle[:j, :j], triangle[:j, j], rcond=None)[0]
            others = first_few(names[i] for i in np.flatnonzero(np.abs(weights) > 1e-7))
            cause = (
                f"is a combination of {others}" if others else "is 0 wherever there is an estimate"
            )
            raise IdentificationError(
                f"The covariates are collinear{where}: {names[j]} {cause}. Drop it, or merge "
                "categories that have no direct estimate."
            )
