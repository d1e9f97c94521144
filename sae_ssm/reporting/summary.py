"""The printed summary of a fit."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sae_ssm.choices import ADJUSTED
from sae_ssm.components.sums import as_sum
from sae_ssm.files.write import defused
from sae_ssm.findings import NOTE, Finding
from sae_ssm.reporting.description import Fitted
from sae_ssm.tables.labels import as_text

_WIDTH = 96
METHOD_NAMES = {"moments": "moments", "reml": "REML", "ml": "ML", "given": "given parameters"}
METHOD_NAMES["bayes"] = "hierarchical Bayes"
METHOD_NAMES |= {m: f"adjusted {'REML' if 'amrl' in m else 'ML'} ({m})" for m in ADJUSTED}


class _Summary(Summary):
    """statsmodels' summary, with space between the tables and the user's text escaped."""

    notes: list[str]

    def as_text(self) -> str:
        parts = [table.as_text() for table in self.tables] + [self.extra_txt or ""]
        return "\n".join(line.rstrip() for line in "\n\n".join(parts).strip("\n").splitlines())

    def _escaped(self, escape: Callable[[str], str]) -> list[tuple[str, list[list[str]], bool]]:
        """Each table's title and rows, and whether its first row is a heading."""
        return [
            (
                escape(t.title),
                [[escape(str(cell.data).strip()) for cell in row] for row in t],
                i > 0,
            )
            for i, t in enumerate(self.tables)
        ]

    def as_html(self) -> str:
        parts = []
        for title, rows, headed in self._escaped(html.escape):
            parts += ['<table class="simpletable">', f"<caption>{title}</caption>"]
            for i, row in enumerate(rows):
                tags = [
                    "th" if j == 0 or (i == 0 if headed else j == 2) else "td"
                    for j in range(len(row))
                ]
                cells = (f"<{tag}>{text}</{tag}>" for tag, text in zip(tags, row, strict=True))
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self) -> str:
        parts = []
        for title, rows, headed in self._escaped(_latex):
            width = len(rows[0])
            columns = "l" + "r" * (width - 1) if headed else "lrlr"
            lines = [" & ".join(row) + r" \\" for row in rows]
            lines[:1] += [r"\hline"] * headed
            parts += [r"\begin{center}", rf"\begin{{tabular}}{{{columns}}}"]
            parts += [rf"\multicolumn{{{width}}}{{c}}{{\textbf{{{title}}}}} \\", r"\hline", *lines]
            parts += [r"\hline", r"\end{tabular}", r"\end{center}"]
        return "\n".join(parts + [f"\n{_latex(note)}" for note in self.notes])

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML."""

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in [[table.title], *_csv_rows(table)]]
        csv.writer(text := io.StringIO(), lineterminator="\r\n").writerows(rows)
        return text.getvalue()


def _latex(text: str) -> str:
    words = {
        "\\": "textbackslash",
        "~": "textasciitilde",
        "^": "textasciicircum",
        "<": "textless",
        ">": "textgreater",
    }
    special = {char: rf"\{word}{{}}" for char, word in words.items()}
    special |= {char: "\\" + char for char in "&%$#_{}"} | {"[": "{[}"}
    return "".join(special.get(char, char) for char in text)


def _csv_rows(table: SimpleTable) -> list[list[Any]]:
    def cell(text: str) -> Any:
        return text if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text) else defused(text)

    return [[cell(str(item.data).strip()) for item in row] for row in table]


def _short(text: Any, width: int) -> str:
    text = str(text)
    return text if len(text) <= width else f"{text[: width // 2 - 2]}...{text[-(width // 2) + 1 :]}"


def _table(title: str, frame: pd.DataFrame) -> SimpleTable:
    tests = frame.columns.isin(["z", "P>|z|"])
    rows = [
        [
            ""
            if np.isnan(x)
            else f"{x:.3f}"
            if test and abs(x) < 1e4
            else f"{x:.{2 if test else 6}g}"
            for x, test in zip(row, tests, strict=True)
        ]
        for row in frame.to_numpy(float)
    ]
    widths = np.where(tests, 8, 12).tolist()
    first = _WIDTH - sum(widths) - len(widths)
    stubs = [_short(name, first) for name in frame.index]
    rule = {"table_dec_above": "=", "table_dec_below": "", "header_align": "r"}
    layout = {"colwidths": [first, *widths], "data_aligns": "r", **rule}
    return SimpleTable(rows, list(frame.columns), stubs, _short(title, _WIDTH), txt_fmt=layout)


def _header(results: Fitted, title: str | None) -> SimpleTable:
    about = results.description
    panel, fit, spec, times = about.panel, about.fit, about.panel.spec, about.times
    likelihood = "Restricted log lik." if fit.restricted else "Log likelihood"
    scale = f"{spec.scale or 'original'}{' of percentages' if panel.learned.percent else ''}"
    effects = (
        spec.effects
        if isinstance(spec.effects, str) and len(panel.components) == len(as_sum(spec.effects))
        else ", ".join(str(c.name) for c in panel.components)
    )
    if results.description.own_matrices:
        effects = "the model's own matrices"
    errors = "independent" if panel.rows.correlation is None else "correlated over time"
    if spec.error_corr is not None:
        errors = "correlated" if spec.error_acf else "correlated across series"
    rows = [
        ("Dep. variable", spec.estimate, "Areas", f"{len(panel.areas):,}"),
        ("Method", METHOD_NAMES[fit.method], "Direct estimates", f"{results.nobs:,}"),
        ("Coefficients", about.coefficients, likelihood, f"{results.llf:.3f}"),
        ("Effects", effects, "AIC", f"{results.info_criteria('aic'):.3f}"),
        ("Scale", scale, "BIC", f"{results.info_criteria('bic'):.3f}"),
        (
            "Sampling errors",
            f"{spec.family}, {errors}" if panel.obs.family else errors,
            "Engine",
            results.description.engine,
        ),
        (
            "Periods",
            "1"
            if spec.time is None
            else f"{len(times)} ({as_text(times[0])} to {as_text(times[-1])})",
            "Converged",
            "yes" if results.converged else "NO",
        ),
    ]
    cells = [[f"{a}:", _short(b, 32), f"   {c}:", _short(d, 20)] for a, b, c, d in rows]
    layout = {"colwidths": [17, 32, 24, 20], "data_aligns": "lrlr", "table_dec_below": ""}
    title = _short(title or f"{results.description.model} results", _WIDTH)
    return SimpleTable(cells, title=title, txt_fmt=layout)


def gain(estimates: pd.DataFrame) -> pd.DataFrame:
    if "series" in estimates.index.names:
        parts = estimates.reset_index("series").groupby("series")
        return pd.concat(
            gain(rows).add_suffix(f", {label}", axis=0) for label, rows in parts
        ).dropna(how="all")
    both = estimates[estimates["direct_se"] > 0]
    direct_cv = both["direct_se"] / both["direct"].abs()
    rows = {
        "Median standard error": (both["direct_se"].median(), both["se"].median()),
        "Median CV": (direct_cv.median(), both["cv"].median()),
        "Mean squared error": ((both["direct_se"] ** 2).mean(), both["mse"].mean()),
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["direct", "model"])
    return table.assign(ratio=table["model"] / table["direct"])


def _lead(finding: Finding) -> str:
    if finding.warning:
        return "Warning: "
    return "" if finding.severity == NOTE else f"{finding.severity.capitalize()}: "


def summarise(
    results: Fitted, alpha: float, title: str | None, found: Iterable[Finding]
) -> Summary:
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    coefficients, heading = results.coefficients(alpha=alpha), "Coefficients"
    if coefficients.index.nlevels == 2:
        last = coefficients.index[-1][0]
        coefficients, heading = coefficients.loc[last], f"Coefficients in {last}"
    coefficients = coefficients[["estimate", "se", "z", "pvalue", "lower", "upper"]]
    params = pd.concat([results.params, results.bse, results.conf_int(alpha)], axis=1)
    params.index = results.param_names
    columns = ["estimate", "std err", *limits]
    summary = _Summary()
    summary.tables = [
        _header(results, title),
        _table(heading, coefficients.set_axis([*columns[:2], "z", "P>|z|", *limits], axis=1)),
        _table("Variance components", params.set_axis(columns, axis=1)),
        _table("Gain in precision over the direct estimates", gain(results.estimates())),
    ]
    summary.notes = [f"{_lead(finding)}{finding.text}" for finding in found]
    summary.notes += dict.fromkeys(
        f"Benchmarked: {b.description}." for b in results.description.benchmarks
    )
    summary.notes += results.description.notes()
    lines = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in summary.notes]
    if lines:
        summary.add_extra_txt(["Notes:", *lines])
    return summary
