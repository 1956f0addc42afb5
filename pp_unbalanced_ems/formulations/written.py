"""The network's equations on a user's model. Every solve writes them anew, so no change to them may pass unnoticed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo

from ..errors import InputError

# Falsy, but not the False that `deactivate` sets: so it shows when the user has switched off what was off already.
_STOOD_IN_FOR = 0


class WrittenEquations:
    """Fills `network.equations`. Components that the user has put on that block stay there."""

    def __init__(
        self, network: pyo.Block, write: Callable[[pyo.Block], tuple[Callable[[Any], object], Sequence[Any]]]
    ) -> None:
        """`write` returns a function that adds a link, and the model's constraints that the equations stand in for."""
        if network.component("equations") is None:
            network.equations = pyo.Block()
        self._network = network
        block = self._block = network.equations
        users = set(map(id, block.component_objects(descend_into=False)))
        self._add_link, self.replaced = write(block)
        self._components = {c.local_name: c for c in block.component_objects(descend_into=False) if id(c) not in users}
        self._rows = {id(row): row.expr for row in self._members(pyo.Constraint)}
        self._stand_in(self.replaced)

    def add_link(self, link: Any) -> None:
        rows = self._components["links"]
        first = len(rows) + 1
        self._add_link(link)
        self._rows |= {id(rows[k]): rows[k].expr for k in range(first, len(rows) + 1)}

    @contextmanager
    def removed(self) -> Iterator[None]:
        """For good, unless an error passes: then the model is left as it was."""
        self._refuse_changes()
        for component in self._components.values():
            self._block.del_component(component)
        restored = [constraint for constraint in self.replaced if constraint.active is not False]
        for constraint in restored:
            constraint._active = True
        try:
            yield
        except BaseException:
            for name, component in self._components.items():
                self._block.del_component(name)
                self._block.add_component(name, component)
            self._stand_in(restored)
            raise

    def _stand_in(self, constraints: Sequence[Any]) -> None:
        for constraint in constraints:
            constraint._active = _STOOD_IN_FOR

    def _members(self, kind: type) -> Iterator[Any]:
        return (member for each in self._components.values() if each.ctype is kind for member in each.values())

    def _refuse_changes(self) -> None:
        block = self._block
        if self._network.component("equations") is not block or not block.active:
            raise _changed(f"{self._network.name}.equations", "removed or deactivated")
        for name, component in self._components.items():
            if block.component(name) is not component:
                raise _changed(f"{block.name}.{name}", "removed or replaced")
        count = 0
        for row in self._members(pyo.Constraint):
            count += 1
            if not row.active or self._rows.get(id(row)) is not row.expr:
                raise _changed(row.name, "added, changed or deactivated")
        if count != len(self._rows):
            raise _changed(block.name, "shortened")
        for variable in self._members(pyo.Var):
            if variable.fixed or variable.domain is not pyo.Reals or variable.bounds != (None, None):
                raise _changed(variable.name, "fixed or bounded")


def _changed(name: str, how: str) -> InputError:
    return InputError(
        f'"{name}" was {how}, but every solve writes the network\'s equations anew. Build the model again, and change '
        "the study's limits, or add a Constraint of your own on quantities such as network.voltage_pu."
    )
