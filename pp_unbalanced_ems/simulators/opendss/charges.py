"""Tells when a script's own time series has left a battery with another charge than it was given."""

import warnings
from dataclasses import dataclass
from typing import Any

from ...errors import EmsWarning, some_of
from .script import place

_STEPPING = ("solve", "finishtimestep", "updatestorage", "cleanup")
_SAME_SHARE = 1e-9


@dataclass
class _Move:
    origin: tuple[str, int]  # of the first command that moved it
    given: float  # shares of the capacity
    left: float


class ChargeWatch:
    """Sees each command of a script before the engine runs it. The reader has spelt out its verb."""

    def __init__(self, engine: Any) -> None:
        self._engine = engine
        self._before: dict[str, float] = {}  # the command that is running
        self._origin = ("", 0)
        self._moves: dict[str, _Move] = {}

    def see(self, command: str, origin: tuple[str, int]) -> None:
        if self._before:
            self._note_moves()
        if command.startswith(_STEPPING):
            self._before = self._charges()
            self._origin = origin

    def finish(self) -> None:
        if self._before:
            self._note_moves()
        final = self._charges() if self._moves else {}
        moves = {
            name: move
            for name, move in self._moves.items()
            if final.get(name) == move.left and abs(move.left - move.given) > _SAME_SHARE
        }
        if moves:
            first = next(iter(moves.values()))
            changes = (f"{name} from {100 * a.given:.4g} % to {100 * a.left:.4g} %" for name, a in moves.items())
            warnings.warn(
                f"{place(first.origin)}the script's own solution takes the charge of {some_of(changes)}, and a study "
                "starts from there. Remove that command, or give soc_initial.",
                EmsWarning,
                stacklevel=2,
            )

    def _note_moves(self) -> None:
        for name, left in self._charges().items():
            given = self._before[name]
            if name in self._moves and self._moves[name].left == given:
                self._moves[name].left = left
            elif left != given:
                self._moves[name] = _Move(self._origin, given, left)
        self._before = {}

    def _charges(self) -> dict[str, float]:
        if not self._engine.NumCircuits or not self._engine.ActiveCircuit.Storages.Count:
            return {}
        circuit = self._engine.ActiveCircuit
        active = circuit.ActiveDSSElement.Name  # a "~" after the command still means this object
        charges = {f"storage.{battery.Name}": battery.puSOC for battery in circuit.Storages}
        kind, _, name = active.partition(".")
        circuit.SetActiveClass(kind)
        circuit.ActiveClass.Name = name
        return charges
