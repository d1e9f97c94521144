"""Speed and memory, beside other tools in the same run.

Run ``python benchmarks/speed.py [name ...]``. It prints the first table of docs/performance.md. A
row is skipped if its rival (R's metafor, glmmTMB or survey, or samplics) or its data are absent.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from common import SHARED, in_new_process, model, timed
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import sae_ssm
from sae_ssm import EBLUP1, EBLUP2, EBLUP3, FayHerriot, RaoYu, survey
from sae_ssm.datasets import make_panel
from sae_ssm.engines.conditioned import MATRICES


class Skip(Exception):
    pass


def in_r(package, data, code):
    """The numbers that R code prints, with the table as `d`."""
    present = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(present, capture_output=True).returncode:
        raise Skip(f"needs R's {package}")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "d.csv", index=False)
        script = f"library({package}); options(digits = 12); d <- read.csv('d.csv'); {code}"
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return np.array(done.stdout.split(), float)


def british(areas):
    path = SHARED / "data" / "gb_aps_employment_rate.csv"
    if not path.exists():
        raise Skip(f"needs {path.name}")
    data = (
        pd.read_csv(path).query("time >= 2014").dropna(subset=["estimate", "se", "claimant_rate"])
    )
    whole = data.groupby("area").size().loc[lambda n: n == 10].index[:areas]
    return data[data["area"].isin(whole)]


def fit_and_publish(cls, data, method, formula="estimate ~ register"):
    results = model(cls, data, formula).fit(method=method)
    results.estimates()
    return results


def against(ours, theirs, rival):
    return f"{ours:.3g} s; {rival} {theirs:.3g} s, {theirs / ours:,.0f} times as long"


def dense():
    """Smoothing 400 x 10 with MSEs"""
    mod, params = model(EBLUP3, make_panel(400, 10)), [16900, 1225, 625, 4e-4]
    ours = timed(lambda: mod.smooth(params).estimates())
    ssm = mod.ssm
    plain = KalmanSmoother(ssm.k_endog, ssm.k_states, nobs=ssm.nobs)
    plain = plain.clone(ssm.endog.T, **{name: getattr(ssm, name) for name in MATRICES})
    plain.initialize(ssm.initialization)
    return against(ours, timed(plain.smooth), "dense")


def _fit_time(cls, areas, periods, method):
    return timed(partial(fit_and_publish, cls, make_panel(areas, periods), method))


def fit_time(*case):
    seconds, memory = in_new_process(_fit_time, *case)
    return f"{seconds:.3g} s, {memory:,.0f} MB"


def tracts():
    """`EBLUP3` by REML with `estimates()`, 85,000 x 10"""
    return fit_time(EBLUP3, 85000, 10, "reml")


def counties_monthly():
    """The same, 3,143 x 120"""
    return fit_time(EBLUP3, 3143, 120, "reml")


def long_series():
    """A long series by REML, 51 x 400 (and `estimates()` after it)"""
    parts = []
    for cls in (EBLUP2, EBLUP3, RaoYu):
        mod, fits = model(cls, make_panel(51, 400)), []
        seconds = timed(lambda mod=mod, fits=fits: fits.append(mod.fit(method="reml")))
        parts.append(f"`{cls.__name__}` {seconds:.2g} s ({timed(fits[0].estimates, 1e-9):.2g} s)")
    return "; ".join(parts)


def seasons():
    """A trend, a season and a 4-8-4 rotation by REML with `estimates()`, 51 x 240"""
    data, acf = make_panel(51, 240), sae_ssm.rotation_acf("4-8-4", 0.6)
    options = {"trend": True, "seasonal": 12, "error_acf": acf}
    mod = model(EBLUP3, data, "estimate ~ 1", **options)
    params = {"initial": 16900, "effect": 100, "shared.trend": 1, "trend.initial": 1, "trend": 0.01}
    params |= {"shared.seasonal": 10, "seasonal.initial": 900, "seasonal": 1, "coef.Intercept": 100}
    params = {f"sigma2.{name}": value for name, value in params.items()}
    drawn = mod.simulate(params | {"damping.shared.trend": 0.9}, rng=0)
    data = data.sort_values(["area", "time"]).assign(estimate=drawn.to_numpy().T.ravel())
    return (
        f"{timed(lambda: model(EBLUP3, data, 'estimate ~ 1', **options).fit().estimates()):.3g} s"
    )


def metafor():
    """`RaoYu` by REML with MSEs, 100 British areas x 10"""
    data = british(100)
    work = partial(fit_and_publish, RaoYu, data, "reml", "estimate ~ claimant_rate")
    code = """took <- system.time(f <- rma.mv(estimate, se^2, mods = ~ claimant_rate, data = d,
        random = list(~ 1 | area, ~ time | area), struct = "AR", sparse = TRUE,
        control = list(REMLf = FALSE)))
        cat(took[["elapsed"]], logLik(f) - log(2 * pi), f$rho)"""
    seconds, llf, rho = in_r("metafor", data, code)
    results = work()
    gaps = f"llf differs by {results.llf - llf:.0e}, rho by {results.params['ar.effect'] - rho:.0e}"
    return f"{against(timed(work), seconds, '`rma.mv`')}; {gaps}"


def rao_yu():
    """The same on 200 areas"""
    work = partial(fit_and_publish, RaoYu, british(200), "reml", "estimate ~ claimant_rate")
    return f"{timed(work):.3g} s"


def _one_period():
    # samplics starts its search near 0 and has absolute tolerances, so the data are of unit size.
    return make_panel(3000, 1).eval(
        "estimate = estimate / 150\nse = se / 150\nregister = register / 1000"
    )


def fay_herriot():
    """`FayHerriot` by REML with MSEs, 3,000 areas"""
    data = _one_period()
    mod = model(FayHerriot, data)
    parts = {
        "in all": partial(fit_and_publish, FayHerriot, data, "reml"),
        "to check the table and make the model": partial(model, FayHerriot, data),
        "to fit": partial(mod.fit, method="reml"),
    }
    return "; ".join(f"{1000 * timed(work):.1f} ms {name}" for name, work in parts.items())


def _beside(rival, data, seconds, variance):
    work = partial(fit_and_publish, FayHerriot, data, "reml")
    gap = work().params.iloc[0] / variance - 1
    return f"{against(timed(work), seconds, rival)}; variance differs by {abs(gap):.0e} of itself"


def glmmtmb():
    """The same beside R's glmmTMB, which gives the fit and the estimates but no MSEs"""
    # The dispersion is held at the sampling variance; later versions count it in deviations.
    code = """old <- packageVersion("glmmTMB") < "1.1.10"; name <- if (old) "betad" else "betadisp"
        d$known <- log(d$se) * if (old) 2 else 1
        run <- function() system.time({
            f <<- glmmTMB(estimate ~ register + (1 | area), d, dispformula = ~ offset(known),
                REML = TRUE, start = setNames(list(0), name),
                map = setNames(list(factor(NA)), name))
            fitted(f)})[["elapsed"]]
        cat(min(replicate(5, run())), VarCorr(f)$cond$area)"""
    data = _one_period()
    return _beside("glmmTMB", data, *in_r("glmmTMB", data, code))


def samplics():
    """The same beside samplics"""
    if importlib.util.find_spec("samplics") is None:
        raise Skip("needs samplics")
    warnings.simplefilter("ignore")
    from samplics.sae import EblupAreaModel
    from samplics.utils.types import FitMethod

    data = _one_period()
    rival, x, area = EblupAreaModel(FitMethod.reml), data[["register"]].to_numpy(), np.arange(3000)

    def theirs():
        rival.fit(data["estimate"].to_numpy(), x, area, data["se"].to_numpy(), intercept=True)
        rival.predict(x, area, intercept=True)

    return _beside("samplics", data, timed(theirs), rival.re_std**2)


def series():
    """`EBLUP3` by REML with `estimates()` for two series, 350 and 3,143 areas x 10"""
    found = []
    for areas in (350, 3143):
        data = pd.concat({s: make_panel(areas, rng=s) for s in (1, 2)}, names=["series"])
        work = partial(model, EBLUP3, data, series="series", error_corr=0.3)
        found.append(f"{timed(lambda work=work: work().fit().estimates()):.2g} s")
    return "; ".join(found)


def _spatial(cls, side, periods):
    data = make_panel(side**2, periods)
    codes = np.unique(data["area"]).reshape(side, side)
    edges = [pair for line in (*codes, *codes.T) for pair in pairwise(line)]
    return f"{timed(lambda: model(cls, data, neighbours=edges).fit().estimates()):.2g} s"


def spatial():
    """Spatial `FayHerriot` with MSEs, on grids of 1,024 and 3,136 areas"""
    return "; ".join(_spatial(FayHerriot, side, 1) for side in (32, 56))


def space_time():
    """Spatial `RaoYu` with MSEs, 100 x 10"""
    return _spatial(RaoYu, 10, 10)


def bootstrap():
    """1,000 bootstrap refits of `EBLUP3` by moments, 350 x 20"""
    results = model(EBLUP3, make_panel(350, 20)).fit()
    work = partial(results.estimates, mse="bootstrap", replicates=1000, rng=0, n_jobs=-1)
    return f"{timed(work):.3g} s"


def one_likelihood():
    """One likelihood evaluation, 3,143 x 10"""
    data = make_panel(3143)
    mod, steps = model(EBLUP3, data), np.arange(10)
    blocks = data["se"].to_numpy().reshape(-1, 10, 1) ** 2 * np.eye(10)
    blocks += 16900 + 1225 * np.minimum.outer(steps, steps)
    ours, inverse = (
        timed(lambda: mod.loglike([16900, 1225, 625, 4e-4])),
        timed(lambda: np.linalg.inv(blocks)),
    )
    return (
        f"{1000 * ours:.1f} ms, {ours / inverse:.1f} times as long as "
        "NumPy's inverse of the areas' blocks"
    )


def records(count, areas):
    rng = np.random.default_rng(0)
    psu = rng.integers(count // 20, size=count)
    columns = {
        "y": rng.normal(size=count),
        "w": rng.uniform(1, 9, count),
        "psu": psu,
        "h": psu // 100,
    }
    return pd.DataFrame({**columns, "area": rng.integers(areas, size=count)})


def direct_estimates(data):
    sample = survey.Sample(data, y="y", area="area", weight="w", stratum="h", psu="psu")
    return survey.hajek(sample)


def million():
    """Hajek means with variances, a million records in 3,000 areas"""
    return f"{timed(partial(direct_estimates, records(1_000_000, 3000))):.3g} s"


def replicate_weights():
    """Hajek means from 80 replicate weights, a million records in 3,000 areas"""
    data, names = records(1_000_000, 3000), [f"w{r}" for r in range(80)]
    factors = np.random.default_rng(1).choice([0.3, 1, 1, 1.7], (80, 50_000))
    weights = (factors[:, data["psu"]] * data["w"].to_numpy()).T
    data = data.join(pd.DataFrame(weights, columns=names))
    options = {"replicate_weights": names, "replicate_type": "sdr"}
    start = time.process_time()
    survey.hajek(survey.Sample(data, y="y", area="area", weight="w", **options))
    return f"{time.process_time() - start:.3g} s of CPU time"


def svyby():
    """The same, 100,000 records in 300 areas"""
    data = records(100_000, 300)
    code = """took <- system.time(r <- svyby(~y, ~area, svydesign(~psu, strata = ~h, weights = ~w,
        data = d), svymean)); cat(took[["elapsed"]], SE(r)^2)"""
    seconds, *variance = in_r("survey", data, code)
    gap = np.abs(direct_estimates(data)["variance"] / variance - 1).max()
    text = against(timed(partial(direct_estimates, data)), seconds, "`svyby`")
    return f"{text}; variances differ by {gap:.0e} of themselves"


def _public_replicate(sample):
    direct = survey.poststratified(sample).join(survey.ratio_adjusted(sample))
    survey.expansion(sample)
    survey.sample_size_dependent(sample, synthetic=survey.synthetic(sample, "regression"))
    formula, start = "estimate ~ ratio_adjusted", {"census_time": 1, "census_coef": [0, 1]}
    FayHerriot.from_formula(
        formula, direct.query("time == 10"), variance="variance"
    ).fit().estimates()
    for cls, options in [(EBLUP1, {}), (EBLUP2, {}), (EBLUP2, {"case": 2}), (EBLUP3, {})]:
        cls.from_formula(formula, direct, variance="variance", **start, **options).fit().estimates()


def _run_study(replicates, n_jobs):
    study = sae_ssm.simulation.paper_study(1994)
    return timed(lambda: study.run(replicates, rng=0, n_jobs=n_jobs))


def study():
    """The 1994 study, 30,000 samples"""
    seconds, (serial, memory) = _run_study(30_000, -1), in_new_process(_run_study, 2000, 1)
    samples = [sae_ssm.simulation.paper_study(1994).replicate(seed)[0] for seed in range(10)]
    loop = timed(lambda: [_public_replicate(sample) for sample in samples]) / 10
    gain = f"on one core {loop / (serial / 2000):.0f} times faster than a loop over `fit`"
    return f"{seconds:.3g} s, {memory:,.0f} MB a process; {gain}"


def command_help():
    """`sae-ssm --help`, as a new process"""
    run = partial(subprocess.run, capture_output=True, check=True)
    ours, bare = (
        timed(partial(run, [sys.executable, *words]))
        for words in (["-m", "sae_ssm", "--help"], ["-c", "pass"])
    )
    return f"{ours:.2g} s, of which Python's own start is {bare:.2g} s"


ROWS = [
    *(dense, tracts, counties_monthly, long_series),
    *(seasons, metafor, rao_yu, fay_herriot, glmmtmb, samplics, series, spatial, space_time),
    *(bootstrap, one_likelihood, million, replicate_weights, svyby, study, command_help),
]

if __name__ == "__main__":
    print("| work | measured |\n| --- | --- |")
    for row in ROWS:
        if row.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            try:
                measured = row()
            except Skip as reason:
                measured = f"skipped: {reason}"
            print(f"| {row.__doc__} | {measured} |", flush=True)
