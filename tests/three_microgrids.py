"""A small feeder with three microgrids, and plain OpenDSS as the judge of their exchange."""

import numpy as np
import pandas as pd
from small_microgrid import PlainOpenDSS

import pp_unbalanced_ems as ems

LINE = "r1=0.25 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 length=1"
WIDE = "vminpu=0.6 vmaxpu=1.4"
SCRIPT = f"""
new circuit.three bus1=source basekv=4.16 pu=1.02 r1=0.01 x1=0.05 r0=0.01 x0=0.05
new line.trunk bus1=source bus2=hub {LINE}
new line.to_mill bus1=hub bus2=mill {LINE}
new line.to_town bus1=hub bus2=gate {LINE}
new line.street bus1=gate bus2=town {LINE}
new line.to_farm bus1=hub.2 bus2=farm.2 phases=1 {LINE}
new load.depot bus1=hub phases=3 kv=4.16 kw=300 kvar=100 {WIDE}
new load.mill bus1=mill phases=3 conn=delta kv=4.16 kw=240 kvar=110 {WIDE}
new load.press bus1=mill.1.2 phases=1 conn=delta kv=4.16 kw=40 kvar=20 {WIDE}
new load.homes bus1=town.1 phases=1 kv=2.4018 kw=170 kvar=50 model=2 {WIDE}
new load.shops bus1=town.3 phases=1 kv=2.4018 kw=60 kvar=25 {WIDE}
new load.pump bus1=farm.2 phases=1 kv=2.4018 kw=50 kvar=20 {WIDE}
set voltagebases=[4.16]
calcvoltagebases
"""
DAY = {"price": [0.06, 0.1, 0.24, 0.16], "load": [0.6, 0.8, 1.0, 0.9], "sun": [0, 0.9, 0.3, 0], "outage": [0, 0, 1, 0]}
PLACES = {"mill": {"bus": "mill"}, "town": {"branch": "to_town"}, "farm": {"branch": "to_farm"}}
DEVICES = {
    "engine": ("generator", {"bus": "mill", "kva": 300, "kw_min": 90, "cost_per_kwh": 0.13, "startup_cost": 3}),
    "diesel_a": ("generator", {"bus": "town.1", "kva": 120, "kw_min": 20, "cost_per_kwh": 0.3, "startup_cost": 1}),
    "battery": ("storage", {"bus": "gate", "kva": 330, "kwh": 400, "charge_kw": 80, "discharge_efficiency": 0.9}),
    "roof": ("pv", {"bus": "farm.2", "kw": 120, "kva": 130, "available": "sun"}),
}


def keys_of(microgrids=None, devices=None, **keys):
    """`microgrids` and `devices` amend or add to the usual ones, by name."""
    keys = {"step_minutes": 60, "grid": {"price": "price"}, "loads": {"scale": "load"}, **keys}
    keys["microgrid"] = [{"name": name, **own, **(microgrids or {}).get(name, {})} for name, own in PLACES.items()]
    for name, (kind, own) in DEVICES.items():
        keys[kind] = [*keys.get(kind, []), {"name": name, **own, **(devices or {}).get(name, {})}]
    return keys


def three_microgrids(folder, microgrids=None, devices=None, *, script=SCRIPT, columns=None, **keys):
    (folder / "three.dss").write_text(script)
    return ems.Study(folder / "three.dss", pd.DataFrame(DAY | (columns or {})), **keys_of(microgrids, devices, **keys))


def plain_exchanges(result):
    """By (periods, phases), from the setpoints alone: what each microgrid gives, and what the source does."""
    plain, found = PlainOpenDSS(), {"mill": [], "town": [], "farm": [], "source": []}
    for period, scale in enumerate(DAY["load"]):
        commands = ["clear", *SCRIPT.strip().splitlines()]
        for k, row in enumerate(result.setpoints[result.setpoints.period == period].itertuples()):
            place = f"bus1={row.bus}.{'abc'.index(row.phase) + 1} phases=1 kv=2.4018"
            commands.append(f"new load.x{k} {place} kw={-row.p_kw} kvar={-row.q_kvar} status=fixed {WIDE}")
        for command in (*commands, f"set loadmult={scale} tolerance=1e-11 maxiterations=200", "solve"):
            plain.engine.Text.Command(command)
        for name in PLACES:
            plain.engine.Circuit.SetActiveElement(f"line.to_{name}")
            found[name].append(np.array(plain.engine.CktElement.Powers()).view(complex).reshape(2, -1)[1])
        found["source"].append(-plain.phase_kva("vsource.source"))
    return {name: np.array(rows) for name, rows in found.items()}


def exchange_kva(result, name):
    rows = result.microgrids[result.microgrids.microgrid == name]
    return (rows.p_kw + 1j * rows.q_kvar).to_numpy().reshape(len(result.periods), -1)
