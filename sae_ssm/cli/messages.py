"""Say the library's advice in flags, so that a message's way out can be typed."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import sae_ssm

#: Python spellings whose flag has another name.
_RENAMED: dict[str, Any] = {
    r"fit\((method='\w+')\)": r"\1",
    r"method='mse'": "--benchmark-method mse",
    r"dynamic=True": "--model dynamic",
    r"error_acf=multiyear_acf\((\d+)(?:, (\d+))?\)": lambda found: (
        "--error-acf "
        + " ".join(f"{r:.4g}" for r in sae_ssm.multiyear_acf(int(found[1]), int(found[2] or 1)))
    ),
    r"error_acf=\[([\d., ]+)\]": lambda found: "--error-acf " + found[1].replace(",", ""),
    r"percent=False": "--no-percent",
    r"mean=False": "a sum, without --mean,",
    r"dayfirst=True(?=[,.])": "--day-first",
    r"dayfirst=False(?=[,.])": "--month-first",
    r"exog='(last|forecast)'": r"--future \1",
    r"exog(=|\b(?= lacks))": "--future",
    r"(in|for) exog\b(?!=)": r"\1 --future",
    r"steps(?= counts periods)": "--forecast",
    r"coef(?= must be| has \d)": "--future-coef",
    r"(known|census)_coef(?= must be)": r"--\1-coef",
    r"(freq|strata|replicates|effect_scale|moving)(?= must )": lambda found: (
        "--" + found[1].replace("_", "-")
    ),
    r"(weights|by)(?= has no value)": r"--\1",
    r"(labels of|Missing from|Only in) totals\b": r"\1 --benchmark",
    r"(labels of) '(error_cov|census_time)'": lambda found: (
        f"{found[1]} --{found[2].replace('_', '-')}"
    ),
    r"use rotation_acf or multiyear_acf": "give smaller correlations",
    r"Or ask for fewer periods": "Or ask for fewer periods with --backtest",
    r"as in EBLUP1 and EBLUP3": "as in --model eblup1 and eblup3",
    r"use EBLUP3\b": "use --model eblup3",
    r"coef=": "--future-coef ",
    r"lag=": "--change ",
    r"fix_params\b": "--fix",
    r"maxiter\b": "--maxiter",
    r"smooth_variances\b": "--smooth-variances",
    r"FayHerriot\b": "--model fay-herriot",
    r"TimeSeriesEBLUP\b": "--model general",
}
#: A quoted word, or a part of one, may be the user's own label.
_START = r"""(?<![\w'".-])"""
_ARGUMENT = re.compile(_START + r"(\w+)=(?!=)(?:'([^']*)'|True)?")
#: No flag can give a sum of components.
_PYTHON_ONLY = re.compile(r"\b(Independent|Constant|RandomWalk|AR1|Trend|Seasonal)\(")


def in_flags(message: str, options: Collection[str]) -> str:
    """Turn ``name=`` and ``name='value'`` into flags, for the command's own `options`."""
    return "".join(
        f"(In Python: {part.rstrip()}) " if _PYTHON_ONLY.search(part) else _sentence(part, options)
        for part in re.split(r"(?<=\. )", message)
    ).rstrip()


def _sentence(message: str, options: Collection[str]) -> str:
    def flag_for(found: re.Match[str]) -> str:
        name, value = found.groups()
        flag = "--" + name.replace("_", "-")
        if name not in options or "(--" in message[found.end() :].partition(". ")[0]:
            return found[0]  # not a flag, or the sentence gives the flag itself
        return f"{flag} {value or ''}"

    for python, flag in _RENAMED.items():
        message = re.sub(_START + python, flag, message)
    return re.sub(r"(--[\w-]+) (?=[ ,.;:)]|$)", r"\1", _ARGUMENT.sub(flag_for, message))
