"""A day with `runems`, validation included, against `runopp` for each of its periods.

Both nets get dispatchable sgens and no storage, so the two solve the same problem and their costs can be compared.
"""

import copy
import json
import logging
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_unbalanced_ems as ems

HOURS = np.arange(24) + 0.5
DEMAND = 0.55 + 0.2 * np.exp(-((HOURS - 9) ** 2) / 8) + 0.45 * np.exp(-((HOURS - 19) ** 2) / 8)
# runopp does not converge through the 150° shift of mv_oberrhein, which changes nothing in a radial net.
RUNOPP = {"calculate_voltage_angles": False, "numba": False}


def case33bw():
    net = pn.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.95
    for bus in (17, 24, 32):
        bounds = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -0.3, "max_q_mvar": 0.3}
        sgen = pp.create_sgen(net, bus, 0.1, controllable=True, **bounds)
        pp.create_poly_cost(net, sgen, "sgen", 19, cp2_eur_per_mw2=5)
    return net


def mv_oberrhein():
    net = pn.mv_oberrhein()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"] = 100.0
    rated_mw = net.sgen.p_mw
    net.sgen = net.sgen.assign(scaling=1.0, controllable=True, min_p_mw=0.0, max_p_mw=rated_mw)
    net.sgen = net.sgen.assign(min_q_mvar=-0.3 * rated_mw, max_q_mvar=0.3 * rated_mw)
    pp.create_poly_costs(net, net.sgen.index, "sgen", np.linspace(30, 70, len(net.sgen)))
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 50)
    return net


def compare(net):
    loads = {("load", key): pd.DataFrame(np.outer(DEMAND, net.load[key])) for key in ("p_mw", "q_mvar")}
    loads = {key: frame.set_axis(net.load.index, axis=1) for key, frame in loads.items()}
    ems.runems(copy.deepcopy(net))  # neither side pays for its imports
    pp.runopp(copy.deepcopy(net), **RUNOPP)

    started = time.process_time()
    result = ems.runems(net, loads)
    runems_seconds, runopp_cost = time.process_time() - started, 0.0
    started = time.process_time()
    for period in range(len(HOURS)):
        for (table, column), frame in loads.items():
            net[table][column] = frame.iloc[period]
        pp.runopp(net, **RUNOPP)
        runopp_cost += net.res_cost
    runopp_seconds = time.process_time() - started
    return {
        "status": result.status,
        "runems_seconds": runems_seconds,
        "runopp_seconds": runopp_seconds,
        "speedup": runopp_seconds / runems_seconds,
        "cost_difference_percent": 100 * (result.cost / runopp_cost - 1),
    }


def measure() -> dict:
    """By net: the processor seconds of each side, their ratio, and how far the costs are apart."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return {build.__name__: compare(build()) for build in (case33bw, mv_oberrhein)}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
