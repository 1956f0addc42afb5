"""A battery and a PV system under `EmsControl`, in pandapower's own time series loop. All figures are made up."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_unbalanced_ems as ems

net = pp.create_empty_network()
grid, station, farm = pp.create_buses(net, 3, [20, 0.4, 0.4], min_vm_pu=0.95, max_vm_pu=1.05)
pp.create_ext_grid(net, grid, vm_pu=1.02)
pp.create_transformer(net, grid, station, "0.25 MVA 20/0.4 kV")
pp.create_line(net, station, farm, 0.3, "NAYY 4x50 SE")
load = pp.create_asymmetric_load(net, farm)
pv = pp.create_sgen(net, farm, p_mw=0, type="wye", controllable=True)
pp.create_storage(net, farm, p_mw=0, max_e_mwh=0.06, sn_mva=0.02, soc_percent=30, controllable=True)
ems.fill_zero_sequence(net)  # says which typical values it fills in

hours = np.arange(1.5, 24, 3)
day = pd.DataFrame(
    {
        "pv_mw": 0.05 * np.clip(np.sin(np.pi * (hours - 6) / 13), 0, None),
        "load_mw": np.where(hours > 17, 0.008, 0.002),
        "price": np.where(hours > 17, 0.40, 0.20),
    }
)
ConstControl(net, "sgen", "p_mw", pv, "pv_mw", DFData(day))
ConstControl(net, "asymmetric_load", "p_a_mw", load, "load_mw", DFData(day))
ems.EmsControl(net, day[["price"]], step_minutes=180, window_hours=12, grid=ems.Grid(price="price"))

logged = [("sgen", "p_mw"), ("storage", "p_mw"), ("storage", "soc_percent"), ("res_bus_3ph", "vm_b_pu")]
writer = OutputWriter(net, output_path=None, log_variables=logged)
run_timeseries(net, day.index, run=pp.runpp_3ph, verbose=False, numba=False)
print(pd.DataFrame({name: writer.output[name].iloc[:, -1] for name in map(".".join, logged)}).round(4))
