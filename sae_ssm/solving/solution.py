"""A panel solved at fitted parameters: the one road from the engines to every table."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from sae_ssm import differences, refusals
from sae_ssm.choices import BAYES, MSE_METHODS
from sae_ssm.components import Seasonal, Trend
from sae_ssm.data.panel import Panel
from sae_ssm.engines import kalman, statespace
from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.covariances import Covariance
from sae_ssm.engines.prediction import (
    INFORMATION_SETS,
    Prediction,
    Predictor,
    Subset,
    smooth_vectors,
)
from sae_ssm.engines.sampling import SamplingErrors
from sae_ssm.engines.system import System
from sae_ssm.estimation import adjusted_likelihood, fitting, scores
from sae_ssm.estimation.mse import EstimationError, Uncertainty
from sae_ssm.estimation.points import Points
from sae_ssm.estimation.robust import Account
from sae_ssm.estimation.totals import Totals, covariances_with_total
from sae_ssm.exceptions import (
    EstimationWarning,
    NumericalError,
    SpecificationError,
    check_choice,
    first_few,
    tell,
    warn,
)
from sae_ssm.findings import NOTE
from sae_ssm.linalg import Array, diagonal, semidefinite_factor, transpose
from sae_ssm.solving.averaging import Averager, poor_weights
from sae_ssm.solving.bootstrap import Bootstrap
from sae_ssm.solving.cells import Cells
from sae_ssm.solving.error_covariance import ErrorCovariance, of_blocks
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.mixture import Mixture, Summed

#: A word in the name of the step of `select` that tries each option.
_STEPS = {
    "trend": "trend",
    "seasonal": "season",
    "size": "sizes",
    "neighbours": "neighbours",
    "ar1": "autoregression",
    "robust": "shocks",
    "spread": "widen",
}
LOST_DIGITS = (
    "The Kalman filter loses too many digits on these data, as it can when the first period's "
    "variances differ by many orders of magnitude."
)


def choose_engine(request: str, system: System) -> str:
    if request != "auto":
        return request
    return "kalman" if kalman.is_cheaper(system) else "blocks"


def _own_innovations(engine: BlockEngine) -> tuple[Array, Array]:
    """Where xi follows single areas, their residuals about it are correlated over time. These are
    the residuals' own innovations, and their variances."""
    system, found = engine.system, engine.residual[0].copy()
    variance, identity = np.zeros(found.shape), np.eye(len(system.steps))
    for areas in system.area_chunks():
        rows = engine.whitener.unwhiten(identity[None, None], areas)
        taken = (
            rows @ engine.posterior.covariance.of_areas(system.loadings, areas) @ transpose(rows)
        )[0]
        root = semidefinite_factor(identity - (taken + transpose(taken)) / 2)
        variance[areas], part = diagonal(root) ** 2, found[areas]
        for t in range(len(identity) - 1):
            pivot = np.where(variance[areas, t] > 1e-6, root[:, t, t], np.inf)
            part[:, t + 1 :] -= root[:, t + 1 :, t] * (part[:, t] / pivot)[:, None]
    return found, variance


class Solution:
    """The chosen engine gives the likelihood, the predictions and their naive errors.

    The second-order terms and all covariances are formulas in the areas' blocks, whichever engine
    is chosen. Unless it says otherwise, a method's arrays are (K, T), on the model's scale.
    They have the panel's rows, one for each area and series; the system has one for each area.
    """

    #: Whether a family's working data converged.
    settled = True
    #: False where a user's own matrices take the place of the components.
    has_blocks = True
    #: If set, the predictions are of this part of theta alone.
    target: Subset | None = None
    #: The components that its system holds apart from the others.
    apart: tuple[str, ...] = ()
    #: For a model that watches for events.
    account: Account | None = None

    def __init__(self, panel: Panel, system: System, fit: Fit) -> None:
        self.panel, self.system, self.fit = panel, system, fit
        self.unsettled, self.failed_refits = system, 0
        self._memo: dict[tuple[str, Any], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.panel, self.unsettled, self.fit)

    @property
    def features(self) -> list[str]:
        """Those of `sae_ssm.refusals.FEATURES` that the model has."""
        return self.panel.spec.features + ["projection"] * bool(self.panel.projected)

    @property
    def shortcuts(self) -> list[str]:
        """See `EBLUPResults.shortcuts`."""
        panel, taken = self.panel, list(self.fit.shortcuts)
        found = [
            f"The component {part.name!r} is approximate: it has only the {part.rank} smoothest "
            "patterns of the graph."
            for part in panel.components
            if part.rank and part.rank < len(panel.areas)
        ]
        if self.fit.method == "given" and self.system.responses is not None:
            taken += self.system.plan.loosened(fitted=False)
        if taken:
            found.append(f"To save time at this size, {'; '.join(taken)}.")
        if found and panel.spec.plan == "auto" and (taken or panel.spec.spatial_rank is None):
            found[-1] += " A model made with plan='exact' takes no shortcut."
        return found

    def remember(self, what: str, key: Any, compute: Callable[[], Any]) -> Any:
        if (what, key) not in self._memo:
            self._memo[what, key] = compute()
        return self._memo[what, key]

    def tried(self, option: str) -> bool:
        """Whether the model has an option, or `select` has weighed it, so that it is no advice."""
        spec, steps = self.panel.spec, self.fit.selection
        if option == "error_acf":
            return self.panel.obs.correlation is not None
        if option == "select":
            return steps is not None
        given = getattr(spec, option, None)
        if (given is not None and given is not False) or option in (
            type(part).__name__.lower() for part in self.panel.components
        ):
            return True
        word = _STEPS.get(option)
        return steps is not None and word is not None and any(word in step for step in steps.index)

    def of_slot(self, slot: int | None = None) -> Solution:
        """As a model of one kind of row, which predicts what those measure, for checks.

        By default it is the kind that most rows are.
        """
        if self.system.measurement is None:
            return self
        slot = self.panel.main_slot if slot is None else slot
        self.predictor("smoothed"), self.averager  # noqa: B018 - the views share these

        def make() -> Solution:
            other = copy.copy(self)
            other.panel, other.system = self.panel.of_slot(slot), replace(self.system, slot=slot)
            shared = ("predictor", "error", "extra", "at points")
            other.fit = replace(self.fit, points=partial(getattr, self, "points"))
            other._memo = {key: value for key, value in self._memo.items() if key[0] in shared}
            return other

        return cast(
            Solution, self if self.system.slot == slot else self.remember("slot", slot, make)
        )

    def before(self, period: int) -> Solution:
        """This fit with no direct estimate from `period` on."""
        return type(self)(
            self.panel, self.unsettled.before(period), self.carried_fit(same_points=True)
        )

    @cached_property
    def blocks(self) -> BlockEngine:
        return BlockEngine(self.system, self.fit.params[None])

    @cached_property
    def filter(self) -> kalman.KalmanEngine:
        ssm = statespace.representation(self.system, self.fit.params)
        return kalman.KalmanEngine(self.system, ssm)

    @cached_property
    def engine(self) -> BlockEngine | kalman.KalmanEngine:
        by_blocks = choose_engine(self.panel.spec.engine, self.system) == "blocks"
        return self.blocks if by_blocks else self.filter

    def predictor(self, information_set: str) -> Predictor:
        make = partial(Predictor, self.blocks, information_set, part=self.target)
        return self.remember("predictor", information_set, make)

    def loglike(self, restricted: bool) -> float:
        return float(self.engine.loglike(restricted)[0])

    def loglike_by_period(self) -> Array:
        """Each period's share of the restricted likelihood, given the periods before it."""
        return np.asarray(self.engine.loglike_by_period()[0])

    def constants(self) -> tuple[Array, float]:
        """The unknown constants' orthonormal covariates by cell, and the log of their scaling."""
        system = self.system
        x = system.fixed.load(np.eye(system.fixed.size)[None], EVERY)[system.observed]
        return x[:, x.any(axis=0)], float(system.path.log_jacobian.sum())

    @property
    def n_diffuse(self) -> int:
        return self.system.path.n_diffuse

    @property
    def degenerate(self) -> bool:
        """Whether some values are exact where the effects have no variance."""
        return bool(self.system.nugget(self.fit.params[None]).any())

    @cached_property
    def _asymptotic(self) -> Uncertainty:
        return fitting.uncertainty(self.blocks, self.fit.method, self.fit.free)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        fit = self.fit
        if fit.carried is not None:
            return fit.carried[1]
        return fitting.uncertainty_for_mse(
            self.blocks, fit.method, fit.free, lambda: self._asymptotic
        )

    @property
    def params_covariance(self) -> Array:
        if self.fit.carried is not None:
            return self.fit.carried[0]
        # Beside a correlated variance that is not 0, the likelihood has a cusp at one that is.
        params, smooth = self.fit.params, np.ones(len(self.fit.params), bool)
        for variances, correlations in self.system.structure.correlated():
            if params[variances].any() and params[correlations].any():
                smooth[variances] = params[variances] > 0
        return np.asarray(self._asymptotic.covariance[0] * np.outer(smooth, smooth))

    def information(self) -> Array:
        return np.asarray(scores.derivatives(self.blocks, True).expected[0])

    def observed_information(self) -> Array:
        system, params, restricted = self.system, self.fit.params, self.fit.restricted
        if system.structure.has_exact_hessian:
            return np.asarray(scores.derivatives(self.blocks, restricted).observed[0])

        def score(at: Array) -> Array:
            exact = at is params  # a long series' other scores are differences themselves
            return scores.derivatives(BlockEngine(system, at[None]), restricted, exact).score[0]

        sizes = np.where(system.structure.is_variance, params + system.param_scale[0] / 100, 1)
        return -differences.hessian_from(score, params, 1e-6 * sizes, points=2)

    def carried_fit(self, same_points: bool = False, same_events: bool = False) -> Fit:
        """The fit with its uncertainty, ready for other data.

        Unless they are the same, its events and its parameters' posterior are found afresh there.
        """
        history = self.account.history if same_events and self.account else None
        points = partial(getattr, self, "points") if same_points else None
        carried = self.params_covariance, self.uncertainty
        return replace(self.fit, carried=carried, point=None, history=history, points=points)

    @property
    def default_mse(self) -> str:
        """The textbook formula serves the papers' models. It fails where a variance rests on few
        regions or periods, or the model was chosen."""
        panel, fit, spec = self.panel, self.fit, self.panel.spec
        further = any(c.sharing or isinstance(c, Trend | Seasonal) for c in panel.components)
        further = further or spec.watches or spec.measures or panel.layout.n_series > 1
        further = further or spec.doubtful or fit.selection is not None or fit.method == BAYES
        return fit.mse or ("averaged" if further else "second_order")

    def with_default_mse(self, mse: str) -> Solution:
        other = copy.copy(self)
        other.fit, other._memo = replace(self.fit, mse=mse), {}
        return other

    def kind_of(self, mse: str | None) -> str:
        """With nothing estimated, there is nothing to average over."""
        mse = self.default_mse if mse is None else mse
        check_choice("mse", mse, MSE_METHODS)
        return "naive" if mse == "averaged" and not self.fit.free.any() else mse

    @cached_property
    def averager(self) -> Averager:
        fitted, found = (partial(getattr, self, name) for name in ("blocks", "points"))
        return Averager(self.panel, self.fit, fitted, found, self.apart)

    @cached_property
    def points(self) -> Points:
        return self._find_points() if self.fit.points is None else self.fit.points()

    def _find_points(self) -> Points:
        return self.averager.find_points()

    def params_quantiles(self, levels: Array) -> Array:
        """Those of the parameters' posterior, (n, levels)."""
        return np.asarray(self.points.quantiles(levels)[self._among_points])

    def posterior_covariance(self) -> Array:
        points = self.points
        cloud = points.cloud[:, self._among_points]
        return np.atleast_2d(np.cov(cloud.T, aweights=points.cloud_weights, ddof=0))

    @property
    def _among_points(self) -> Array:
        """Where the fit's parameters are among those of the points."""
        return self.averager.own if self.has_blocks else np.arange(len(self.fit.params))

    def at(self, params: Array) -> Solution:
        """The model that is averaged over, at one of its points or between them."""
        other = Solution(self.panel, self.averager.system, Fit(params, "given", params < -np.inf))
        other.target = self.averager.whole(self.target)
        return other

    def _in_blocks(self, information_set: str, lag: int = 0) -> tuple[Array, Array]:
        """At each point, the prediction less the fit's and its variance; or those of a change."""

        def make() -> tuple[Array, Array]:
            return self.averager.theta(
                self._changes(lag) if lag else self.predictor(information_set)
            )

        return cast(tuple[Array, Array], self.remember("at points", (information_set, lag), make))

    def cells_at_points(self, information_set: str) -> tuple[Array, Array]:
        """At each point, each cell's prediction less the fit's, and its variance: (J, K, T)."""
        shift, variance = map(self.system.by_series, self._in_blocks(information_set))
        return shift, variance

    def changes_at_points(self, lag: int) -> tuple[Array, Array]:
        shift, variance = map(self.system.by_series, self._in_blocks("smoothed", lag))
        return shift, variance

    def totals_at_points(self, information_set: str, totals: Totals) -> tuple[Array, Array]:
        """The same for what each cell brings to its sum, and for its covariance with that sum."""
        system, shift = self.system, self._in_blocks(information_set)[0]
        some = totals.by_area(system)
        covariance = self.averager.with_total(self.predictor(information_set), some)
        return system.by_series(some.brought(shift)), system.by_series(covariance)

    def _mixture(self, shift: Array, variance: Array) -> Mixture:
        """A Bayes fit publishes the points' mean, and any other its own prediction."""
        weights = self.points.weights
        centre = np.tensordot(weights, shift, 1) if self.fit.method == BAYES else 0
        return Mixture(weights, shift - centre, variance)

    def mixture(self, information_set: str) -> Mixture:
        make = partial(self.cells_at_points, information_set)
        return self._mixture(*self.remember("cells at points", information_set, make))

    def summed(self, information_set: str, mse: str | None, totals: Totals) -> Summed:
        """The errors of some sums."""
        if (mse := self.kind_of(mse)) != "averaged":
            return Summed(self.with_total(information_set, mse, totals), None)
        parts, periods = (
            self._mixture(*self.totals_at_points(information_set, totals)),
            len(totals.group.T),
        )
        shift, variance = (
            np.stack([totals.add(x[..., t], t) for t in range(periods)], axis=2)
            for x in (parts.shift, parts.variance)
        )
        together = parts.variance + parts.shift * shift[:, totals.group, np.arange(periods)]
        return Summed(
            np.tensordot(parts.weights, together, 1), Mixture(parts.weights, shift, variance)
        )

    def variance(self, information_set: str, mse: str | None = None) -> Array:
        """Each cell's MSE, by any kind but the bootstrap."""
        if (mse := self.kind_of(mse)) == "averaged":
            return self.mixture(information_set).mse
        naive = self.theta(information_set).variance[0]
        return naive if mse == "naive" else np.maximum(naive + self.extra(information_set), 0)

    def _estimation_error(self, mse: str, of_difference: bool = False) -> EstimationError | None:
        """The error of a change, a difference or a forecast total rests on small variances alone,
        so it must allow for an estimate near 0 being too small."""
        if mse != "second_order" or not self.fit.free.any():
            return None
        return self.remember("error", of_difference, partial(self._new_error, of_difference))

    def _new_error(self, of_difference: bool) -> EstimationError:
        uncertainty = self.uncertainty
        if of_difference:
            uncertainty = uncertainty.lifted(self.fit.params, self.system.structure.is_variance)
        # Where REML gives 0, the bias of a strong adjustment is the whole variance, and taking it
        # off would make an area with no sample the most precise of all.
        corrected = np.asarray(
            self.system.observed.any(2) | (self.fit.method not in adjusted_likelihood.STRONG)
        )
        return EstimationError(self.blocks, uncertainty, self.target, corrected)

    def added_to_shared(self) -> Covariance | None:
        """What estimating the parameters adds to the covariance of xi."""
        error = self._estimation_error("second_order", of_difference=True)
        return None if error is None else error.shared(self.blocks.posterior)

    def _filter_is_sound(self, information_set: str) -> bool:
        """Whether the Kalman engine is chosen, and its output agrees with the blocks'."""
        if isinstance(self.engine, BlockEngine) or self.target is not None:
            return False
        if self.system.slot:  # the filter predicts the truth alone
            return False
        if self.system.events is not None:  # the filter knows their means, but not their doubt
            return False
        # The smoother subtracts large covariances, and loses digits after a vague start.
        blocks = self.predictor(information_set).theta.each(self.system.by_series)
        filtered = self.filter.theta(information_set)
        unit = np.maximum(blocks.variance, 1e-4 * self.system.unit[0])
        gap = np.maximum(
            np.abs(filtered.mean - blocks.mean) / np.sqrt(unit),
            np.abs(filtered.variance - blocks.variance) / unit,
        )
        agree = (filtered.known == blocks.known) & (~blocks.known | (gap < 1e-5))
        if agree[0, self.panel.has_covariates].all():
            return True
        if self.panel.spec.engine == "auto":
            return False
        raise NumericalError(f"{LOST_DIGITS} Use engine='blocks'.")

    def theta(self, information_set: str = "smoothed") -> Prediction:
        """theta with its naive error, (1, K, T)."""
        if self._filter_is_sound(information_set):
            return self.filter.theta(information_set)
        return self.predictor(information_set).theta.each(self.system.by_series)

    def rough_theta(self) -> Prediction:
        """The smoothed theta by whichever engine never refuses."""
        return self.predictor("smoothed").theta.each(self.system.by_series)

    def beta(self, information_set: str) -> Prediction:
        if self._filter_is_sound(information_set):
            return self.filter.beta(information_set)
        return self.predictor(information_set).beta

    def extra(self, information_set: str) -> Array:
        """What estimating the parameters adds to the naive MSE."""
        if (error := self._estimation_error("second_order")) is None:
            return np.zeros(self.panel.layout.shape)
        make = partial(error.of, self.predictor(information_set))
        return self.system.by_series(self.remember("extra", information_set, make)[0])

    def with_total(self, information_set: str, mse: str, totals: Totals) -> Array:
        """Each cell's error covariance with its own sum."""
        system, predictor = self.system, self.predictor(information_set)
        sampled = system.by_slot(system.observed[0]).any(axis=(0, 1))
        ahead = ~sampled | (information_set == "predicted")
        lifted = totals.is_difference | (ahead & (totals.members > 1))
        result = np.zeros(lifted.shape)
        for kind in np.unique(lifted[totals.weight != 0]).tolist():
            some = replace(totals, weight=totals.weight * (lifted == kind)).by_area(system)
            found = covariances_with_total(predictor, self._estimation_error(mse, kind), some)[0]
            np.copyto(result, system.by_series(found), where=lifted == kind)
        return result

    def _kept_errors(self, information_set: str, mse: str, lag: int) -> ErrorCovariance:
        key = information_set, mse, 0 if self.has_blocks else lag
        return self.remember("errors", key, partial(self.errors, *key))

    def _averaged_errors(self, information_set: str, lag: int) -> ErrorCovariance:
        """The naive one at the points' mean, with how their predictions differ. What that misses of
        a figure's own MSE is allowed for in benchmarking."""
        points = self.points
        found = self.at(points.weights @ points.params).errors(information_set, "naive", lag)
        if self.target is not None:
            return found
        shift = self.mixture(information_set).shift.reshape(len(points.weights), -1)
        return found.with_loadings(shift.T * np.sqrt(points.weights))

    def errors(self, information_set: str, mse: str, lag: int) -> ErrorCovariance:
        """That of all the cells, within a period and `lag` periods apart at least.

        With a `target` it is naive, and of that part and then of the whole theta.
        """
        if mse == "averaged":
            return self._averaged_errors(information_set, lag)
        if self.target is not None:
            found = of_blocks([self.predictor("smoothed"), Predictor(self.blocks)], None)
        else:
            found = of_blocks([self.predictor(information_set)], self._estimation_error(mse))
        if self.system.measurement is None:
            return found
        cells = np.arange(len(found.loadings)).reshape(-1, *self.system.response.shape[1:])
        return found.of_cells(self.system.by_series(cells).ravel())

    def changes(self, lag: int, mse: str | None) -> tuple[Array, Mixture | None]:
        """The MSE of each smoothed theta less that `lag` periods before, and its errors' law."""
        if (mse := self.kind_of(mse)) != "averaged":
            return self.change_variance(lag, mse), None
        mixture = self._mixture(*self.changes_at_points(lag))
        return mixture.mse, mixture

    def _changes(self, lag: int) -> Predictor:
        size = len(self.system.steps)
        return Predictor(self.blocks, "smoothed", np.eye(size) - np.eye(size, k=-lag), self.target)

    def change_variance(self, lag: int, mse: str) -> Array:
        changes, error = self._changes(lag), self._estimation_error(mse, True)
        variance = changes.theta.variance + (error.of(changes) if error else 0)
        return self.system.by_series(variance[0])

    def part(self, part: Subset) -> Prediction:
        """The smoothed prediction of some of theta's components."""
        system = self.system.with_effects(self.system.structure.effects, part.names)
        same = len(system.structure.shared) == len(self.system.structure.shared)
        engine = self.blocks if same else BlockEngine(system, self.blocks.params)
        return Predictor(engine, part=part).theta.each(system.by_series)

    @cached_property
    def without_season(self) -> Solution:
        """The solution for theta less its seasonal components; only smoothed values are valid."""
        structure, spec, parts = self.system.structure, self.panel.spec, self.panel.components
        seasons = [str(c.name) for c in parts if isinstance(c, Seasonal)]
        if not seasons:
            raise SpecificationError("This model has no season to take out. Fit it with seasonal=.")
        owners = [t.name for t in structure.terms for _ in t.over_time.diffuse_columns().T]
        lost = [name for i, name in enumerate(owners) if i not in self.system.path.kept]
        if spec.coefficients == "free" or set(lost) & set(seasons):
            raise refusals.refusal("free", "adjustment")
        kept = tuple(str(c.name) for c in parts if c.name not in seasons)
        other = self._apart(tuple(seasons))
        other.target, other._memo["residuals", 0] = Subset(kept, True, True), self.plain_residuals()
        return other

    def _apart(self, names: tuple[str, ...]) -> Solution:
        """This solution anew, able to tell the named components from the rest."""
        system = self.system.gaussian.with_effects(self.system.structure.effects, names)
        other = Solution(self.panel, system, self.carried_fit(same_points=True))
        other.apart = names
        return other

    def state_covariance(self, information_set: str) -> Array:
        """The naive covariance of beta and each area's whole effect, (T, p + K, p + K)."""
        statespace.check_available(self.system)
        if self.system.measurement is not None:
            return self.filter.state_covariance(information_set)
        predictor, exog, periods = self.predictor(information_set), self.panel.exog, []
        for t, posterior, shrinkage, loading in predictor.steps():
            beta = self.system.beta_loading(t)[0]
            effects = posterior.pattern.expand(loading)[0] - exog[:, t] @ beta
            periods.append(posterior.covariance.between(np.vstack([beta, effects])[None])[0])
            diagonal(periods[-1])[len(beta) :] += shrinkage.g1[0, :, 0]
        return np.array(periods)

    def beta_covariance(self, t: int) -> Array:
        """The smoothed covariance of the coefficients in one period."""
        return np.asarray(self.blocks.posterior.covariance.between(self.system.beta_loading(t))[0])

    def residuals(self, rng: np.random.Generator) -> Array:
        """Each cell's innovation given its area's past and the estimate of all that is shared.

        The usual one-step errors all share the surprise in beta_t, and do not exist when beta is
        free; these are nearly independent in every model. A cell that only fits xi is NaN.
        """
        engine, predictor = self.blocks, self.predictor("smoothed")
        variance = np.ones(self.system.response.shape[1:])
        identity = np.eye(len(self.system.steps))[None, None]
        for areas in self.system.area_chunks():
            rows = engine.whitener.unwhiten(identity, areas)
            variance[areas] -= predictor.through(engine.posterior.covariance, rows, areas)[0]
        seen, residual = self.system.observed[0], engine.residual[0]
        if self.system.structure.loadings and variance[seen].mean() < 0.95:
            residual, variance = _own_innovations(engine)
        usable = seen & (variance > 1e-6) & ~self.system.is_bounded
        return self.system.leading(residual / np.sqrt(np.where(usable, variance, np.nan)))

    def plain_residuals(self) -> Array:
        """`residuals` with a fixed seed, kept for the checks that run unasked."""
        return self.remember("residuals", 0, lambda: self.residuals(np.random.default_rng(0)))

    def residual_sum_covariance(self, weights: Array) -> Array:
        """That of the sums of weights * (y - estimate), for n sets of weights: w' R P R w."""
        engine, system = self.blocks, self.system
        rows = system.errors.times(system.by_area(weights)).swapaxes(0, 1)[None]
        solved = engine.whitener.solve(rows, EVERY)
        on_xi = transpose(system.loadings.gather(transpose(solved)))
        fitted = engine.posterior.covariance.between(on_xi)[0]
        return np.asarray(np.einsum("rkit,rkjt->ij", rows, solved) - fitted)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """New panels of theta and of the direct estimates, (count, K, T)."""
        theta, y = self.system.draw(self.blocks.params, self.blocks.posterior.mean, count, rng)
        return self.system.by_series(theta), self.system.leading(y)

    def draw_posterior(self, mse: str | None, count: int, rng: np.random.Generator) -> Array:
        """Draws of theta. Under an averaged MSE, each is at a point that is drawn first."""
        if self.kind_of(mse) != "averaged":
            return self.draw_given_data(count, rng)
        points, theta = self.points, np.zeros((count, *self.panel.layout.shape))
        which = rng.choice(len(points.weights), count, p=points.weights)
        for j, times in zip(*np.unique(which, return_counts=True), strict=True):
            theta[which == j] = self.at(points.params[j]).draw_given_data(int(times), rng)
        return theta

    def draw_given_data(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of theta. A simulated panel's prediction error has the law of the real one."""
        engine, system = self.blocks, self.system.gaussian
        theta, y = system.draw(engine.params, engine.posterior.mean, count, rng)
        if system.events is not None:
            true, false = system.events.draw(count, rng)
            theta, y = theta + true, y + true + false
        return system.by_series(theta + smooth_vectors(engine, np.nan_to_num(system.y - y)))

    def response_to(self, impulses: Array) -> Array:
        """What each change of the direct estimates, (n, K, T), adds to the smoothed theta."""
        if not len(impulses):
            return impulses
        return self.system.by_series(smooth_vectors(self.blocks, self.system.by_area(impulses)))

    def expected_estimates(self, errors: SamplingErrors) -> Array:
        """The forecast of direct estimates whose errors may overlap the observed ones."""
        return np.asarray(
            self.theta().mean + self.system.by_series(errors.times(self.blocks.weighted_residual))
        )[0]

    def bootstrap(self, settings: Bootstrap, information_set: str) -> Array:
        refusals.check(*self.features, "bootstrap")
        search = partial(self.fit.search, self.panel) if self.fit.free.any() else None
        squares, self.failed_refits = settings.mean_squares(self.blocks, search, information_set)
        return self.system.by_series(squares)

    def cells(
        self,
        information_set: str,
        mse: str | None,
        periods: slice,
        bootstrap: Bootstrap | None = None,
        quiet: bool = False,
    ) -> Cells:
        """Predict theta, and bring it back to the user's scale."""
        check_choice("information_set", information_set, INFORMATION_SETS)
        panel, predicted, mse = self.panel, self.theta(information_set), self.kind_of(mse)
        naive, mixture = predicted.variance[0], None
        if self.fit.method == BAYES and self.fit.free.any():
            make = partial(self.cells_at_points, information_set)
            shift = self.remember("cells at points", information_set, make)[0]
            mean = predicted.mean + np.tensordot(self.points.weights, shift, 1)
            predicted, naive = replace(predicted, mean=mean), self.mixture(information_set).mse
        if mse == "bootstrap":
            variance = self.bootstrap(bootstrap or Bootstrap(), information_set)
        else:
            variance = self.variance(information_set, mse)
        if mse == "averaged":
            mixture = self.mixture(information_set)
            for finding in () if quiet else poor_weights(self.points):
                tell(finding, EstimationWarning)
        if panel.obs.transform.name == "arcsin" and panel.obs.sizes is not None:
            naive = self._variance_given_beta(information_set)  # as in emdi
        else:
            naive = self.spread_of_mean(naive)
        exact = self.system.by_series(self.system.observed[0]) & (panel.obs.variance == 0)
        exact &= information_set != "predicted"
        exact &= self.target is None
        summed = None if mse == "bootstrap" else partial(self.summed, information_set, mse)
        errors = partial(
            self._kept_errors, information_set, "second_order" if summed is None else mse
        )
        cells = Cells.of(
            panel, periods, predicted, naive, variance, exact, summed, self.plain_residuals, errors
        )
        cells = replace(cells, mixture=mixture)
        if not quiet and (lost := cells.shown & np.isnan(cells.estimate)).any():
            warn(
                f"The data up to {first_few(panel.times[lost.any(axis=0)])} do not determine the "
                f"coefficients, so {lost.sum():,} {information_set} estimate(s) are NaN. The "
                "smoothed estimates have a value there.",
                EstimationWarning,
                "fit",
                NOTE,
            )
        return cells

    def spread_of_mean(self, naive: Array) -> Array:
        """The variance under which an estimate is the mean of its inverse transform."""
        return naive

    def _variance_given_beta(self, information_set: str) -> Array:
        structure = self.system.structure
        if not self.system.is_in_order or not structure.is_own[: len(structure.names)].all():
            return np.asarray(self.theta(information_set).variance[0])
        return np.asarray(self.predictor(information_set).g1[0])
