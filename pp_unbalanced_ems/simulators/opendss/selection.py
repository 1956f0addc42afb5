"""What is active in a user's engine. Asking the engine moves it, and its user's next call may rely on it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from dss import DSSException

from .engine import Engine

# Each of these has an active object of its own.
_INTERFACES = (
    *("Loads", "Generators", "PVSystems", "Storages", "Vsources", "ISources", "Lines", "Transformers", "Capacitors"),
    *("Reactors", "RegControls", "CapControls", "SwtControls", "Fuses", "Reclosers", "Relays", "Monitors", "Meters"),
    *(
        "Sensors",
        "LoadShapes",
        "XYCurves",
        "LineCodes",
        "LineGeometries",
        "LineSpacings",
        "WireData",
        "CNData",
        "TSData",
    ),
)


@contextmanager
def selection_kept(engine: Engine | None) -> Iterator[None]:
    if engine is None:
        yield
        return
    circuit = engine.ActiveCircuit
    with ExitStack() as restoring:  # last in, first out: the general selections go back after each class's

        def keep(read: Callable[[], Any], select: Callable[[Any], object]) -> None:
            with suppress(DSSException):  # nothing is active
                selected = read()
                if selected:
                    restoring.callback(_quietly, select, selected)

        def select_object(name: str) -> None:
            kind, _, short = name.partition(".")
            circuit.SetActiveClass(kind)
            circuit.ActiveClass.Name = short

        keep(lambda: circuit.ActiveClass.ActiveClassName, circuit.SetActiveClass)
        keep(lambda: circuit.ActiveBus.Name, circuit.SetActiveBus)
        keep(lambda: circuit.ActiveCktElement.Name, circuit.SetActiveElement)
        keep(lambda: circuit.ActiveDSSElement.Name, select_object)
        for name in _INTERFACES:
            interface = getattr(circuit, name)
            keep(partial(getattr, interface, "idx"), partial(setattr, interface, "idx"))
        yield


def _quietly(select: Callable[[Any], object], selected: Any) -> None:
    """An interface that has run past its last object has none to go back to."""
    with suppress(DSSException):
        select(selected)
