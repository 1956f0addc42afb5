"""One power flow of a circuit as it stands, by OpenDSS and by the feeder."""

import warnings
from dataclasses import replace

import numpy as np

from ...errors import EmsWarning, SolveError, some_of
from ...feeder.arrays import ComplexArray
from ...feeder.network import Feeder
from ...feeder.powerflow import PowerFlow
from ...feeder.voltages import voltage_view
from ...profiles.table import Profiles
from .branches import open_conductors
from .circuit import Circuit, read_circuit
from .engine import Engine, activate, ask, build_matrix, phasors, run
from .native import SAME_SOLUTION_PU, NativeFlow
from .shapes import demand_over_time
from .syntax import OPTIONS, command
from .writer import MAX_CONTROL_ROUNDS

_HOLDS_VOLTAGE = 3  # a generator's model
_STIFF_PU = 1e10  # rounding in an admittance this large reaches the voltages of its neighbours


def both_flows(engine: Engine, circuit: Circuit) -> tuple[ComplexArray, ComplexArray]:
    """The feeder's voltages and OpenDSS's, where a `solve` leaves the controls. The engine is of no use afterwards."""
    if ask(engine, OPTIONS, "controlmode") != "Off":
        run(engine, [command(OPTIONS, {"controlmode": "static", "maxcontroliter": MAX_CONTROL_ROUNDS})])
    native = NativeFlow(engine, circuit.feeder)
    switches = _switches(engine, circuit)
    native.solve("for the circuit as it stands")
    if any(unit.properties.get("model") == _HOLDS_VOLTAGE for unit in circuit.units):
        # A fresh start changes such a generator's admittance but not the matrix, which leaves a phantom shunt.
        build_matrix(engine)
        native.solve("for the circuit as it stands")
    voltages = native.voltages()
    settings = native.settings()
    powers = [native.pair_powers(unit, voltages) for unit in circuit.units]
    amps = {name: phasors(activate(engine, name).Currents) for name in circuit.unmodelled}
    if tripped := [name for name, state in _switches(engine, circuit).items() if state != switches[name]]:
        message = f"In OpenDSS's solution {some_of(tripped)} has operated. A study holds protection as it stands."
        warnings.warn(message, EmsWarning, stacklevel=2)
    if tripped or amps or circuit.control_fault:  # something has moved that is no setting of the feeder
        build_matrix(engine)
        circuit = read_circuit(engine, "snap")
        settings = circuit.feeder.initial_settings
        voltages = voltages * circuit.feeder.live
    feeder = _holding_currents(circuit.feeder, amps, voltages) if amps else circuit.feeder

    multiplier = np.array([circuit.load_multiplier])
    demand = demand_over_time(circuit.loads, feeder.loads, None, Profiles(1, 60.0), multiplier).during(slice(1))
    flow = PowerFlow(feeder, [pair[None] for unit in circuit.units for pair in unit.pairs])
    case = (demand, np.concatenate([np.zeros(0, complex), *powers])[:, None], settings[:, None])
    ours = flow.solve(*case).voltages[:, 0]
    if not np.abs(ours - voltages).max() < SAME_SOLUTION_PU / 10:
        # Loads that jump at vminpu or vmaxpu can leave two solutions close together: look for the one nearby.
        ours = flow.solve(*case, start=voltages[:, None]).voltages[:, 0]
    if np.isnan(ours).any():
        raise SolveError(f"The converted network's power flow diverges, unlike OpenDSS's.{_suspects(circuit)}")
    if voltage_view(feeder).distance_pu(ours[:, None], voltages[:, None])[0] > SAME_SOLUTION_PU:
        bus = feeder.nodes.bus[int(np.abs(ours - voltages).argmax())]
        message = f"The power flow is furthest from OpenDSS's at bus {bus}.{_suspects(circuit, bus)}"
        warnings.warn(message, EmsWarning, stacklevel=2)
    return ours, voltages


def _switches(engine: Engine, circuit: Circuit) -> dict[str, bytes]:
    """What is open in the element that each fuse, recloser and relay switches."""
    switched = {name: ask(engine, name, "switchedobj") for name in circuit.protection}
    return {name: open_conductors(activate(engine, element)).tobytes() for name, element in switched.items()}


def _holding_currents(feeder: Feeder, amps: dict[str, ComplexArray], voltages: ComplexArray) -> Feeder:
    """The feeder in which some elements draw these currents at these voltages."""
    message = f"{some_of(amps)} is not modelled: the power flow takes the currents that OpenDSS finds for it."
    warnings.warn(message, EmsWarning, stacklevel=2)
    with_ground = np.append(voltages, 0)
    branches = [
        replace(branch, norton=branch.admittance @ with_ground[branch.nodes] - amps[branch.name] / branch.base_amps)
        if branch.name in amps
        else branch
        for branch in feeder.branches
    ]
    return Feeder(feeder.nodes, branches, feeder.loads, feeder.taps, feeder.capacitors)


def _suspects(circuit: Circuit, bus: str | None = None) -> str:
    """The elements that leave a solution to rounding, or else those at the bus."""
    feeder = circuit.feeder
    wires = [branch for branch in feeder.branches if branch.kind != "grid" and (branch.nodes >= 0).sum() > 1]
    if stiff := [branch.name for branch in wires if np.abs(branch.admittance).max() > _STIFF_PU]:
        return f" The impedance of {some_of(stiff)} is so small that rounding decides. Give it a micro-ohm or more."
    held = np.append(feeder.live & ~feeder.ungrounded & ~feeder.dangling, True)
    floating = [unit.element for unit in circuit.units if unit.star_floats or len(set(held[unit.pairs].ravel())) > 1]
    if floating:
        return f" Nothing holds the star point of {some_of(floating)}. Ground it, or connect it in delta."
    here = list(feeder.nodes.by_bus[bus].values()) if bus else []
    names = [name for name, pair in zip(feeder.loads.names, feeder.loads.pairs, strict=True) if pair[0] in here]
    names += [branch.name for branch in feeder.branches if not set(here).isdisjoint(branch.nodes.tolist())]
    return f" Check {some_of(dict.fromkeys(names))}." if names else ""
