"""Time read_profiles against pandas.read_csv: python benchmarks/reading.py [ELEMENTS]

Each file has a year of hourly values for every element. The times are the best of three.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pp_dlmp as dlmp

# The digits after the mark, the unit in the headers, and how pandas writes and reads the file.
FILES = {
    "kW, 3 decimals": (3, " [kW]", {}),
    "kWh, decimal commas": (2, " [kWh]", {"sep": ";", "decimal": ","}),
    "MW, all digits": (None, "", {}),
}


def timed(read):
    start = time.process_time()
    read()
    return time.process_time() - start


def main(count=1000):
    elements = pd.DataFrame({"name": [f"house {number}" for number in range(count)]})
    hours = pd.date_range("2025-01-01", periods=8760, freq="h", name="time")
    values = np.random.default_rng(0).uniform(0, 20, (len(hours), count))
    print("| file | MB | pandas.read_csv, CPU s | read_profiles, CPU s | ratio |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "profiles.csv"
        for name, (digits, unit, dialect) in FILES.items():
            written = values if digits is None else values.round(digits)
            pd.DataFrame(written, hours, elements["name"] + unit).to_csv(path, **dialect)
            ours = partial(dlmp.read_profiles, path, elements)
            theirs = partial(pd.read_csv, path, **dialect)
            np.testing.assert_allclose(ours(), written / (1000 if unit else 1), 1e-15, 1e-15)
            plain, own = np.min([(timed(theirs), timed(ours)) for _ in range(3)], axis=0)
            size = path.stat().st_size / 1e6
            print(f"| {name} | {size:.0f} | {plain:.2f} | {own:.2f} | {own / plain:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
