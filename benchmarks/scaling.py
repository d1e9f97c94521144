"""How time and memory grow with areas, periods and covariates, up to ten times the usual size.

Run ``python benchmarks/scaling.py``. It prints the second table of docs/performance.md.
"""

import numpy as np
import pandas as pd
from common import in_new_process, markdown, model, timed

from sae_ssm import EBLUP3
from sae_ssm.datasets import make_panel

USUAL = (3143, 10, 2)
SIZES = [
    USUAL,
    (10_000, 10, 2),
    (31_430, 10, 2),
    (3143, 30, 2),
    (3143, 100, 2),
    (3143, 10, 6),
    (3143, 10, 20),
]


def seconds(areas, periods, covariates, method):
    data, names = make_panel(areas, periods), [f"z{i}" for i in range(covariates - 2)]
    data[names] = np.random.default_rng(1).normal(size=(len(data), len(names)))
    formula = " + ".join(["estimate ~ register", *names])
    return timed(lambda: model(EBLUP3, data, formula).fit(method=method).estimates())


if __name__ == "__main__":
    rows, usual, idle = {}, {}, in_new_process(int)[1]
    for size in SIZES:
        rows[size] = {}
        for method in ("moments", "reml"):
            time, memory = in_new_process(seconds, *size, method)
            usual.setdefault(method, time)
            rows[size][method] = (
                f"{time:.3g} s ({time / usual[method]:.1f} x), {memory - idle:,.0f} MB"
            )
    print(markdown(pd.DataFrame(rows).T.rename_axis(["areas", "periods", "coefficients"])))
    print(f"\nMemory is above the {idle:.0f} MB of a process that has loaded the libraries.")
