"""Everything that is read from a circuit, as plain data."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ...errors import EmsWarning, InputError, some_of
from ...feeder.arrays import BASE_KVA, BoolArray
from ...feeder.elements import NEUTRAL
from ...feeder.loads import LoadSet
from ...feeder.network import Feeder
from ...feeder.settling import Controls
from .branches import Numbering, read_banks, read_branches, read_nodes, read_taps
from .controls import read_controls
from .engine import Engine, ask, element_names, enabled
from .loads import LoadTable, read_loads, shapes_of
from .preparation import DISPATCHERS, LOCAL_CONTROLS, PROTECTION, in_service, unmodelled
from .shapes import Shapes
from .syntax import OPTIONS
from .units import Unit, read_units


@dataclass(frozen=True)
class Circuit:
    feeder: Feeder
    coordinates: dict[str, tuple[float, float]]
    loads: LoadTable
    load_multiplier: float
    frequency_hz: float
    units: list[Unit]
    shapes: Shapes
    shaped_sources: list[str]
    capacitor_states: list[list[float]]  # of each bank's steps
    controls: Controls
    control_notes: list[str]
    control_fault: str | None  # why its controls cannot be followed
    study_fault: str | None  # why it has a power flow but cannot be scheduled
    protection: list[str]
    unmodelled: list[str]  # branches that have an admittance, but not the currents that go with it
    names: frozenset[str]  # of all elements, disabled ones too


def read_circuit(engine: Engine, mode: str, banks_named: Collection[str] = ()) -> Circuit:
    """Read a prepared circuit, whose solution mode was `mode`. The engine is of no use afterwards."""
    names = element_names(engine)
    nodes, coordinates = read_nodes(engine)
    numbering = Numbering(engine, nodes)
    load_branches, loads, links = read_loads(engine, numbering)
    if not (nodes.base_volts > 0).all():  # only now, since an impossible load is the usual cause
        bus = nodes.bus[int(np.argmin(nodes.base_volts > 0))]
        raise InputError(f'OpenDSS finds no base voltage for bus {bus}. Add "setkvbase bus={bus} kvll=...".')
    stand_ins = unmodelled(engine, names)
    branches = read_branches(engine, numbering, names, stand_ins) + links
    if not any(branch.kind == "grid" and (branch.norton is None or branch.norton.any()) for branch in branches):
        raise InputError(
            "The circuit has no Vsource that gives a voltage. Check that one is enabled and closed, that its pu is "
            f"not 0, and that its frequency is the circuit's {engine.ActiveCircuit.Solution.Frequency:g} Hz."
        )
    units = [unit for unit in read_units(engine, numbering) if unit.element not in stand_ins]
    taps = read_taps(engine, branches)
    banks, states = read_banks(engine, branches, banks_named)
    feeder = Feeder(nodes, branches, LoadSet(load_branches), taps, banks)
    units = [unit.without_floating_star(feeder.ungrounded) for unit in units]

    dead = np.append(~feeder.live, False)
    if alone := [
        branch.name for branch in branches if branch.norton is not None and (dead[branch.nodes] * branch.norton).any()
    ]:
        raise InputError(f"{some_of(alone)} drives a section that no Vsource reaches. Disable it, or add a Vsource.")

    controls = Controls()
    fault = None
    notes = []
    protection = in_service(engine, names, *PROTECTION)
    acting = ask(engine, OPTIONS, "controlmode") != "Off"
    if acting:
        try:
            controls = read_controls(engine, feeder)
        except InputError as error:
            fault = str(error)
        if protection:
            notes.append(f"Protection is held as it stands, and does not trip: {some_of(protection)}.")
    elif idle := in_service(engine, names, *LOCAL_CONTROLS):
        notes.append(f'The circuit has controlmode=off, so {some_of(idle)} will not act. Add "set controlmode=static".')
    sources = enabled(engine, "vsource") | enabled(engine, "isource")
    assigned = [load.shapes for load in loads.loads] + [shapes_of(u.properties) for u in units if u.kind != "storage"]
    return Circuit(
        feeder=feeder,
        coordinates=coordinates,
        loads=loads,
        load_multiplier=engine.ActiveCircuit.Solution.LoadMult,
        frequency_hz=engine.ActiveCircuit.Solution.Frequency,
        units=units,
        shapes=Shapes(engine, mode, list(assigned)),
        shaped_sources=[name for name, source in sources.items() if shapes_of(source)],
        capacitor_states=states,
        controls=controls,
        control_notes=notes,
        control_fault=fault,
        study_fault=_study_fault(engine, stand_ins, in_service(engine, names, *DISPATCHERS) if acting else []),
        protection=protection,
        unmodelled=list(stand_ins),
        names=frozenset(names),
    )


def _study_fault(engine: Engine, stand_ins: dict[str, str], dispatchers: list[str]) -> str | None:
    if formers := [name for name, kind in stand_ins.items() if kind == "grid"]:
        return f"{some_of(formers)}: a grid-forming inverter cannot be modelled. Set controlmode=GFL."
    if stand_ins:
        remedy = f"Take it out of service with {_disabling(stand_ins)}, or put a Load or a Generator in its place."
        return f"{some_of(stand_ins)} cannot be modelled. {remedy}"
    if dispatchers:
        remedy = f"Hand its devices over with {_disabling(dispatchers)}."
        return f"{some_of(dispatchers)} would override the schedule's setpoints. {remedy}"
    if engine.ActiveCircuit.Settings.CktModel:
        return "cktmodel=positive: a positive-sequence equivalent cannot be scheduled. Use the three-phase circuit."
    return None


def _disabling(names: Collection[str]) -> str:
    kinds = dict.fromkeys(name.partition(".")[0] for name in names)
    return " and ".join(f'"batchedit {kind}..* enabled=no"' for kind in kinds)


def fed_nodes(feeder: Feeder) -> BoolArray:
    """(nodes + 1,), with ground last. A phase that is open or missing upstream has at most an induced voltage."""
    return np.append(feeder.live & (feeder.wired | (feeder.nodes.number >= NEUTRAL)), True)


def warn_of_dead_sections(circuit: Circuit) -> None:
    loads = circuit.feeder.loads
    live = fed_nodes(circuit.feeder)
    dead = np.flatnonzero(~live[loads.pairs].all(axis=1))
    if len(dead):
        lost_kw = BASE_KVA * loads.power_pu[dead].real.sum()
        names = dict.fromkeys(loads.names[k] for k in dead)
        warnings.warn(f"No source reaches {lost_kw:,.6g} kW of load: {some_of(names)}.", EmsWarning, stacklevel=2)
    if cut_off := [unit.element for unit in circuit.units if not live[unit.pairs].all()]:
        warnings.warn(f"No source reaches {some_of(cut_off)}, so the study leaves it out.", EmsWarning, stacklevel=2)
