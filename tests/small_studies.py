"""A feeder small enough to reason about, and plain OpenDSS to judge a schedule on it."""

import numpy as np
import opendssdirect
import pandas as pd

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.study import cases

BAND = "vminpu=0.5 vmaxpu=1.6"


def two_bus_circuit(ohms=1e-4, load_kw=100.0, extra=""):
    """A stiff 4.16 kV source, one line to bus b with this resistance and reactance, and a constant-power load."""
    return f"""
new circuit.small basekv=4.16 bus1=a pu=1 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7
new line.ab bus1=a bus2=b r1={ohms} x1={ohms} r0={ohms} x0={ohms} c1=0 c0=0 length=1 normamps=100
new load.b bus1=b kv=4.16 kw={load_kw} kvar=0 model=1 {BAND}
{extra}
set voltagebases=[4.16]
calcvoltagebases
"""


def study_of(tmp_path, circuit, columns=None, **keys):
    path = tmp_path / "circuit.dss"
    path.write_text(circuit)
    if columns and "price" in columns:
        keys.setdefault("grid", ems.Grid(price="price"))
    return ems.Study(path, profiles=None if columns is None else pd.DataFrame(columns), **keys)


def power_of(result, device, column="p_kw"):
    rows = result.setpoints[result.setpoints.device == device]
    return rows.groupby("period")[column].sum().to_numpy()


_engine = []


def plain_engine(script):
    """One shared OpenDSS engine, which the package never sees, with this script run in it."""
    opendssdirect.Basic.AllowChangeDir(False)
    if not _engine:
        _engine.append(opendssdirect.NewContext())
    _engine[0].Text.Command("clear")
    _engine[0].Text.Commands(script)
    _engine[0].Text.Command("set tolerance=1e-9 maxiterations=200 maxcontroliter=100")
    return _engine[0]


def replayed(script, result, load_scale=None):
    """Yield the solved engine in each period, with every row of the setpoints as a constant-power load."""
    engine, table = plain_engine(script), result.setpoints
    nodes = table.bus + "." + table.phase.map({"a": "1", "b": "2", "c": "3"})
    for k, node in enumerate(nodes.unique()):
        engine.Circuit.SetActiveBus(node.split(".")[0])
        engine.Text.Command(f"new load.row{k} bus1={node} phases=1 kv={engine.Bus.kVBase()} kw=0 status=fixed {BAND}")
    for t in range(len(result.periods)):
        engine.Text.Command(f"set loadmult={1 if load_scale is None else load_scale[t]}")
        for k, node in enumerate(nodes.unique()):
            rows = table[(table.period == t) & (nodes == node)]
            engine.Text.Command(f"edit load.row{k} kw={-rows.p_kw.sum()} kvar={-rows.q_kvar.sum()}")
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        yield engine


def voltages_pu(engine):
    return pd.Series(np.array(engine.Circuit.AllBusMagPu()), engine.Circuit.AllNodeNames())


def case_of(study):
    return cases.single_case(study._inputs, cases.method_of(study._inputs))
