"""The five papers' studies on their generated populations, and the 1994 design on Brazil's cattle.

Run ``python benchmarks/studies.py``. It prints our rows of the tables in docs/studies.md.
"""

import warnings

import pandas as pd
from common import SHARED, markdown

import sae_ssm
from sae_ssm import simulation

RUN = {"rng": 0, "n_jobs": -1}


def show(title, table):
    def number(value):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3f}"

    print(f"\n{title}\n\n{markdown(table.map(number))}", flush=True)


def in_thousands(table):
    return table.div([1000 if name == "AMSE" else 1 for name in table.index], axis=0)


def papers():
    results = simulation.paper_study("1994").run(**RUN)
    show(
        "1994 (AMSE in thousands)",
        in_thousands(results.table([*simulation.measures.TABLE_2, "coverage"])),
    )
    show("Its Monte Carlo standard errors", in_thousands(results.table(se=True)))
    show("Its RRMSE by area", results.by_area("RRMSE")[["g1", "g2"]].T)
    results = simulation.paper_study("1991").run(**RUN)
    show("1991", results.table(["ARB", "RMSCRB", "MARE", "RMSE", "RRMSE"]))
    show(
        "Falorsi, Falorsi and Russo",
        simulation.paper_study("falorsi").run(**RUN).table(["ARB", "RRMSE"]),
    )
    results = simulation.paper_study("srinath").run(**RUN)
    industry = {area: area.split()[0] for area in results.truth.index}
    by_industry = {measure: results.by_group(industry, measure).T for measure in ("ARB", "RE")}
    table = pd.concat(by_industry, axis=1)
    show(
        "Srinath and Hidiroglou", table.set_axis([" ".join(pair) for pair in table.columns], axis=1)
    )
    show(
        "Kott",
        simulation.paper_study("kott").run(**RUN).table(["ARB", "MSE", "reported_MSE", "coverage"]),
    )


def brazil(path, size=500, replicates=2000):
    roles = {"y": "cattle", "area": "area", "unit": "unit", "time": "time"}
    cattle = simulation.Population(sae_ssm.read_table(path), census=True, missing="zero", **roles)
    tables = {}
    for label, scale in [("none", None), ("squared total", cattle.totals().iloc[0] ** 2)]:
        for method in ("moments", "reml"):
            study = simulation.census_study(cattle, size, method=method, effect_scale=scale)
            results = study.run(replicates, **RUN)
            tables[label, method] = results.table(["ARB", "RRMSE", "MSE"]).div([1, 1, 1e9], axis=0)
            print(label, method, "failed fits:", results.failures["replicates"].sum())
    show("Brazil (AMSE in billions)", pd.concat(tables, names=["effect_scale", "method"]))


if __name__ == "__main__":
    warnings.simplefilter("once")
    papers()
    if (path := SHARED / "data" / "pop_brazil_cattle.csv").exists():
        brazil(path)
