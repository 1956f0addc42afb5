"""The memory behind each size limit: the peak at two lengths of a study, and that slope carried on to the limit."""

from speed import work

from pp_unbalanced_ems.study import size

# What is counted, the workload with its two lengths, and the limit
LIMITS = [
    ("Periods of a window × devices", "many_devices", (24, 96), size.MOST_WINDOW_DEVICE_PERIODS),
    ("Periods of a window × nodes, `sequential`", "many_nodes", (8, 24), size.MOST_WINDOW_NODE_PERIODS),
    ("The same with `ivr`", "nodes_in_the_model", (8, 24), size.MOST_WINDOW_NODE_PERIODS_IN_MODEL),
    ("Periods of the study × nodes", "long_study", (2400, 9600), size.MOST_NODE_PERIODS),
]

if __name__ == "__main__":
    print("| What | Limit | Measured | Each | At the limit |\n|---|---|---|---|---|")
    for title, workload, lengths, limit in LIMITS:
        short, long = (work(workload, periods) for periods in lengths)
        each_mb = (long["peak_mb"] - short["peak_mb"]) / (long["count"] - short["count"])
        at_limit_gb = (long["peak_mb"] + each_mb * (limit - long["count"])) / 1e3
        measured = f"{long['peak_mb']:.0f} MB at {long['count']:,}"
        print(f"| {title} | {limit:,} | {measured} | {1e3 * each_mb:.2g} kB | {at_limit_gb:.1f} GB |", flush=True)
