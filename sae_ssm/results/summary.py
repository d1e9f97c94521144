"""The printed summary of a fit."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sae_ssm.core.effects import RHO
from sae_ssm.files.write import defused
from sae_ssm.results import cautions
from sae_ssm.results.cells import relative
from sae_ssm.results.solution import Solution

_WIDTH = 96
_METHOD_NAMES = {"moments": "moments", "reml": "REML", "ml": "ML", "given": "given parameters"}


class _Report(Summary):
    """statsmodels' summary, with space between the tables and the user's text escaped in HTML."""

    def as_text(self) -> str:
        parts = [table.as_text() for table in self.tables] + [self.extra_txt or ""]
        return "\n".join(line.rstrip() for line in "\n\n".join(parts).strip("\n").splitlines())

    def as_html(self) -> str:
        return f"<pre>{html.escape(self.as_text())}</pre>"

    def as_latex(self) -> str:
        text = self.as_text().replace("\\end{", "\\end {")
        return f"\\begin{{verbatim}}\n{text}\n\\end{{verbatim}}"

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML."""

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in [[table.title], *_csv_rows(table)]]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        return text.getvalue()


def _csv_rows(table: SimpleTable) -> list[list[Any]]:
    def cell(text: str) -> Any:
        return text if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text) else defused(text)

    return [[cell(str(item.data).strip()) for item in row] for row in table]


def _short(text: Any, width: int) -> str:
    text = str(text)
    return text if len(text) <= width else f"{text[: width // 2 - 2]}...{text[-(width // 2) + 1 :]}"


def _table(title: str, frame: pd.DataFrame) -> SimpleTable:
    rows = [["" if np.isnan(x) else f"{x:.6g}" for x in row] for row in frame.to_numpy(float)]
    count, stubs = frame.shape[1], [_short(name, 40) for name in frame.index]
    rule = {"table_dec_above": "=", "table_dec_below": "", "header_align": "r"}
    layout = {"colwidths": [_WIDTH - 14 * count] + [13] * count, "data_aligns": "r", **rule}
    return SimpleTable(rows, list(frame.columns), stubs, _short(title, _WIDTH), txt_fmt=layout)


def _header(results: Any, solution: Solution, title: str | None) -> SimpleTable:
    panel, fit, spec = solution.panel, solution.fit, solution.panel.spec
    times = panel.times[results._periods]
    likelihood = "Log likelihood" if fit.method == "ml" else "Restricted log lik."
    scale = f"{spec.scale or 'original'}{' of percentages' if spec.percent else ''}"
    errors = "independent" if panel.correlation is None else "correlated over time"
    rows = [
        ("Dep. variable", spec.estimate, "Areas", f"{len(panel.areas):,}"),
        ("Method", _METHOD_NAMES[fit.method], "Direct estimates", f"{results.nobs:,}"),
        ("Coefficients", solution.system.coefficients.kind, likelihood, f"{results.llf:.3f}"),
        ("Effects", spec.effects, "AIC", f"{results.aic:.3f}"),
        ("Scale", scale, "BIC", f"{results.bic:.3f}"),
        (
            "Sampling errors",
            f"{spec.family}, {errors}" if panel.family else errors,
            "Engine",
            results.model.engine,
        ),
        (
            "Periods",
            "1"
            if spec.time is None
            else f"{len(times)} ({times[0]} to {times[-1]})".replace(" 00:00:00", ""),
            "Converged",
            "yes" if results.converged else "NO",
        ),
    ]
    cells = [[f"{a}:", _short(b, 32), f"   {c}:", _short(d, 20)] for a, b, c, d in rows]
    layout = {"colwidths": [17, 32, 24, 20], "data_aligns": "lrlr", "table_dec_below": ""}
    title = _short(title or f"{type(results.model).__name__} results", _WIDTH)
    return SimpleTable(cells, title=title, txt_fmt=layout)


def _gain(estimates: pd.DataFrame) -> pd.DataFrame:
    both = estimates[estimates["direct_se"] > 0]
    direct_cv = pd.Series(relative(both["direct_se"].to_numpy(), both["direct"].to_numpy()))
    rows = {
        "Median standard error": (both["direct_se"].median(), both["se"].median()),
        "Median CV": (direct_cv.median(), both["cv"].median()),
        "Mean squared error": ((both["direct_se"] ** 2).mean(), both["mse"].mean()),
    }
    gain = pd.DataFrame.from_dict(rows, orient="index", columns=["direct", "model"])
    return gain.assign(ratio=gain["model"] / gain["direct"])


def _notes(results: Any, solution: Solution) -> list[str]:
    fit, system, panel = solution.fit, solution.system, solution.panel
    notes = [f"Warning: {caution.message}" for caution in cautions.about(solution)]
    notes += [f"Warning: {message}" for message in panel.cautions]
    notes += filter(None, [cautions.moments_shortfall(solution)])
    for name, free in zip(results.model.param_names, fit.free, strict=True):
        if free and name == RHO and np.isnan(results.bse[RHO]):
            notes.append(f"{RHO} is not identified, since the variances that it acts on are 0.")
        elif name in results.at_boundary and name == RHO:
            notes.append(
                f"{RHO} is at the boundary of its range; its standard error is a rough guide."
            )
        elif name in results.at_boundary:
            cause = (
                "its equation has no positive root"
                if fit.method == "moments"
                else "the peak is there"
            )
            notes.append(f"{name} is at the boundary of 0: {cause}.")
    if fit.method == "given":
        notes.append("The parameters were given, so the MSE has no term for estimating them.")
    if fit.carried is not None and fit.method != "given":
        notes.append("The parameters and their standard errors come from a fit to other data.")
    if system.nugget(solution.blocks.effect_covariance).any():
        notes.append(
            "Some values are exact and the effects have no variance there, so the likelihood is "
            "degenerate; do not compare it with another."
        )
    if left_out := int(np.sum(~np.isnan(panel.direct) & ~panel.observed & ~panel.is_census)):
        notes.append(f"{left_out:,} estimate(s) lack a variance or a covariate and were left out.")
    if exact := int(np.sum(panel.variance == 0)):
        notes.append(f"{exact:,} estimate(s) have a sampling variance of 0, and count as exact.")
    if panel.spec.census_time is not None:
        notes.append(f"The series starts from a census in {panel.times[0]}.")
    if sizes := panel.sizes:
        notes.append(f"The median effective sample size is {np.nanmedian(sizes.n):.4g}.")
        if sizes.design_effect is not None:
            notes[-1] += f" The median smoothed design effect is {sizes.design_effect:.3g}."
        if filled := sizes.from_periods + sizes.from_areas:
            notes.append(
                f"{filled:,} effective size(s) were filled in, where the estimate or its variance "
                f"is 0: {sizes.from_periods:,} from the area's other periods, and "
                f"{sizes.from_areas:,} from like areas."
            )
    if panel.family is not None:
        notes.append(
            f"Coefficients and parameters are on the {panel.spec.scale} scale. The likelihood is a "
            "variational approximation."
        )
    elif panel.spec.scale is not None:
        notes.append(
            f"Coefficients, parameters and likelihood are on the {panel.spec.scale} scale."
        )
    return [line for note in notes for line in textwrap.wrap(note, _WIDTH, subsequent_indent="  ")]


def summarise(results: Any, solution: Solution, alpha: float, title: str | None) -> Summary:
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    coefficients, heading = results.coefficients(alpha=alpha), "Coefficients"
    if coefficients.index.nlevels == 2:
        last = coefficients.index[-1][0]
        coefficients, heading = coefficients.loc[last], f"Coefficients in {last}"
    coefficients = coefficients[["estimate", "se", "lower", "upper"]]
    params = pd.concat([results.params, results.bse, results.conf_int(alpha)], axis=1)
    params.index = results.param_names
    columns = ["estimate", "std err", *limits]
    summary = _Report()
    summary.tables = [
        _header(results, solution, title),
        _table(heading, coefficients.set_axis(columns, axis=1)),
        _table("Variance components", params.set_axis(columns, axis=1)),
        _table("Gain in precision over the direct estimates", _gain(results.estimates())),
    ]
    if notes := _notes(results, solution):
        summary.add_extra_txt(["Notes:", *notes])
    return summary
