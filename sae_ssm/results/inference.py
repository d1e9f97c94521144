"""Tests of parameters and coefficients, and of one fit against another."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import nnls
from statsmodels.base.model import LikelihoodModelResults

from sae_ssm.components import AR1, Component, Constant, Independent, RandomWalk
from sae_ssm.exceptions import SpecificationError, UnsupportedError, first_few
from sae_ssm.linalg import Array, inverse_root
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.matching import match_labels


def inverse_observed(model: Any, solution: Solution, which: Array, strict: bool = True) -> Array:
    """The inverse observed information of some parameters. On a ridge it is 0, or an error."""
    if model._has_own_likelihood():
        observed = -model._second_differences(model._loglike_of_all, solution.fit.params)
    else:
        observed = solution.observed_information()
    scale = np.sqrt(np.abs(np.diag(observed)))[which]
    if not scale.all() or np.any(
        np.linalg.eigvalsh(observed[np.ix_(which, which)] / scale / scale[:, None]) <= 0
    ):
        if strict:
            raise UnsupportedError("The peak is on a boundary or a ridge. Use cov_params().")
        return np.zeros_like(observed)
    root = inverse_root(observed * np.outer(which, which))
    return np.asarray(root @ root.T)


def plain_results(results: Any, values: Array, covariance: Array, names: Any = None) -> Any:
    """statsmodels' plain results, on which its Wald tests work."""
    names = list(results.model.param_names) if names is None else names
    data = SimpleNamespace(param_names=names, cov_names=names)
    plain = LikelihoodModelResults(SimpleNamespace(data=data, exog_names=names), values)
    plain.cov_params_default, plain.df_resid = covariance, results.df_resid
    return plain


def by_label(restriction: Any, names: list[str]) -> Any:
    """A restriction with its labelled weights in the order of `names`; those left out are 0."""
    if isinstance(restriction, tuple) and len(restriction) == 2:
        matrix, constants = restriction
        if isinstance(matrix, pd.DataFrame) and isinstance(constants, pd.Series):
            if _is_labelled(matrix.index) and _is_labelled(constants.index):
                constants = constants.iloc[match_labels(matrix.index, constants.index, "q")]
        return by_label(matrix, names), constants
    if isinstance(restriction, list) and any(isinstance(row, pd.Series) for row in restriction):
        return [np.ravel(by_label(row, names)) for row in restriction]
    if not isinstance(restriction, pd.Series | pd.DataFrame):
        return restriction
    frame = restriction.to_frame().T if isinstance(restriction, pd.Series) else restriction
    if not _is_labelled(frame.columns) or any(isinstance(v, str) for v in frame.to_numpy().flat):
        return restriction
    if (wrong := ~frame.columns.isin(names) | frame.columns.duplicated()).any():
        raise SpecificationError(
            f"The restriction has the unknown or repeated labels {first_few(frame.columns[wrong])}"
            f". Label its weights from: {first_few(names, 20)}."
        )
    return frame.astype(float).reindex(columns=names).fillna(0).to_numpy()


def _is_labelled(index: pd.Index) -> bool:
    return list(index) != list(range(len(index)))


def restricted(results: Any, r_matrix: Any) -> tuple[Any, tuple[Array, Array]]:
    """Plain results for the parameters and then the coefficients, and a restriction on them."""
    solution, params, coefficients = (
        results._solution,
        list(results.model.param_names),
        results.model.exog_names,
    )
    names = params + coefficients
    r_matrix = by_label(r_matrix, names)
    matrix = r_matrix[0] if isinstance(r_matrix, tuple) else r_matrix
    try:
        if np.asarray(matrix).dtype.kind in "biuf":
            matrix = np.atleast_2d(matrix)
            widths = {
                len(names): (0, 0),
                len(coefficients): (len(params), 0),
                len(params): (0, len(coefficients)),
            }
            matrix = np.pad(matrix, [(0, 0), widths.get(matrix.shape[1], (0, 0))])
            r_matrix = (matrix, r_matrix[1]) if isinstance(r_matrix, tuple) else matrix
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise SpecificationError(
            f"Cannot read the restriction: {str(error).splitlines()[0]}. The parameters are "
            f"{first_few(params, 10)}, and the coefficients {first_few(coefficients, 10)}."
        ) from None
    last = np.flatnonzero(solution.system.path.defined[: solution.system.n_periods])[-1]
    covariance = block_diag(results._covariance, solution.beta_covariance(last))
    if (lacking := constraint.coefs.any(axis=0) & ~(np.diag(covariance) > 0)).any():
        raise UnsupportedError(
            f"{first_few(np.array(names)[lacking])} has no sampling error to test: it was given or "
            "fixed, or the fit has no standard error for it."
        )
    values = np.concatenate([solution.fit.params, solution.beta("smoothed").mean[0, :, last]])
    return plain_results(results, values, covariance, names), (
        constraint.coefs,
        constraint.constants,
    )


def likelihood_ratio(full: Any, nested: Any) -> tuple[float, float, int]:
    """See `EBLUPResults.compare_lr_test`."""
    if not isinstance(nested, type(full)) or {full.method, nested.method} not in ({"reml"}, {"ml"}):
        raise SpecificationError("A likelihood-ratio test needs two fits by REML, or two by ML.")
    if not comparable(full, nested):
        raise SpecificationError(
            "These likelihoods are not comparable. They must be of the same estimates on the same "
            "scale, and other covariates need method='ml'."
        )
    one, other = full._solution, nested._solution
    if not one.panel.rows.has_errors_of(other.panel.rows):
        raise SpecificationError("The fits have different sampling errors, so neither is nested.")
    statistic, df = 2 * (full.llf - nested.llf), full.df_model - nested.df_model
    if df <= 0 or statistic < -1e-4 or not _could_be_nested(full, nested):
        raise SpecificationError(
            "The argument must be nested in this fit: it needs fewer parameters, no component that "
            "this one lacks, and no higher a likelihood. For other fits use compare()."
        )
    # A parameter that is only renamed, as sigma2.initial is in Rao-Yu, is not a new variance.
    estimated = nested.params.index.difference(nested.fixed_params)
    new = one.fit.free & ~full.params.index.isin(estimated)
    at_zero = (
        new
        & (full.model._ranges()[2] > 0)
        & (nested.params.reindex(full.params.index).fillna(0) == 0)
    )
    renamed = len(estimated.difference(full.params.index))
    edge = np.flatnonzero(at_zero)[renamed:][:df]
    weights = _chi_bar_weights(one.params_covariance[np.ix_(edge, edge)])
    degrees = df - len(edge) + np.arange(len(weights))
    tails = np.where(
        degrees > 0, stats.chi2.sf(statistic, np.maximum(degrees, 1)), statistic < 1e-7
    )
    return max(statistic, 0.0), min(float(weights @ tails), 1.0), int(df)


def _could_be_nested(full: Any, nested: Any) -> bool:
    """Whether each of the nested fit's components is a special case of one of the other's."""
    if not (full._solution.has_blocks and nested._solution.has_blocks):
        return True
    wide, narrow = full._solution.panel, nested._solution.panel

    def holds(general: Component, special: Component) -> bool:
        started, free = getattr(general, "initial", False), not getattr(general, "stationary", True)
        cases = {Constant: started, Independent: isinstance(general, AR1), RandomWalk: free}
        alike = type(general) is type(special) or cases.get(type(special), False)
        independent = general.has_sar and not general.rank and special.sharing is None  # sar = 0
        same = general.sharing == special.sharing and general.conditional == special.conditional
        return (same or independent) and bool(alike)

    matched = all(any(holds(g, s) for g in wide.components) for s in narrow.components)
    return matched and set(narrow.moving) <= set(wide.moving)


def _chi_bar_weights(covariance: Array) -> Array:
    """The chances that 0, 1, ... of some variances are estimated as positive when all are 0."""
    size, sd = len(covariance), np.sqrt(np.diag(covariance))
    if size < 2 or not sd.all():
        return np.asarray(stats.binom.pmf(range(size + 1), size, 0.5))
    whitener = inverse_root(covariance / sd / sd[:, None]).T
    points = stats.norm.ppf(stats.qmc.Halton(size, scramble=False).random(2049)[1:])
    positive = [np.sum(nnls(whitener, point)[0] > 0) for point in points]
    return np.bincount(positive, minlength=size + 1) / len(points)


def comparable(a: Any, b: Any) -> bool:
    """Whether two fits' likelihoods are of the same thing."""
    restricted = a._solution.fit.restricted
    if a._periods != b._periods or b._solution.fit.restricted != restricted:
        return False
    if not a._solution.panel.rows.has_likelihood_like(b._solution.panel.rows):
        return False
    if any(fit._solution.degenerate or fit.model._has_own_likelihood() for fit in (a, b)):
        return False
    if not restricted:
        return True
    # The restricted likelihood depends on the span of the fixed covariates and on their volume.
    (left, first_volume), (right, second_volume) = (fit._solution.constants() for fit in (a, b))
    if left.shape != right.shape:
        return False
    if left.shape[1] == 0:
        return True
    mapping = np.linalg.lstsq(left, right, rcond=None)[0]
    volume = np.linalg.slogdet(mapping)[1] + first_volume - second_volume
    return bool(
        np.abs(left @ mapping - right).max() <= 1e-7 * np.abs(right).max() and abs(volume) < 1e-6
    )
