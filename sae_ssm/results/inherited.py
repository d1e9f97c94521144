"""The attributes and methods of `MLEResults`, each made right for a panel or refused."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools import eval_measures
from statsmodels.tsa.statespace.mlemodel import MLEResults

from sae_ssm.core import scores
from sae_ssm.core.linalg import Array, inverse_root
from sae_ssm.exceptions import UnsupportedError, check_choice
from sae_ssm.refusals import refused, refused_attribute
from sae_ssm.results import diagnostics
from sae_ssm.results.cells import critical_value
from sae_ssm.results.solution import Solution
from sae_ssm.results.states import States

_FEW_SCORES = "it rests on one score per period, which is too few. Use cov_params()."
_NO_FILTER = "the filter runs on conditioned matrices, or not at all. Use states or estimates()."


class InheritedResults(MLEResults):
    """statsmodels counts periods where a panel has cells, and builds K x K arrays at once.

    Its constructor is therefore not called. `first` is the first period that the results cover.
    """

    def __init__(self, model: Any, solution: Solution, first: int = 0) -> None:
        fit = solution.fit
        self.model, self.data, self._solution = model, model.data, solution
        self._periods = slice(first, None)
        self.scale, self._use_t, self._cache = 1.0, False, {}  # type: ignore[var-annotated]
        self.method = fit.method
        self.mle_retvals = dict(fit.retvals)
        self.mle_settings = {"optimizer": fit.retvals.get("optimizer", fit.method)}
        self.converged = bool(fit.retvals.get("converged", True)) and solution.settled
        held = ~fit.free & (fit.method != "given")
        self.fixed_params = [name for name, h in zip(model.param_names, held, strict=True) if h]
        self.param_names = [
            f"{name} (fixed)" if name in self.fixed_params else name for name in model.param_names
        ]
        self.cov_type = {"moments": "sandwich", "given": "none"}.get(fit.method, "information")
        self.nobs = self.nobs_effective = int(solution.system.observed[..., first:].sum())
        self.k_diffuse_states = solution.system.path.n_diffuse
        self.df_model = int((~held).sum()) + self.k_diffuse_states
        self.df_resid = self.nobs - self.df_model

    @property
    def _results(self) -> InheritedResults:
        """statsmodels' own code unwraps results through this name."""
        return self

    def _named(self, values: Any) -> pd.Series:
        return pd.Series(values, self.model.param_names, dtype=float, copy=True)

    def _matrix(self, values: Array) -> pd.DataFrame:
        # A variance of 0 marks a parameter that is fixed, or that the data say nothing about.
        known, names = np.diag(values) > 0, self.model.param_names
        return pd.DataFrame(np.where(np.outer(known, known), values, np.nan), names, names)

    @property
    def params(self) -> pd.Series:
        """The variance parameters, in the user's units."""
        return self._named(self._solution.fit.params)

    @property
    def at_boundary(self) -> list[str]:
        """Names of the estimated parameters that lie on the edge of their range."""
        fit, (lower, upper) = self._solution.fit, self._solution.system.bounds
        return list(self.params.index[fit.free & ((fit.params <= lower) | (fit.params >= upper))])

    @cached_property
    def llf(self) -> float:
        """The log-likelihood: the full one for ML, and otherwise the restricted one."""
        if self._periods.start:  # the new periods given the old, with beta integrated out
            return float(self._solution.loglike_by_period()[self._periods].sum())
        return self._solution.loglike(self.method != "ml")

    @property
    def llf_obs(self) -> pd.Series:
        """Each period's share of the restricted log-likelihood."""
        if self.method == "ml" and not self._periods.start:
            raise UnsupportedError(
                "The ML likelihood profiles out beta over all periods, so it has no share per "
                "period. model.loglikeobs(params) gives those of the restricted likelihood."
            )
        shares = self._solution.loglike_by_period()
        return pd.Series(shares, self._solution.panel.times).iloc[self._periods]

    @property
    def aicc(self) -> float:
        enough = self.df_resid > 1
        return eval_measures.aicc(self.llf, self.nobs, self.df_model) if enough else np.inf

    loglikelihood_burn = 0

    def info_criteria(self, criteria: str, method: str = "standard") -> float:
        """The "aic", "aicc", "bic" or "hqic", with the observed cells as the sample size."""
        check_choice("criteria", criteria.lower(), ("aic", "aicc", "bic", "hqic"))
        check_choice("method", method, ("standard",))
        return float(getattr(self, criteria.lower()))

    @property
    def cov_params_default(self) -> pd.DataFrame:
        return self._matrix(self._solution.params_covariance)

    @property
    def cov_params_oim(self) -> pd.DataFrame:
        """The inverse of the observed information, for a fit by REML or ML."""
        if self.method not in ("reml", "ml") or self._solution.fit.carried is not None:
            raise UnsupportedError("These parameters are not a peak of this likelihood.")
        free = self._solution.fit.free
        observed = scores.derivatives(self._solution.blocks, self.method == "reml").observed[0]
        if np.linalg.eigvalsh(observed[np.ix_(free, free)]).min(initial=1) <= 0:
            raise UnsupportedError("The peak is on a boundary or a ridge. Use cov_params().")
        root = inverse_root(observed * np.outer(free, free))
        return self._matrix(root @ root.T)

    cov_params_approx = cov_params_oim

    @property
    def _inference(self) -> Any:
        """Plain statsmodels results for the parameters, which its Wald tests work on."""
        plain = LikelihoodModelResults(self.model, self._solution.fit.params)
        plain.cov_params_default, plain.df_resid = self._solution.params_covariance, self.df_resid
        return plain

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the parameters; NaN for those that were fixed or given."""
        if args or kwargs:
            return self._inference.cov_params(*args, **kwargs)
        return self.cov_params_default

    def _tested(self) -> Any:
        if self.method == "given":
            raise UnsupportedError("Given parameters have no sampling error to test. Use fit().")
        return self._inference

    def t_test(self, *args: Any, **kwargs: Any) -> Any:
        """Test linear restrictions on the variance parameters, as in statsmodels."""
        return self._tested().t_test(*args, **kwargs)

    def wald_test(self, *args: Any, **kwargs: Any) -> Any:
        """Test linear restrictions on the variance parameters jointly, as in statsmodels."""
        return self._tested().wald_test(*args, **kwargs)

    @property
    def bse(self) -> pd.Series:
        return self._named(np.sqrt(np.diag(self.cov_params_default)))

    @property
    def zvalues(self) -> pd.Series:
        return self.params / self.bse

    tvalues = zvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. They are conservative for a variance, which has a boundary."""
        return self._named(2 * stats.norm.sf(self.zvalues.abs()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the parameters, cut to their valid range."""
        system, margin = self._solution.system, critical_value(alpha) * self.bse
        limit = np.where(system.is_variance, np.inf, system.effects.rho_limit or 0)
        lower = (self.params - margin).clip(lower=np.where(system.is_variance, 0, -limit))
        return pd.DataFrame({0: lower, 1: (self.params + margin).clip(upper=limit)})

    @property
    def states(self) -> States:
        """The coefficients and area effects by name; see `States`."""
        return States(self._solution, self.model.state_names, self._periods)

    def _state_covariance(self, name: str) -> Array:
        table = getattr(self.states, name).to_numpy()
        return np.asarray(table.reshape(-1, table.shape[1], table.shape[1]).transpose(1, 2, 0))

    smoothed_state = property(lambda self: self.states.smoothed.to_numpy().T)
    filtered_state = property(lambda self: self.states.filtered.to_numpy().T)
    smoothed_state_cov = property(lambda self: self._state_covariance("smoothed_cov"))
    filtered_state_cov = property(lambda self: self._state_covariance("filtered_cov"))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions, periods by areas; for a single period, the EBLUPs."""
        solution = self._solution
        information_set = "smoothed" if len(solution.panel.times) == 1 else "predicted"
        if information_set == "predicted" and solution.system.coefficients.kind == "free":
            raise UnsupportedError(
                "A free beta cannot be predicted a step ahead, so there are no one-step fitted "
                "values or errors. Use estimates() and diagnostics().residuals."
            )
        cells = solution.cells(information_set, "naive", self._periods, quiet=True)
        return cells.wide(cells.estimate)

    @property
    def resid(self) -> pd.DataFrame:
        """The direct estimates less `fittedvalues`."""
        panel = self._solution.panel
        return panel.wide(panel.direct, self._periods) - self.fittedvalues

    sse = property(lambda self: float(np.nansum(self.resid.to_numpy() ** 2)))
    mse = property(lambda self: float(np.nanmean(self.resid.to_numpy() ** 2)))
    mae = property(lambda self: float(np.nanmean(np.abs(self.resid.to_numpy()))))

    def _residuals(self) -> Array:
        panel = self._solution.panel
        shown = np.arange(len(panel.times)) >= self._periods.start
        return diagnostics.standardised_residuals(self._solution, shown)

    def test_normality(self, method: str | None = None) -> Array:
        """Jarque-Bera, pooled over areas: one row of statistic, p-value, skewness, kurtosis."""
        check_choice("method", method, (None, "jarquebera"))
        return np.array([diagnostics.normality(self._residuals())])

    def test_serial_correlation(self, method: str | None = None, lags: int = 2) -> Array:
        """A portmanteau test pooled over areas: statistics and p-values, shaped (1, 2, lags)."""
        check_choice("method", method, (None, "ljungbox", "boxpierce"))
        statistic, degrees = diagnostics.serial_correlation(self._residuals(), lags)
        return np.array([[statistic, stats.chi2.sf(statistic, degrees)]])

    def test_heteroskedasticity(self, method: str | None = None) -> Array:
        """Koenker's test for a variance that moves with time: one row of statistic, p-value."""
        if method is not None:
            raise UnsupportedError(
                f"method={method!r} compares the ends of one long series. Pass method=None for "
                "the test that is pooled over areas."
            )
        statistic = diagnostics.unequal_variance(self._residuals(), self._solution.system.steps)
        return np.array([[statistic, stats.chi2.sf(statistic, 1)]])

    cov_params_opg = refused_attribute("cov_params_opg", _FEW_SCORES)
    cov_params_robust = refused_attribute("cov_params_robust", _FEW_SCORES)
    cov_params_robust_oim = refused_attribute("cov_params_robust_oim", _FEW_SCORES)
    cov_params_robust_approx = refused_attribute("cov_params_robust_approx", _FEW_SCORES)
    filter_results = refused_attribute("filter_results", _NO_FILTER)
    smoother_results = refused_attribute("smoother_results", _NO_FILTER)
    impulse_responses = refused("impulse_responses", "the design differs by area. Use simulate().")
    news = refused("news", "it needs K x K arrays. Compare estimates() before and after append().")
    get_smoothed_decomposition = refused("get_smoothed_decomposition", _NO_FILTER)
    normalized_cov_params = refused("normalized_cov_params", "there is no scale. Use cov_params().")
    t_test_pairwise = refused("t_test_pairwise", "params are variances. Use coefficients().")
    wald_test_terms = refused("wald_test_terms", "params are variances. Use coefficients().")
    remove_data = refused(
        "remove_data", "every result is computed from the data. Keep estimates()."
    )
    initialize = refused("initialize", "results do not change. Use model.smooth(params).")
