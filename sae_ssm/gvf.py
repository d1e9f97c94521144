"""Smooth noisy direct variances with a generalised variance function."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Gamma, links
from statsmodels.genmod.generalized_linear_model import GLM

from sae_ssm.data import columns
from sae_ssm.data.formula import Formula, response_column
from sae_ssm.exceptions import DataError, NumericalError, SpecificationError, check_choice


def smooth_variances(
    formula: str,
    data: pd.DataFrame,
    *,
    kind: str = "variance",
    df: str | None = None,
    replace: str = "all",
) -> pd.Series:
    """Replace noisy, zero or missing direct variances by a fitted function.

    Parameters
    ----------
    formula : str
        The column of direct variances and what predicts their logarithm, as in
        ``"variance ~ log(n)"``.
    data : DataFrame
    kind : {"variance", "se"}
        What the column on the left holds. The result is a variance either way.
    df : str, optional
        A column of degrees of freedom, such as n - 1, to weight the rows by.
    replace : {"all", "unusable"}
        Smooth every row, or only those whose variance is 0 or missing.

    Returns
    -------
    Series
        Variances on the index of `data`, for a model's ``variance=``. A row that needs smoothing
        and has no usable predictors is NaN.

    Notes
    -----
    The fit is a gamma regression with a log link on the positive variances. It estimates their
    mean, and so needs no correction for the bias of a logarithm. A 0 is taken to be a failure of
    the direct estimator: set the variance of a census value back to 0 afterwards.
    """
    check_choice("kind", kind, ("variance", "se"))
    check_choice("replace", replace, ("all", "unusable"))
    table = columns.own_copy(data)
    name = response_column(formula, table)
    if kind == "variance" and name.lower() in ("se", "sd", "stderr", "std_err"):
        raise SpecificationError(f"{name!r} looks like a standard error. Pass kind='se'.")
    direct = columns.numbers(table, name, "the direct variances")
    columns.refuse(table, direct < 0, f"Column {name!r} is negative", "Make it missing.")
    direct = direct**2 if kind == "se" else direct
    weight = np.ones(len(table)) if df is None else columns.numbers(table, df, "df=")

    predictors = Formula.learn(formula, table, {}, []).matrix(table, strict=False)
    complete = np.all(np.isfinite(predictors), axis=1)
    usable = complete & (direct > 0) & (weight > 0)
    lengths = np.linalg.norm(predictors[usable], axis=0)
    predictors = predictors / np.where(lengths > 0, lengths, 1)
    width = predictors.shape[1]
    if usable.sum() <= width or np.linalg.matrix_rank(predictors[usable]) < width:
        raise DataError(
            f"{usable.sum()} positive value(s) of {name!r} cannot determine the {width} terms of "
            f"{formula!r}. Use fewer terms, or merge categories that have no usable variance."
        )
    unit = np.median(direct[usable])
    if np.abs(predictors[usable] @ np.linalg.pinv(predictors[usable]).sum(axis=1) - 1).max() > 1e-8:
        unit = 1.0  # with no intercept, the units are part of the model
    logs = np.log(direct[usable] / unit)
    coef: Any = np.linalg.lstsq(predictors[usable], logs, rcond=None)[0]
    if np.abs(predictors[usable] @ coef - logs).max() > 1e-8:
        model = GLM(
            np.exp(logs), predictors[usable], Gamma(links.Log()), var_weights=weight[usable]
        )
        fit = model.fit(start_params=coef, maxiter=500, tol=1e-11)
        if not fit.converged:
            raise NumericalError(
                f"The variance function {formula!r} did not converge. Simplify it."
            )
        coef = fit.params
    smooth = unit * np.exp(np.where(complete[:, None], predictors, np.nan) @ coef)
    if replace == "unusable":
        smooth = np.where(direct > 0, direct, smooth)
    return pd.Series(smooth, index=data.index, name="smoothed_variance")
