"""Read the direct estimates and their sampling errors, in any of their published forms."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from sae_ssm.data import overlap
from sae_ssm.data.bounds import Bounds, filled, inside, of_marks
from sae_ssm.data.declared import Declared
from sae_ssm.data.layout import Layout
from sae_ssm.data.observations import Observations
from sae_ssm.data.regression import Regression
from sae_ssm.data.row_kinds import marks_column
from sae_ssm.data.sizes import Sizes, effective_sizes
from sae_ssm.data.specification import Specification
from sae_ssm.exceptions import DataError
from sae_ssm.families.family import Family
from sae_ssm.families.standard import Binomial
from sae_ssm.families.transforms import Transform, are_percentages
from sae_ssm.linalg import Array, diagonal


def observations(
    layout: Layout,
    spec: Specification,
    regression: Regression,
    percent: bool | None,
    declared: list[Declared],
    acf: list[float] | None,
) -> Observations:
    """Those of the layout's slot. `percent` is None if the estimates must tell."""
    reader, family = _Reader(layout, spec, percent, declared), spec.sampling_family
    direct, covariance = reader.direct, None
    surveyed = ~np.isnan(direct) & ~reader.is_census
    usable, direct_variance = surveyed & regression.has_covariates, reader.stated_variance()
    if spec.error_cov is not None:
        needed = usable & ~(np.isnan(direct_variance) & (spec.precision is not None))
        covariance = overlap.align_matrices(spec.error_cov, layout.domains, layout.grid, needed)
        if spec.precision is None:
            direct_variance = np.where(needed, diagonal(covariance), np.nan)
    bounded, of_bounds = reader.bounded & regression.has_covariates, direct_variance.copy()
    direct_variance[np.isnan(direct)] = np.nan
    observed = stated = usable & ~np.isnan(direct_variance)

    if family is None and spec.n is spec.trials is None:
        scale, sizes, values = reader.scale(stated, False), None, np.where(stated, direct, np.nan)
        if bounded.any():
            values = np.where(bounded, inside(reader.limits, scale.limits), values)
        y = scale.forward(values)
        variance = np.where(stated | bounded, of_bounds * scale.slope(values) ** 2, np.nan)
        variance = (
            np.where(bounded, filled(variance, stated), variance) if bounded.any() else variance
        )
    else:
        scale, sized_as = reader.scale(usable, True), family or Binomial()
        y = np.where(usable, direct / scale.whole, np.nan)
        given = direct_variance
        if bounded.any():  # a variance of 0 gets its size from the area's other rows
            y = np.where(bounded, inside(reader.limits, scale.limits) / scale.whole, y)
            given = np.where(
                bounded & (spec.precision is not None), np.nan_to_num(of_bounds), given
            )
        sizes = reader.sizes(sized_as, y, given / scale.whole**2, regression)
        implied = sized_as.variance(y) * scale.whole**2 / sizes.n
        direct_variance = np.where(np.isnan(direct_variance), implied, direct_variance)
        observed = ~np.isnan(sizes.n)
        y, variance = np.where(observed, y, np.nan), 1 / sizes.n
        if family is None:
            y, variance = scale.forward(y * scale.whole), 0.25 / sizes.n
        elif (
            layout.kinds is None
            and len(distinct := np.unique(y[observed])) == 1
            and family.variance(distinct) == 0
        ):
            raise DataError(
                f"Every estimate in {spec.estimate!r} is {distinct[0] * scale.whole:g}, which "
                "leaves nothing to fit. Pool more areas or periods."
            )
    found = None
    if (bounded := bounded & (variance > 0)).any():
        with np.errstate(divide="ignore"):
            ends = (
                np.fmax(reader.limits[0], scale.limits[0]),
                np.fmin(reader.limits[1], scale.limits[1]),
            )
            low, high = (end / scale.whole if family else scale.forward(end) for end in ends)
        found = Bounds(low, high, y, variance).keeping(bounded)
    if reader.bounded.any():
        observed = observed & ~reader.bounded
        y, variance, direct_variance = (
            np.where(reader.bounded, np.nan, x) for x in (y, variance, direct_variance)
        )
    for own, which in layout.named_series:
        if layout.kinds is None and not observed[own].any():
            raise DataError(
                f"No row{which} has an estimate in {spec.estimate!r}, a sampling variance and "
                "covariates, so there is nothing to fit."
            )

    correlation = reader.correlation(covariance, direct_variance, stated & observed)
    if acf and layout.kinds is None:
        correlation = overlap.correlation_from_acf(
            np.array(acf), len(layout.times), observed.any(0)
        )
    is_rate = scale.limits[1] < np.inf
    if family is not None and family.of_totals and spec.n is not None:
        many = bool(observed.any() and np.median(variance[observed]) < 1)
        is_rate = many and not (spec.precision or spec.offset_columns)
    return Observations(
        direct=direct,
        direct_variance=direct_variance,
        y=y,
        variance=variance,
        observed=observed,
        left_out=surveyed & ~observed,
        is_census=reader.is_census,
        transform=scale,
        family=family,
        sizes=sizes,
        correlation=correlation,
        censored=reader.censored(observed | bounded),
        is_rate=is_rate,
        is_stated=spec.precision is not None,
        set_aside=reader.set_aside,
        bounds=found,
    )


class _Reader:
    def __init__(
        self, layout: Layout, spec: Specification, percent: bool | None, declared: list[Declared]
    ) -> None:
        self.layout, self.spec, self.percent = layout, spec, percent
        self.is_census = (np.arange(len(layout.times)) == 0) & (spec.census_time is not None)
        self.direct = layout.numbers(spec.estimate, "the direct estimates")
        self.set_aside = self._without_outliers(
            [e for e in declared if e.kind == "outlier" and e.is_in(layout)]
        )
        self.marks, self.limits = self._bounds()
        #: The cells that have only bounds. Any value that stands in for one is no estimate.
        self.bounded = ~np.isnan(self.limits).all(axis=0)
        self.direct = np.where(self.bounded, np.nan, self.direct)
        if spec.trials is not None:
            self.percent, whole = bool(percent), 100 if percent else 1
            self.direct = self._rates(self.direct) * whole
            trials = np.where((trials := self._cells_of("trials")) > 0, trials, np.nan)
            self.limits, self.bounded = whole * self.limits / trials, self.bounded & (trials > 0)
            if self.set_aside is not None:
                self.set_aside = whole * self.set_aside / trials

    def _bounds(self) -> tuple[Array | None, Array]:
        """What was published in place of each estimate, and its least and most, (2, K, T)."""
        layout, marks = self.layout, None
        limits = np.array([self._cells_of(name) for name in ("at_least", "at_most")])
        limits[:, ~np.isnan(self.direct)] = np.nan
        layout.refuse(
            limits[0] > limits[1], "at_least= is above at_most=", "Give them the other way round."
        )
        for name in marks_column(layout.table, self.spec):
            if any(isinstance(mark, str) for mark in layout.table[name].unique()):
                marks = layout.to_cells(layout.table[name].to_numpy(object, na_value=None), None)
                limits = np.where(
                    np.isnan(limits).all(axis=0), of_marks(marks, self.direct), limits
                )
        for cell in zip(*np.nonzero(~np.isnan(limits).all(axis=0)), strict=True):
            marks = np.full(layout.shape, None) if marks is None else marks
            low, high = limits[:, *cell]
            words = (
                f"{low:g}+"
                if np.isnan(high)
                else f"≤{high:g}"
                if np.isnan(low)
                else f"{low:g} to {high:g}"
            )
            marks[cell] = marks[cell] or words
        return marks, limits

    def _without_outliers(self, outliers: list[Declared]) -> Array | None:
        """Take them out before anything is checked or learned, and return them."""
        if not outliers:
            return None
        wrong = np.zeros(self.layout.shape, bool)
        for event in outliers:
            wrong[event.areas * self.layout.n_series + event.series, event.period] = True
        if (empty := wrong & np.isnan(self.direct)).any() and self.layout.kinds is None:
            raise DataError(
                f"There is no estimate to set aside as an outlier at {self.layout.listed(empty)}. "
                "Correct the event's area or time, or leave it out."
            )
        aside, self.direct = (np.where(wrong == x, self.direct, np.nan) for x in (True, False))
        return aside

    def _cells_of(self, option: str) -> Array:
        """The numbers of one of `PER_ROW`."""
        if (name := getattr(self.spec, option)) is None:
            return np.full(self.layout.shape, np.nan)
        cells = self.layout.numbers(name, f"{option}=")
        self.layout.refuse(
            (cells < 0) & (option not in ("lower", "upper", "at_least", "at_most")),
            f"Column {name!r} ({option}=) is negative",
            "Correct it, or make it missing if it is a code for no value.",
        )
        return cells

    def _rates(self, events: Array) -> Array:
        """Events over their trials. With no trial there is no estimate."""
        spec, trials = self.spec, self._cells_of("trials")
        self.layout.refuse(
            (events < 0) | (events > trials) | ((events > 0) & np.isnan(trials)),
            f"{spec.estimate!r} is not a count between 0 and {spec.trials!r} (trials=)",
            "Correct it. If it is a rate, give the sample sizes as n= in place of trials=.",
        )
        return events / np.where(trials > 0, trials, np.nan)

    def stated_variance(self) -> Array:
        kind, level = self.spec.precision or "variance", self.spec.moe_level
        values = self._margin() if kind == "lower" else self._cells_of(kind)
        if kind == "variance":
            return values
        if kind == "cv":
            return (values * self.direct) ** 2
        return (values / (special.ndtri((1 + level) / 2) if level else 1)) ** 2

    def _margin(self) -> Array:
        """Half the published interval; where a limit is cut off or missing, the other half."""
        spec, family = self.spec, self.spec.sampling_family
        lower, upper = self._cells_of("lower"), self._cells_of("upper")
        below, above = self.direct - lower, upper - self.direct
        self.layout.refuse(
            (below < 0) | (above < 0),
            f"{spec.estimate!r} is not between {spec.lower!r} and {spec.upper!r}",
            "Check that lower= and upper= name its own limits, the right way round.",
        )
        top = np.max(upper, initial=-np.inf, where=~np.isnan(upper))
        cut = (lower == 0) | ((upper == top) & (top in (1, 100))) | np.isnan(lower + upper)
        margin = np.where(cut, np.fmax(below, above), (upper - lower) / 2)
        whole_rows = ~cut & (margin > 0)
        if family is None or not whole_rows.any():
            return margin
        if abs(np.mean((above - below)[whole_rows] / margin[whole_rows])) < 0.06:
            return margin
        whole = self.scale(whole_rows, closed=True).whole
        with np.errstate(invalid="ignore", divide="ignore"):
            width = family.half_width(lower / whole, upper / whole)
            even = whole * np.sqrt(family.variance(self.direct / whole)) * width
        return np.where(np.isfinite(even), even, margin)

    def scale(self, cells: Array, closed: bool) -> Transform:
        """The model's, for estimates that may be on the edge of its range if `closed`."""
        spec, direct = self.spec, self.direct
        if spec.scale in ("logit", "arcsin") and self.percent is None:
            self._check_one_unit(cells)
            self.percent = bool(are_percentages(direct[cells]))
        transform = Transform(spec.scale, 100.0 if self.percent else 1.0)
        (low, high), cells = transform.limits, cells | self.is_census
        option = f"transform={spec.transform!r}" if spec.transform else f"family={spec.family!r}"
        within = f"between {low:g} and {high:g}" if high < np.inf else "0 or more"
        within = within if closed else f"strictly between {low:g} and {high:g}"
        self.layout.refuse(
            cells & ((direct < low) | (direct > high)),
            f"{option} needs {spec.estimate!r} {within}, which it is not",
            "Correct it, or make it missing if it is a code for no value."
            + " For percentages pass percent=True." * (high == 1)
            + " For counts of events, give trials= in place of n=."
            * (high < np.inf and spec.n is not None and spec.precision is None),
        )
        family = "family='binomial'" if high < np.inf else "family='poisson' or family='gamma'"
        self.layout.refuse(
            cells & ((direct == low) | (direct == high)) & (not closed),
            f"{option} needs {spec.estimate!r} {within}, which it is not",
            f"Use {family} in its place, which takes such estimates as data. Making them "
            "missing would bias the rest.",
        )
        return transform

    def _check_one_unit(self, cells: Array) -> None:
        """Series must be all percentages or all proportions, if the user has not said which."""
        pairs = zip(self.layout.each_series, self.layout.series_labels, strict=True)
        kinds = {are_percentages(self.direct[rows][cells[rows]]): label for rows, label in pairs}
        if True in kinds and False in kinds:
            raise DataError(
                f"The series {kinds[True]!r} looks like percentages, and {kinds[False]!r} like "
                "proportions. Put them in one unit, with their errors; or, only if the second are "
                "percentages under 1, pass percent=True."
            )

    def sizes(self, family: Family, y: Array, variance: Array, regression: Regression) -> Sizes:
        """The effective sample sizes, each series by itself."""
        spec, parts = self.spec, []
        counted = self._cells_of("n" if spec.trials is None else "trials")
        if spec.n is spec.trials is spec.precision is spec.error_cov is None:
            counted = np.ones(y.shape)  # plain counts, with exposure=
        predictors = np.concatenate([regression.exog, regression.offset[..., None]], axis=-1)
        for rows, which in self.layout.named_series:
            stated = variance[rows][~np.isnan(y[rows])]
            if which and len(stated) and np.all(stated == 0):
                raise DataError(
                    f"Every standard error{which} is 0, which under a family or n= does not mean "
                    "exact. For a register, give a tiny one, such as a ten-thousandth of the "
                    "value, and leave any sample size empty."
                )
            given = y[rows], variance[rows], counted[rows], predictors[rows]
            parts.append(effective_sizes(family, *given))
        return Sizes.interleaved(parts)

    def correlation(self, covariance: Array | None, variance: Array, stated: Array) -> Array | None:
        """That of each domain's errors over time, from ``error_cov``."""
        layout, spec = self.layout, self.spec
        if covariance is not None:
            correlation = overlap.correlation_from_covariance(covariance, stated, layout.domains)
            layout.refuse(
                stated & ~np.isclose(diagonal(covariance), variance, 1e-3, 0),
                f"The diagonal of error_cov disagrees with {spec.precision}=",
                "Give covariances, not correlations; or leave the column out.",
            )
            return correlation
        return None

    def censored(self, observed: Array) -> Array | None:
        """The marks of censored estimates. A forecast inherits that of its area's last period."""
        if self.marks is None:
            return None
        marks = self.marks.copy()
        last = np.flatnonzero((observed | pd.notna(marks)).any(axis=0)).max(initial=0)
        marks[:, last:] = marks[:, [last]]
        return marks


def percent_of(layout: Layout, spec: Specification, declared: list[Declared]) -> bool | None:
    """For several kinds of row, which must all be read in one unit."""
    if spec.scale not in ("logit", "arcsin") or spec.trials is not None:
        return None
    reader = _Reader(layout, spec, None, declared)
    return reader.scale(~np.isnan(reader.direct), True).whole == 100
