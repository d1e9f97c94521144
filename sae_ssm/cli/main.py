"""Parse the command line, and turn a user's mistake into one message."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from sae_ssm.cli.messages import in_flags
from sae_ssm.cli.parser import build_parser
from sae_ssm.exceptions import SAEError, SAEWarning, SpecificationError
from sae_ssm.findings import CAUTION, Finding, collecting, record


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = build_parser().parse_args(argv)
    args.words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for labels that the console lacks
    shown: set[str] = set()
    if _one_stream():
        args.already_shown = shown  # for the summary, which otherwise repeats a fit's warnings

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if not issubclass(category, SAEWarning):  # a library's: ours are findings already
            record(Finding.of(str(message), "software", CAUTION))
        if str(message) not in shown:
            shown.add(str(message))
            print(f"sae-ssm: warning: {in_flags(str(message), vars(args))}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), collecting() as args.found:
            warnings.showwarning = show
            _check_not_empty(args)
            args.run(args)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except SAEError as error:
        print(f"sae-ssm: error: {in_flags(str(error), vars(args))}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"sae-ssm: error: {error.strerror}: {error.filename}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sae-ssm: interrupted", file=sys.stderr)
        return 130
    return 0


def _one_stream() -> bool:
    """Whether output and warnings go to one place: a terminal, or a log made with 2>&1."""
    try:
        out, err = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
    except (AttributeError, OSError, ValueError):  # a caller's stand-in for a file
        return False
    if sys.stdout.isatty() and sys.stderr.isatty():
        return True
    return out.st_ino != 0 and os.path.samestat(out, err)  # Windows numbers every pipe 0


def _check_not_empty(args: argparse.Namespace) -> None:
    """An unset shell variable gives an empty name, which must not pass for no request."""
    for name in (
        "out",
        "save",
        "plot",
        "future",
        "benchmark",
        "by",
        "weights",
        "population",
        "report",
        "previous",
        "boundaries",
    ):
        if (value := getattr(args, name, None)) == "" or (isinstance(value, list) and "" in value):
            raise SpecificationError(f"--{name} is empty. Give it a name, or leave it out.")
