"""Blocks of a model that are copies of a template: arrays until someone reaches for their Pyomo components."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import IntArray, RealArray
from .template import Address, Pattern, Template


class Stamp:
    """The copies of one template. Looking a name up in `blocks` builds that copy's block, which then takes over."""

    def __init__(self, template: Template, parameters: RealArray, names: Sequence[str], blocks: pyo.Block) -> None:
        self.template = template
        self.names = names
        self._blocks = blocks
        self.numbers = template.evaluate(parameters)  # (slots, copies)
        self.values = self.numbers[template.start]  # (variables, copies)
        self.built = np.zeros(len(names), dtype=bool)

    def component(self, copy: int, address: Address) -> Any:
        name, index = address
        return self._blocks[self.names[copy]].component(name)[index]

    def hand_over(self, copy: int) -> None:
        """Give the variables of a copy's block the values that the arrays hold for it."""
        self.built[copy] = True
        block = self._blocks[self.names[copy]]
        for name, positions in self.template.positions.items():
            for entry, value in zip(block.component(name).values(), self.values[positions, copy].tolist(), strict=True):
                if not entry.fixed:
                    entry.set_value(value, skip_validation=True)

    def expression(self, name: str) -> RealArray:
        """The (indices, copies) values of one of the template's expressions."""
        linear = self.template.expressions[name]
        return linear.terms.times(self.numbers, self.values) + self.numbers[linear.constants]


@dataclass(frozen=True, eq=False)
class StampedVariables(Sequence[Any]):
    """Some variables of one copy. The compiler takes them whole; indexing them builds the copy's block."""

    stamp: Stamp
    copy: int
    positions: IntArray

    @property
    def built(self) -> bool:
        return bool(self.stamp.built[self.copy])

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        return self.stamp.component(self.copy, self.stamp.template.variables[self.positions[index]])


class Stamped(Protocol):
    """The stamps of a model. To any other reader than the compiler, the model has all its blocks."""

    stamps: Sequence[Stamp]

    def as_built(self) -> AbstractContextManager[Mapping[int, str]]:
        """Meanwhile the model shows only the blocks that are built.

        In its totals a variable stands for the other copies. This gives, by its id, the expression that it sums.
        """

    def build_all(self) -> None: ...


@dataclass(frozen=True)
class Entries:
    """Some sparse rows of a program."""

    lengths: IntArray
    columns: IntArray
    coefficients: RealArray


class Imprint:
    """A stamp's part of one program: the `copies` that had no block when it was compiled, one after the other."""

    def __init__(self, stamp: Stamp) -> None:
        self.stamp = stamp
        self.copies = np.flatnonzero(~stamp.built)
        self.columns = np.full(stamp.values.shape, -1)  # (variables, all copies)

    def numbers(self, slots: IntArray) -> RealArray:
        return self._flat(self.stamp.numbers[slots])

    def entries(self, pattern: Pattern) -> Entries:
        """Without zeros, as a block of its own would have them."""
        coefficients = self.numbers(pattern.slots)
        columns = self._flat(self.columns[pattern.variables])
        lengths = np.tile(pattern.lengths, len(self.copies))
        if coefficients.all():
            return Entries(lengths, columns, coefficients)
        kept = coefficients != 0
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return Entries(np.bincount(rows[kept], minlength=len(lengths)), columns[kept], coefficients[kept])

    def facts(self) -> tuple[IntArray, list[RealArray]]:
        """Its columns, with their lower and upper bounds, their values, and whether they are integers."""
        template = self.stamp.template
        bounds = [self.numbers(template.lower), self.numbers(template.upper)]
        integer = np.tile(template.integer, len(self.copies))
        return self._flat(self.columns), [*bounds, self._flat(self.stamp.values), integer]

    def load(self, x: RealArray) -> None:
        self.stamp.values[:, self.copies] = x[self.columns[:, self.copies]]
        for copy in self.copies[self.stamp.built[self.copies]].tolist():
            self.stamp.hand_over(copy)

    def _flat(self, by_copy: Any) -> Any:
        return by_copy[:, self.copies].T.ravel()


class Components(Sequence[Any]):
    """The Pyomo component behind each column or row of a program. Asking for a stamped one builds its block."""

    def __init__(self, plain: Sequence[Any], stamped: Sequence[tuple[Imprint, Sequence[Address], IntArray]]) -> None:
        """`plain` has None in the stamped places. An imprint comes with the (addresses, its copies) places."""
        self._plain = plain
        self._stamped = stamped

    @classmethod
    def appended(cls, plain: Sequence[Any], imprints: Sequence[tuple[Imprint, Sequence[Address]]]) -> "Components":
        """The stamped ones follow the others, copy by copy."""
        stamped = []
        count = len(plain)
        for imprint, of_a_copy in imprints:
            shape = (len(imprint.copies), len(of_a_copy))
            places = count + np.arange(shape[0] * shape[1]).reshape(shape).T
            stamped.append((imprint, of_a_copy, places))
            count += places.size
        return cls([*plain, *[None] * (count - len(plain))], stamped)

    def __len__(self) -> int:
        return len(self._plain)

    def __iter__(self) -> Iterator[Any]:
        components = list(self._plain)
        for imprint, addresses, places in self._stamped:
            for (address, copy), place in np.ndenumerate(places):
                components[place] = imprint.stamp.component(int(imprint.copies[copy]), addresses[address])
        return iter(components)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if self._plain[index] is None:
            for imprint, addresses, places in self._stamped:
                for address, copy in np.argwhere(places == index % len(self)).tolist():
                    return imprint.stamp.component(imprint.copies[copy], addresses[address])
        return self._plain[index]
