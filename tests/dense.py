"""The oracle for any Gaussian model: its covariances are written out for every pair of rows.

Only the components' laws and names are taken from the package. Periods are the column ``t``.
"""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.sparse.csgraph import connected_components

from sae_ssm.components.sums import parameter_names
from tests.oracle import Oracle


def over_time(law, periods, factors=None):
    """The covariance of a law's values, and what its diffuse states add to them.

    `factors` scale the variance of the step into each period.
    """
    factors = np.ones(periods + 1) if factors is None else np.r_[factors, 1]
    power = [np.linalg.matrix_power(law.transition, n) for n in range(periods)]
    covariance, state = np.zeros((periods, periods)), law.initial
    for s in range(periods):
        for t in range(s, periods):
            covariance[t, s] = covariance[s, t] = law.design @ power[t - s] @ state @ law.design
        state = law.transition @ state @ law.transition.T + factors[s + 1] * law.noise
    return covariance, np.array([law.design @ matrix for matrix in power])[:, law.diffuse]


def across_series(params, variance, labels, common):
    """The covariance matrix that stands for one variance; there are up to three series."""
    if labels == [None]:
        return np.array([[params[variance]]])
    name, matrix = "corr" if common else variance.replace("sigma2", "corr"), np.eye(len(labels))
    if len(labels) == 2:
        matrix[0, 1] = params.get(name, 0)
    else:
        a, b, c = labels
        x, y, z = (params.get(f"{name}.{n}", 0) for n in (f"{a}.{b}", f"{a}.{c}", f"{b}.{c}|{a}"))
        matrix[[0, 0, 1], [1, 2, 2]] = x, y, x * y + z * np.sqrt((1 - x**2) * (1 - y**2))
    sd = np.sqrt([params[f"{variance}.{label}"] for label in labels])
    return np.diag(sd**2) + np.outer(sd, sd) * (np.triu(matrix, 1) + np.triu(matrix, 1).T)


def conditional(links):
    """Each piece has its Laplacian's generalised inverse, with a geometric mean variance of 1."""
    covariance, pieces = np.eye(len(links)), connected_components(links)[1]
    for own in (np.ix_(pieces == i, pieces == i) for i in np.unique(pieces[links.any(axis=1)])):
        inverse = np.linalg.pinv(np.diag(links[own].sum(axis=1)) - links[own], 1e-10)
        covariance[own] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def between_areas(part, data, params, options):
    area = data["area"].to_numpy(object)
    if part.neighbours:
        edges, (at, labels) = options["neighbours"], pd.factorize(area)
        links = pd.crosstab(edges["area"], edges["neighbour"])
        links = links.reindex(index=labels, columns=labels, fill_value=0).to_numpy(float)
        if part.conditional:
            return conditional(links)[np.ix_(at, at)]
        weights = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
        root = np.eye(len(weights)) - params[f"sar.{part.name}"] * weights
        return np.linalg.inv(root.T @ root)[np.ix_(at, at)]
    if part.sharing is not None:
        labels = data[part.by or "area"].to_numpy(object)
        return part.shared | (labels[:, None] == labels)
    scale = data["scale"].to_numpy() if "effect_scale" in options else 1
    if "size" in options:
        centre = np.log(data.groupby("area")["size"].first()).mean()
        scale = scale * np.exp(params["power.size"] * (np.log(data["size"].to_numpy()) - centre))
    return scale * (area[:, None] == area)


def truth_of(data, components, params, options, shock=None, spread=None, more=0):
    """The true values' fixed columns and their covariance, for ``estimate ~ x``.

    `shock` and `spread` are logarithms by period, and `more` is added to the truth's covariance.
    """
    t, periods, series = data["t"].to_numpy(), data["t"].max() + 1, options.get("series")
    s, labels = pd.factorize(data[series], sort=True) if series else (0 * t, [None])
    own = [1.0 * (s == i) for i in range(len(labels))]
    fixed, prior = [*own, *(column * data["x"].to_numpy() for column in own)], more
    factors = np.ones(periods) if shock is None else np.exp(shock)
    for part in components:
        calm = type(part).__name__ in ("Constant", "Trend", "Seasonal")
        fixed_spread = part.shared or (part.neighbours and type(part).__name__ == "Constant")
        scale = np.ones(periods) if spread is None or fixed_spread else np.exp(spread)
        names = parameter_names(part)
        others = dict(zip(part.nonlinear, names[len(part.variances) :], strict=False))
        others = {symbol: params[name] for symbol, name in others.items()}
        common = options.get("series_corr") == "common" and part.sharing is None
        for symbol, name in zip(part.variances, names, strict=False):
            law = part.law(**{v: float(v == symbol) for v in part.variances}, **others)
            pattern, diffuse = over_time(law, periods, None if calm else factors)
            pattern = pattern * np.outer(scale, scale)
            matrix = across_series(params, name, list(labels), common)[np.ix_(s, s)]
            between = between_areas(part, data, params, options)
            prior = prior + between * matrix * pattern[np.ix_(t, t)]
        fixed += [column * values for column in own for values in diffuse[t].T]
    for label, column in zip(labels, own, strict=True):
        for name, x in (("Intercept", column), ("x", column * data["x"].to_numpy())):
            step = params.get(f"sigma2.coef.{name}" + f".{label}" * (label is not None), 0)
            prior += step * np.outer(x, x) * (factors.cumsum() - factors[0])[np.minimum.outer(t, t)]
    return fixed, prior


def solve(data, components, params, options, upto=np.inf, **given):
    """With the sampling errors in ``se``, on the model's scale."""
    fixed, prior = truth_of(data, components, params, options, **given)
    t, periods, series = data["t"].to_numpy(), data["t"].max() + 1, options.get("series")
    s = pd.factorize(data[series], sort=True)[0] if series else 0 * t
    kept, seen = [np.ones(len(t))], data["estimate"].notna().to_numpy()
    for column in fixed:
        if np.linalg.matrix_rank(np.transpose([*kept, column])[seen]) > len(kept):
            kept.append(column)
    covariates = {f"column{i}": column for i, column in enumerate(kept[1:])}
    errors = toeplitz([1, *options.get("error_acf", ()), *[0] * periods])[np.ix_(t, t)]
    return Oracle(
        data.assign(time=t, **covariates),
        list(covariates),
        params,
        "free" if options.get("coefficients") == "free" else "common",
        prior,
        error_correlation=errors * np.where(s[:, None] == s, 1, options.get("error_corr", 0)),
        upto=upto,
    )
