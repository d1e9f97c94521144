"""A panel solved at fitted parameters: the one road from the engines to every table."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from sae_ssm import differences, refusals
from sae_ssm.choices import MSE_METHODS
from sae_ssm.components import Seasonal
from sae_ssm.data.panel import Panel
from sae_ssm.engines import kalman, statespace
from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.posterior import Covariance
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
from sae_ssm.estimation.mse import EstimationError, Uncertainty, replaced
from sae_ssm.estimation.robust import Account
from sae_ssm.estimation.totals import Totals, covariance_with_total
from sae_ssm.exceptions import (
    EstimationWarning,
    NumericalError,
    SpecificationError,
    check_choice,
    first_few,
    warn,
)
from sae_ssm.findings import NOTE
from sae_ssm.linalg import Array, diagonal, transpose
from sae_ssm.solving.bootstrap import Bootstrap
from sae_ssm.solving.cells import Cells
from sae_ssm.solving.error_covariance import ErrorCovariance, of_blocks
from sae_ssm.solving.fitted import Fit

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
        self.predictor("smoothed")

        def make() -> Solution:
            other = copy.copy(self)
            other.panel, other.system = self.panel.of_slot(slot), replace(self.system, slot=slot)
            shared = ("predictor", "error", "extra")
            other._memo = {key: value for key, value in self._memo.items() if key[0] in shared}
            return other

        return cast(
            Solution, self if self.system.slot == slot else self.remember("slot", slot, make)
        )

    def before(self, period: int) -> Solution:
        """This fit with no direct estimate from `period` on."""
        return type(self)(self.panel, self.unsettled.before(period), self.carried_fit())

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

    def carried_fit(self, same_estimates: bool = False) -> Fit:
        """The fit with its uncertainty, ready for other data, whose events are found afresh."""
        history = self.account.history if same_estimates and self.account else None
        carried = self.params_covariance, self.uncertainty
        return replace(self.fit, carried=carried, point=None, history=history)

    def _estimation_error(self, mse: str, of_difference: bool = False) -> EstimationError | None:
        """The error of a change, a difference or a forecast total rests on small variances alone,
        so it must allow for an estimate near 0 being too small."""
        if mse != "second_order" or not self.fit.free.any():
            return None
        return self.remember("error", of_difference, partial(self._new_error, of_difference))

    def _new_error(self, of_difference: bool) -> EstimationError:
        uncertainty = self.uncertainty
        if of_difference:
            structure = self.system.structure
            params, which = self.fit.params, structure.is_variance
            if structure.effects.spaces:
                which = which & ~replaced(self.params_covariance, params * which)
            uncertainty = uncertainty.averaged(structure, params, which)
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
            found = covariance_with_total(predictor, self._estimation_error(mse, kind), some)
            np.copyto(result, system.by_series(found), where=lifted == kind)
        return result

    def _kept_errors(self, information_set: str, mse: str, lag: int) -> ErrorCovariance:
        key = information_set, mse, 0 if self.has_blocks else lag
        return self.remember("errors", key, partial(self.errors, *key))

    def errors(self, information_set: str, mse: str, lag: int) -> ErrorCovariance:
        """That of all the cells, within a period and `lag` periods apart at least.

        With a `target` it is naive, and of that part and then of the whole theta.
        """
        if self.target is not None:
            found = of_blocks([self.predictor("smoothed"), Predictor(self.blocks)], None)
        else:
            found = of_blocks([self.predictor(information_set)], self._estimation_error(mse))
        if self.system.measurement is None:
            return found
        cells = np.arange(len(found.loadings)).reshape(-1, *self.system.response.shape[1:])
        return found.of_cells(self.system.by_series(cells).ravel())

    def change_variance(self, lag: int, mse: str) -> Array:
        """The MSE of each smoothed theta less that `lag` periods before."""
        periods, error = len(self.system.steps), self._estimation_error(mse, True)
        changes = Predictor(
            self.blocks, "smoothed", np.eye(periods) - np.eye(periods, k=-lag), self.target
        )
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
        return Solution(self.panel, system, self.carried_fit())

    def state_covariance(self, information_set: str) -> Array:
        """The naive covariance of beta and each area's whole effect, (T, p + K, p + K)."""
        statespace.check_available(self.system)
        if self.system.measurement is not None:
            return self.filter.state_covariance(information_set)
        predictor, exog, periods = self.predictor(information_set), self.panel.exog, []
        for t, posterior, shrinkage, loading in predictor.steps():
            beta = self.system.beta_loading(t)[0]
            spread = posterior.factored(np.vstack([beta, loading[0] - exog[:, t] @ beta]))[0]
            periods.append(spread @ spread.T)
            diagonal(periods[-1])[len(beta) :] += shrinkage.g1[0, :, 0]
        return np.array(periods)

    def beta_covariance(self, t: int) -> Array:
        """The smoothed covariance of the coefficients in one period."""
        spread = self.blocks.posterior.factored(self.system.beta_loading(t))[0]
        return np.asarray(spread @ spread.T)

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
        usable = self.system.observed[0] & (variance > 1e-6) & ~self.system.is_bounded
        return self.system.leading(engine.residual[0] / np.sqrt(np.where(usable, variance, np.nan)))

    def plain_residuals(self) -> Array:
        """`residuals` with a fixed seed, kept for the checks that run unasked."""
        return self.remember("residuals", 0, lambda: self.residuals(np.random.default_rng(0)))

    def residual_sum_covariance(self, weights: Array) -> Array:
        """That of the sums of weights * (y - estimate), for n sets of weights: w' R P R w."""
        engine, system = self.blocks, self.system
        rows = system.errors.times(system.by_area(weights)).swapaxes(0, 1)[None]
        solved = engine.whitener.solve(rows, EVERY)
        fitted = engine.posterior.factored(transpose(system.loadings.gather(transpose(solved))))
        return np.asarray(np.einsum("rkit,rkjt->ij", rows, solved) - fitted[0] @ fitted[0].T)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """New panels of theta and of the direct estimates, (count, K, T)."""
        theta, y = self.system.draw(self.blocks.params, self.blocks.posterior.mean, count, rng)
        return self.system.by_series(theta), self.system.leading(y)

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
        mse: str,
        periods: slice,
        bootstrap: Bootstrap | None = None,
        quiet: bool = False,
    ) -> Cells:
        """Predict theta, and bring it back to the user's scale."""
        check_choice("information_set", information_set, INFORMATION_SETS)
        check_choice("mse", mse, MSE_METHODS)
        panel, predicted = self.panel, self.theta(information_set)
        variance = naive = predicted.variance[0]
        if mse == "second_order":
            variance = np.maximum(naive + self.extra(information_set), 0)
        elif mse == "bootstrap":
            variance = self.bootstrap(bootstrap or Bootstrap(), information_set)
        if panel.obs.transform.name == "arcsin" and panel.obs.sizes is not None:
            naive = self._variance_given_beta(information_set)  # as in emdi
        else:
            naive = self.spread_of_mean(naive)
        exact = self.system.by_series(self.system.observed[0]) & (panel.obs.variance == 0)
        exact &= information_set != "predicted"
        exact &= self.target is None
        with_total = None if mse == "bootstrap" else partial(self.with_total, information_set, mse)
        errors = partial(
            self._kept_errors, information_set, "naive" if mse == "naive" else "second_order"
        )
        cells = Cells.of(
            panel,
            periods,
            predicted,
            naive,
            variance,
            exact,
            with_total,
            self.plain_residuals,
            errors,
        )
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
