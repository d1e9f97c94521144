"""A model's options as the user gave them, checked; and apart from those, what its data settled."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sae_ssm import refusals
from sae_ssm.components import Sum
from sae_ssm.components.sums import as_sum
from sae_ssm.data.event_rows import as_rows
from sae_ssm.data.overlap import as_matrices
from sae_ssm.exceptions import SpecificationError, check_choice, check_count, suggestion
from sae_ssm.families.family import Family
from sae_ssm.families.standard import FAMILIES, as_option
from sae_ssm.formulas.formula import Formula, PlainColumns
from sae_ssm.options import MODEL_OPTIONS, OPTIONS, PER_ROW

ESTIMATE = "estimate"
PRECISIONS = ("variance", "se", "cv", "moe", "lower")


@dataclass(frozen=True, eq=False)
class Specification:
    """Each of `sae_ssm.options.Options` is an attribute. Those that have values name columns."""

    estimate: Any
    area: Any
    time: Any
    #: The options that are not at their defaults.
    given: Mapping[str, Any]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @classmethod
    def of(cls, estimate: Any, area: Any, time: Any, options: Mapping[str, Any]) -> Specification:
        for name in options.keys() - OPTIONS.keys():
            if name in MODEL_OPTIONS and options[name] is not None:
                raise SpecificationError(
                    f"{name}= is not for this call. {MODEL_OPTIONS[name].help}"
                )
            if name not in MODEL_OPTIONS:
                raise SpecificationError(
                    f"There is no option {name!r}. {suggestion(name, OPTIONS)}"
                )
        given = {name: value for name, value in options.items() if value is not None}
        for name in _PLAIN.keys() & given.keys():
            given[name] = _PLAIN[name](given[name])
        for name, implied in (("trials", "binomial"), ("exposure", "poisson")):
            if name in given and "transform" not in given:
                given.setdefault("family", implied)
        if isinstance(parts := given.get("effects"), Sum):
            for graph in (p.neighbours for p in parts if not isinstance(p.neighbours, bool)):
                if given.setdefault("neighbours", graph) is not graph:
                    raise SpecificationError("A model has one graph. Give it once, as neighbours=.")
            given["effects"] = Sum([p.changed(neighbours=p.neighbours is not False) for p in parts])
        return cls(estimate, area, time, _without_defaults(given))

    def changed(self, **options: Any) -> Specification:
        """With other values, in the form that `of` gives them."""
        return replace(self, given=_without_defaults({**self.given, **options}))

    def __post_init__(self) -> None:
        vars(self).update({name: option.default for name, option in OPTIONS.items()}, **self.given)
        for name, value in self.given.items():
            if OPTIONS[name].choices and not isinstance(value, Sum | Family):
                check_choice(name, value, OPTIONS[name].choices)
        for name in ("trend", "spread", "bias_drift"):
            check_choice(name, getattr(self, name), (False, True))
        if not isinstance(self.seasonal, bool | None):
            check_count("seasonal", self.seasonal, 2)
        if self.spatial_rank is not None:
            check_count("spatial_rank", self.spatial_rank, 0)
        if self.wave_lag is not None:
            check_count("wave_lag", self.wave_lag)
        for message, applies in self._faults().items():
            if applies:
                raise SpecificationError(message)
        refusals.check(*self.features)

    def _faults(self) -> dict[str, bool]:
        """Options that lack another, or that mean nothing here."""
        stated = [name for name in PRECISIONS if name in self.given]
        has, family, level = self.given.__contains__, self.sampling_family, self.moe_level
        sized = family is not None or self.transform == "arcsin"
        of_rates = self.scale in ("logit", "arcsin")
        counted = has("trials") or (has("exposure") and family is not None and family.of_totals)
        return {
            "trials= is for family='binomial', where the left of the formula counts the events. "
            "For events in a population, or in a time at risk, give exposure=.": (
                has("trials") and not (sized and of_rates)
            ),
            "Counts of events in trials= have their own sampling error. For a survey's rates, give "
            "the sample sizes as n= in its place, with any standard errors.": (
                has("trials") and bool(stated or has("n") or has("error_cov"))
            ),
            "exposure= multiplies a mean, so it is for family='poisson' or 'gamma', or for "
            "transform='log'. For events among a number of trials, give trials=.": (
                has("exposure") and self.scale != "log"
            ),
            "lower= and upper= go together.": has("lower") != has("upper"),
            "n= is for a family ('binomial', 'poisson' or 'gamma') or for transform='arcsin'. "
            "To smooth variances on the sample size, use smooth_variances.": has("n") and not sized,
            f"Give one of variance=, se=, cv= and moe=; got {' and '.join(stated) or 'none'}. The "
            f"limits lower= and upper={', or sample sizes n=,' * sized} will do too.": (
                len(stated) > 1 or not (stated or counted or has("error_cov") or has("n"))
            ),
            "moe= and moe_level= go together, as do lower=, upper= and moe_level=. The level is "
            "0.90 for the ACS, and often 0.95.": (has("moe") or has("lower")) != has("moe_level"),
            f"moe_level={level!r} must be a confidence level, such as 0.90.": (
                level is not None and not 0.5 <= level < 1
            ),
            "census_time= and census_coef= go together.": has("census_time") != has("census_coef"),
            "moving= is for coefficients='random_walk', as in EBLUP1 and EBLUP3.": (
                has("moving") and self.coefficients != "random_walk"
            ),
            "percent= applies to family='binomial' and to transform='logit' and 'arcsin' only.": (
                bool(self.percent) and not of_rates
            ),
            "series_corr= and error_corr= are for a model with series=.": (
                not has("series") and (has("series_corr") or has("error_corr"))
            ),
            "series= names a column of its own, which says which measure a row is of.": (
                has("series")
                and (
                    not isinstance(self.series, str)
                    or self.series in (self.area, self.time, self.estimate)
                )
            ),
            "source= names a column of its own, which says which survey or wave a row is from.": (
                has("source")
                and (not isinstance(self.source, str) or self.source in (*self.keys, self.estimate))
            ),
            "bias= lists values of source=, which is missing. Name it, or give a formula.": (
                has("bias") and not has("source") and not isinstance(self.bias, str)
            ),
            "bias_drift= is for the sources that bias= names.": (
                has("bias_drift") and not (has("bias") and has("source"))
            ),
            "wave_lag= needs the waves as source=, and the correlation of a unit's interviews as "
            "error_acf=, which may be 'estimate'.": (
                has("wave_lag") and not (has("source") and has("error_acf"))
            ),
            "spatial= says how neighbours are correlated, so it needs neighbours=.": (
                has("spatial") and not has("neighbours")
            ),
            "A component has neighbours=True, so the model needs neighbours=.": (
                not has("neighbours") and any(part.neighbours for part in as_sum(self.effects))
            ),
        }

    @property
    def features(self) -> list[str]:
        """Those of `sae_ssm.refusals.FEATURES` that follow from the options."""
        has = self.given.__contains__
        derived = {
            "census": has("census_time"),
            "both correlations": bool(self.error_acf) and has("error_corr"),
            "kalman": self.engine == "kalman",
            "free": self.coefficients == "free",
            "shared": any(part.shared for part in as_sum(self.effects)),
            "rao_yu": self.effects == "rao_yu",
            "calendar": bool(self.trend or self.seasonal),
            "one period": self.time is None,
            "watch": self.watches,
            "measured": self.measures,
            "several rows": has("source") or has("span"),
            "bounds": bool(self.bound_columns),
            "over time": any(map(has, ("breaks", "span", "bias_drift", "wave_lag"))),
        }
        return [*self.given, *(name for name, applies in derived.items() if applies)]

    @property
    def watches(self) -> bool:
        """Whether the model has events to estimate. A declared outlier is only a row less."""
        told = any(row["kind"] != "outlier" for row in self.events or ())
        return bool(self.robust or self.spread or told)

    @property
    def measures(self) -> bool:
        """Whether some rows may be other than plain measures of their own cells."""
        return bool(self.given.keys() & {"breaks", "source", "bias", "span"})

    @property
    def bound_columns(self) -> list[Any]:
        return [self.given[name] for name in ("at_least", "at_most") if name in self.given]

    @property
    def event_regions(self) -> list[str]:
        """The columns of the regions that may move as one."""
        named = [] if isinstance(self.robust, bool) else self.robust
        shared = (part.by for part in as_sum(self.effects) if part.by)
        return list(dict.fromkeys([*named, *(self.region or ()), *shared]))

    @property
    def sampling_family(self) -> Family | None:
        return self.family if isinstance(self.family, Family) else FAMILIES[self.family]

    @property
    def scale(self) -> str | None:
        """The transform, or the family's link."""
        return getattr(self.sampling_family, "link", self.transform)

    @property
    def row_columns(self) -> dict[str, Any]:
        """The column of each of `PER_ROW` that was given."""
        return {name: self.given[name] for name in PER_ROW if name in self.given}

    @property
    def offset_columns(self) -> list[Any]:
        """The columns of the known term, which a forecast needs as it does the covariates."""
        return [name for name in (self.offset, self.exposure) if name is not None]

    @property
    def error_corr_columns(self) -> list[str]:
        given = self.error_corr.values() if isinstance(self.error_corr, dict) else [self.error_corr]
        return [name for name in given if isinstance(name, str)]

    @property
    def keys(self) -> list[Any]:
        """The columns that label a row."""
        return [name for name in (self.area, self.series, self.time) if name is not None]

    @property
    def precision(self) -> str | None:
        """Which of `PRECISIONS` was given."""
        return next((name for name in PRECISIONS if name in self.given), None)


@dataclass(frozen=True, eq=False)
class Learned:
    """What a model's first data settle. Later data keep it, so the parameters keep their meaning.

    None stands for what is still to be learned, or does not apply.
    """

    covariates: Formula | PlainColumns
    #: The columns that stand for a number given as an option, which later rows need not have.
    constants: Mapping[str, float] | None = None
    #: The time step, of which the parameters are variances.
    step: int | None = None
    #: The series, and the covariates that each has a coefficient for.
    series_terms: dict[Any, list[str]] | None = None
    percent: bool | None = None
    #: The periods of the season.
    seasonal: int | None = None
    #: The size at which the areas' variances are given.
    size_unit: float | None = None
    #: The smooth patterns of a spatial component that moves, or 0 if it is exact.
    spatial_rank: int | None = None
    #: The correlations of ``error_acf="estimate"``, once a fit has found them.
    estimated_acf: list[float] | None = None

    @property
    def settled(self) -> dict[str, Any]:
        """What a file stores beside the options, in place of any of the same name."""
        found = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value for name, value in found.items() if name not in ("covariates", "step")}


def _without_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in options.items()
        if value is not None
        and not (isinstance(value, str | bool) and value == OPTIONS[name].default)
    }


def _regions(region: Any, option: str = "region") -> list[str]:
    names = list(region) if isinstance(region, list | tuple) else [region]
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"{option}= names a column of the data, or a list of them.")
    return names


def _columns_by_name(given: Any) -> dict[str, str] | None:
    if not isinstance(given, Mapping) or not all(
        isinstance(x, str) and x for pair in given.items() for x in pair
    ):
        raise SpecificationError(
            "exog_se= takes each estimated covariate with the column of its standard errors, as in "
            f"{{'x': 'x_se'}}; got {given!r}."
        )
    return dict(given) or None


def as_labels(given: Any) -> list[Any]:
    labels = list(given) if pd.api.types.is_list_like(given) else [given]
    return [label.item() if isinstance(label, np.number) else label for label in labels]


def _plain_numbers(argument: str, values: Any) -> dict[Any, float] | list[float]:
    if argument == "error_acf" and isinstance(values, Mapping | pd.Series):
        values = _by_lag(values)
    try:
        if isinstance(values, Mapping | pd.Series):
            return {name: float(value) for name, value in values.items()}
        return [float(value) for value in np.atleast_1d(values)]
    except (TypeError, ValueError):
        raise SpecificationError(f"{argument} must be a list of numbers: {values!r}.") from None


def _error_correlations(given: Any) -> Any:
    """A number or a column's name, or a dict of them by pair of series."""

    def checked(value: Any) -> float | str:
        if isinstance(value, str) or (isinstance(value, Real) and abs(float(value)) <= 1):
            return value if isinstance(value, str) else float(value)
        raise SpecificationError(
            "error_corr must be a correlation between -1 and 1, the name of a column of them, or "
            f"a dict of either by pair of series, such as {{('a', 'b'): 0.3}}; got {value!r}."
        )

    if isinstance(given, pd.DataFrame):
        given = {(a, b): x for b, column in given.items() for a, x in column.items()}
        if any(not np.isclose(x, 1) for (a, b), x in given.items() if a == b):
            raise SpecificationError(
                "The diagonal of error_corr is not 1. Divide covariances by both standard errors."
            )
        given = {(a, b): x for (a, b), x in given.items() if a != b}
    if isinstance(given, Mapping) and all(isinstance(k, tuple) and len(k) == 2 for k in given):
        return {pair: checked(value) for pair, value in given.items()}
    return checked(given)


def _by_lag(values: Mapping[Any, Any] | pd.Series) -> list[Any]:
    """Correlations from lag 1 on. Numbers as labels are lags, unless they are a default index."""
    series = pd.Series(values)
    lags, count = series.index, len(series)
    if isinstance(values, pd.Series) and (
        lags.dtype.kind not in "iuf" or list(lags) == list(range(count))
    ):
        return series.tolist()
    if set(lags) != set(range(1, count + 1)):
        raise SpecificationError(
            f"The labels of error_acf are lags, so they must be 1 to {count}, not {list(lags)}. "
            "Give every lag from 1 on, with 0 for no correlation, or a list in that order."
        )
    return series.sort_index().tolist()


def named_vector(values: Any, names: list[str], argument: str) -> Any:
    """Numbers in the order of `names`, from a sequence or by name."""
    if isinstance(values, pd.Series) and isinstance(values.index, pd.RangeIndex):
        values = values.to_numpy()
    if isinstance(values, Mapping | pd.Series):
        values = dict(values)
        if set(values) != set(names):
            raise SpecificationError(f"{argument} names {list(values)}, but the model has {names}.")
        values = [values[name] for name in names]
    vector = np.array(_plain_numbers(argument, values))
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise SpecificationError(
            f"{argument} must be {len(names)} finite numbers, for {names}; got {vector.tolist()}."
        )
    return vector


#: Each option that may come in several forms, and what gives it the one that a model keeps.
_PLAIN: dict[str, Callable[[Any], Any]] = {
    **{name: partial(_plain_numbers, name) for name in ("census_coef", "known_coef")},
    "error_acf": lambda acf: (
        ESTIMATE if isinstance(acf, str) and acf == ESTIMATE else _plain_numbers("error_acf", acf)
    ),
    "exog_se": _columns_by_name,
    "breaks": lambda given: as_labels(given) or None,
    "bias": lambda given: (
        given
        if isinstance(given, str)
        else (given or None)
        if isinstance(given, bool)
        else as_labels(given) or None
    ),
    "family": as_option,
    "effects": lambda effects: effects if isinstance(effects, str) else as_sum(effects),
    "region": _regions,
    **dict.fromkeys(("moving", "doubtful"), lambda x: [x] if isinstance(x, str) else list(x)),
    "robust": lambda given: (
        bool(given) if isinstance(given, int | np.bool_) else _regions(given, "robust") or True
    ),
    "events": as_rows,
    "error_cov": as_matrices,
    "error_corr": _error_correlations,
}
