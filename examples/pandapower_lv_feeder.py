"""A sunny day on the IEEE European LV feeder, with rooftop PV on all 55 houses and ten home batteries.

The feeder is pandapower's. The profiles, prices and ratings are made up.
"""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_unbalanced_ems as ems

HOURS = np.arange(24) + 0.5
SUN = np.clip(np.sin(np.pi * (HOURS - 6) / 14), 0, None) ** 1.5
DEMAND = 0.3 + 0.3 * np.exp(-((HOURS - 8) ** 2) / 4) + 0.7 * np.exp(-((HOURS - 19) ** 2) / 6)
PRICE_PER_KWH = 0.22 + 0.16 * np.exp(-((HOURS - 19) ** 2) / 8) - 0.08 * SUN
PV_MW = 0.008


def sunny_feeder():
    """The net with its devices and limits, and the profiles of the day."""
    net = pn.ieee_european_lv_asymmetric()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.10
    houses = net.asymmetric_load
    phases = houses[["p_a_mw", "p_b_mw", "p_c_mw"]].idxmax(axis=1).str[2]
    profiles = {"price": PRICE_PER_KWH, "demand": DEMAND}
    for house, phase in phases.items():
        pv = pp.create_asymmetric_sgen(net, houses.bus[house], sn_mva=PV_MW, controllable=True)
        profiles.setdefault(("asymmetric_sgen", f"p_{phase}_mw"), pd.DataFrame())[pv] = PV_MW * SUN
    for house in houses.index[-10:]:
        battery = {"max_e_mwh": 0.0135, "sn_mva": 0.005, "soc_percent": 20, "ems_phases": phases[house]}
        pp.create_storage(net, houses.bus[house], p_mw=0, controllable=True, **battery)
    return net, profiles


KEYS = {"grid": ems.Grid(price="price"), "loads": ems.Loads(scale="demand")}

if __name__ == "__main__":
    net, profiles = sunny_feeder()
    result = ems.runems(net, profiles, **KEYS)
    print(result)
    print(f"Highest voltage without control: {1.10 + result.uncontrolled.max_violation_pu:.4f} pu")
    print(net.res_ems_storage.pivot(index="period", columns="storage", values="soc_percent").round().to_string())

    result.apply(net, period=13)
    pp.runpp_3ph(net, numba=False)
    print(f"Highest voltage at 13:00 in runpp_3ph: {net.res_bus_3ph.filter(like='vm_').max(axis=None):.4f} pu")
