"""OpenDSS with none of the package's code, and schedules made by hand."""

import os
from contextlib import contextmanager

import dss
import numpy as np

from pp_unbalanced_ems.feeder.arrays import BASE_KVA
from pp_unbalanced_ems.feeder.powerflow import PowerFlow
from pp_unbalanced_ems.feeder.settling import ControlState, settle
from pp_unbalanced_ems.simulators.schedule import DeviceSchedule, Schedule

SMALL = """
new circuit.small basekv=12.47 bus1=src
new line.l1 bus1=src bus2=a r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=2
new line.l2 bus1=a bus2=b r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=2 normamps=250
new load.one bus1=a.1 phases=1 kv=7.2 kw=300 pf=0.9
new load.three bus1=b kv=12.47 kw=900 kvar=300
"""
BASES = "\nset voltagebases=[12.47 0.48]\ncalcvoltagebases\n"

_engines = []


@contextmanager
def plain(*commands):
    """An OpenDSSDirect engine that has run some commands."""
    folder = os.getcwd()  # noqa: PTH109
    engine = _engines.pop() if _engines else dss.DSS.NewContext().to_opendssdirect()
    try:
        engine.Text.Commands("\n".join(["clear", "set defaultbasefrequency=60", *commands]))
        os.chdir(folder)
        yield engine
    finally:
        os.chdir(folder)
        _engines.append(engine)


def voltages_of(engine, nodes):
    """The engine's last solution in the order of a feeder's nodes."""
    volts = dict(zip(engine.Circuit.AllNodeNames(), np.array(engine.Circuit.AllBusVolts()).view(complex), strict=True))
    return np.array([volts[f"{bus}.{n}"] for bus, n in zip(nodes.bus, nodes.number, strict=True)]) / nodes.base_volts


def solved(engine, nodes):
    for tolerance in (1e-10, 1e-8):
        engine.Text.Commands(f"set tolerance={tolerance} maxiterations=300\nsolve")
        if engine.Solution.Converged():
            return voltages_of(engine, nodes)
    raise AssertionError("OpenDSS does not converge")


def distance(feeder, first, second):
    """The largest difference in per unit; between phases where there is no ground."""
    error = first - second
    for nodes in feeder.nodes.by_bus.values():
        if len(own := [node for node in nodes.values() if feeder.ungrounded[node]]):
            error[own] -= error[own].mean(axis=0)
    return np.abs(error).max()


def power_of(engine, element):
    """The kVA that an element gives to the network."""
    engine.Circuit.SetActiveElement(element)
    return -complex(*engine.CktElement.TotalPowers())


def schedule_for(simulator, profiles, powers=(), scale=None, local=False, settings=None, demand=None):
    """`powers` pairs each placed device with its kVA, by period or by pair and period, and optionally its series."""
    feeder, periods = simulator.feeder, profiles.periods
    demand = demand or simulator.demand(profiles, scale, False)
    devices = []
    for placed, kva, *series in powers:
        kva = np.asarray(kva, dtype=complex)
        rows = kva if kva.ndim == 2 else np.tile(kva / len(placed.pairs), (len(placed.pairs), 1))
        devices.append(DeviceSchedule(placed, rows, series[0] if series else {}))
    flow = PowerFlow(feeder, [pair[None] for device in devices for pair in device.placed.pairs])
    injections = np.vstack([np.zeros((0, periods)), *(device.power_kva for device in devices)]) / BASE_KVA
    loads = demand.during(slice(periods))
    if local:
        start = ControlState(tuple(feeder.initial_settings.tolist()))
        points = settle(flow, simulator.controls, start, loads, injections, profiles.clock_hours).points
    else:
        held = np.tile(feeder.initial_settings[:, None], periods)
        points = flow.solve(loads, injections, held if settings is None else settings)
    return Schedule(profiles, demand, scale, devices, points.settings, local, points.voltages)


def random_powers(units, profiles, generator):
    """Setpoints within each unit's ratings."""
    powers = []
    for placed in units:
        device, draw = placed.device, generator.uniform(size=profiles.periods)
        if device.kind == "storage":
            kw = (2 * draw - 1) * 0.8 * device.charge_kw
        else:
            kw = draw * device.kw * profiles.series(getattr(device, "available", 1.0), "test")
            kw = np.minimum(kw, 0.9 * device.kva)
        powers.append((placed, kw + 0.3j * device.kva * generator.uniform(-1, 1, profiles.periods)))
    return powers
