"""Dense generalised least squares over all cells at once: the slow, plain twin of the engines.

It shares no code with the package. Tables have the columns area, time, estimate and se.
"""

import numpy as np
from scipy.linalg import toeplitz


def effect_covariance(effects, params, t, census):
    """Between all rows, as if they were one area. Time t counts from 0."""
    lag, first = np.abs(t[:, None] - t), np.minimum.outer(t, t)
    step, rho = params["sigma2.effect"], params.get("ar.effect", 1.0)
    if effects == "independent":
        return step * (lag == 0) * ((first > 0) | (not census))
    if effects == "rao_yu":
        return params["sigma2.area"] + step * rho**lag / (1 - rho**2)
    variance = [params.get("sigma2.initial", 0.0)]
    for _ in range(t.max()):
        variance.append(rho**2 * variance[-1] + step)
    return np.array(variance)[first] * rho**lag


class Oracle:
    """`mean`, `cov`, `reml` and `ml` for the rows of `data`, using the estimates up to `upto`."""

    def __init__(
        self,
        data,
        covariates,
        params,
        coefficients,
        effects,
        *,
        census_time=None,
        census_coef=None,
        known_coef=None,
        effect_scale=None,
        error_acf=(),
        error_correlation=None,
        upto=np.inf,
    ):
        x = np.column_stack([np.ones(len(data)), *(data[name] for name in covariates)])
        time, area = data["time"].to_numpy(), data["area"].to_numpy(object)
        census = census_time is not None
        t = time - (census_time if census else time.min())
        same = area[:, None] == area
        prior = effects  # the name of a sum, or the effects' covariance between all the rows
        if isinstance(effects, str):
            prior = same * effect_covariance(effects, params, t, census)
        if effect_scale is not None:
            prior = prior * data[effect_scale].to_numpy()
        offset, fixed = np.zeros(len(t)), x * ((t > 0) | (not census))[:, None]
        if census:
            offset = (x @ census_coef) * ((t == 0) | (coefficients == "random_walk"))
        seen = data["estimate"].notna().to_numpy() & (time <= upto) & ((t > 0) | (not census))
        if known_coef is not None:
            offset, fixed = x @ known_coef, x[:, :0]
        elif coefficients == "free":
            fixed = np.hstack([fixed * (t == s)[:, None] for s in np.unique(t[seen])])
        elif coefficients == "random_walk":
            steps = [params[f"sigma2.coef.{name}"] for name in ["Intercept", *covariates]]
            prior = prior + np.minimum.outer(t, t) * ((x * steps) @ x.T)
            fixed = x[:, :0] if census else x

        se = data["se"].to_numpy()[seen]
        correlation = toeplitz([1, *error_acf, *[0] * (t.max() + 1)])[np.ix_(t[seen], t[seen])]
        if error_correlation is not None:  # between all the rows, as if they were one area
            correlation = error_correlation[np.ix_(seen, seen)]
        self.total = prior[np.ix_(seen, seen)] + (
            same[np.ix_(seen, seen)] * correlation * np.outer(se, se)
        )
        # An orthonormal basis of the fixed covariates keeps the oracle itself accurate.
        lengths = np.linalg.norm(fixed[seen], axis=0)
        triangle = np.linalg.qr(fixed[seen] / lengths, mode="r")
        basis = np.linalg.solve(triangle.T, (fixed / lengths).T).T
        inverse = np.linalg.inv(self.total)
        gram = basis[seen].T @ inverse @ basis[seen]
        to_beta = np.linalg.solve(gram, basis[seen].T @ inverse)
        self.projection = inverse - inverse @ basis[seen] @ to_beta
        self.weights = basis @ to_beta + prior[:, seen] @ self.projection
        y = (data["estimate"].to_numpy() - offset)[seen]
        self.mean = offset + self.weights @ y
        gain = prior[:, seen] @ inverse
        loading = basis - gain @ basis[seen]
        self.cov = prior - gain @ prior[seen] + loading @ np.linalg.solve(gram, loading.T)
        self.variance = np.diag(self.cov)
        residual = y - basis[seen] @ (to_beta @ y)
        deviance = np.linalg.slogdet(self.total)[1] + residual @ inverse @ residual
        self.ml = -(len(y) * np.log(2 * np.pi) + deviance) / 2
        volume = np.log(np.abs(np.diag(triangle)) * lengths).sum()
        self.reml = self.ml - np.linalg.slogdet(gram)[1] / 2 - volume
