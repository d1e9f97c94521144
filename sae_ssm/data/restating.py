"""Put earlier direct estimates on today's areas."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import DataError, SAEWarning, SpecificationError, first_few, warn
from sae_ssm.findings import SERIOUS, carrying
from sae_ssm.tables import columns
from sae_ssm.tables.labels import as_text


@carrying
def restate_areas(
    data: Any,
    codes: Any,
    estimate: Hashable,
    *,
    se: Hashable = None,
    variance: Hashable = None,
    moe: Hashable = None,
    weights: Hashable = None,
    totals: bool = False,
    sums: Sequence[Hashable] = (),
    keys: Sequence[Hashable] = (),
    area: Hashable = "area",
    time: Hashable = "time",
) -> pd.DataFrame:
    """Restate a table on today's areas, where some were merged, split or given new codes.

    The areas' samples are taken as independent.

    Parameters
    ----------
    data : DataFrame
        A row per area and period.
    codes : DataFrame or dict
        Each ``old`` code with its ``new`` one. An area that takes in another may keep its code, and
        need not be listed. For one that was split, give a row for each part, with its ``share``.
    estimate : str
        The column of direct estimates.
    se, variance, moe : str
        That of their errors, if any.
    weights : str
        For rates and means: a column such as the population, by which they are averaged.
    totals : bool
        Say instead that the estimates are totals, which are added.
    sums : list of str
        The other columns that add up, such as sample sizes. The `weights` do too. Any other column
        of numbers is averaged, and one of text is the largest part's. So give regions' codes
        as text.
    keys : list of str
        Further columns that label a row, such as those of ``series=`` and ``source=``.
    area, time : str

    Returns
    -------
    DataFrame
        The same columns. A merged area has no estimate or sum in a period in which a part
        lacks one, and
        the parts of a split area have none before the split: the whole's is no estimate of them.
    """
    table = columns.own_copy(data)
    errors = {name: power for name, power in ((se, 2), (moe, 2), (variance, 1)) if name is not None}
    added = list(
        dict.fromkeys([*([sums] if isinstance(sums, str) else sums), *filter(None, [weights])])
    )
    labels = [area, *([keys] if isinstance(keys, str) else keys), time]
    for name in (estimate, *errors, *added):
        table[name] = columns.numbers(table, name, "restate_areas")
    for name in labels:
        columns.labels(table, name, "restate_areas")
    columns.name_rows_by(table, labels)
    columns.refuse(
        table,
        table.duplicated(labels).to_numpy(),
        "There is a duplicate row",
        "Name any further column that labels a row in keys=.",
    )
    links = _links(codes, table, area, time)
    if (weights is None) != totals and links["new"].duplicated().any():
        raise SpecificationError(
            "Say how the estimates of merged areas combine: weights= names a column such as the "
            "population, for rates and means, or totals=True adds them."
        )
    old = table[area].isin(links["old"])
    parts = table[old].reset_index(drop=True)
    matched = (
        parts[[area]]
        .reset_index(names="row")
        .set_axis(["row", "old"], axis=1)
        .merge(links, on="old")
    )
    parts = (
        parts.iloc[matched["row"]]
        .reset_index(drop=True)
        .assign(**{str(area): matched["new"].to_numpy()})
    )
    parts[added] = parts[added].mul(matched["share"].to_numpy(), axis=0)
    joined = _joined(parts, matched, labels, estimate, errors, weights, totals, added)
    # Where the office has published the new area itself, that row stands.
    kept, own = table[~old], pd.MultiIndex.from_frame(table.loc[~old, labels])
    joined = joined[~pd.MultiIndex.from_frame(joined[labels]).isin(own)]
    return pd.concat([kept, joined[table.columns]]).sort_values(labels, ignore_index=True)


def _links(codes: Any, table: pd.DataFrame, area: Hashable, time: Hashable) -> pd.DataFrame:
    """Each old area of the data with its area of today, and its share."""
    if isinstance(codes, Mapping | pd.Series) and not {"old", "new"} <= set(codes.keys()):
        codes = {"old": list(codes.keys()), "new": [codes[old] for old in codes.keys()]}
    links = columns.own_copy(codes, "codes")
    columns.adopt_spelling(links, ["old", "new", "share"])
    known = {as_text(label).lstrip("0"): label for label in table[area].unique()}
    for name in ("old", "new"):
        given = columns.labels(links, name, "codes").astype(object)
        links[name] = [
            x if x in known.values() else known.get(as_text(x).lstrip("0"), x) for x in given
        ]
    if len(
        unknown := links["old"][~links["old"].isin(table[area]) & ~links["old"].isin(links["new"])]
    ) == len(links):
        raise DataError(
            f"No old code is an area of the data: {first_few(unknown)}. Write them as {area!r} "
            "has them."
        )
    if len(unknown):
        warn(
            f"The old code(s) {first_few(unknown.unique())} are not in the data, and are passed "
            "over.",
            SAEWarning,
            "areas",
        )
    pieces = links.groupby("old")["new"].transform("size")
    share = columns.numbers(links, "share", "codes") if "share" in links else 1 / pieces
    if len(
        over := links["old"][
            pd.Series(share, links.index).groupby(links["old"]).transform("sum") > 1.01
        ]
    ):
        raise DataError(
            f"The shares of {first_few(over.unique())} add up to over 1. Give fractions."
        )
    if len(reused := links["old"][(pieces > 1) & (links["old"] == links["new"])]):
        raise DataError(
            f"{first_few(reused)} was split, and one part kept its code. Give its rows from before "
            "the split another code, and list that one as old."
        )
    links = _followed(links[["old", "new"]].assign(share=share, is_part=pieces > 1))
    links = links[links["old"].isin(table[area])]
    first = pd.Series(columns.sorted_codes(table[time])[0]).groupby(table[area].to_numpy()).min()
    # An area that was there beside those that it took in is one of its own parts.
    earliest = links["old"].map(first).groupby(links["new"]).max()
    own = [
        new
        for new, start in earliest.items()
        if first.get(new, np.inf) <= start and new not in set(links["old"])
    ]
    links = pd.concat(
        [links, pd.DataFrame({"old": own, "new": own, "share": 1.0, "is_part": False})]
    )
    return links.astype({"old": table[area].dtype, "is_part": bool})


def _followed(links: pd.DataFrame) -> pd.DataFrame:
    """With each code that changed again taken to its latest."""
    kept = links["old"][links["old"] == links["new"]]
    moving = links[~links["old"].isin(kept)]
    for _ in range(len(links) + 1):
        if (links["old"] == links["new"]).sum() > len(kept):
            break
        again = links.merge(
            moving, how="left", left_on="new", right_on="old", suffixes=("", "_next")
        )
        if (done := again["new_next"].isna()).all():
            return links
        links = again.assign(
            new=again["new"].where(done, again["new_next"]),
            share=again["share"] * again["share_next"].fillna(1),
            is_part=again["is_part"] | again["is_part_next"].eq(True),
        )[links.columns]
    raise DataError("The codes lead round in a circle. Give each old code its area of today.")


def _joined(
    parts: pd.DataFrame,
    links: pd.DataFrame,
    labels: list[Hashable],
    estimate: Hashable,
    errors: dict[Hashable, int],
    weights: Hashable,
    totals: bool,
    added: list[Hashable],
) -> pd.DataFrame:
    """One row for each new area's parts. `links` has a row for each of theirs."""
    group = parts.groupby(labels, sort=False, observed=True).ngroup().to_numpy()

    def total(values: Any) -> np.ndarray:
        return np.bincount(group, np.asarray(values, float))

    size = np.ones(len(parts)) if weights is None else parts[weights].to_numpy()
    share = np.where(np.bincount(group)[group] == 1, 1, size / total(size)[group])
    joined = parts.iloc[pd.Series(np.nan_to_num(share)).groupby(group).idxmax()].reset_index(
        drop=True
    )
    others = parts.select_dtypes("number").columns.difference([*labels, *added, estimate, *errors])
    averaged = [name for name in others if (parts[name].groupby(group).nunique() > 1).any()]
    for name in averaged:
        joined[name] = total(share * parts[name])
    if totals and averaged and not added:
        warn(
            f"The merged areas' {first_few(averaged)} were averaged. List in sums= any that add "
            "up, such as a population or an exposure.",
            SAEWarning,
            "areas",
            SERIOUS,
        )
    # A part is due in every period up to its last.
    rank = columns.sorted_codes(parts[labels[-1]])[0]
    lasts = pd.Series(rank).groupby([links["new"].to_numpy(), links["old"].to_numpy()]).max()
    due = np.array([np.sum(lasts[new] >= t) for new, t in zip(links["new"], rank, strict=True)])
    is_split = links["is_part"].to_numpy()
    whole = np.bincount(group) >= total(due) / np.bincount(group)
    for name in added:
        joined[name] = np.where(whole, total(parts[name]), np.nan)
    known = whole & (total(is_split) == 0)
    factor = np.ones(len(parts)) if totals else share
    joined[estimate] = np.where(known, total(factor * parts[estimate]), np.nan)
    for name, power in errors.items():
        joined[name] = np.where(
            known, total(factor**2 * parts[name] ** power) ** (1 / power), np.nan
        )
    return joined
