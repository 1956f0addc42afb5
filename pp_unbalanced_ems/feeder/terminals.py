"""From a bus as users spell it to the node pairs that a device connects."""

import numpy as np

from ..errors import InputError, suggest
from .arrays import GROUND, IntArray
from .elements import NEUTRAL
from .network import Feeder


def find_bus(feeder: Feeder, name: str, owner: str) -> dict[int, int]:
    """The bus's node indices by node number."""
    buses = feeder.nodes.by_bus
    found = buses.get(name) or buses.get(name.lower())
    if found is None:
        raise InputError(f'{owner}: bus "{name}" is not in the network.{suggest(name, buses)}')
    return found


def connect(feeder: Feeder, bus: str, connection: str | None, owner: str) -> IntArray:
    """The (pairs, 2) nodes of a device. Without a `connection` it is wye, or delta where there is no ground."""
    name, *written = bus.strip().split(".")
    nodes = find_bus(feeder, name, owner)
    present = ", ".join(map(str, sorted(nodes)))
    if not all(part.isdecimal() for part in written):
        raise InputError(f'{owner}: write the phases in bus "{bus}" as node numbers, such as "{name}.{min(nodes)}".')
    numbers = [int(part) for part in written] or [number for number in (1, 2, 3) if number in nodes]
    for number in numbers:
        if number and number not in nodes:
            raise InputError(f'{owner}: bus "{name}" has no phase {number}; its nodes are {present}.')
    star = numbers.pop() if len(numbers) > 1 and (numbers[-1] in (0, NEUTRAL) or len(numbers) == 4) else None
    if not 1 <= len(numbers) <= 3 or len({*numbers, star}) <= len(numbers) or {0, NEUTRAL} & set(numbers):
        raise InputError(f'{owner}: bus "{bus}" must name one to three different phases; its nodes are {present}.')

    phases = [nodes[number] for number in numbers]
    if connection is None:
        connection = "delta" if feeder.ungrounded[phases[0]] and len(phases) > 1 and star is None else "wye"
    if connection == "wye":
        pairs = [(phase, nodes[star] if star else GROUND) for phase in phases]
    elif len(phases) == 1 or star is not None:
        raise InputError(f'{owner}: a delta connection needs two or three phases and no neutral, not "{bus}".')
    else:
        pairs = list(zip(phases, phases[1:] + phases[: len(phases) - 2], strict=False))
    return check_pairs(feeder, np.array(pairs), owner)


def check_pairs(feeder: Feeder, pairs: IntArray, owner: str) -> IntArray:
    """Refuse node pairs through which no constant power can flow."""
    nodes = pairs[pairs != GROUND]
    bus = feeder.nodes.bus[nodes[0]]
    if not feeder.live[nodes].all():
        raise InputError(f'{owner}: no source reaches it at bus "{bus}".')
    if (pairs == GROUND).any() and feeder.ungrounded[nodes].any():
        raise InputError(f'{owner}: bus "{bus}" is ungrounded, so connect it between phases, in delta.')
    return pairs
