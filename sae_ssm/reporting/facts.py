"""What was fitted, in words and as the call that repeats it."""

from __future__ import annotations

import platform
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import pandas as pd

import sae_ssm
from sae_ssm.data.names import as_text
from sae_ssm.exceptions import first_few
from sae_ssm.reporting.summary import METHOD_NAMES

#: Fields of a specification that are learned from the data, or are in the formula.
_NOT_OPTIONS = {"estimate", "offered", "size_unit", "series_terms", "constants"}


def of_model(results: Any) -> dict[str, str]:
    panel = results._solution.panel
    spec, times = panel.spec, panel.times[results._periods]
    span = f"{len(times)}, from {as_text(times[0])} to {as_text(times[-1])}"
    effects = ", ".join(f"{part.name} ({type(part).__name__})" for part in spec.components)
    benchmarks = dict.fromkeys(targets.description for targets in results._benchmarks)
    return {
        "Model": type(results.model).__name__
        + ", chosen by select" * (results.selection is not None),
        "Estimates of": str(spec.estimate),
        "Covariates": ", ".join(panel.covariates.names) or "none",
        "Coefficients": results._solution.system.coefficients.kind.replace("_", " "),
        "Effects": "the model's own matrices" if results._origin._has_own_matrices() else effects,
        "Sampling model": f"{spec.family}, on the {spec.scale or 'original'} scale"
        + ", with errors that are correlated over time" * (panel.correlation is not None),
        "Fitted by": METHOD_NAMES[results.method] + ", not converged" * (not results.converged),
        "Benchmarked": ". ".join(benchmarks) or "no",
        "Areas": f"{len(panel.places):,}",
        **({} if panel.series is None else {"Series": ", ".join(map(str, panel.series))}),
        "Periods": "1" if spec.time is None else span,
        "Direct estimates": f"{results.nobs:,}",
    }


def to_repeat(results: Any) -> dict[str, str]:
    libraries = ", ".join(f"{n} {version(n)}" for n in ("statsmodels", "numpy", "scipy", "pandas"))
    return {
        "Software": f"sae_ssm {sae_ssm.__version__}, with Python {platform.python_version()}, "
        + libraries,
        **({"In Python": "\n".join(_calls(results))} if results.model.formula else {}),
    }


def _options(results: Any) -> dict[str, str]:
    spec, name = results._solution.panel.spec, type(results.model).__name__
    given = {
        field.name: getattr(spec, field.name)
        for field in fields(spec)
        if field.name not in _NOT_OPTIONS and getattr(spec, field.name) is not None
    }
    defaults = {field.name: field.default for field in fields(spec)}
    given = {k: v for k, v in given.items() if not isinstance(v, str | bool) or v != defaults[k]}
    if name != "TimeSeriesEBLUP":  # a named model implies these
        given.pop("coefficients", None), given.pop("effects", None)
        given |= {"case": 2} if spec.coefficients == "free" else {}
        given |= {"dynamic": True} if spec.effects == "dynamic" else {}
    numbers = {
        k: spec.constants[v] for k, v in spec.row_columns.items() if v in (spec.constants or ())
    }
    tables: dict[str, str] = {key: key for key in ("neighbours", "error_cov") if key in given}
    return {key: tables.get(key) or repr(value) for key, value in (given | numbers).items()}


def _calls(results: Any) -> list[str]:
    """`data` is the table, and `totals`, `neighbours` and `error_cov` are what the user gave."""
    model, fit = results.model, results._solution.fit
    options = ", ".join(f"{key}={value}" for key, value in _options(results).items())
    lines = ["from sae_ssm import *", "from sae_ssm.components import *"]
    lines += [f"model = {type(model).__name__}.from_formula({model.formula!r}, data, {options})"]
    call, held = f"model.fit(method={fit.method!r})", results.params[results.fixed_params].to_dict()
    if fit.method == "given" or fit.carried is not None:
        call = f"model.smooth({fit.params.tolist()})"
    if fit.carried is not None:
        call += (
            "  # the errors also allow for the earlier fit that these are from: load the saved one"
        )
    lines += [f"with model.fix_params({held}): " * bool(held) + f"results = {call}"]
    for i, targets in enumerate(results._benchmarks):
        given = {"weights": targets.weights, "by": targets.by, "totals_variance": targets.variance}
        if targets.common_variance is not None:
            given["totals_variance"] = targets.common_variance
        number = str(i + 1) * (len(results._benchmarks) > 1)
        shown = [
            f"{key}={key + number if isinstance(value, pd.Series) else repr(value)}"
            for key, value in given.items()
            if value is not None
        ]
        shown += [f"method={targets.method!r}", f"mean={targets.mean}"]
        periods = (
            targets.totals.dropna().index.unique(-1) if results._solution.panel.spec.time else []
        )
        which = f"  # totals of {first_few(periods)}" * bool(len(periods))
        lines.append(f"results = results.benchmarked(totals{number}, {', '.join(shown)}){which}")
    return lines
