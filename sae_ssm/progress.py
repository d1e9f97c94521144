"""The bar that long work shows."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_counter: ContextVar[Any] = ContextVar("counter", default=None)


def _in_notebook() -> bool:
    return hasattr(getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)(), "kernel")


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return _in_notebook() or getattr(sys.stderr, "isatty", bool)()


def bar(total: float, unit: str, progress: bool | None, **style: Any) -> Any:
    """By default it shows on a terminal or in a notebook, once the work has taken two seconds."""
    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=not _is_shown(progress),
        delay=2 if progress is None else 0,
        leave=False,
        file=sys.stdout if _in_notebook() else sys.stderr,  # a notebook paints stderr as an error
        **style,
    )


def share_bar(total: float, label: str, progress: bool | None) -> Any:
    """For work in uneven parts: the share that is done, and the time left at the rate so far."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"
    return bar(total, "", progress, desc=label, bar_format=layout, smoothing=0)


@contextmanager
def expecting(work: float, label: str, progress: bool | None) -> Iterator[None]:
    """A bar for about so much work, which `spend` advances from anywhere within it."""
    with share_bar(work, label, progress) if _is_shown(progress) else nullcontext() as shown:
        token = _counter.set(shown)
        try:
            yield
        finally:
            _counter.reset(token)


def spend(work: float) -> None:
    """Work that outlasts what was expected is taken to have a sixth still to go."""
    if (shown := _counter.get()) is not None:
        shown.total = max(shown.total, 1.2 * (shown.n + work))
        shown.update(work)
