"""Nets for the pandapower tests, and pandapower's own answers on them."""

import copy
import warnings
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandapower.networks as pn

from pp_unbalanced_ems.devices.placement import Placed
from pp_unbalanced_ems.feeder.powerflow import PowerFlow
from pp_unbalanced_ems.feeder.terminals import connect
from pp_unbalanced_ems.simulators.schedule import DeviceSchedule, Schedule

CABLE = {
    "r_ohm_per_km": 0.2,
    "x_ohm_per_km": 0.08,
    "c_nf_per_km": 260,
    "max_i_ka": 0.27,
    "r0_ohm_per_km": 0.8,
    "x0_ohm_per_km": 0.3,
    "c0_nf_per_km": 150,
}
GRID = {"s_sc_max_mva": 200, "rx_max": 0.2, "x0x_max": 1.5, "r0x0_max": 0.3}
TRAFO = {
    "sn_mva": 0.4,
    "vn_hv_kv": 20,
    "vn_lv_kv": 0.4,
    "vk_percent": 5,
    "vkr_percent": 1.2,
    "pfe_kw": 0.9,
    "i0_percent": 0.4,
    "shift_degree": 150,
    "vector_group": "Dyn",
    "vk0_percent": 4.5,
    "vkr0_percent": 1.1,
    "mag0_percent": 900,
    "mag0_rx": 0.1,
    "si0_hv_partial": 0.8,
    "tap_side": "hv",
    "tap_neutral": 0,
    "tap_min": -2,
    "tap_max": 2,
    "tap_pos": 0,
    "tap_step_percent": 2.5,
    "tap_changer_type": "Ratio",
}
_EMPTY = pp.create_empty_network()


def empty_net(sn_mva=1.0):
    net = copy.deepcopy(_EMPTY)  # far faster than creating one
    net.sn_mva = sn_mva
    return net


def bundled(name):
    """One of pandapower's own nets, which take a second each to load."""
    return copy.deepcopy(_bundled(name))


@cache
def _bundled(name):
    return getattr(pn, name)()


def street(**trafo):
    """Grid at bus 0, transformer to bus 1, cables to buses 2 and 3, and an unbalanced load at the end."""
    return copy.deepcopy(_street(**trafo))


@cache
def _street(**trafo):
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], name=["mv", "station", "middle", "end"])
    pp.create_ext_grid(net, 0, vm_pu=1.02, **GRID)
    pp.create_transformer_from_parameters(net, 0, 1, **{**TRAFO, **trafo})
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], 0.15, **CABLE)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.012, p_b_mw=0.005, p_c_mw=0.002, q_a_mvar=0.003)
    return net


def balanced_street():
    """`street` without zero-sequence data, and with a symmetric load."""
    net = street()
    net.line = net.line.drop(columns="r0_ohm_per_km")
    net.asymmetric_load = net.asymmetric_load.iloc[:0]
    pp.create_load(net, 3, 0.03, 0.01)
    return net


def random_net(seed, balanced=False):
    """Two meshed 20 kV grids and three 0.4 kV streets with every kind of element, on scattered indices."""
    return copy.deepcopy(_random_net(seed, balanced))


@cache
def _random_net(seed, balanced):
    rng = np.random.default_rng(seed)
    net, uniform = empty_net(sn_mva=rng.choice([1.0, 10.0])), rng.uniform
    indices = iter(rng.permutation(500).tolist())

    def bus(kv, **keys):
        return pp.create_bus(net, kv, index=next(indices), **keys)

    def line(start, end, km, **keys):
        keys |= {"parallel": rng.integers(1, 3), "g_us_per_km": uniform(0, 2), "index": next(indices)}
        return pp.create_line_from_parameters(net, start, end, km * uniform(0.5, 1.5), **CABLE, **keys)

    def populate(at, mw):
        for create, share in ((pp.create_load, 1), (pp.create_sgen, 0.5)):
            keys = {"scaling": uniform(0.5, 1.2), "type": rng.choice(["wye", "delta"]), "in_service": uniform() > 0.2}
            create(net, at, share * mw * uniform(), q_mvar=mw * uniform(-0.2, 0.4), index=next(indices), **keys)
        if not balanced:
            create = rng.choice([pp.create_asymmetric_load, pp.create_asymmetric_sgen])
            powers = {f"p_{phase}_mw": mw * uniform(0, 0.4) for phase in "abc"} | {"q_b_mvar": mw * uniform(0, 0.1)}
            create(net, at, **powers, type=rng.choice(["wye", "delta"]), scaling=uniform(0.5, 1), index=next(indices))

    ring = [bus(20) for _ in range(6)]
    for at in (ring[0], ring[3]):
        grid = {} if balanced else GRID
        pp.create_ext_grid(net, at, uniform(1.01, 1.02), 10 + uniform(0, 0.3), index=next(indices), **grid)
    for start, end in pairwise(ring):
        line(start, end, 3)
        populate(start, 0.5)
    pp.create_switch(net, ring[1], line(ring[1], ring[4], 5), "l", closed=False)
    line(ring[0], ring[2], 2, in_service=False)
    line(ring[2], bus(20, in_service=False), 4, in_service=balanced)
    ways = {f"{part}{way}{zero}_pu": uniform(0.01, 0.02) for part in "rx" for way in ("ft", "tf") for zero in ("", "0")}
    pp.create_impedance(net, ring[5], ring[0], sn_mva=2, gf0_pu=0, bf0_pu=0, **ways)
    pp.create_shunt(net, ring[2], q_mvar=-0.2, p_mw=0.001, vn_kv=21, step=2, max_step=3)

    for at, (group, shift) in zip(ring[1::2], (("Dyn", 150), ("YNyn", 0), ("Yzn", 30)), strict=True):
        buses = [bus(0.4) for _ in range(5)]
        taps = {"tap_side": rng.choice(["hv", "lv"]), "tap_pos": rng.integers(-2, 3), "vn_lv_kv": uniform(0.4, 0.41)}
        taps |= {"tap_step_degree": rng.choice([0, 0, 20]), "parallel": rng.integers(1, 3), "index": next(indices)}
        keys = {**TRAFO, **taps, "vector_group": group, "shift_degree": shift}
        pp.create_transformer_from_parameters(net, at, buses[0], **keys)
        pp.create_switch(net, buses[0], pp.create_transformer_from_parameters(net, at, buses[0], **TRAFO), "t", False)
        pp.create_switch(net, buses[0], buses[1], "b")
        for k in range(2, 5):
            line(buses[rng.integers(k)], buses[k], 0.1)
        pp.create_switch(net, buses[2], buses[4], "b", closed=uniform() > 0.5, z_ohm=rng.choice([0, 0.05]))
        for house in buses[1:]:
            populate(house, 0.02)
    if balanced:
        pp.create_gen(net, ring[4], 0.8, vm_pu=1.015, scaling=0.9)
        pp.create_storage(net, ring[1], 0.2, 1, q_mvar=0.05, controllable=False)
        pp.create_motor(net, ring[2], 0.1, 0.85, efficiency_percent=92, loading_percent=80)
        pp.create_ward(net, ring[5], 0.1, 0.02, 0.05, -0.1)
    return net


def native_voltages(net, three_phase=True):
    """The (buses, 3) phasors of pandapower's plain power flow on a copy, repeated until it stands still."""
    net = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not three_phase:
            pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)
            phasors = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).fillna(0).to_numpy()
            return np.outer(phasors, np.exp(-2j * np.pi / 3 * np.arange(3)))
        if "Yzn" not in set(net.trafo.get("vector_group", ())):
            net.sn_mva = 0.01
        pp.runpp_3ph(net, numba=False, max_iteration=100)
        for _ in range(4 * (net.sn_mva > 0.01)):
            pp.runpp_3ph(net, numba=False, recycle={"bus_pq": True, "Ybus": False})
    size, angle = (net.res_bus_3ph[[key.format(phase) for phase in "abc"]] for key in ("vm_{}_pu", "va_{}_degree"))
    return np.nan_to_num(size.to_numpy() * np.exp(1j * np.radians(angle.to_numpy())))


def schedule_of(simulator, powers_kva=None, added=(), scale=None, settings=None, served=1.0):
    """A schedule with given powers, by device name and each (pairs, periods), solved by the feeder's power flow."""
    feeder, profiles = simulator.feeder, simulator.profiles(None, 60)
    placed = [*simulator.units]
    placed += [Placed(device, connect(feeder, device.bus, device.connection, device.title)) for device in added]
    simulator.check_devices(placed)
    demand = simulator.demand(profiles, scale, False)
    demand = replace(demand, power_pu=demand.power_pu * served)
    devices = [
        DeviceSchedule(each, np.ones((len(each.pairs), profiles.periods)) * powers_kva[each.device.name] + 0j, {})
        for each in placed
    ]
    settings = np.ones(profiles.periods) * feeder.initial_settings[:, None] if settings is None else np.array(settings)
    flow = PowerFlow(feeder, [pair for each in placed for pair in each.pairs[:, None]])
    injections = np.vstack([np.zeros((0, profiles.periods)), *(device.power_kva / 1000 for device in devices)])
    voltages = flow.solve(demand.during(slice(None)), injections, settings).voltages
    return Schedule(profiles, demand, scale, devices, settings, True, voltages)


def distance(net, schedule, period=0, three_phase=True):
    """How far pandapower's plain power flow of the net is from a period of the schedule, in per unit."""
    return np.abs(native_voltages(net, three_phase).ravel() - schedule.voltages[:, period]).max()
