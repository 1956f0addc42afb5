"""Three-phase terminals whose phases are tied by a law, as further parts of a feeder.

Such a terminal injects any positive-sequence current, and draws y0·W0 and y2·W2 in the other two sequences. So it is
a linear branch to one new node that carries the positive sequence, and an ordinary injection at that node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import GROUND, ComplexArray, IntArray
from .elements import Branch, CapacitorBank, Nodes
from .network import Feeder
from .powerflow import PowerFlow
from .quantities import Magnitude, Quantity

_LINK_PU = -1e6j  # from the terminals' positive sequence to the new node: nearly ideal, and without losses
_NODE_NUMBER = 99


@dataclass(frozen=True)
class Tie:
    first_injection: int  # of its three, one for each pair
    zero_pu: complex  # admittances, as the three-phase power that they would draw at nominal voltage
    negative_pu: complex
    switched: bool  # the admittances are not always connected


class TiedFlow:
    """`flow` is `plain` with each tie's three injections replaced by one, which comes after all others.

    Its nodes, branches and capacitor banks begin with those of `plain`.
    """

    def __init__(self, plain: PowerFlow, ties: Sequence[Tie]) -> None:
        feeder = plain.feeder
        old = plain.feeder.nodes
        self.plain = plain
        self.ties = ties
        groups = plain.injections
        tied = [tie.first_injection + k for tie in ties for k in range(3)]
        self.untied = [k for k in range(len(groups)) if k not in tied]
        no_load = np.append(plain.matrices(feeder.initial_settings).open_circuit, 0)

        branches = list(feeder.branches)
        banks = list(feeder.capacitors)
        self.settings: dict[int, int] = {}  # of each switched tie's admittances
        for k, tie in enumerate(ties):
            pairs = np.vstack(groups[tie.first_injection : tie.first_injection + 3])
            link, shunt = _branches(f"machine.{k}", pairs, len(old) + k, no_load, tie)
            branches += [link, shunt]
            if tie.switched:
                self.settings[k] = len(feeder.taps) + len(banks)
                banks.append(
                    CapacitorBank(shunt.name, len(branches) - 1, np.multiply.outer([0, 1], shunt.admittance), 1)
                )
        nodes = Nodes(
            [*old.bus, *(f"machine {k}" for k in range(len(ties)))],
            np.append(old.number, np.full(len(ties), _NODE_NUMBER)),
            np.append(old.base_volts, np.ones(len(ties))),
        )
        ports = [np.array([[len(old) + k, GROUND]]) for k in range(len(ties))]
        joined = Feeder(nodes, branches, feeder.loads, feeder.taps, banks, feeder.switches)
        joined.ungrounded = np.append(feeder.ungrounded, np.zeros(len(ties), dtype=bool))
        self.flow = PowerFlow(joined, [*(groups[k] for k in self.untied), *ports])

    def conductors(self, tie: int, shunt: bool) -> IntArray:
        """The (2, 3) ends of the pairs, on a tie's link or on its admittances."""
        first = self.flow.feeder.first_conductor[len(self.plain.feeder.branches) + 2 * tie + shunt]
        return first + np.arange(6).reshape(2, 3)

    def translated(self, quantity: Quantity) -> Quantity:
        """A quantity of `plain` as one of `flow`, whose state has more nodes before its currents."""
        nodes = len(self.plain.feeder.nodes)
        if not isinstance(quantity, Magnitude) or max(quantity.at) < nodes:
            return quantity
        return replace(quantity, at=[at + len(self.ties) * (at >= nodes) for at in quantity.at])


def _branches(name: str, pairs: IntArray, node: int, no_load: ComplexArray, tie: Tie) -> tuple[Branch, Branch]:
    across = no_load[pairs[:, 0]] - no_load[pairs[:, 1]]
    turn = np.exp(-2j * np.pi / 3 * np.arange(3))
    positive = max(turn, turn.conj(), key=lambda order: abs(order.conj() @ across))  # whichever way the phases run
    nominal = np.sqrt(3) if np.isin(pairs[:, 1], pairs[:, 0]).all() else 1.0

    def sequence(phasors: ComplexArray) -> ComplexArray:
        """The row that gives this component of the pairs' voltages, in per unit of their nominal."""
        return np.append(phasors.conj(), -phasors.conj()) / (3 * nominal)

    drop = np.append(sequence(positive), -1)
    zero = sequence(np.ones(3))
    negative = sequence(positive.conj())
    shunt = tie.zero_pu * np.outer(zero.conj(), zero) + tie.negative_pu * np.outer(negative.conj(), negative)
    ends = pairs.T.ravel()
    link, admittances = (
        Branch(f"{name}_{part}", "machine", nodes, matrix, np.ones(len(nodes)), np.full(len(nodes), np.inf), 1)
        for part, nodes, matrix in (
            ("link", np.append(ends, node), _LINK_PU * np.outer(drop.conj(), drop)),
            ("shunt", ends, shunt),
        )
    )
    return link, admittances
