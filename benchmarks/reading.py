"""`read_table` against `pandas.read_csv` on generated survey records, in CPU time.

python benchmarks/reading.py [records columns]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, markdown

import sae_ssm

SIZES = [(5_700, 141), (1_000_000, 12)]


def records(rows, columns):
    """Labels, answers with gaps, and a weight; the other columns are replicate weights."""
    rng = np.random.default_rng(0)
    weight = rng.lognormal(5, 0.5, rows)
    table = {
        "area": np.char.zfill(rng.integers(1, 3000, rows).astype(str), 5),
        "time": rng.integers(2015, 2024, rows),
        "tenure": rng.choice(["owned", "rented", "other"], rows),
        "age": rng.integers(16, 90, rows),
        "income": np.where(rng.random(rows) < 0.1, np.nan, rng.lognormal(10, 1, rows).round()),
        "weight": weight.round(2),
    }
    for i in range(columns - len(table)):
        table[f"weight{i + 1}"] = (weight * rng.uniform(0.3, 1.7, rows)).round(2)
    return pd.DataFrame(table)


def seconds(path):
    """The least CPU time of each reader, which take turns."""
    readers, times = (lambda p: pd.read_csv(p, dtype={"area": str}), sae_ssm.read_table), []
    while len(times) < 7 and np.sum(times) < 10:
        tables, marks = [], [time.process_time()]
        for reader in readers:
            tables.append(reader(path))
            marks.append(time.process_time())
        times.append(np.diff(marks))
    pd.testing.assert_frame_equal(*tables)
    return np.min(times, axis=0)


if __name__ == "__main__":
    found = {}
    for rows, columns in [tuple(map(int, sys.argv[1:]))] if sys.argv[1:] else SIZES:
        with tempfile.TemporaryDirectory() as folder:
            records(rows, columns).to_csv(path := Path(folder, "records.csv"), index=False)
            (theirs, ours), peak = in_new_process(seconds, path)
            found[f"{rows:,} x {columns}"] = {
                "file, MB": f"{path.stat().st_size / 1e6:.0f}",
                "pandas, s": f"{theirs:.2f}",
                "read_table, s": f"{ours:.2f}",
                "ratio": f"{ours / theirs:.1f}",
                "peak, MB": f"{peak:,.0f}",
            }
    print(markdown(pd.DataFrame(found).T.rename_axis("records x columns")))
