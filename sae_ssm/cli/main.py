"""Parse the command line, and turn a user's mistake into one message."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import sae_ssm
from sae_ssm.cli import checks, demo, direct, fit, study
from sae_ssm.cli.messages import in_flags
from sae_ssm.exceptions import SAEError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sae-ssm: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sae-ssm",
        description="Small area estimation over time.",
        epilog="examples:\n  sae-ssm demo\n  sae-ssm fit --help",
    )
    parser.add_argument("--version", action="version", version=f"sae-ssm {sae_ssm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, direct, fit, study):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for labels that the console lacks
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"sae-ssm: warning: {in_flags(str(message), vars(args))}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            checks.not_empty(args)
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
