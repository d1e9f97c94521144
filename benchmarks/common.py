"""Timing, memory and tables, for the benchmarks."""

import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import sae_ssm

SHARED = Path(__file__).resolve().parents[2] / "shared"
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


def model(cls, data, formula="estimate ~ register", **options):
    return cls.from_formula(formula, data, se="se", **options)


def markdown(table):
    table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy(object)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
