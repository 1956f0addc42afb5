"""A sunny day on the IEEE European LV feeder, with rooftop PV on all 55 houses and ten home batteries.

The feeder is pandapower's. The profiles, prices and ratings are made up.
"""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_unbalanced_ems as ems

PV_MW = 0.008


def sunny_feeder(step_hours=1):
    """The net with its devices and limits, the profiles of the day, and the study's other keys."""
    hours = np.arange(step_hours / 2, 24, step_hours)
    sun = np.clip(np.sin(np.pi * (hours - 6) / 14), 0, None) ** 1.5
    evening = np.exp(-((hours - 19) ** 2) / 7)
    profiles = {"price": 0.22 + 0.16 * evening - 0.08 * sun, "demand": 0.4 + 0.6 * evening}

    net = pn.ieee_european_lv_asymmetric()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.10
    houses = net.asymmetric_load
    phases = houses[["p_a_mw", "p_b_mw", "p_c_mw"]].idxmax(axis=1).str[2]
    for house, phase in phases.items():
        pv = pp.create_asymmetric_sgen(net, houses.bus[house], sn_mva=PV_MW, controllable=True)
        profiles.setdefault(("asymmetric_sgen", f"p_{phase}_mw"), pd.DataFrame())[pv] = PV_MW * sun
    for house in houses.index[-10:]:
        battery = {"max_e_mwh": 0.0135, "sn_mva": 0.005, "soc_percent": 20, "ems_phases": phases[house]}
        pp.create_storage(net, houses.bus[house], p_mw=0, controllable=True, **battery)
    keys = {"step_minutes": 60 * step_hours, "grid": ems.Grid(price="price"), "loads": ems.Loads(scale="demand")}
    return net, profiles, keys


if __name__ == "__main__":
    net, profiles, keys = sunny_feeder(step_hours=4)
    result = ems.runems(net, profiles, **keys)
    print(result)
    print(f"Highest voltage without control: {1.10 + result.uncontrolled.max_violation_pu:.4f} pu")
    print(net.res_ems_storage.pivot(index="period", columns="storage", values="soc_percent").round().to_string())

    result.apply(net, period=3)
    pp.runpp_3ph(net, numba=False)
    print(f"Highest voltage from 12:00 in runpp_3ph: {net.res_bus_3ph.filter(like='vm_').max(axis=None):.4f} pu")
