"""The package's estimators, run over a batch of replicates."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import survey
from sae_ssm.choices import METHODS, SUMMABLE
from sae_ssm.components import Constant
from sae_ssm.components.sums import as_sum, resolve
from sae_ssm.data.overlap import correlation_from_acf
from sae_ssm.data.sizes import effective_sizes
from sae_ssm.data.specification import ESTIMATE, Specification, named_vector
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.coefficients import Coefficients
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.structure import Effects
from sae_ssm.engines.system import System
from sae_ssm.estimation import fitting
from sae_ssm.estimation.mse import EstimationError
from sae_ssm.estimation.settling import settle
from sae_ssm.exceptions import (
    DataError,
    IdentificationError,
    NumericalError,
    SAEWarning,
    SpecificationError,
    check_choice,
)
from sae_ssm.families.transforms import Transform
from sae_ssm.linalg import Array
from sae_ssm.models.base import TimeSeriesEBLUP
from sae_ssm.simulation.samples import Samples
from sae_ssm.solving.averaging import mse_of_one
from sae_ssm.survey.composites import blend, estimated_weight
from sae_ssm.survey.source import Source
from sae_ssm.tables import columns

_MODEL_OPTIONS = ("case", "dynamic", "coefficients", "effects", "known_coef", "error_acf", "family")


class Estimator(ABC):
    """Gives the last period's estimates and reported MSEs (or NaN), (replicates, 2, K)."""

    @abstractmethod
    def __call__(self, samples: Samples) -> Array: ...


def _paired(estimate: Array, mse: Any = np.nan) -> Array:
    return np.stack(np.broadcast_arrays(estimate, mse), axis=1)


class DesignBased(Estimator):
    """An estimator of `sae_ssm.survey`, with its options.

    Parameters
    ----------
    function : callable
        Such as ``survey.poststratified``.
    **options
        Its arguments. One that takes another estimator's output may be a `DesignBased`, as in
        ``synthetic=DesignBased(survey.synthetic, method="regression")``.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function, self.options = function, options

    def on(self, source: Source) -> Any:
        options = {
            k: v.on(source) if isinstance(v, DesignBased) else v for k, v in self.options.items()
        }
        return self.function(source, **options)

    def __call__(self, samples: Samples) -> Array:
        table = self.on(samples.last)
        return _paired(table["estimate"], table.get("variance", np.nan))


@dataclass(frozen=True)
class Composite(Estimator):
    """`sae_ssm.survey.composite` of two estimators, with a weight as that function takes it."""

    direct: Estimator
    synthetic: Estimator
    weight: Any = "estimated"

    def __call__(self, samples: Samples) -> Array:
        (own, variance), (other, _) = (
            e(samples).swapaxes(0, 1) for e in (self.direct, self.synthetic)
        )
        if isinstance(self.weight, str):
            check_choice("weight", self.weight, ("estimated",))
            if np.isnan(variance).all():
                raise SpecificationError(
                    "weight='estimated' needs a direct estimator with a variance."
                )
            weight = estimated_weight(own, variance, other, samples.last.records.areas.n > 0)
        else:
            weight = columns.along_index(self.weight, samples.setting.areas, "weight")
        return _paired(blend(np.where(np.isnan(own), 0.0, weight), own, other))


class ModelBased(Estimator):
    """A model fitted to each replicate's direct estimates.

    The covariates are an intercept and the population's auxiliary total, if it has one. With a
    census that total is ratio-adjusted, and a time series starts from the coefficients (0, 1).

    A family models the area's mean per unit, on the link of the auxiliary mean, with the realised
    sample sizes as ``n=``. For "binomial" the study variable must be 0 or 1.

    Parameters
    ----------
    model : class
        Such as `sae_ssm.EBLUP2`. `sae_ssm.FayHerriot` sees the last period alone.
    method : {"moments", "reml", "ml"}, optional
        By default, the model's own.
    mse : {"second_order", "averaged", "naive"}
        The MSE whose intervals are judged.
    direct : DesignBased, optional
        The direct estimator, which must report a variance. By default the post-stratified one.
    effect_scale : Series, optional
        By area.
    **options
        ``case``, ``dynamic``, ``coefficients``, ``effects``, ``known_coef``, ``error_acf`` or
        ``family``.
    """

    def __init__(
        self,
        model: type[TimeSeriesEBLUP],
        method: str | None = None,
        *,
        mse: str = "second_order",
        direct: DesignBased | None = None,
        effect_scale: Any = None,
        **options: Any,
    ) -> None:
        for name in options:
            check_choice("option", name, _MODEL_OPTIONS)
        options = model._parts({**options, "variance": "variance"})
        self.spec = Specification.of("estimate", "area", "time", options)
        if (
            any(part.by is not None or part.neighbours for part in as_sum(self.spec.effects))
            or model._is_adapted()
        ):
            raise SpecificationError(
                "ModelBased runs the package's own models, without regions. Fit any other inside "
                "a function of your own, which Study takes too."
            )
        check_choice("method", method, (None, *METHODS))
        self.method = method
        check_choice("mse", mse, SUMMABLE)
        self.cross_section, self.mse = model._cross_section, mse
        self.direct, self.effect_scale = direct, effect_scale

    def _source(self, samples: Samples) -> Source:
        return samples.last if self.cross_section else samples.every

    def _data(self, samples: Samples) -> tuple[Array, Array, Array]:
        """Direct estimates, their variances and the covariates, by replicate, area and period."""
        setting, key = samples.setting, (self.direct, self.cross_section)
        if key in samples.shared:
            return samples.shared[key]
        source = self._source(samples)
        table = (self.direct or DesignBased(survey.poststratified)).on(source)
        if "variance" not in table:
            raise SpecificationError(
                "A model needs direct estimates with variances: those of survey.poststratified, "
                "expansion or hajek."
            )
        arrays = [
            np.where(np.isnan(table["variance"]), np.nan, table["estimate"]),
            table["variance"],
            1.0,
        ]
        if setting.x is not None:
            totals = source.totals.sum(axis=2)
            arrays.append(survey.ratio_adjusted(source) if setting.census else totals)
        cells = np.stack(np.broadcast_arrays(*arrays), axis=-1)
        cells = cells.reshape(samples.count, -1, *cells.shape[1:]).swapaxes(1, 2)
        if setting.census and not self.cross_section:
            census = np.stack(np.broadcast_arrays(np.nan, 0.0, 1.0, totals[0]), axis=-1)
            cells = np.concatenate(
                [np.tile(census[:, None], (samples.count, 1, 1, 1)), cells], axis=2
            )
        if np.isnan(cells[..., 2:]).any() or np.isnan(cells[..., 0]).all(axis=(1, 2)).any():
            raise DataError("The sample leaves the covariate or every direct estimate undefined.")
        y, variance, exog = (np.ascontiguousarray(cells[..., i]) for i in (0, 1, slice(2, None)))
        return samples.shared.setdefault(key, (y, variance, exog))

    def _units(self, samples: Samples) -> Array:
        """What turns a direct estimate into the family's mu, by area: a total's count of units."""
        counts = np.bincount(samples.setting.area).astype(float)
        means = self.direct is not None and self.direct.function is survey.hajek
        return np.ones(len(counts)) if means or self.spec.sampling_family is None else counts

    def _under_family(self, samples: Samples) -> tuple[Array, Array, Array]:
        """`_data` as a family takes them: with 1 / n for the variances."""
        setting, family = samples.setting, self.spec.sampling_family
        y, variance, exog = self._data(samples)
        assert family is not None
        link, units = family.scale, self._units(samples)[:, None]
        if setting.y.min() < 0 or setting.y.max() > link.limits[1]:
            raise SpecificationError(
                f"family={family.name!r} needs a study variable from 0 to {link.limits[1]:g}."
            )
        y, variance, x = y / units, variance / units**2, exog[..., 1:]
        if np.nanmax(y) > link.limits[1] + 1e-9:
            raise DataError("A direct estimate is above its area's count. Use survey.hajek.")
        y = np.minimum(y, link.limits[1])
        if x.size:
            counts = np.bincount(setting.area)[:, None, None]
            if np.min(x) <= 0:
                raise DataError("A family needs an auxiliary total that is positive in each area.")
            x = (
                link.forward(x / counts)
                if np.max(x / counts) < link.limits[1]
                else np.log(x / counts)
            )
        exog = np.concatenate([exog[..., :1], x], axis=-1)
        records = self._source(samples).records
        drawn = records.areas.n.reshape(samples.count, -1, len(units)).swapaxes(1, 2)
        drawn = np.pad(drawn, [(0, 0), (0, 0), (y.shape[2] - drawn.shape[2], 0)]).astype(float)
        cells = zip(y, variance, drawn, exog, strict=True)
        n = np.stack([effective_sizes(family, *replicate).n for replicate in cells])
        return np.where(np.isnan(n), np.nan, y), 1 / n, exog

    def _system(self, samples: Samples) -> System:
        setting, spec, family = samples.setting, self.spec, self.spec.sampling_family
        y, variance, exog = self._under_family(samples) if family else self._data(samples)
        lasting = any(isinstance(part, Constant) for part in as_sum(spec.effects))
        census = setting.census and not self.cross_section and not lasting
        steps = (
            np.arange(1)
            if self.cross_section
            else np.r_[[0] * setting.census, setting.steps].astype(int)
        )
        known = spec.known_coef
        if known is not None:
            known = named_vector(known, ["Intercept", "X"][: exog.shape[-1]], "known_coef")
        kind = spec.coefficients if known is None else "known"
        scale, correlation = np.ones(len(setting.areas)), None
        if self.effect_scale is not None:
            scale = columns.along_index(self.effect_scale, setting.areas, "effect_scale")
            if not np.all(scale > 0):
                raise SpecificationError("effect_scale must be positive for every area.")
        if spec.error_acf == ESTIMATE:
            raise SpecificationError("A study knows its overlap: give error_acf= as numbers.")
        if spec.error_acf:
            sampled = np.isin(np.arange(steps[-1] + 1), steps)
            correlation = correlation_from_acf(np.array(spec.error_acf), len(sampled), sampled)
            correlation = correlation[:, steps][:, :, steps]
        coefficients = Coefficients(kind, np.array([0.0, 1.0]) if census else None, known)
        everyone: dict[object, Array] = {("shared",): np.zeros(len(scale), int)}
        effects = Effects(resolve(as_sum(spec.effects), census), everyone, scale, census)
        return System.build(
            coefficients, effects, y, variance, exog, steps, correlation, family=family
        )

    def __call__(self, samples: Samples) -> Array:
        system = self._system(samples)
        if not system.path.defined[-1]:
            raise IdentificationError(
                "The last period has no direct estimate to determine its beta."
            )
        free = np.ones(system.n_params, bool)
        method = self.method or fitting.default_method(system)
        peak = fitting.estimate(system, method, np.full(len(free), np.nan))
        if not peak.converged.all():
            raise NumericalError("The fit did not converge.")
        engine = BlockEngine(settle(system, peak.params).system, peak.params)
        predictor = Predictor(engine, "smoothed")
        centre, naive = predictor.theta.mean[..., -1], predictor.theta.variance[..., -1]
        variance = naive
        if self.mse == "second_order":
            error = EstimationError(engine, fitting.uncertainty_for_mse(engine, method, free))
            variance = np.maximum(naive + error.of(predictor)[..., -1], 0)
        elif self.mse == "averaged":
            variance = np.array([mse_of_one(engine, i)[:, -1] for i in range(len(system))])
        scale, units = Transform(self.spec.scale), self._units(samples)
        estimate, mse = scale.moments(centre, naive)[0], scale.moments(centre, variance)[1]
        return _paired(units * estimate, units**2 * mse)


@dataclass(frozen=True)
class OwnFunction(Estimator):
    """A user's function of one `Sample`."""

    function: Callable[[survey.Sample], Any]

    def __call__(self, samples: Samples) -> Array:
        assert samples.count == 1
        setting, sample = samples.setting, samples.labelled(0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SAEWarning)  # they would repeat for each replicate
                output = self.function(sample)
        except Exception as error:  # whatever it is, the study counts it and reports it
            raise DataError(f"{type(error).__name__}: {error}") from error
        if isinstance(output, pd.Series):
            output = output.to_frame("estimate")
        if not isinstance(output, pd.DataFrame) or "estimate" not in output:
            raise SpecificationError(
                "An estimator must return a Series by area, or a table with a column 'estimate'."
            )
        if output.index.nlevels == 2:
            output = output.xs(setting.times[-1], level=1)
        if not output.index.isin(setting.areas).all() or output.index.has_duplicates:
            raise SpecificationError(
                "An estimator must index its estimates by the population's areas."
            )
        output = output.reindex(setting.areas)
        mse = output.get("mse", output.get("variance", np.nan))
        return _paired(output["estimate"].to_numpy(float)[None], np.asarray(mse, float))
