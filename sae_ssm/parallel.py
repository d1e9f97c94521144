"""Run batches of replicates or of areas, with the same result on any number of workers."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from sae_ssm import plan
from sae_ssm.exceptions import SAEError, SpecificationError
from sae_ssm.linalg import Array
from sae_ssm.progress import bar

Result = TypeVar("Result")
Seed = int | np.random.Generator | None


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_thread(applies: bool = True) -> AbstractContextManager[Any]:
    """Within the block, the linear algebra uses one thread."""
    return _thread_pools().limit(limits=1) if applies else nullcontext()


def _run(work: Callable[[int, np.random.Generator], Result], size: int, seed: Any) -> Result:
    # One BLAS thread everywhere, so that even the rounding does not depend on the workers.
    with one_thread():
        return work(size, np.random.default_rng(seed))


def in_lanes(work: Callable[[list[slice]], None], runs: list[slice]) -> None:
    """`work` for each share of some runs of areas, on as many threads as BLAS may use.

    It must write only to its own areas.
    """
    threads = count = plan.lanes(len(runs))
    if count > 1:
        pools = _thread_pools().select(user_api="blas").info()
        threads = min([count] + [pool["num_threads"] for pool in pools])
    if threads == 1:
        work(runs)
        return
    with one_thread(), ThreadPoolExecutor(threads) as executor:
        list(executor.map(work, (runs[i::count] for i in range(count))))


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Workers that start in here ignore Ctrl-C, and leave it to their parent to stop them."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or handler is None:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def run_batches(
    work: Callable[[int, np.random.Generator], Result],
    total: int,
    batch: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Iterator[Result]:
    """Yield ``work(size, generator)`` for each batch, in order.

    `progress=None` shows the bar only on a terminal or in a notebook.
    """
    if n_jobs == 0:
        raise SpecificationError("n_jobs must be a number of workers, or -1 for every core.")
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    starts = range(0, total, batch)
    tasks = (delayed(_run)(work, min(batch, total - start), [*entropy, start]) for start in starts)
    with bar(total, "replicates", progress) as shown:
        with _deaf_to_interrupts():
            results = Parallel(n_jobs, return_as="generator", batch_size=1)(tasks)
        for result, start in zip(results, starts, strict=True):
            shown.update(min(batch, total - start))
            yield result


def isolate_failures(
    compute: Callable[[Array], Array], rows: Array, shape: tuple[int, ...], reasons: list[str]
) -> Array:
    """``compute(rows)``, with NaN for each replicate that fails and its message in `reasons`."""
    try:
        return compute(rows)
    except (SAEError, np.linalg.LinAlgError) as error:
        if isinstance(error, SpecificationError | MemoryError):
            raise
        if len(rows) == 1:
            reasons.append(str(error))
            return np.full((1, *shape), np.nan)
    halves = np.array_split(rows, 2)
    return np.concatenate([isolate_failures(compute, half, shape, reasons) for half in halves])
