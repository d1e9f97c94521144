"""How often the check of scatter speaks: on sound generated panels, and on misread ones.

python benchmarks/misreadings.py [panels]
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.data.misread import MISTAKES, SOUND, said, survey  # noqa: E402


def main(panels):
    rng, alarms = np.random.default_rng(0), Counter()
    for _ in range(panels):
        data = survey(rng)
        for name, call in SOUND.items():
            alarms[name] += bool(said(data, *call))
    print(f"Sound panels that bring a warning, of {panels:,} for each kind of call")
    print(pd.Series(alarms).to_string())

    rows = {}
    for shape in ((50, 1), (50, 6), (200, 1)):
        found = Counter()
        for _ in range(count := max(panels // 10, 1)):
            data = survey(rng, *shape)
            for name, (cause, *call) in MISTAKES.items():
                text = said(data, *call)
                found[name, "warned"] += bool(text) / count
                found[name, "cause named"] += (cause in text) / count
        rows["{} x {}".format(*shape)] = pd.Series(found).unstack()[["warned", "cause named"]]
    print(f"\nMisread panels, in per cent of {count:,} for each shape (areas x periods)")
    print((100 * pd.concat(rows, axis=1)).round().astype(int).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
