"""What the package notices, from reading a file to benchmarking, in one form.

Every warning is a finding, and is handed to whoever is collecting them, whatever Python's filters
do with it. A table carries its own in ``attrs``, from a reader to a model and on to a workbook.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import astuple, dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

#: Published figures are likely to be wrong; may be; or are hardly affected.
SEVERITIES = SERIOUS, CAUTION, NOTE = "serious", "caution", "note"
VERDICTS = "red", "amber", "green"

_CODE = re.compile(r"\w=|\w\(\)|\w\([\w'.]+[=,)]|(?<![\w-])--[a-z]")
_ADVICE = re.compile(
    r"(If|Or|For|To|Add|Check|Correct|Fit|Give|Leave|List|Pass|Put|Raise|Use|When|Name)\b(?! else)"
)
_KEY = "findings"
_collectors: ContextVar[tuple[tuple[list[Finding], bool], ...]] = ContextVar("found", default=())


@dataclass(frozen=True)
class Finding:
    severity: str
    kind: str
    #: What is wrong, for any reader: it names no argument.
    message: str
    #: What to do, the likeliest cure first.
    remedy: str = ""
    area: Any = None
    time: Any = None
    #: Its text, if it is warned of.
    warning: str | None = None

    @classmethod
    def of(
        cls, warning: str, kind: str, severity: str, area: Any = None, time: Any = None
    ) -> Finding:
        """From a warning, whose sentences give the problem and then the way out."""
        first, *rest = sentences(warning)
        message = [_without_code(first)]
        remedy: list[str] = []
        for sentence in rest:
            cause = sentence.partition(": ")[0]
            if not _ADVICE.match(sentence) and not (remedy and _CODE.search(cause)):
                message.append(
                    _without_code(cause.rstrip(".") + "." if _CODE.search(sentence) else sentence)
                )
            if _ADVICE.match(sentence) or _CODE.search(sentence):
                remedy.append(sentence)
        return cls(severity, kind, " ".join(message), " ".join(remedy), area, time, warning)

    @property
    def plain(self) -> str:
        """The message, and the first step of the remedy if that needs no code."""
        step = sentences(self.remedy)[0]
        return self.message if _CODE.search(step) else f"{self.message} {step}".strip()

    @property
    def text(self) -> str:
        return self.warning or f"{self.message} {self.remedy}".strip()


def sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.) (?=[A-Z0-9'(])", text)


def _without_code(sentence: str) -> str:
    named = re.sub(r"\b\w+=(?=['\w])", "", sentence)
    return re.sub(r"\b(\w+)=", lambda found: found[1].replace("_", " "), named)


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """Each once, at its highest severity, the worst first."""
    ordered = sorted(findings, key=lambda finding: SEVERITIES.index(finding.severity))
    return list({finding.text: finding for finding in reversed(ordered)}.values())[::-1]


def verdict(findings: Iterable[Finding]) -> str:
    return VERDICTS[min((SEVERITIES.index(f.severity) for f in findings), default=2)]


def table(findings: Iterable[Finding]) -> Any:
    """See `EBLUPResults.findings`."""
    import pandas as pd  # the command's help must not wait for it

    names = ["severity", "kind", "area", "time", "message", "remedy"]
    rows = [[getattr(finding, name) for name in names] for finding in findings]
    return pd.DataFrame(rows, columns=names, dtype=object)


@contextmanager
def collecting(quiet: bool = False) -> Iterator[list[Finding]]:
    """The findings of a block. If it is `quiet`, they go no further and are not warned of."""
    found: list[Finding] = []
    token = _collectors.set((*_collectors.get(), (found, quiet)))
    try:
        yield found
    finally:
        _collectors.reset(token)


def record(finding: Finding) -> bool:
    """Hand a finding to those who collect, and say whether it is still to be shown."""
    for found, quiet in reversed(_collectors.get()):
        found.append(finding)
        if quiet:
            return False
    return True


def carried_by(carrier: Any) -> list[Finding]:
    return [Finding(*row) for row in json.loads(getattr(carrier, "attrs", {}).get(_KEY, "[]"))]


def attach(carrier: Any, findings: Iterable[Finding]) -> None:
    """Have a table carry these. They are text, which pandas can copy, compare and store."""
    if rows := [astuple(finding) for finding in distinct(findings)]:
        carrier.attrs[_KEY] = json.dumps(rows, default=str)


_P = ParamSpec("_P")
_R = TypeVar("_R")


def carrying(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """The table that a function returns carries its findings, and those of its first argument."""

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with collecting() as found:
            result = function(*args, **kwargs)
        source = args[0] if args else kwargs.get("sample")
        attach(result, [*getattr(source, "_findings", ()), *found])
        return result

    return wrapped


def keeping(constructor: Callable[_P, None]) -> Callable[_P, None]:
    """An object keeps the findings of its making, and those of the table that it is made from."""

    @wraps(constructor)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> None:
        with collecting() as found:
            constructor(*args, **kwargs)
        data = args[1] if len(args) > 1 else kwargs.get("data")
        made: Any = args[0]
        made._findings = [*carried_by(data), *found]

    return wrapped
