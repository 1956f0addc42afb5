"""A small unbalanced feeder, and plain OpenDSS as the judge of what is scheduled on it."""

import os
from itertools import groupby

import numpy as np
import opendssdirect
import pandas as pd

import pp_unbalanced_ems as ems

SCRIPT = """
new circuit.small bus1=source basekv=4.16 pu=1.02 r1=0.01 x1=0.05 r0=0.01 x0=0.05
new line.trunk bus1=source bus2=middle r1=0.35 x1=0.6 r0=0.8 x0=1.7 c1=0 c0=0 length=1
new line.spur bus1=middle bus2=end r1=0.6 x1=0.5 r0=1.1 x0=1.5 c1=0 c0=0 length=1
new load.mill bus1=middle phases=3 conn=delta kv=4.16 kw=450 kvar=220 vminpu=0.6 vmaxpu=1.4
new load.homes bus1=end.1 phases=1 kv=2.4018 kw=190 kvar=60 vminpu=0.6 vmaxpu=1.4
new load.shops bus1=end.2 phases=1 kv=2.4018 kw=100 kvar=50 vminpu=0.6 vmaxpu=1.4
new load.pump bus1=end.3 phases=1 kv=2.4018 kw=60 kvar=40 vminpu=0.6 vmaxpu=1.4
set voltagebases=[4.16]
calcvoltagebases
"""
LOAD_KW = {"load.mill": 450, "load.homes": 190, "load.shops": 100, "load.pump": 60}


def small_study(folder, price, load=1.0, *, columns=None, grid=None, step_minutes=60, **keys):
    (folder / "small.dss").write_text(SCRIPT)
    profiles = pd.DataFrame({"price": price, "load": load, **(columns or {})})
    grid = ems.Grid(price="price", **(grid or {}))
    return ems.Study(
        folder / "small.dss", profiles, step_minutes=step_minutes, grid=grid, loads={"scale": "load"}, **keys
    )


class PlainOpenDSS:
    def __init__(self):
        here = os.getcwd()  # noqa: PTH109
        self.engine = opendssdirect.NewContext()
        os.chdir(here)

    def solve(self, scale=1.0, injections=(), served=None):
        """`injections` are (bus, kW, kvar), on one phase if the bus names it; `served` are shares by load."""
        commands = ["clear", *SCRIPT.strip().splitlines()]
        for k, (bus, kw, kvar) in enumerate(injections):
            wiring = "phases=1 kv=2.4018" if "." in bus else "phases=3 kv=4.16"
            commands.append(
                f"new load.x{k} bus1={bus} {wiring} kw={-kw} kvar={-kvar} status=fixed vminpu=.6 vmaxpu=1.4"
            )
        for command in commands:
            self.engine.Text.Command(command)
        for load, share in (served or {}).items():
            self.engine.Loads.Name(load.removeprefix("load."))
            kw, kvar = self.engine.Loads.kW(), self.engine.Loads.kvar()
            self.engine.Text.Command(f"edit {load} kw={kw * share} kvar={kvar * share}")
        self.engine.Text.Command(f"set loadmult={scale} tolerance=1e-11 maxiterations=200")
        self.engine.Solution.Solve()
        assert self.engine.Solution.Converged()
        return self

    def replay(self, result, period, scale=1.0):
        """From the result's tables alone."""
        rows = result.setpoints[result.setpoints.period == period].itertuples()
        injections = [(f"{row.bus}.{'abc'.index(row.phase) + 1}", row.p_kw, row.q_kvar) for row in rows]
        shed = result.shedding[result.shedding.period == period]
        return self.solve(scale, injections, dict(zip(shed.load, 1 - shed.shed_kw / shed.demand_kw, strict=True)))

    def phase_kva(self, element):
        self.engine.Circuit.SetActiveElement(element)
        return np.array(self.engine.CktElement.Powers()[:6]).view(complex)

    @property
    def grid_kva(self):
        return -self.phase_kva("vsource.source").sum()

    @property
    def lowest_pu(self):
        return min(self.engine.Circuit.AllBusMagPu())

    def unbalance_percent(self, bus):
        self.engine.Circuit.SetActiveBus(bus)
        _, positive, negative = self.engine.Bus.SeqVoltages()
        return 100 * negative / positive


def series(result, device, column="p_kw"):
    return result.devices[result.devices.device == device][column].to_numpy()


def binding_voltage_pu(on, lowest_pu):
    """A limit that rules out this schedule, by units and periods, in its worst period."""
    return min(lowest_pu[t, now] for t, now in enumerate(zip(*on, strict=True))) + 5e-4


def keeps_timers(on, up_periods, down_periods, before=False, periods_before=10**6):
    """Every run but the last, which the study's end may cut, lasts its time."""
    runs = [[status, len(list(run))] for status, run in groupby([before, *map(bool, on)])]
    runs[0][1] += periods_before - 1
    return all(length >= (up_periods if status else down_periods) for status, length in runs[:-1])
