"""The findings of Alsaheal et al. (2024) on the 18 and 30-bus systems, with data of our own.

The paper gives neither its profiles nor its devices, so those below are assumptions. Its method carries over: committed
units with a power factor of 0.95, storage, renewables, var support, capped shedding, and its low and high cases.

    python examples/alsaheal_2024.py          # a day in 6-hour periods
    python examples/alsaheal_2024.py --full   # hourly, as in docs/operation.md
"""

import argparse
import time
from functools import cache

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_unbalanced_ems as ems

# The middle of each range in the paper's Table 6, for active demand and for renewables.
CASES = {
    "case18": {"low": (0.9, 1.1), "nominal": (1.0, 1.0), "high": (1.1, 0.9)},
    "case30": {"low": (0.9, 1.3), "nominal": (1.0, 1.0), "high": (1.3, 0.9)},
}
SYSTEMS = {
    "case18": {"peak_kw": 11_600, "units": [1, 1, 1, 1], "storage": 1, "pv": 24, "wind": 8, "var": [5, 23, 25]},
    "case30": {"peak_kw": 189_200, "units": [1, 21, 26, 12], "storage": 5, "pv": 18, "wind": 29, "var": [6, 7, 20]},
}
UNITS = [(0.30, 0.070, 4), (0.25, 0.085, 3), (0.20, 0.110, 2), (0.20, 0.140, 1)]  # share of the peak, cost, timers
CO2_KG_PER_KWH = [0.90, 0.70, 0.50, 0.40]  # of those units; as in the paper, nothing else emits
FREQUENCY = ems.Frequency(max_rocof_hz_per_s=1.0, max_deviation_hz=0.8)


def day(step_hours, demand, renewables):
    hour = np.arange(24) + 0.5

    def hump(at, width):
        return np.exp(-(((hour - at) / width) ** 2))

    hourly = {
        "load": demand * (0.45 + 0.2 * hump(9, 3) + 0.35 * hump(19, 3.5)),
        "price": 0.05 + 0.04 * hump(9, 3) + 0.07 * hump(19, 3),
        "sun": renewables * 0.75 * hump(13, 3),
        "wind": renewables * (0.45 + 0.2 * np.cos(hour * np.pi / 12)),
    }
    return pd.DataFrame({key: values.reshape(-1, step_hours).mean(axis=1) for key, values in hourly.items()})


@cache
def network(system):
    if system == "case18":
        return system
    net = pn.case30()
    for table in ("gen", "poly_cost"):  # the study brings its own units and prices
        net[table] = net[table].iloc[:0]
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_p_mw"])
    return net


def microgrid(system, step_hours, case="nominal", **keys):
    sites, peak_kw = SYSTEMS[system], SYSTEMS[system]["peak_kw"]
    study = ems.Study(
        network(system),
        day(step_hours, *CASES[system][case]),
        step_minutes=60 * step_hours,
        grid=ems.Grid(price="price", max_import_kw=0.35 * peak_kw, max_export_kw=0),
        loads=ems.Loads(scale="load"),
        solver=ems.Solver(mip_gap=1e-3),
        **keys,
    )
    for k, (bus, (share, cost, hours)) in enumerate(zip(sites["units"], UNITS, strict=True), 1):
        kw = share * peak_kw
        curve = ems.Curve(constant=0.1 * cost * kw, linear=cost, quadratic=0.1 * cost / kw)
        timers = {"min_up_hours": hours, "min_down_hours": hours, "ramp_kw_per_hour": 0.6 * kw}
        running = {"kw_min": 0.25 * kw, "startup_cost": 0.02 * kw, "initially_on": True, "cost_curve": curve}
        running["co2_kg_per_kwh"] = CO2_KG_PER_KWH[k - 1]
        study.add(
            ems.Generator(name=f"G{k}", bus=bus, kw=kw, kva=kw / 0.9, pf_min=0.95, inertia_s=5, **timers, **running)
        )
    losses = {"charge_efficiency": 0.975, "discharge_efficiency": 0.975}
    return study.add(
        ems.Storage(name="battery", bus=sites["storage"], kva=0.1 * peak_kw, kwh=0.3 * peak_kw, inertia_s=8, **losses),
        ems.PV(name="pv", bus=sites["pv"], kw=0.1 * peak_kw, available="sun", pf_min=1.0),
        ems.Wind(name="wind", bus=sites["wind"], kw=0.08 * peak_kw, available="wind", pf_min=1.0),
        *(ems.Statcom(name=f"var{bus}", bus=bus, kva=0.15 * peak_kw) for bus in sites["var"]),
        ems.Shedding(price=0.5, max_share=0.3, max_daily_share=0.1, together=True),
    )


def commitment(results):
    print("Commitment (# is on)")
    for case, result in results.items():
        on = result.devices.query("kind == 'generator'").groupby("device").on
        rows = "  ".join(f"{unit} {''.join('#' if status else '.' for status in own)}" for unit, own in on)
        print(f"  {case:8}{rows}  cost {result.cost:.0f}, shed {result.summary()['shed_kwh']:.0f} kWh")


def power_factors(system, step_hours, results):
    print("Lines that keep a power factor of 0.95 for most of the day")
    for case, result in results.items():
        kept = (result.power_factors.power_factor >= 0.95).groupby(result.power_factors.branch).mean()
        print(f"  {case:8}{(kept > 0.5).sum()} of {len(kept)}")
    # The lines into the buses with var support, where there is a means to correct it.
    lines = {"case18": ["line.3", "line.11", "line.13"], "case30": ["line.8", "line.9", "line.26"]}[system]
    free = results["nominal"]
    limited = microgrid(system, step_hours, limits=ems.Limits(line_pf_min=0.95, pf_lines=lines)).solve()
    lowest = [result.power_factors.groupby("branch").power_factor.min() for result in (free, limited)]
    for line in lines:
        print(f"  {line}: lowest {lowest[0][line]:.3f} without the limit, {lowest[1][line]:.3f} with it")
    print(f"  The limit costs {limited.cost / free.cost - 1:.2%}, and sheds {limited.summary()['shed_kwh']:.0f} kWh")


def frequency(system, step_hours, free):
    print("Loss of the grid, against 1 Hz/s and 0.8 Hz")
    for title, result in (("without", free), ("with", microgrid(system, step_hours, frequency=FREQUENCY).solve())):
        rocof, deviation = result.frequency.rocof_hz_per_s.abs(), result.frequency.deviation_hz.abs()
        print(
            f"  {title:8}{((rocof > 1.001) | (deviation > 0.801)).sum()} of {len(rocof)} periods break a limit; worst "
            f"{rocof.max():.2f} Hz/s and {deviation.max():.2f} Hz; cost {result.cost:.0f}"
        )


def window_lengths(system, step_hours, lengths):
    print("Window length, with half of each window carried out")
    for hours in lengths:
        control_hours = step_hours * -(-hours // (2 * step_hours))
        study = microgrid(system, step_hours, horizon=ems.Horizon(window_hours=hours, control_hours=control_hours))
        started = time.process_time()
        result = study.solve(workers=1)
        print(f"  {hours:2} h: {time.process_time() - started:5.1f} CPU s, cost {result.cost:.0f}, {result.status}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="hourly periods and every window length")
    full = parser.parse_args().full
    step_hours, lengths = (1, range(3, 25, 3)) if full else (6, (12, 24))
    for system, lines in (("case18", 16), ("case30", 41)):
        print(f"\n{system}")
        watched = {"limits": ems.Limits(pf_lines=[f"line.{k}" for k in range(lines)]), "frequency": ems.Frequency()}
        results = {case: microgrid(system, step_hours, case, **watched).solve() for case in CASES[system]}
        commitment(results)
        power_factors(system, step_hours, results)
        frequency(system, step_hours, results["nominal"])
        window_lengths(system, step_hours, lengths)


if __name__ == "__main__":
    main()
