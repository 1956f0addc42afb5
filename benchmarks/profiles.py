"""Processor time to read a year of minutes, against pandas when it is told the layout and checks nothing."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from pp_unbalanced_ems.profiles.sources import read_profiles


def seconds(read):
    best = np.inf
    for _ in range(2):
        began = time.process_time()
        read()
        best = min(best, time.process_time() - began)
    return best


times = pd.date_range("2023-01-01", periods=525_600, freq="min", tz="Europe/Berlin", name="time").tz_localize(None)
table = pd.DataFrame(np.random.default_rng(0).uniform(0, 2, (len(times), 3)).round(4), times, ["a", "b", "c"])
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    table.to_csv(folder / "year.csv")
    table.to_parquet(folder / "year.parquet")
    plain = seconds(lambda: pd.read_csv(folder / "year.csv", parse_dates=["time"]))
    print(f"pandas.read_csv  {plain:.2f} s")
    for file in ("year.csv", "year.parquet"):
        ours = seconds(lambda file=file: read_profiles(file, folder=folder))
        print(f"{file:<16} {ours:.2f} s, {ours / plain:.1f} times that")
