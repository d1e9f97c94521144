"""Columns of plain numbers, which are converted at once."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sae_ssm.exceptions import FileFormatError, MissingDataWarning, SizeError
from sae_ssm.files import plain


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_records_come_back_to_the_last_bit(read, delimiter, mark):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(700, 6)) * 10.0 ** np.array([-9, -3, 0, 3, 9, 20])
    table = pd.DataFrame(np.where(rng.random(numbers.shape) < 0.1, np.nan, numbers))
    table = table.add_prefix("w").assign(n=rng.integers(-5, 5, 700), area=["01", "10"] * 350)
    content = table.to_csv(index=False, sep=delimiter, decimal=mark)
    assert_frame_equal(read(content), table, check_exact=True)


def test_short_decimals_are_the_nearest_doubles(read):
    rng = random.Random(0)
    digits = ["".join(rng.choices("0123456789", k=rng.randint(1, 13))) for _ in range(20_000)]
    cuts = [(text, rng.randrange(len(text))) for text in digits]
    texts = [f"{rng.choice(['', '-'])}{text[:cut]}.{text[cut:]}" for text, cut in cuts]
    table = read("area,y\n" + "".join(f"a,{text}\n" for text in texts))
    assert table["y"].tolist() == list(map(float, texts))


def test_one_late_cell_still_decides_its_column(read):
    rows = "a;b;c;d\n" + "1.234;12;5;7\n" * 3000 + "0.5;012;-666666666;NA\n"
    with pytest.warns(MissingDataWarning, match="1 x '-666666666' in c; 1 x 'NA' in d"):
        table = read(rows)
    assert table.iloc[0].tolist() == [1.234, "12", 5, 7]
    assert table.iloc[-1].isna().tolist() == [False, False, True, True]
    assert read("a;b\n" + "1.234;0,5\n" * 3 + "2.345;1\n")["a"].tolist() == [1234] * 3 + [2345]


def test_at_once_and_cell_by_cell_agree(read, monkeypatch):
    forms = """1 12 -3 +4 007 0 1.5 1.234 -12.345 1.234e2 0.125 1,5 1,234 3. .5 1e3 1e999 1-2 1.2.3
        2019 2019.1 2019.10 1.1 1.10 NA - .. : N ***** -666666666 -555555555.0 99 9,9 250001 e1 1_0
        12345678901234567 -12345678901234567 inf nan word 5% ١٢ "1\n2" '7""".split(" ")
    forms, rng, bulk = [form.strip() for form in forms], random.Random(0), plain.numbers

    def outcome(content, options, numbers):
        monkeypatch.setattr(plain, "numbers", numbers)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                table = read(content, header=1, **options)
            except FileFormatError as error:
                return str(error)
        return repr(table.to_dict("list")), [str(warning.message) for warning in caught]

    for _ in range(1500):
        kinds = [rng.sample(forms, rng.randint(1, 3)) for _ in "ab"]
        rows = [";".join(rng.choice(kind) for kind in kinds) for _ in range(5)]
        content = "\n".join([rng.choice(["y", "area", "time", "B19013_001E"]) + ";z", *rows])
        options = rng.choice(
            [
                {},
                {},
                {"decimal": ","},
                {"decimal": "."},
                {"missing": ["99", "9,9"]},
                {"missing": ["99", "1.234"]},
            ]
        )
        assert outcome(content, options, bulk) == outcome(content, options, lambda *_: None), (
            content
        )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", "a,b\n" + "1,2\n" * 300_000),
        ("t.json", str([{f"k{i}": 1} for i in range(2000)]).replace("'", '"')),
    ],
    ids=["csv", "json"],
)
def test_too_many_cells_are_refused_before_they_are_made(read, monkeypatch, name, content):
    monkeypatch.setenv("SAE_SSM_MEMORY_GB", "0.05")
    with pytest.raises(SizeError, match="cells.*SAE_SSM_MEMORY_GB"):
        read(content, name)
