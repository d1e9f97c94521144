"""Notice an area that vanishes as another grows by as much."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sae_ssm.data.panel import Panel
from sae_ssm.findings import NOTE, SERIOUS, Finding
from sae_ssm.linalg import Array
from sae_ssm.tables.labels import as_text, place

_MOST = 5


def noticed(panel: Panel) -> list[Finding]:
    layout = panel.layout
    present = layout.row >= 0
    ends = present.shape[1] - present[:, ::-1].argmax(axis=1)
    gone = np.flatnonzero(present.any(axis=1) & (ends <= np.flatnonzero(present.any(axis=0))[-1]))
    if not len(gone):
        return []
    found = {}
    for sizes, noise in _sizes(panel):
        for old in gone[:200].tolist():
            if (new := _heir(sizes, noise, old, t := int(ends[old]), layout.n_series)) is not None:
                found[old // layout.n_series] = new // layout.n_series, t
    mergers = [_finding(panel, old, new, t) for old, (new, t) in list(found.items())[:_MOST]]
    starts = present.argmax(axis=1)
    if len(come := np.flatnonzero(np.isin(starts, ends[gone]))):
        left = gone[np.isin(ends[gone], starts[come])]
        message = (
            f"The rows of {layout.listed(layout.domains[left], 3)} end as those of "
            f"{layout.listed(layout.domains[come], 3)} begin. If they are the same ground, the new "
            "areas' estimates lack their history."
        )
        remedy = "Use restate_areas() to put the earlier estimates on today's areas."
        mergers.append(Finding(NOTE, "recoded", message, remedy, *place(layout.domains[come])))
    return mergers


def _sizes(panel: Panel) -> Iterator[tuple[Array, Array]]:
    """Whatever adds up over areas, with its sampling variance."""
    spec, none = panel.spec, np.zeros(panel.layout.shape)
    for name in filter(None, (spec.exposure, spec.size)):
        yield panel.layout.numbers(name, "the sizes"), none
    if spec.offset is not None and spec.scale == "log":
        yield np.where(panel.has_covariates, np.exp(np.minimum(panel.offset, 300)), np.nan), none
    # Totals differ as the areas' sizes do. Means, such as incomes, seldom differ threefold.
    low, high = np.nanpercentile(np.r_[panel.rows.published.ravel(), 0], [10, 90])
    if not panel.obs.is_rate and (high > 3 * low or len(panel.areas) < 100):
        yield panel.rows.published, np.nan_to_num(panel.rows.published_variance)


def _heir(sizes: Array, noise: Array, old: int, t: int, series: int) -> int | None:
    """The one area whose step into period t is the old area's size, and far beyond the usual."""
    with np.errstate(all="ignore"):
        steps, growth = np.diff(sizes, axis=1), np.diff(np.log(sizes), axis=1)
        if not sizes[old, t - 1] > 0 or np.isfinite(growth).sum() < 10:
            return None
        growth = growth - np.ma.median(np.ma.masked_invalid(growth), axis=0).filled(0)
        usual = 1.48 * np.median(np.abs(growth[np.isfinite(growth)]))
        variance = noise[:, 1:] + noise[:, :-1]
        size, sd = sizes[old, t - 1], np.sqrt(variance + noise[old, t - 1])
        far = (growth > max(5 * usual, 0.05)) & (steps > 3 * sd)
        fits = far & (np.abs(steps - size) < 0.2 * size + 2 * sd)
        # Among many areas, some noisy estimate takes such a step by chance.
        fits &= steps**2 > 2 * np.log(20 * len(sizes)) * variance
    heirs = np.flatnonzero(fits[:, t - 1] & (np.arange(len(sizes)) % series == old % series))
    return int(heirs[growth[heirs, t - 1].argmax()]) if len(heirs) else None


def _finding(panel: Panel, old: int, new: int, t: int) -> Finding:
    gone, heir = (panel.layout.listed(panel.areas[[area]]) for area in (old, new))
    return Finding.of(
        f"Area {gone} vanishes in {as_text(panel.times[t])}, as area {heir} grows by about as "
        f"much. If they were merged, the change of {heir} then is not real, and its history is of "
        "other ground. Use restate_areas() to put the earlier estimates on today's areas, with "
        "any population in sums=.",
        "merger",
        SERIOUS,
        panel.areas[new],
        panel.times[t],
    )
