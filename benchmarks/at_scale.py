"""Regions and neighbours at scale, beside a TMB program that fits the same model.

Run ``python benchmarks/at_scale.py [name ...]``, with one thread. It prints the table of regions
and neighbours in docs/performance.md. The rival needs R's TMB, and the counties need shared/data.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import measured
import numpy as np
import pandas as pd
import scoreboard
from common import in_new_process, read, timed
from scipy import sparse, spatial, special

import sae_ssm

FOLDER = tempfile.TemporaryDirectory()
#: It times all from the table to the errors, but not the compiler or the map's eigenvalues.
#: The unknown constants are integrated out, which is REML.
RIVAL = """
library(TMB); library(Matrix); dyn.load(dynlib("rival")); options(digits = 12)
d <- read.csv("d.csv"); e <- read.csv("e.csv"); K <- max(d$area); P <- nrow(d) / K
A <- sparseMatrix(e$area, e$neighbour, x = 1, dims = c(K, K)); W <- A / pmax(rowSums(A), 1)
roots <- read.csv("roots.csv")$root
took <- system.time({
  general <- function(m) as(as(m, "generalMatrix"), "TsparseMatrix")
  wide <- function(v) matrix(v, K, P, byrow = TRUE)
  data <- list(y = wide(d$y), precision = wide(d$precision), x = wide(d$x), roots = roots,
    Q0 = general(Diagonal(K)), Q1 = general(-W - t(W)), Q2 = general(crossprod(W)))
  start <- list(eta = wide(d$start), spatial = matrix(0, K * (P > 1), P),
    beta = matrix(c(d$start[1], 0), 2, P), free_rho = 0.5,
    log_sd = if (P > 1) log(c(0.15, 0.07, 0.15, 0.07, 0.2, 0.1)) else log(0.01))
  f <- MakeADFun(data, start, random = c("eta", "spatial", "beta"), DLL = "rival", silent = TRUE)
  peak <- nlminb(f$par, f$fn, f$gr)
  report <- sdreport(f)
})
cat(took[["elapsed"]], t(matrix(report$par.random[1:(K * P)], K)))
"""


@cache
def compiled():
    shutil.copy(Path(__file__).with_name("rival.cpp"), FOLDER.name)
    words = ["Rscript", "-e", "TMB::compile('rival.cpp', '-O2')"]
    return (
        shutil.which("Rscript")
        and not subprocess.run(words, cwd=FOLDER.name, capture_output=True).returncode
    )


def beside_tmb(seconds, table, data, edges, inverse=lambda eta: eta):
    """`data` is sorted by area and time."""
    if not compiled():
        return f"{seconds:.3g} s; TMB skipped"
    number = {area: k + 1 for k, area in enumerate(data["area"].unique())}
    data.assign(area=data["area"].map(number)).to_csv(Path(FOLDER.name) / "d.csv")
    edges = edges[["area", "neighbour"]].map(number.get).dropna().astype(int)
    both = pd.concat([edges, edges.set_axis(edges.columns[::-1], axis=1)]).drop_duplicates()
    both.to_csv(Path(FOLDER.name) / "e.csv")
    links = np.zeros((len(number), len(number)))
    links[both["area"] - 1, both["neighbour"] - 1] = 1
    scale = np.maximum(links.sum(axis=1), 1) ** -0.5
    roots = np.linalg.eigvalsh(links * scale * scale[:, None])
    pd.DataFrame({"root": roots}).to_csv(Path(FOLDER.name) / "roots.csv")
    run = subprocess.run(
        ["Rscript", "-"], input=RIVAL.encode(), cwd=FOLDER.name, capture_output=True, check=True
    )
    theirs, *eta = np.array(run.stdout.split(), float)
    gap = np.sqrt(np.mean(((inverse(np.array(eta)) - table["estimate"]) / table["se"]) ** 2))
    return (
        f"{seconds:.3g} s; TMB {theirs:.3g} s, so {seconds / theirs:.2f} of its time; "
        f"the estimates differ by {gap:.1g} standard errors"
    )


def county_sample():
    data = measured.sample_rates(measured.counties(), np.random.default_rng(0))
    return data.sort_values(["area", "time"]), read("us_county_neighbours")


def published(kind, data, **options):
    return kind.from_formula("y ~ x", data, **options).fit().estimates()


def counties():
    """Spatial `FayHerriot` on the 3,134 counties"""
    data, edges = county_sample()
    data = data[data["time"] == data["time"].max()]
    rate = data["y"].mean()
    data = data.assign(se=np.sqrt(rate * (1 - rate) / data["n"]), start=rate)
    work = partial(published, sae_ssm.FayHerriot, data, se="se", neighbours=edges)
    return beside_tmb(timed(work), work(), data.assign(precision=data["se"] ** -2), edges)


def _space_time(**options):
    data, edges = county_sample()
    start = time.perf_counter()
    table = published(sae_ssm.EBLUP3, data, n="n", family="binomial", neighbours=edges, **options)
    return time.perf_counter() - start, table, data, edges


def space_time():
    """Binomial `EBLUP3` with a spatial walk, counties x 11"""
    seconds, table, data, edges = _space_time()
    start = special.logit(data["y"].mean())
    data = data.assign(y=(data["y"] * data["n"]).round(), precision=data["n"], start=start)
    return beside_tmb(seconds, table, data, edges, special.expit)


def conditional():
    """The same with `spatial="bym2"`"""
    return f"{_space_time(spatial='bym2')[0]:.3g} s"


def _checked(kind, data, **options):
    """The seconds, and the share of the true values that the intervals cover."""
    start = time.perf_counter()
    table = published(kind, data, **options)
    seconds, truth = time.perf_counter() - start, data["truth"].to_numpy()
    return seconds, np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def _map(areas, **options):
    """A generated map of random points, whose neighbours are those of their triangulation."""
    rng = np.random.default_rng(0)
    triangles = spatial.Delaunay(rng.random((areas, 2))).simplices
    edges = np.vstack([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    edges = np.unique(np.vstack([edges, edges[:, ::-1]]), axis=0)
    links = sparse.csr_array((np.ones(len(edges)), edges.T))
    noise = effect = rng.normal(size=areas)
    for _ in range(100):
        effect = noise + 0.8 * (links @ effect) / links.sum(axis=1)
    x, se = rng.normal(size=areas), rng.uniform(1, 2, areas)
    data = pd.DataFrame({"area": range(areas), "x": x, "se": se, "truth": x + effect})
    data["y"] = rng.normal(data["truth"], se)
    edges = pd.DataFrame(edges, columns=["area", "neighbour"])
    return _checked(sae_ssm.FayHerriot, data, se="se", neighbours=edges, **options)


def _nested(areas, counties):
    """Generated rates, in counties of uneven sizes."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(size=counties)
    county = np.sort(
        np.r_[:counties, rng.choice(counties, areas - counties, p=sizes / sizes.sum())]
    )
    state = county * 51 // counties

    def walks(count, first, step):
        return rng.normal(0, [first] + [step] * 9, (count, 10)).cumsum(axis=1)

    x, n = rng.normal(size=(areas, 1)), rng.integers(20, 120, (areas, 1))
    eta = 0.3 * x - 2 + walks(1, 0, 0.05) + walks(areas, 0.3, 0.06)
    truth = special.expit(eta + walks(counties, 0.25, 0.05)[county] + walks(51, 0.2, 0.04)[state])
    cells = {"area": np.c_[:areas], "time": 2010 + np.r_[:10], "x": x, "n": n, "truth": truth}
    cells |= {"y": rng.binomial(n, truth) / n, "county": np.c_[county], "state": np.c_[state]}
    data = pd.DataFrame({k: np.broadcast_to(v, truth.shape).ravel() for k, v in cells.items()})
    return _checked(sae_ssm.EBLUP3, data, n="n", family="binomial", region=["state", "county"])


def _alone(work, *args):
    (seconds, covered), memory = in_new_process(work, *args)
    return f"{seconds:.3g} s, {memory:,.0f} MB, {covered:.1%} covered"


def large_map():
    """Spatial `FayHerriot` on 85,000 areas; with `spatial="bym2"`"""
    return "; ".join(_alone(partial(_map, spatial=kind), 85_000) for kind in ("sar", "bym2"))


def tracts():
    """Binomial `EBLUP3`, 85,000 x 10 in 3,143 counties in 51 states; in 314; and 8,500 in 314"""
    sizes = (85_000, 3143), (85_000, 314), (8500, 314)
    return "; ".join(_alone(_nested, *size) for size in sizes)


def _chosen(population, edges, **options):
    data = population()[0](np.random.default_rng(0))
    options |= {"se": "se", "region": "region", "family": "binomial", "neighbours": read(edges)}
    start = time.perf_counter()
    results = sae_ssm.select("y ~ x", data, progress=False, **options)
    cells, seconds = results.estimates(), time.perf_counter() - start
    tables = cells, results.change(), scoreboard.regions_of(results), None
    found = scoreboard.score([scoreboard.trial(lambda _: tables, data, Counter())])
    return f"{seconds:.3g} s, MSE {found['MSE']}, {found['cells']}% covered"


def select():
    """`select` with neighbours as on the scoreboard: the counties; Britain"""
    first = _chosen(scoreboard.counties, "us_county_neighbours", size="size")
    return f"{first}; {_chosen(scoreboard.britain, 'gb_district_neighbours')}"


def yardstick():
    """NumPy's product of two 2,000 x 2,000 matrices"""
    square = np.ones((2000, 2000))
    return f"{timed(lambda: square @ square):.2g} s"


ROWS = counties, space_time, conditional, large_map, tracts, select, yardstick

if __name__ == "__main__":
    warnings.simplefilter("ignore", sae_ssm.exceptions.SAEWarning)
    print("| work | measured |\n| --- | --- |")
    for row in ROWS:
        if row.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"| {row.__doc__} | {row()} |", flush=True)
