"""The nodes and the linear elements of a circuit, from the admittance that OpenDSS gives each."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...feeder.arrays import BASE_KVA, GROUND, ComplexArray, IntArray, RealArray
from ...feeder.elements import Branch, CapacitorBank, Nodes, Tap
from .engine import Engine, activate, ask, build_matrix, forget_solution, objects, phasors, run
from .syntax import Value, command

_KINDS = {
    "line": "line",
    "reactor": "line",
    "fault": "line",
    "transformer": "transformer",
    "autotrans": "transformer",
    "gictransformer": "line",
    "capacitor": "capacitor",
    "vsource": "grid",
    "isource": "current_source",
}
BRANCH_CLASSES = frozenset(_KINDS)
_ANTI_FLOAT_PU = 1e-7  # to ground, or a source with a huge X0 can leave the matrix singular
_DEFAULT_OVERLOAD = 1.1  # OpenDSS's normhkva over the nameplate, where none is given


class Numbering:
    """From the node numbers of one engine, which change as elements come and go, to a feeder's."""

    def __init__(self, engine: Engine, nodes: Nodes) -> None:
        self._engine = engine
        self._nodes = nodes
        index_by_name = {name: k for k, name in enumerate(node_names(nodes))}
        self._by_reference = np.array(
            [GROUND, *(index_by_name[name.lower()] for name in engine.ActiveCircuit.YNodeOrder)]
        )
        self._base_volts = np.append(nodes.base_volts, 0.0)

    def nodes_of(self, element: Any) -> IntArray:
        return self._by_reference[element.NodeRef]

    def base_volts(self, nodes: IntArray, terminals: int) -> RealArray:
        """Of (..., conductors) nodes. A conductor that ends at ground takes its terminal's base, or its element's."""
        volts = self._base_volts[nodes].reshape(*nodes.shape[:-1], terminals, -1)
        for axes in ((-1,), (-2, -1)):
            if not volts.all():
                volts = np.where(volts > 0, volts, volts.max(axis=axes, keepdims=True))
        return np.where(volts > 0, volts, 1.0).reshape(nodes.shape)

    def volts_at(self, node: int) -> float:
        """Its base; zero at ground."""
        return float(self._base_volts[node])

    def voltages(self) -> ComplexArray:
        """The engine's solution in per unit."""
        volts = np.zeros(len(self._nodes), dtype=complex)
        volts[self._by_reference[1:]] = phasors(self._engine.ActiveCircuit.YNodeVarray)
        volts /= self._nodes.base_volts
        return volts

    def in_volts(self, voltages: ComplexArray) -> ComplexArray:
        """Per-unit voltages as the engine would hold them."""
        return (voltages * self._nodes.base_volts)[self._by_reference[1:]]


def node_names(nodes: Nodes) -> list[str]:
    return [f"{bus}.{number}".lower() for bus, number in zip(nodes.bus, nodes.number.tolist(), strict=True)]


def buses(engine: Engine) -> Iterator[Any]:
    circuit = engine.ActiveCircuit
    for k in range(circuit.NumBuses):
        circuit.SetActiveBusi(k)
        yield circuit.ActiveBus


def read_nodes(engine: Engine) -> tuple[Nodes, dict[str, tuple[float, float]]]:
    """The nodes, bus after bus, and the buses' coordinates."""
    rows = []
    coordinates = {}
    for bus in buses(engine):
        name = bus.Name
        volts = 1e3 * bus.kVBase
        rows += [(name, number, volts) for number in sorted(bus.Nodes.tolist())]
        if bus.Coorddefined:
            coordinates[name] = (bus.x, bus.y)
    names, numbers, base_volts = zip(*rows, strict=True)
    return Nodes(list(names), np.array(numbers), np.array(base_volts)), coordinates


def read_branches(
    engine: Engine, numbering: Numbering, names: Collection[str], stand_ins: Mapping[str, str]
) -> list[Branch]:
    """The enabled linear elements among `names`, and the admittance of those that `stand_ins` gives a kind."""
    typed = objects(engine, "transformer", typed_only=True) | objects(engine, "autotrans", typed_only=True)
    forget_solution(engine)
    kinds = {name: kind for name in names if (kind := stand_ins.get(name) or _KINDS.get(name.partition(".")[0]))}
    branches = _bare_branches(engine, numbering, kinds)
    for k, branch in enumerate(branches):
        group = branch.name.partition(".")[0]
        if branch.kind == "transformer":
            element = activate(engine, branch.name)
            phases = element.NumPhases
            if group == "autotrans":
                _join_windings(branch.admittance, branch.nodes, phases)
            rating_typed = "normhkva" in typed[branch.name]
            branch.rated_amps[:] = _winding_amps(element, group, rating_typed, phases, len(branch.nodes))
        elif group in ("vsource", "isource"):
            element = activate(engine, branch.name)
            # What it drives into a short circuit
            branches[k] = replace(branch, norton=-phasors(element.Currents) / branch.base_amps)
            among_phases = branch.admittance[: element.NumPhases, : element.NumPhases]
            if group == "vsource" and abs(among_phases.sum()) < _ANTI_FLOAT_PU:
                among_phases += _ANTI_FLOAT_PU / among_phases.size
        elif branch.kind == "capacitor" and _is_in_series(engine, branch):
            branches[k] = replace(branch, kind="line")
    return branches


def _is_in_series(engine: Engine, capacitor: Branch) -> bool:
    ends = {bus.partition(".")[0] for bus in activate(engine, capacitor.name).BusNames}
    return len(ends) > 1 and GROUND not in capacitor.nodes


def _bare_branches(engine: Engine, numbering: Numbering, kinds: Mapping[str, Any]) -> list[Branch]:
    """The enabled ones, with a rating for lines alone. Those of one shape are put in per unit together."""
    by_shape: dict[tuple[int, int], list[tuple[str, IntArray, ComplexArray, float]]] = {}
    for name in kinds:
        if (element := activate(engine, name)).Enabled:
            nodes = numbering.nodes_of(element)
            line_amps = element.NormalAmps if name.startswith("line.") else 0.0
            read = name, nodes, phasors(element.Yprim), line_amps if line_amps > 0 else np.inf
            by_shape.setdefault((len(nodes), element.NumTerminals), []).append(read)
    branches = {}
    unusable = set[str]()
    for (conductors, terminals), alike in by_shape.items():
        names, nodes, siemens, rated_amps = (np.array(column) for column in zip(*alike, strict=True))
        base_volts = numbering.base_volts(nodes, terminals)  # (branches, conductors)
        admittances = _per_unit(siemens, base_volts)
        unusable.update(names[~np.isfinite(admittances).all(axis=(1, 2))].tolist())
        base_amps = 1e3 * BASE_KVA / base_volts
        rated_amps = rated_amps[:, None].repeat(conductors, axis=1)
        for k, name in enumerate(names.tolist()):
            branches[name] = Branch(name, kinds[name], nodes[k], admittances[k], base_amps[k], rated_amps[k], terminals)
    for name in filter(unusable.__contains__, kinds):
        raise InputError(f"{name}: OpenDSS finds no finite admittance for it. Check its impedance and ratings.")
    return [branches[name] for name in kinds if name in branches]


def _per_unit(siemens: ComplexArray, base_volts: RealArray) -> ComplexArray:
    """Admittance matrices from their (..., entries), which OpenDSS stores column after column."""
    matrices = siemens.reshape(*base_volts.shape, -1).mT
    return matrices * (base_volts[..., :, None] * (base_volts[..., None, :] / (1e3 * BASE_KVA)))


def _join_windings(admittance: ComplexArray, nodes: IntArray, phases: int) -> None:
    """An autotransformer's series winding ends on the low side, whose terminal carries both windings' currents."""
    series_end = slice(phases, 2 * phases)
    low_side = slice(2 * phases, 3 * phases)
    if np.array_equal(nodes[series_end], nodes[low_side]):
        admittance[low_side] += admittance[series_end]
        admittance[series_end] = 0


def numbers_in(text: str) -> list[float]:
    return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]


def _winding_amps(element: Any, group: str, rating_typed: bool, phases: int, conductors: int) -> list[float]:
    """Each winding's nameplate current, or more or less where `normhkva` says so. Star points are unrated."""
    kv = numbers_in(element.Properties("kvs").Val)
    kva = numbers_in(element.Properties("kvas").Val)
    share = float(element.Properties("normhkva").Val) / kva[0]
    if not rating_typed and math.isclose(share, _DEFAULT_OVERLOAD):
        share = 1.0
    per_winding = conductors // len(kv)
    rated_conductors = phases if phases > 1 or group == "autotrans" else per_winding
    rated = []
    for winding_kv, winding_kva in zip(kv, kva, strict=True):
        amps = share * winding_kva / (winding_kv if phases == 1 else phases * winding_kv / math.sqrt(3))
        rated += [amps if amps > 0 else math.inf] * rated_conductors + [math.inf] * (per_winding - rated_conductors)
    return rated


def read_taps(engine: Engine, branches: list[Branch]) -> list[Tap]:
    """One for each winding that a RegControl names, in service or not. Leaves the engine's taps changed."""
    index = {branch.name: k for k, branch in enumerate(branches)}
    windings: dict[str, set[int]] = {}
    for control in objects(engine, "regcontrol").values():
        if (name := f"transformer.{control['transformer']}") in index:
            windings.setdefault(name, set()).add(control["tapwinding"])

    api = engine.ActiveCircuit.Transformers
    ranges = {}
    for name, tapped in windings.items():
        for winding in sorted(tapped):
            api.Name = name.partition(".")[2]
            api.Wdg = winding
            ranges[name, winding] = (api.Tap, api.MinTap, api.MaxTap, (api.MaxTap - api.MinTap) / max(api.NumTaps, 1))
    # With a tap doubled, what it divides is halved and the rest stays: two equations for the two parts.
    run(engine, [command(name, {"wdg": winding, "tap": 2 * ranges[name, winding][0]}) for name, winding in ranges])
    if ranges:
        build_matrix(engine)
    taps = []
    for (name, winding), limits in ranges.items():
        branch = branches[index[name]]
        owner = 1 + np.arange(len(branch.nodes)) // (len(branch.nodes) // branch.terminals)
        halves = np.where(np.isin(owner, list(windings[name])), 0.5, 1.0)
        lost = 1 - np.outer(halves, halves)
        change = branch.admittance - _sampled(engine, branch)
        untapped = branch.admittance - np.divide(change, lost, out=np.zeros_like(change), where=lost > 0)
        taps.append(Tap(name.partition(".")[2], winding, index[name], owner == winding, untapped, *limits))
    return taps


def read_banks(
    engine: Engine, branches: list[Branch], further: Collection[str] = ()
) -> tuple[list[CapacitorBank], list[list[float]]]:
    """The capacitors that a CapControl names, and the states of their steps. Leaves them switched."""
    controlled = {f"capacitor.{control['capacitor']}" for control in objects(engine, "capcontrol").values()}
    states: dict[int, list[float]] = {}
    for k, branch in enumerate(branches):
        if branch.name in controlled or branch.name in further:
            opened = open_conductors(activate(engine, branch.name))
            if not opened.any() or opened[0].all():
                states[k] = [state * (not opened.any()) for state in numbers_in(ask(engine, branch.name, "states"))]
    samples: dict[int, list[ComplexArray]] = {k: [] for k in states}
    for steps in range(max((len(bank_states) + 1 for bank_states in states.values()), default=0)):
        left = [k for k in states if steps <= len(states[k])]
        run(engine, [line for k in left for line in switching(branches[k].name, states[k], steps)])
        build_matrix(engine)
        for k in left:
            samples[k].append(_sampled(engine, branches[k]))
    names = {k: branches[k].name.partition(".")[2] for k in states}
    banks = [CapacitorBank(names[k], k, np.array(samples[k]), round(sum(states[k]))) for k in states]
    return banks, list(states.values())


def switching(name: str, initial_states: list[float], steps: int) -> list[str]:
    """The commands that put some steps of a capacitor in service. A CapControl looks at the terminal's switch."""
    states: Value = [float(k < steps) for k in range(len(initial_states))]
    states = initial_states if steps == sum(initial_states) else states
    return [command(name, {"states": states}), command(name, {"term": 1}, "close" if steps else "open")]


def open_conductors(element: Any) -> Any:
    """(terminals, phases) flags."""
    phases = range(1, element.NumPhases + 1)
    return np.array([[element.IsOpen(t + 1, phase) for phase in phases] for t in range(element.NumTerminals)], bool)


def _sampled(engine: Engine, branch: Branch) -> ComplexArray:
    return _per_unit(phasors(activate(engine, branch.name).Yprim), 1e3 * BASE_KVA / branch.base_amps)
