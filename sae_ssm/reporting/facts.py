"""What was fitted, in words and as the call that repeats it."""

from __future__ import annotations

import platform
from importlib.metadata import version

import pandas as pd

import sae_ssm
from sae_ssm.checks import notes
from sae_ssm.exceptions import first_few
from sae_ssm.options import OPTIONS
from sae_ssm.reporting.description import Description, Fitted
from sae_ssm.reporting.summary import METHOD_NAMES
from sae_ssm.tables.labels import as_text


def of_model(results: Fitted) -> dict[str, str]:
    panel = results.description.panel
    spec, times = panel.spec, panel.times[results.description.periods]
    span = f"{len(times)}, from {as_text(times[0])} to {as_text(times[-1])}"
    effects = ", ".join(f"{part.name} ({type(part).__name__})" for part in panel.components)
    benchmarks = dict.fromkeys(
        benchmark.description for benchmark in results.description.benchmarks
    )
    return {
        "Model": results.description.model + ", chosen by select" * (results.selection is not None),
        "Estimates of": str(spec.estimate),
        "Covariates": ", ".join(panel.covariates.names) or "none",
        "Coefficients": results.description.coefficients.replace("_", " "),
        "Effects": "the model's own matrices" if results.description.own_matrices else effects,
        "Sampling model": f"{spec.family}, on the {spec.scale or 'original'} scale"
        + ", with errors that are correlated over time"
        * (panel.obs.correlation is not None or bool(spec.wave_lag)),
        **({"The rows": " ".join(rows)} if (rows := notes.of_rows(panel)) else {}),
        "Fitted by": METHOD_NAMES[results.description.fit.method]
        + ", not converged" * (not results.converged),
        "Benchmarked": ". ".join(benchmarks) or "no",
        "Areas": f"{len(panel.areas):,}",
        **(
            {}
            if panel.layout.series is None
            else {"Series": ", ".join(map(str, panel.layout.series))}
        ),
        "Periods": "1" if spec.time is None else span,
        "Direct estimates": f"{results.nobs:,}",
    }


def to_repeat(results: Fitted) -> dict[str, str]:
    libraries = ", ".join(f"{n} {version(n)}" for n in ("statsmodels", "numpy", "scipy", "pandas"))
    return {
        "Software": f"sae_ssm {sae_ssm.__version__}, with Python {platform.python_version()}, "
        + libraries,
        **({"In Python": "\n".join(_calls(results))} if results.description.formula else {}),
    }


def _options(about: Description) -> dict[str, str]:
    """With what the data settled, so that the call gives the same model on more of them."""
    spec, learned = about.panel.spec, about.panel.learned
    given = {"area": spec.area, "time": spec.time, **spec.given, **learned.settled}
    given = {n: given[n] for n in ("area", "time", *OPTIONS) if given.get(n) is not None}
    if about.model != "TimeSeriesEBLUP":  # a named model implies these
        given.pop("coefficients", None), given.pop("effects", None)
        given |= {"case": 2} if spec.coefficients == "free" else {}
        given |= {"dynamic": True} if spec.effects == "dynamic" else {}
    if spec.breaks:
        given["breaks"] = [t if isinstance(t, int) else as_text(t) for t in spec.breaks]
    if spec.events:  # a period's own text needs no import
        given["events"] = [
            {k: v if isinstance(v, int) else as_text(v) for k, v in row.items()}
            for row in spec.events
        ]
    constants = learned.constants or {}
    given |= {name: constants[v] for name, v in spec.row_columns.items() if v in constants}
    return {n: n if n in ("neighbours", "error_cov") else repr(value) for n, value in given.items()}


def _calls(results: Fitted) -> list[str]:
    """`data` is the table, and `totals`, `neighbours` and `error_cov` are what the user gave."""
    about, fit = results.description, results.description.fit
    options = ", ".join(f"{key}={value}" for key, value in _options(about).items())
    lines = ["from sae_ssm import *", "from sae_ssm.components import *"]
    lines += [f"model = {about.model}.from_formula({about.formula!r}, data, {options})"]
    call, held = f"model.fit(method={fit.method!r})", results.params[results.fixed_params].to_dict()
    if fit.method == "given" or fit.carried is not None:
        call = f"model.smooth({fit.params.tolist()})"
    if fit.carried is not None:
        call += (
            "  # the errors also allow for the earlier fit that these are from: load the saved one"
        )
    lines += [f"with model.fix_params({held}): " * bool(held) + f"results = {call}"]
    for i, benchmark in enumerate(results.description.benchmarks):
        given = {
            "weights": benchmark.weights,
            "by": benchmark.by,
            "totals_variance": benchmark.variance,
        }
        if benchmark.common_variance is not None:
            given["totals_variance"] = benchmark.common_variance
        number = str(i + 1) * (len(results.description.benchmarks) > 1)
        shown = [
            f"{key}={key + number if isinstance(value, pd.Series) else repr(value)}"
            for key, value in given.items()
            if value is not None
        ]
        shown += [f"method={benchmark.method!r}", f"mean={benchmark.mean}"]
        periods = (
            benchmark.totals.dropna().index.unique(-1)
            if results.description.panel.spec.time
            else []
        )
        which = f"  # totals of {first_few(periods)}" * bool(len(periods))
        lines.append(f"results = results.benchmarked(totals{number}, {', '.join(shown)}){which}")
    return lines
