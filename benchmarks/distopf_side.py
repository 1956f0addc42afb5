"""distopf's half of `against_distopf.py`. It runs in distopf's own environment, and prints one line of JSON."""

import json
import time

import distopf


def solve():
    case = distopf.create_case(distopf.CASES_DIR / "csv" / "ieee123_30der_bat", n_steps=24)

    def cost(model):
        feeders = [index for index in model.branch_phase_set if index[0] in model.swing_bus_set]
        return sum(float(case.schedules.price[t]) * model.p_flow[*k, t] for k in feeders for t in model.time_set)

    return case, case.run_opf(cost, formulation="lindist", solver="highs")


seconds = []
for _ in range(4):
    started = time.perf_counter()
    case, result = solve()
    seconds.append(time.perf_counter() - started)

tables = {key: getattr(case, key) for key in ("gen_data", "bat_data", "reg_data", "branch_data", "schedules")}
for key in ("voltages", "active_power_generation", "reactive_power_generation", "battery_active_power"):
    tables[key] = getattr(result, key)
master = distopf.CASES_DIR / "dss" / "ieee123_dss" / "IEEE123Master.dss"
records = {key: table.to_dict("list") for key, table in tables.items()}
print(json.dumps({"seconds": min(seconds[1:]), "master": str(master), "tables": records}, default=str))
