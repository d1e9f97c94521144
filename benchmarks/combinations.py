"""Coverage of the intervals for changes, totals and forecast totals, on generated panels.

Run ``python benchmarks/combinations.py [panels]``. It prints the table of docs/validation.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown
from joblib import Parallel, delayed

import sae_ssm

#: Areas, periods, and the SD of an area's step and of the intercept's.
CASES = {
    "EBLUP2, 50 x 10, steps of 0.15": (50, 10, 0.15, 0),
    "EBLUP2, 50 x 10, steps of 0.4": (50, 10, 0.4, 0),
    "EBLUP3, 50 x 10, steps of 0.3": (50, 10, 0.3, 0.3),
    "EBLUP3, 12 x 6, steps of 0.3": (12, 6, 0.3, 0.3),
}


def one_panel(areas, periods, step, drift, method, seed):
    warnings.simplefilter("ignore")
    rng, se = np.random.default_rng(seed), np.geomspace(0.5, 2, areas)[:, None] ** 0.5
    truth = rng.normal(0, [1] + [step] * periods, (areas, periods + 1)).cumsum(axis=1)
    truth += rng.normal(0, drift, periods + 1).cumsum()
    y = truth[:, :-1] + se * rng.normal(size=(areas, periods))
    results = (sae_ssm.EBLUP3 if drift else sae_ssm.EBLUP2)(y.T, se=se.T).fit(method=method)
    checks = {
        "changes": (results.change(), np.diff(truth[:, :-1]).ravel()),
        "totals": (results.aggregate(), truth[:, :-1].sum(axis=0)),
        "forecast totals": (results.get_forecast().aggregate(), truth[:, -1].sum()),
    }
    found = {
        name: np.mean((table["lower"] <= real) & (real <= table["upper"]))
        for name, (table, real) in checks.items()
    }
    still = results.params["sigma2.effect"] == 0
    return found | {
        "fits with no steps": still,
        "their changes": found["changes"] if still else np.nan,
    }


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 400, {}
    for label, case in CASES.items():
        for method in ("moments", "reml"):
            tasks = (delayed(one_panel)(*case, method, seed) for seed in range(count))
            means = 100 * pd.DataFrame(Parallel(-1)(tasks)).astype(float).mean()
            rows[label, method] = means.map("{:.1f}".format).replace("nan", "")
    print(markdown(pd.DataFrame(rows).T.rename_axis(["truth", "method"])))
