"""Coverage on small generated panels, by `select` and by the true model, with each kind of MSE.

Run ``python benchmarks/small_panels.py [panels [workers]]``. It prints a table of the manual.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown
from joblib import Parallel, delayed
from scipy.special import expit

import sae_ssm

#: Sampled areas, periods, sampled regions, steps and family.
DESIGNS = [
    (12, 6, 3, "large", "gaussian"),
    (12, 6, 3, "none", "binomial"),
    (20, 5, 4, "small", "gaussian"),
    (20, 5, 4, "none", "gaussian"),
    (24, 6, 4, "large", "binomial"),
    (30, 8, 5, "small", "binomial"),
    (48, 10, 6, "large", "gaussian"),
    (50, 10, 5, "small", "gaussian"),
]
#: The standard deviation of each step, of an area, a region and the nation, in standard errors.
STEPS = {"large": 0.4, "small": 0.15, "none": 0.0}
FIGURES = ["cells", "changes", "totals", "changes of totals", "forecast totals", "unsampled region"]


def draw(areas, periods, regions, steps, family, rng):
    """There is one more region, with no sample, and one more period."""
    region = np.arange(areas + areas // regions) // (areas // regions)

    def walks(count, first):
        return rng.normal(0, [first] + [STEPS[steps]] * periods, (count, periods + 1)).cumsum(1)

    theta = walks(len(region), 0.7) + walks(regions + 1, 0.7)[region] + walks(1, 0)
    v = np.resize(np.linspace(0.5, 2, 7), len(region))[:, None] + 0 * theta
    if family == "gaussian":
        rows = {"y": rng.normal(theta, np.sqrt(v)), "v": v}
    else:  # a rate of about 12%, whose logit has a standard error of about 0.3
        theta, n = expit(0.3 * theta - 2), np.round(105 / v)
        rows = {"y": rng.binomial(n.astype(int), theta) / n, "n": n}
    area, time = np.indices(theta.shape)
    rows |= {"area": area, "time": time, "region": region[area], "sampled": region[area] < regions}
    data = pd.DataFrame({name: values.ravel() for name, values in rows.items()})
    return data.assign(y=data["y"].where(data["sampled"])).query(f"time < {periods}"), theta


def scores(table, truth):
    """The coverage, and the interval score: the width, and 40 times any miss."""
    lower, upper, truth = table["lower"].to_numpy(), table["upper"].to_numpy(), truth.ravel()
    missed = np.maximum(np.maximum(lower - truth, truth - upper) - 1e-12, 0)
    return np.mean(missed == 0), np.mean(upper - lower + 40 * missed)


def one_panel(design, seed):
    areas, periods, _, _, family = design
    data, theta = draw(*design, np.random.default_rng([seed, areas, periods]))
    errors = {"variance": "v"} if family == "gaussian" else {"n": "n", "family": family}
    setup = {"formula": "y ~ 1", "data": data, "region": "region", **errors}
    past, total, found = theta[:areas, :-1], theta[:areas].sum(axis=0), {}
    with warnings.catch_warnings(action="ignore"):
        fits = {
            "`select`": sae_ssm.select(**setup, progress=False),
            "true": sae_ssm.EBLUP3.from_formula(**setup).fit(),
        }
        for name, fit in fits.items():
            for mse in ("averaged", "second_order"):
                sums = fit.aggregate("sampled", 1, mse=mse)
                pairs = [
                    (fit.estimates(mse=mse).loc[: areas - 1], past),
                    (fit.change(mse=mse).loc[: areas - 1], np.diff(past)),
                    (sums.loc[True], total[:-1]),
                    (fit.change(by="sampled", weights=1, mse=mse).loc[True], np.diff(total[:-1])),
                    (fit.get_forecast(1, mse=mse).aggregate("sampled", 1).loc[True], total[-1:]),
                    (sums.loc[False], theta[areas:, :-1].sum(axis=0)),
                ]
                found[name, mse] = [scores(*pair) for pair in pairs]
    return found


def rows_of(design, panels, workers):
    found = Parallel(workers)(delayed(one_panel)(design, seed) for seed in range(panels))
    for name in ("`select`", "true"):
        (coverage, score), (before, other) = (
            np.mean([panel[name, mse] for panel in found], axis=0).T
            for mse in ("averaged", "second_order")
        )
        cells = [f"{100 * c:.1f} ({s:.2f})" for c, s in zip(coverage, score / other, strict=True)]
        label = "{} x {}".format(*design), *design[2:], name
        print(*label, *cells, before.round(2), file=sys.stderr, flush=True)
        yield label, [*cells, f"{100 * before.min():.1f}"]


if __name__ == "__main__":
    panels, workers = [*map(int, sys.argv[1:]), 300, 1][0], [*map(int, sys.argv[2:]), 1][0]
    rows = dict(row for design in DESIGNS for row in rows_of(design, panels, workers))
    table = pd.DataFrame(rows, [*FIGURES, "second order, worst"]).T
    print(markdown(table.rename_axis(["panel", "regions", "steps", "family", "model"])))
