"""What the help and the messages tell a user to type can be typed."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_ssm
from sae_ssm.cli.main import main
from sae_ssm.cli.messages import in_flags
from sae_ssm.cli.parser import build_parser

COMMANDS = build_parser()._subparsers._group_actions[0].choices


def messages():
    """Every text in the source that is not a docstring, with X for what is filled in."""
    for path in Path(sae_ssm.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        inner = {id(n.value) for n in ast.walk(tree) if isinstance(n, ast.Expr)}
        inner |= {id(v) for n in ast.walk(tree) if isinstance(n, ast.JoinedStr) for v in n.values}
        for node in ast.walk(tree) if path.name != "messages.py" else ():
            if isinstance(node, ast.JoinedStr):
                yield "".join(v.value if isinstance(v, ast.Constant) else "X" for v in node.values)
            elif isinstance(getattr(node, "value", 0), str) and id(node) not in inner:
                yield node.value


def test_every_flag_that_a_message_names_exists_and_takes_the_value_shown():
    actions = {f: a for p in COMMANDS.values() for a in p._actions for f in a.option_strings}
    options, faults, count = {action.dest for action in actions.values()}, [], 0
    for text in (
        in_flags(text.replace("first=X", "first=True").replace("(XX)", "(5)"), options)
        for text in messages()
        if " " in text
    ):
        for flag, value in re.findall(
            r"(?<![\w-])(--[a-z][a-z-]*[a-z])\b(?![-X])( [^ ,.;:)]+)?", text
        ):
            count += 1
            is_python = re.match(r" (True|False|None|[\[{]|\w+\()", value)
            if flag not in actions or is_python:
                faults.append(f"{flag}{value}")
    assert count > 200 and faults == []


def test_the_examples_of_direct_run_one_after_the_other(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, row = np.random.default_rng(0), np.arange(1200)
    records = pd.DataFrame({"area": row % 12, "PUMA": 101 + row % 12, "stratum": row // 300})
    records = records.assign(psu=row // 30, w=50, PWGTP=50, active=1)
    records = records.assign(income=rng.gamma(4, size=1200), unemployed=rng.binomial(1, 0.2, 1200))
    factors = rng.choice([1, 1, 1 - 0.5**0.5, 1 + 0.5**0.5], (1200, 40))
    records.assign(**{f"PWGTP{i + 1}": 50 * f for i, f in enumerate(factors.T)}).to_csv(
        "records.csv", index=False
    )
    lines = re.findall(r"^  sae-ssm (.*)", COMMANDS["direct"].epilog.replace("\\\n", ""), re.M)
    assert len(lines) == 3 and [main(shlex.split(line)) for line in lines] == [0, 0, 0]


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    "wrong, advice, right",
    [
        ("--family binomial --n n", "--trials in place of --n", "--trials n"),
        ("--family poisson --n n", "--exposure in place of --n", "--exposure n"),
    ],
)
def test_the_advice_on_counts_leads_to_a_quiet_fit(wrong, advice, right, tmp_path, capsys):
    rng = np.random.default_rng(0)
    n = np.round(rng.lognormal(8, 0.7, 80))
    data = pd.DataFrame({"area": range(80), "n": n, "cases": rng.poisson(n / 500)})
    data.to_csv(path := tmp_path / "cases.csv", index=False)
    command = ["fit", str(path), "--formula", "cases ~ 1", "--model", "auto"]
    assert main([*command, *wrong.split()]) == 0 and advice in capsys.readouterr().err
    assert main([*command, *right.split()]) == 0 and capsys.readouterr().err == ""
