"""What statistical offices write in place of a number, or beside one."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

#: In lower case.
MISSING_MARKS = frozenset(
    "(x) n x f s c z . .. ... … : / - – — -- * ** *** ! ~ # [x] [c] [z] [u] [w] (s) (d) (na) "
    "na n/a n.a. nan null none <na> #n/a #div/0! #value! #null! #num! #ref!".split()
)
#: The American Community Survey's margin of error for a controlled, exact estimate.
EXACT_MARK = "*****"
CENSORED = re.compile(r"[<>≤≥]=?\s*([$€£]?[\d.,]*\d)|([$€£]?[\d.,]*\d)[-+]")
#: Eurostat's flags follow a number or a colon.
FLAGGED = re.compile(r"(:|[-+]?[\d., ]*\d(?= )) *([bcdefimnprsuvz]{1,4}|[a-z]{0,4}@[A-Z])")

_MEDIAN_INCOME = re.compile(r"B19(013|049|113)[A-I]?_\d{3}E", re.IGNORECASE)


def number_codes(missing: Collection[str]) -> dict[float, float]:
    """The meaning of the Census API's codes, and of the numbers among the user's marks."""
    codes = {}
    for digit in (2, 3, 5, 6, 8, 9):
        code = -111111111.0 * digit
        # Single precision and seven digits round a code, but -1e9 may be a real amount.
        for spelt in {code, float(np.float32(code)), float(f"{code:.7g}")} - {-1e9}:
            codes[spelt] = 0.0 if digit == 5 else np.nan
    for mark in missing:
        with suppress(ValueError):
            codes[float(mark)] = np.nan
    return codes


def censoring_codes(name: str) -> dict[float, str]:
    """The Census API sends a censored median income as the number just past its bound."""
    return {250001: "250000+", 2499: "2500-"} if _MEDIAN_INCOME.fullmatch(name) else {}
