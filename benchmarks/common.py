"""Timing, memory and tables, for the benchmarks."""

import multiprocessing
import os
import re
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

import sae_ssm

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
warnings.simplefilter("ignore", sae_ssm.exceptions.MissingDataWarning)


def timed(work, budget=3.0):
    """The shortest of up to seven runs, stopping once `budget` seconds are spent."""
    times = []
    while len(times) < 7 and sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _with_peak(function, args):
    result, status = function(*args), Path("/proc/self/status").read_text()
    return result, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def in_new_process(function, *args):
    """The function's result, and the peak memory of a process that ran it, in MB (on Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, args).result()


@contextmanager
def checked_out(commit):
    """The folders that hold a commit's package and this checkout's."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "sae_ssm"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder), ROOT


def running_on(source):
    """The environment of a process that imports the package from that folder, on one core."""
    return os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}


def model(cls, data, formula="estimate ~ register", **options):
    return cls.from_formula(formula, data, se="se", **options)


def markdown(table):
    table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy(object)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def read(name):
    labels = dict.fromkeys(["area", "neighbour", "state"], str)
    return pd.read_csv(SHARED / "data" / f"{name}.csv", dtype=labels)
