"""Keeps devices that are large beside their network away from voltage collapse.

Left to itself, the optimum of such a device lies at the nose of the power flow, where no simulator converges. With E a
port's voltage at no load, Kessel and Glavitsch's index L = |1 - E/w| is 0 at no load and 1 at the nose. The voltages w
with L below a bound form a disc, so the margin is one more limit on a magnitude.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import EmsWarning
from ...feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ...feeder.limits import Limit
from ...feeder.quantities import Magnitude, Power, Quantities, Quantity
from ...solvers.program import Program
from .local_model import Links
from .plant import Plant

MARGIN_FAMILY = "collapse"

_MOST_INDEX = 0.5
# of the disc, in units of E
_CENTRE = 1 / (1 - _MOST_INDEX**2)
_RADIUS = _MOST_INDEX / (1 - _MOST_INDEX**2)
_SPARE = 0.05  # beyond where the idle devices leave a port, if that is outside the disc
_WORTH_WATCHING = 0.2  # the share of E by which all devices together could move a port
_MOST_PORTS = 60
_NO_BOUND = 1e3  # where idle devices have no power flow, or an island has another E
_BINDING_PU = 1e-4


class Margin:
    """By a linear estimate of what all devices at their ratings would do to each port."""

    def __init__(self, plant: Plant, program: Program) -> None:
        self._plant = plant
        self._program = program
        flow = plant.problem.flow
        sizes_kw = np.maximum(program.scale[plant.active_columns], program.scale[plant.reactive_columns])
        is_free = (program.upper > program.lower)[np.array([plant.active_columns, plant.reactive_columns])].any(axis=0)
        self._sizes_kw: RealArray = (sizes_kw * is_free).max(axis=1, initial=0)  # (injections,)
        self._moves: RealArray = np.zeros(len(flow.pairs))
        # Gens that hold their voltage keep a network going far beyond this index.
        if flow.feeder.held is None and self._sizes_kw.any():
            settings = plant.settings[:, 0].copy()
            switches = slice(flow.feeder.first_switch, None)
            settings[switches] = flow.feeder.initial_settings[switches]
            self._matrices = flow.matrices(settings)
            self._is_islanded = (plant.settings[switches] != settings[switches, None]).any(axis=0)
            self._no_load: ComplexArray = flow.port_voltages(self._matrices.open_circuit[:, None])[:, 0]
            self._moves = self._estimate(self._sizes_kw)

    def limits(self, idle: RealArray) -> list[Limit]:
        """None for devices that cannot come near. They all hold at the `idle` variables."""
        problem = self._plant.problem
        flow = problem.flow
        feeder = problem.flow.feeder
        ports = np.argsort(-self._moves, kind="stable")[:_MOST_PORTS]
        ports = ports[self._moves[ports] > _WORTH_WATCHING]
        if not len(ports):
            return []
        discs = [self._distance_from_centre(port) for port in ports.tolist()]
        flows = flow.solve(*self._plant.inputs(idle, self._plant.settings))
        standing = Quantities(feeder, discs).of(flow.states(flows.voltages, flows.settings))
        bounds = np.where(np.isnan(standing) | self._is_islanded, _NO_BOUND, np.maximum(standing + _SPARE, _RADIUS))
        subjects = [f"bus {feeder.nodes.bus[flow.pairs[port].max()]}" for port in ports]
        each = zip(subjects, discs, bounds, strict=True)
        return [Limit(MARGIN_FAMILY, subject, disc, 1, bound) for subject, disc, bound in each]

    def rescaled(self, links: Links, linked: list[Quantity]) -> Program:
        """With no power's scale far above what the network can carry, since the solvers' tolerances go by it."""
        program = self._program
        plant = self._plant
        most_kw = self._sizes_kw.max(initial=0)
        if not self._moves.max(initial=0) > 1:
            return program
        load_kw = BASE_KVA * np.abs(plant.problem.demand).sum(axis=0).max()
        # A power of two, so that all sizes beyond it are searched alike.
        most_kw = 2.0 ** np.ceil(np.log2(most_kw))
        while self._estimate(np.minimum(self._sizes_kw, most_kw)).max() > 1:
            most_kw /= 2
        scale = program.scale.copy()
        powers = np.append(plant.active_columns, plant.reactive_columns)
        scale[powers] = np.minimum(scale[powers], most_kw)
        exchanges: IntArray = links.column[[isinstance(linked[k], Power) for k in links.quantity]]
        scale[exchanges] = np.minimum(scale[exchanges], max(load_kw, most_kw))
        shrunk = (np.abs(program.cost) @ scale + 1e-300) / (np.abs(program.cost) @ program.scale + 1e-300)
        return replace(program, scale=scale, cost_scale=program.cost_scale * shrunk)

    def _estimate(self, sizes_kw: RealArray) -> RealArray:
        flow = self._plant.problem.flow
        drawn = np.zeros(len(flow.pairs))
        drawn[len(flow.feeder.loads) :] = flow.pair_shares * sizes_kw[flow.injection_of] / BASE_KVA
        is_fed = flow.live_ports[:, 0] & (np.abs(self._no_load) > 0.1)
        changes = self._matrices.factors.solve(flow.into_nodes @ (is_fed * drawn / self._no_load.conj()))
        return is_fed * np.abs(flow.across @ changes / self._no_load)

    def _distance_from_centre(self, port: int) -> Magnitude:
        """A magnitude has no constant term, so E is written with a source's Norton current, which is Y·v - i."""
        flow = self._plant.problem.flow
        feeder = self._plant.problem.flow.feeder
        conductors = feeder.conductors_of_kind("grid")
        norton = self._matrices.norton[len(feeder.nodes) + conductors]
        conductor = conductors[np.abs(norton).argmax()]
        branch = feeder.branches[feeder.conductor_branch[conductor]]
        admittances = branch.admittance[conductor - feeder.first_conductor[feeder.conductor_branch[conductor]]]
        per_current = _CENTRE / norton[np.abs(norton).argmax()]
        unit = 1 / self._no_load[port]
        at = (*flow.pairs[port].tolist(), *branch.nodes.tolist(), int(len(feeder.nodes) + conductor))
        return Magnitude(at, (unit, -unit, *(-per_current * admittances), per_current))


def warn_if_held_back(limits: Sequence[Limit], excess: RealArray) -> bool:
    """Whether any of the margin's limits binds, by their (limits, periods) excess."""
    if not excess.max(initial=-np.inf) > -_BINDING_PU:
        return False
    subject = limits[excess.max(axis=1).argmax()].subject
    warnings.warn(
        f"The devices are held back to keep {subject} from voltage collapse: they are larger than the network can "
        "carry. Check their sizes.",
        EmsWarning,
        stacklevel=1,
    )
    return True
