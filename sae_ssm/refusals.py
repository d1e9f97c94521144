"""Every pair of features that is refused, with the reason and the way out. The manual prints it."""

from __future__ import annotations

from typing import NamedTuple

from sae_ssm.exceptions import SAEError, SpecificationError, UnsupportedError

#: What a model may have, and what may be asked of it, in the manual's words.
FEATURES = {
    "series": "`series=`",
    "census": "a census",
    "error_acf": "`error_acf=`",
    "error_cov": "`error_cov=`",
    "error_corr": "`error_corr=`",
    "both correlations": "`error_acf=` with `error_corr=`",
    "kalman": '`engine="kalman"`',
    "free": "free coefficients (case 2)",
    "shared": "a component that all areas share",
    "rao_yu": "Rao-Yu effects",
    "family": "`family=`",
    "transform": "`transform=`",
    "calendar": "`trend=` or `seasonal=`",
    "constant": "a `Constant`",
    "one period": "one period",
    "spread": "`spread=`",
    "watch": "`robust=`, `spread=`, or a declared shock, shift or pulse",
    "measured": "`breaks=`, `source=`, `bias=` or `span=`",
    "several rows": "`source=` or `span=`",
    "source": "`source=`",
    "exog_se": "`exog_se=`",
    "estimated acf": '`error_acf="estimate"`',
    "bounds": "`at_least=` or `at_most=`",
    "over time": "`breaks=`, `span=`, `bias_drift=` or `wave_lag=`",
    "own matrices": "matrices of your own",
    "wide": "wide tables",
    "moments": '`method="moments"`',
    "no equations": (
        "regions, sizes, neighbours, trends, seasons, breaks, sources, spans, or `exog_se=` over "
        "time"
    ),
    "autoregression": "an autoregression",
    "adjusted": "an adjusted likelihood",
    "several variances": "periods, series, neighbours or sizes",
    "matrices": "statsmodels' matrices, and the states' covariances",
    "forecast": "forecasts",
    "projection": '`exog="forecast"`',
    "append": "`append` and `extend`",
    "simulate": "`simulate`",
    "news": "`news`",
    "correlated news": "`news` with correlated errors",
    "backtest": "backtests",
    "adjustment": "seasonal adjustment",
    "bootstrap": '`mse="bootstrap"`',
    "sums": "totals, changes and benchmarks from another source",
    "dynamic prediction": "`dynamic=` in predictions",
    "fitted values": "`fittedvalues` and `resid`",
}


class Refusal(NamedTuple):
    one: str
    other: str
    message: str
    error: type[SAEError] = SpecificationError


_NO_TIME = "census_time=, error_acf= and error_cov= need a model over time, with time=."
_NO_BLOCKS = (
    "This is not available for a model with matrices of its own: it needs areas that are "
    "independent given what they share. Write the law as a sae_ssm.components.Component."
)
_AS_ESTIMATES = (
    "Leave out census_time=, and give the census as estimates with an error of 0, or under a "
    "family with a tiny one."
)
_NOT_LINEAR = (
    "news is not available with exog_se= or with bounds: the estimates are not linear in the data. "
    "Compare estimates() before and after append()."
)
_USE_REML = "Use fit(method='reml'), the default for this model, or method='ml'."

# fmt: off
REFUSALS = [
    Refusal("family", "transform", "A family has a link of its own. Leave out transform=."),
    Refusal("error_acf", "error_cov", "Give error_acf= or error_cov=, not both."),
    Refusal("census", "rao_yu",
        "A Rao-Yu effect is stationary, so it cannot be 0 at a census. Use effects='dynamic', or "
        "RaoYu's dynamic=True."),
    Refusal("census", "calendar",
        f"A census fixes every effect at 0, and so a trend's or a season's start. {_AS_ESTIMATES}"),
    Refusal("census", "constant",
        "Every effect is 0 at a census, so a Constant would be 0 throughout. Leave it out."),
    Refusal("free", "shared",
        "With free coefficients each period has its own level, which leaves nothing for a "
        "component that all areas share. Drop it, or use other coefficients."),
    Refusal("free", "adjustment",
        "The regression holds the areas' common season, so it cannot be taken out. Drop the "
        "seasonal dummies from the formula, and do not use free coefficients."),
    Refusal("free", "fitted values",
        "A free beta cannot be predicted a step ahead, so there are no one-step fitted values or "
        "errors. Use estimates() and diagnostics().residuals.", UnsupportedError),
    Refusal("family", "news",
        "news is not available under a family: the estimates are not linear in the data. Compare "
        "estimates() before and after append().", UnsupportedError),

    Refusal("one period", "census", _NO_TIME),
    Refusal("one period", "error_acf", _NO_TIME),
    Refusal("one period", "error_cov", _NO_TIME),
    Refusal("one period", "calendar", "trend= and seasonal= need a model over time, with time=."),
    Refusal("one period", "spread", "spread= needs a model over time, with time=."),
    Refusal("one period", "forecast",
        "A cross-section has no next period. Fit a time series model.", UnsupportedError),
    Refusal("one period", "append",
        "A cross-section has no next period. Use apply for other data.", UnsupportedError),

    Refusal("series", "wide", "series= names a column of a long table. Use from_formula."),
    Refusal("series", "census",
        f"series= does not work with a census. {_AS_ESTIMATES}"),
    Refusal("series", "free",
        "series= does not work with free coefficients (case 2). Use EBLUP3, or put C(time) in the "
        "formula."),
    Refusal("error_corr", "error_cov",
        "error_corr= does not work with error_cov=. Give those over time as error_acf=."),
    Refusal("series", "kalman", "series= does not work with engine='kalman'. Leave engine= out."),
    Refusal("series", "matrices",
        "With series= the model is solved by the areas' blocks alone, so statsmodels' matrices, "
        "its filter and the states' covariances are not available. Use estimates(), components() "
        "and across_series(), or fit one series.", UnsupportedError),
    Refusal("series", "projection",
        "With series=, a covariate cannot be projected. Give its future values in a table, or "
        "carry it forward with exog='last'.", UnsupportedError),
    Refusal("both correlations", "backtest",
        "A backtest cannot allow for error_acf= and error_corr= together. Leave one out.",
        UnsupportedError),

    Refusal("one period", "over time",
        "breaks=, span=, bias_drift= and wave_lag= need a model over time, with time=."),
    Refusal("source", "wide", "source= names a column of a long table. Use from_formula."),
    Refusal("measured", "census",
        f"A census does not go with breaks=, source=, bias= or span=. {_AS_ESTIMATES}"),
    Refusal("measured", "free",
        "breaks=, source=, bias= and span= do not work with free coefficients (case 2). Use "
        "EBLUP3, "
        "or put C(time) in the formula."),
    Refusal("several rows", "error_cov",
        "error_cov= has one row for each period. With source= or span=, give error_acf=."),
    Refusal("own matrices", "measured",
        "breaks=, source=, bias= and span= do not work with matrices of your own. Write the law as "
        "a Component.", UnsupportedError),
    Refusal("measured", "news",
        "news does not work with breaks=, source=, bias= or span=. Compare estimates() before and "
        "after append().", UnsupportedError),
    Refusal("exog_se", "wide", "exog_se= names columns of a long table. Use from_formula."),
    Refusal("exog_se", "kalman", "exog_se= does not work with engine='kalman'. Leave engine= out."),
    Refusal("exog_se", "matrices",
        "With exog_se= the model is solved by the areas' blocks alone, so statsmodels' matrices, "
        "its filter and the states' covariances are not available. Use estimates() and "
        "components().",
        UnsupportedError),
    Refusal("exog_se", "news", _NOT_LINEAR, UnsupportedError),
    Refusal("bounds", "news", _NOT_LINEAR, UnsupportedError),
    Refusal("own matrices", "estimated acf",
        "The errors' correlation cannot be estimated with matrices of your own. Estimate it with "
        "the model that yours is built on, and give it as error_acf=.", UnsupportedError),
    Refusal("own matrices", "bounds",
        "Bounds cannot be used with matrices of your own. Write the law as a "
        "sae_ssm.components.Component.", UnsupportedError),

    Refusal("moments", "series",
        f"The method of moments does not estimate several series. {_USE_REML}"),
    Refusal("moments", "no equations",
        f"The method of moments does not estimate these components. {_USE_REML}"),
    Refusal("moments", "autoregression",
        f"The method of moments does not estimate an autoregression. {_USE_REML}"),
    Refusal("adjusted", "several variances",
        "An adjusted likelihood is for FayHerriot: one period and one series, without neighbours= "
        "or size=. Use method='reml'."),

    Refusal("own matrices", "family",
        "family= does not work with matrices of your own. Write the law as a "
        "sae_ssm.components.Component, or use transform=.", UnsupportedError),
    Refusal("own matrices", "moments",
        "That method would ignore what this model overrides. Use method='reml', which maximises "
        "its loglike."),
    Refusal("own matrices", "watch",
        "Events cannot be estimated with matrices of your own. Write the law as a "
        "sae_ssm.components.Component, or put the event in the formula as a dummy.",
        UnsupportedError),
    Refusal("own matrices", "backtest", _NO_BLOCKS, UnsupportedError),
    Refusal("own matrices", "bootstrap", _NO_BLOCKS, UnsupportedError),
    Refusal("own matrices", "projection",
        "The error of projected covariates cannot be carried through matrices of your own. Give a "
        "whole table as exog=, or use exog='last'.", UnsupportedError),
    Refusal("own matrices", "correlated news",
        "news does not work with correlated errors and own matrices. Compare estimates() before "
        "and after append().", UnsupportedError),

    Refusal("projection", "simulate",
        "simulate does not draw future covariates, so with exog='forecast' its draws would vary "
        "too little. Give a table or exog='last', or use get_forecast.", UnsupportedError),
    Refusal("bootstrap", "sums",
        "The bootstrap gives the MSE of single cells only. Totals, changes and external benchmarks "
        "need covariances: use mse='second_order'."),
    Refusal("bootstrap", "dynamic prediction",
        "Dynamic predictions have no bootstrap; use another mse.", UnsupportedError),
]
# fmt: on


def check(*features: str) -> None:
    """Refuse the first pair of these that does not go together."""
    for row in REFUSALS:
        if row.one in features and row.other in features:
            raise row.error(row.message)


def refusal(one: str, other: str) -> SAEError:
    """The error for a pair that is in the table."""
    return next(row.error(row.message) for row in REFUSALS if row[:2] == (one, other))
