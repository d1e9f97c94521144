"""Refuse a request before it exhausts the memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from sae_ssm.exceptions import SizeError, SpecificationError

LIMIT_VARIABLE = "SAE_SSM_MEMORY_GB"
_RATION = ContextVar("ration", default=(math.inf, ""))


def memory_limit() -> float:
    """Bytes that one request may take: half of the machine's, unless the environment says."""
    if LIMIT_VARIABLE in os.environ:
        try:
            return float(os.environ[LIMIT_VARIABLE]) * 1e9
        except ValueError:
            raise SpecificationError(f"{LIMIT_VARIABLE} must be a number of gigabytes.") from None
    total = 16e9
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # a container may have less than its host
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2


@contextmanager
def rationed(limit: float, reason: str) -> Iterator[None]:
    """Within the block, refuse a request beyond `limit` bytes too. `reason` follows "which"."""
    token = _RATION.set((limit, reason))
    try:
        yield
    finally:
        _RATION.reset(token)


def require_in_ration(numbers: float, request: str) -> None:
    """Raise `SizeError` if that many doubles are beyond any limit that `rationed` has set."""
    limit, reason = _RATION.get()
    if 8 * numbers > limit:
        raise SizeError(f"{request} could take {8 * numbers / 1e9:,.1f} GB, which {reason}")


def require_memory(numbers: float, request: str, alternative: str) -> None:
    """Raise `SizeError` unless that many doubles fit."""
    if numbers < 1e5:
        return
    require_in_ration(numbers, request)
    needed, limit = 8 * numbers, memory_limit()
    if needed > limit:
        raise SizeError(
            f"{request} would take about {needed / 1e9:,.1f} GB, and the limit is "
            f"{limit / 1e9:,.1f} GB (set {LIMIT_VARIABLE} to change it). {alternative}"
        )


def working_size(areas: int, periods: int, latent: int = 0, row_length: int = 0) -> int:
    """About how many numbers a fit of one replicate holds at its peak."""
    return areas * periods * (2 * periods + 50) + 40 * periods**2 + 12 * latent * row_length
