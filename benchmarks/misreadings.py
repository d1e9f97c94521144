"""How often the check of scatter speaks: on sound generated panels, and on misread ones.

Run ``python benchmarks/misreadings.py [panels]``. It prints the table of docs/validation.md.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.data.misread import MISTAKES, SOUND, said, survey  # noqa: E402


def main(panels):
    rng, alarms = np.random.default_rng(0), Counter()
    for _ in range(panels):
        data = survey(rng)
        for name, call in SOUND.items():
            alarms[name] += bool(said(data, *call))
    print(f"{alarms.total()} warnings in {panels:,} sound panels for each of {len(SOUND)} calls")
    print(+alarms or "")

    count, rows = max(panels // 10, 1), {}
    for shape in ((50, 6), (50, 1), (200, 1)):
        found = Counter(dict.fromkeys(MISTAKES, 0))
        for data in (survey(rng, *shape) for _ in range(count)):
            found.update(
                name for name, (cause, *call) in MISTAKES.items() if cause in said(data, *call)
            )
        rows["{} x {}".format(*shape)] = {name: str(100 * n // count) for name, n in found.items()}
    print(markdown(pd.DataFrame(rows).rename_axis("mistake")))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
