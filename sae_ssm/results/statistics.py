"""The likelihood, and the errors and tests of the parameters, made right for a panel."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools import eval_measures

from sae_ssm.choices import BAYES
from sae_ssm.exceptions import UnsupportedError, check_choice
from sae_ssm.linalg import Array
from sae_ssm.results import inference
from sae_ssm.results.core import Core
from sae_ssm.results.unsupported import refused, refused_attribute
from sae_ssm.solving.cells import critical_value

_FEW_SCORES = "it rests on one score per period, which is too few. Use cov_params()."


class Statistics(Core):
    @property
    def _results(self) -> Self:
        """statsmodels' own code unwraps results through this name."""
        return self

    def _matrix(self, values: Array) -> pd.DataFrame:
        # A variance of 0 marks a parameter that is fixed, or that the data say nothing about.
        known, names = np.diag(values) > 0, self.model.param_names
        return pd.DataFrame(np.where(np.outer(known, known), values, np.nan), names, names)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood: the full one for ML, and otherwise the restricted one."""
        if self._periods.start:  # the new periods given the old, with beta integrated out
            return float(self._solution.loglike_by_period()[self._periods].sum())
        if self._origin._has_own_likelihood():
            return float(self._origin._loglike_of_all(self._solution.fit.params))
        return self._solution.loglike(self._solution.fit.restricted)

    @property
    def llf_obs(self) -> pd.Series:
        """Each period's share of the restricted log-likelihood."""
        if not self._solution.fit.restricted and not self._periods.start:
            raise UnsupportedError(
                "The ML likelihood profiles out beta over all periods, so it has no share per "
                "period. model.loglikeobs(params) gives those of the restricted likelihood."
            )
        shares = self._solution.loglike_by_period()
        return pd.Series(shares, self._solution.panel.times).iloc[self._periods]

    @property
    def aicc(self) -> float:
        """The AIC corrected for a small sample, which is counted in direct estimates."""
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
        return self._matrix(self._covariance)

    @cached_property
    def _covariance(self) -> Array:
        fit = self._solution.fit
        if fit.method == BAYES and fit.cov_type is None and fit.free.any():
            return self._solution.posterior_covariance() * np.outer(fit.free, fit.free)
        if fit.cov_type == "none":
            return np.zeros((len(fit.params), len(fit.params)))
        if fit.cov_type is None or fit.carried is not None:
            return self._solution.params_covariance
        # On the boundary the likelihood has no peak to measure.
        inside = (fit.free | (fit.method == "given")) & ~self.params.index.isin(self.at_boundary)
        return inference.inverse_observed(self._origin, self._solution, inside, strict=False)

    @property
    def cov_params_oim(self) -> pd.DataFrame:
        """The inverse of the observed information, for a fit by REML or ML."""
        if self.method not in ("reml", "ml") or self._solution.fit.carried is not None:
            raise UnsupportedError("These parameters are not a peak of this likelihood.")
        free = self._solution.fit.free
        return self._matrix(inference.inverse_observed(self._origin, self._solution, free))

    cov_params_approx = cov_params_oim

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the parameters; NaN for those that were fixed or given."""
        if args or kwargs:
            plain = inference.plain_results(self, self._solution.fit.params, self._covariance)
            matrix = inference.by_label(
                args[0] if args else kwargs.pop("r_matrix", None), list(self.params.index)
            )
            return plain.cov_params(matrix, *args[1:], **kwargs)
        return self.cov_params_default

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear restrictions, as in statsmodels.

        Text such as ``"x = 0"`` may name parameters or coefficients; moving coefficients are those
        of the last period. A matrix is over `params`, or over the coefficients if only that fits.
        """
        plain, restriction = inference.restricted(self, r_matrix)
        return plain.t_test(restriction, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear restrictions jointly; they are written as for `t_test`."""
        plain, restriction = inference.restricted(self, r_matrix)
        return plain.wald_test(restriction, *args, **{"scalar": True, **kwargs})

    def compare_lr_test(self, restricted: Self) -> tuple[float, float, int]:
        """The likelihood-ratio test of a fit that is nested in this one.

        A variance that the nested fit lacks, or holds at 0, is on its boundary, so the p-value is
        from a mixture of chi-squared laws (Self and Liang). Both fits must be by ML or, with the
        same covariates, by REML.

        Returns
        -------
        statistic, pvalue, df
        """
        return inference.likelihood_ratio(self, restricted)

    @property
    def bse(self) -> pd.Series:
        """The parameters' standard errors; NaN for those that were fixed or given."""
        return self._named(np.sqrt(np.diag(self.cov_params_default)))

    @property
    def zvalues(self) -> pd.Series:
        """The parameters over their standard errors."""
        return self.params / self.bse

    tvalues = zvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. They are conservative for a variance, which has a boundary."""
        return self._named(2 * stats.norm.sf(self.zvalues.abs()))

    def conf_int(self, alpha: float = 0.05, *, mse: str | None = None) -> pd.DataFrame:
        """Intervals for the parameters.

        Where `mse` or the model's default is "averaged", they are the equal-tailed ones of the
        posterior, stretched to hold the estimate. Otherwise they are Wald's, cut to their range.
        """
        if self._solution.kind_of(mse) == "averaged" and critical_value(alpha):
            low, high = self._solution.params_quantiles(np.array([alpha / 2, 1 - alpha / 2])).T
            both = {0: self.params.clip(upper=low), 1: self.params.clip(lower=high)}
            return pd.DataFrame(both).where(self._named(self._solution.fit.free) > 0)
        (lower, upper), margin = self.model._ranges()[1], critical_value(alpha) * self.bse
        ends = (self.params - margin).clip(lower=lower), (self.params + margin).clip(upper=upper)
        return pd.DataFrame(dict(enumerate(ends)))

    cov_params_opg = refused_attribute("cov_params_opg", _FEW_SCORES)
    cov_params_robust = refused_attribute("cov_params_robust", _FEW_SCORES)
    cov_params_robust_oim = refused_attribute("cov_params_robust_oim", _FEW_SCORES)
    cov_params_robust_approx = refused_attribute("cov_params_robust_approx", _FEW_SCORES)
    normalized_cov_params = refused("normalized_cov_params", "there is no scale. Use cov_params().")
    t_test_pairwise = refused("t_test_pairwise", "params are variances. Use coefficients().")
    wald_test_terms = refused("wald_test_terms", "params are variances. Use coefficients().")
