"""A release as a workbook."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from sae_ssm.choices import DETAILS
from sae_ssm.exceptions import SpecificationError
from sae_ssm.files.write import write_tables
from sae_ssm.findings import NOTE
from sae_ssm.reporting.release import Release


def write_workbook(release: Release, path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".xlsx":
        raise SpecificationError(f"{path} must end in .xlsx. For CSV, use write_tables.")
    if clash := release.tables.keys() & (
        {"about", *DETAILS} - {"benchmarks", "revisions", "findings", "events", "biases"}
    ):
        raise SpecificationError(
            f"The workbook has a sheet {min(clash)!r}. Give yours another name."
        )
    sheets = {"about": _about(release), **release.tables, "estimates": release.estimates}
    taken = {str(name).lower() for name in sheets}
    for name, table in release.details().items():  # a user's sheet keeps its name
        sheets[f"{name} (sae_ssm)" if name in taken else name] = table
    write_tables(path, sheets)


def _about(release: Release) -> pd.DataFrame:
    verdict, found = release.verdict, release.findings
    rows = [("Verdict", f"{verdict}: {release.headline} The sheet of findings has them all.")]
    rows += [("Warning", finding.plain) for finding in found if finding.warning] or [
        ("Warning", "none")
    ]
    rows += [("Check", f.plain) for f in found if not f.warning and f.severity != NOTE]
    rows += [*release.facts.items(), *(("Note", note) for note in release.notes)]
    return pd.DataFrame(rows, columns=["item", "value"]).set_index("item")
