"""A warm 24-hour window in the closed loop on IEEE 123, simulator included, against the plain NLP for one day."""

import json
import statistics
import time

import pandas as pd
from commitment import baseline_seconds, keys_of, reference

import pp_unbalanced_ems as ems

STEPS = 12


def measure():
    keys = keys_of(reference() / "ieee123_day.toml")
    day = pd.read_csv(keys["profiles"])[["load", "sun", "price"]]
    keys["profiles"] = pd.concat([day, day], ignore_index=True)
    actual = ems.Actual(load_p=(0.97, 1.03), renewables=(0.8, 1.1))
    loop = ems.Study(**keys, horizon=ems.Horizon(window_hours=24, control_hours=1), actual=actual).closed_loop()
    seconds = []
    for _ in range(1 + STEPS):
        started = time.process_time()
        loop.step()
        seconds.append(time.process_time() - started)
    warm, baseline = statistics.median(seconds[1:]), baseline_seconds()
    return {"baseline_seconds": baseline, "cold_seconds": seconds[0], "warm_seconds": warm, "speedup": baseline / warm}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
