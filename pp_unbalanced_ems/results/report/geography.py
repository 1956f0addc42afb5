"""Charts of the whole feeder in one period: the voltage along it, and on its map."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...feeder.arrays import GROUND, BoolArray, IntArray, RealArray
from ...feeder.elements import Branch
from ...feeder.network import Feeder
from .chart import GREY, INK, Chart, Spec, axis, label, numbers
from .devices import kind_style
from .view import PHASE_COLOURS, View

MOST_BUSES = 6000  # drawn; of a larger feeder, the trunk and the ways to the extreme voltages
_MOST_MARKED = 400
_MOST_SITES = 100  # of one kind of device; more would cover the voltages
_NO_OHMS = 1e-6  # to a graph, zero is no edge
_SYMBOLS = {"pv": "diamond", "wind": "triangle-up", "generator": "hexagon", "storage": "square"}


class _Tree:
    """The buses, each with the next one on its shortest way to a source, and their voltages in the critical period."""

    def __init__(self, view: View) -> None:
        feeder = view.feeder
        self.period, self.sign = view.critical
        self.names = list(feeder.nodes.by_bus)
        self.number = {name: k for k, name in enumerate(self.names)}
        self.of_node = [self.number[bus] for bus in feeder.nodes.bus]
        self.ohms: dict[tuple[int, int], float] = {}  # between two buses
        main_volts = _main_volts(feeder)
        for branch in feeder.branches:
            nodes = [node for node in branch.nodes.tolist() if node != GROUND]
            first, *others = dict.fromkeys([self.of_node[node] for node in nodes] or [0])
            is_line = others and branch.kind == "line"
            ohms = _line_ohms(branch, feeder.nodes.base_volts[nodes[0]], main_volts) if is_line else 0.0
            for other in others if np.isfinite(ohms) else ():
                self.ohms[first, other] = min(max(ohms, _NO_OHMS), self.ohms.get((first, other), np.inf))
        self.sources = sorted(
            {self.of_node[node] for node in feeder.conductor_nodes[feeder.conductors_of_kind("grid")]}
        )
        ends = np.array(list(self.ohms), dtype=np.int32).reshape(-1, 2).T
        graph = sp.csr_array((list(self.ohms.values()), tuple(ends)), shape=(len(self.names),) * 2)
        self.distance_ohms, self.parent, _ = dijkstra(
            graph, False, self.sources, return_predecessors=True, min_only=True
        )

        magnitudes = view.magnitudes_pu(slice(self.period, self.period + 1))[:, 0]
        at = np.array([self.number[voltage.bus] for voltage in view.voltages])
        self.voltages_pu = np.full((len(view.phases), len(self.names)), np.nan)  # (phases, buses)
        for row, on_phase in zip(self.voltages_pu, view.phases.values(), strict=True):
            (np.fmax if self.sign > 0 else np.fmin).at(row, at[on_phase], magnitudes[on_phase])
        self.drawn = self._most_important(at[[magnitudes.argmin(), magnitudes.argmax()]])
        self.labels = np.array([label(name) for name in self.names] + [""], dtype=object)

        when = f"At {view.case.profiles.label(self.period)}"
        self.note = when + ", when the voltage is most critical." if len(view.time.periods) > 1 else when + "."
        if len(self.names) > MOST_BUSES:
            self.note += f" Of {len(self.names):,} buses, the {self.drawn.sum():,} on the main lines are drawn."

    def _most_important(self, extremes: IntArray) -> BoolArray:
        drawn = np.isfinite(self.distance_ohms)
        if drawn.sum() > MOST_BUSES:
            behind = 1.0 * drawn
            behind[extremes] = np.inf
            for bus in np.argsort(-self.distance_ohms):
                if self.parent[bus] >= 0:
                    behind[self.parent[bus]] += behind[bus]
            drawn[np.argsort(-behind, kind="stable")[MOST_BUSES:]] = False
        return drawn


def _main_volts(feeder: Feeder) -> float:
    """The base voltage of most lines."""
    volts = Counter(feeder.nodes.base_volts[branch.nodes.max()] for branch in feeder.branches if branch.kind == "line")
    return max(volts, key=volts.__getitem__, default=np.inf)


def _line_ohms(branch: Branch, base_volts: float, main_volts: float) -> float:
    """Infinite if it is open. One at a higher voltage is referred to the main one, or it would dwarf the feeder."""
    across_pu = float(np.abs(branch.admittance.diagonal(len(branch.nodes) // 2)).max())
    base_ohms = base_volts / branch.base_amps[0] * min(main_volts / base_volts, 1) ** 2
    return base_ohms / across_pu if across_pu > 1e-9 else np.inf


def _strokes(edges: Iterable[tuple[int, int]]) -> list[int]:
    """The buses of some edges, in few unbroken runs with -1 between them."""
    onward = defaultdict(list)
    for first, second in edges:
        onward[first].append(second)
    path = []
    for start in list(onward):
        while onward[start]:
            path.append(start)
            while onward[path[-1]]:
                path.append(onward[path[-1]].pop())
            path.append(-1)
    return path


def _along(values: RealArray, path: list[int], digits: int = 5) -> list[float | None]:
    return numbers(np.append(values, np.nan)[path], digits)


def voltage_profile(view: View) -> Chart | None:
    tree = _Tree(view)
    if not tree.ohms:
        return None
    traces = []
    outward = np.argsort(tree.distance_ohms).tolist()
    anywhere = np.fmin.reduce(tree.voltages_pu)
    for phase, voltages_pu in zip(view.phases, tree.voltages_pu, strict=True):
        known = np.isfinite(voltages_pu) & tree.drawn
        parents = tree.parent.tolist()
        # A bus whose parent lacks the phase, as behind a service transformer, stands alone.
        edges = [(parents[bus], bus) for bus in outward if known[bus] and parents[bus] >= 0 and known[parents[bus]]]
        alone = sorted(set(np.flatnonzero(known).tolist()) - {bus for edge in edges for bus in edge})
        path = _strokes(edges) + [step for bus in alone for step in (bus, bus, -1)]
        small = np.isfinite(anywhere).sum() <= _MOST_MARKED
        traces.append(
            {
                "type": "scatter",
                "mode": "lines+markers" if small else "lines",
                "name": phase.capitalize(),
                "x": _along(tree.distance_ohms, path),
                "y": _along(voltages_pu, path),
                "text": tree.labels[path].tolist(),
                "line": {"color": PHASE_COLOURS[phase], "width": 1.25 if small else 0.8},
                "marker": {"size": 4},
                "hovertemplate": "Bus %{text}: %{y:.4f} pu",
            }
        )
    layout = {
        "xaxis": axis("Line impedance from the source (Ω)", zeroline=False),
        "yaxis": axis("Voltage (pu)"),
        "shapes": view.voltage_limit_lines,
        "hovermode": "closest",
    }
    return Chart("Voltage along the feeder", tree.note + view.balance_note, traces, layout)


def voltage_map(view: View) -> Chart | None:
    if len(set(view.coordinates.values())) < 2:
        return None
    tree = _Tree(view)
    x, y = np.array([view.coordinates.get(name, (np.nan, np.nan)) for name in tree.names], dtype=float).T
    voltages_pu = (np.fmax if tree.sign > 0 else np.fmin).reduce(tree.voltages_pu)
    located = np.isfinite(x + y)
    buses = np.flatnonzero(located & tree.drawn & np.isfinite(voltages_pu)).tolist()
    if len(buses) < 2:
        return None
    geographic = (
        np.abs(x[buses]).max() <= 180 and np.abs(y[buses]).max() < 85 and np.ptp([*x[buses]]) + np.ptp(y[buses]) < 2
    )
    stretch = float(1 / np.cos(np.radians(y[buses].mean()))) if geographic else 1.0
    # so that few digits do
    x = x - x[buses].min()
    y = y - y[buses].min()

    # A bus without coordinates is drawn where the last one before it is.
    stand_in = np.where(located, np.arange(len(x)), -1)
    for bus in np.argsort(tree.distance_ohms):
        if not located[bus] and tree.parent[bus] >= 0:
            stand_in[bus] = stand_in[tree.parent[bus]]
    edges = [stand_in[list(pair)].tolist() for pair in tree.ohms if tree.drawn[list(pair)].all()]
    path = _strokes((first, second) for first, second in edges if first != second and min(first, second) >= 0)

    def points(at: list[int], **style: object) -> Spec:
        return {"type": "scatter", "mode": "markers", "x": _along(x, at), "y": _along(y, at), **style}

    bar = {"title": {"text": "pu"}, "thickness": 10, "len": 0.8, "outlinewidth": 0}
    marker: Spec = {"color": numbers(voltages_pu[buses]), "colorscale": "Viridis", "colorbar": bar}
    marker["size"] = 7 if len(buses) <= _MOST_MARKED else 3.5
    hover = "Bus %{text}: %{marker.color:.4f} pu<extra></extra>"
    traces = [
        points(path, mode="lines", line={"color": GREY, "width": 1.25}, hoverinfo="skip", showlegend=False),
        points(buses, marker=marker, text=tree.labels[buses].tolist(), hovertemplate=hover, showlegend=False),
    ]
    sites: dict[str, list[tuple[int, str]]] = {"Source": [(bus, tree.names[bus]) for bus in tree.sources]}
    for placed in view.case.placed:
        sites.setdefault(placed.device.kind, []).append((tree.of_node[placed.pairs.max()], placed.device.name))
    for kind, of_kind in sites.items():
        title, colour = (kind, INK) if kind == "Source" else kind_style(kind)
        symbol = "star" if kind == "Source" else _SYMBOLS.get(kind, "circle")
        outline = {
            "symbol": f"{symbol}-open",
            "size": 15 if len(of_kind) <= 30 else 8,
            "color": colour,
            "line": {"width": 1.75},
        }
        names = [label(name) for _, name in of_kind]
        trace = points([stand_in[bus] for bus, _ in of_kind], name=label(title), marker=outline, text=names)
        traces.append(trace | {"hoverinfo": "text", "visible": len(of_kind) <= _MOST_SITES or "legendonly"})
    layout = {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x", "scaleratio": stretch},
        "hovermode": "closest",
    }
    note = f"{tree.note} The colour is each bus's {'highest' if tree.sign > 0 else 'lowest'} phase."
    if max(map(len, sites.values())) > _MOST_SITES:
        note += " Choose a kind in the legend to mark its devices."
    return Chart("Voltage on the map", note, traces, layout)
