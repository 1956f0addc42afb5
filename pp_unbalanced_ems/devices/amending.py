"""A study's keys laid over a device that the network already has."""

import numpy as np

from .base import Device
from .generator import Generator
from .net_elements import Unit
from .storage import Storage

_RATINGS = ("kva", "kw", "kwh", "charge_kw", "discharge_kw")


def of_same_kind(existing: Device, change: Device, element: str) -> Device:
    """`existing`, ready to take the keys of `change`. `element` is the network's name for it."""
    if isinstance(change, Generator) and isinstance(existing, Unit) and not element.startswith("load"):
        return existing.as_generator(change.kva)
    if existing.kind != change.kind and (existing.kind, change.kind) != ("generator", "wind"):
        raise change.refuse(f"the network's {element} has that name. Choose another, or make it a {existing.kind}.")
    return existing


def amended(existing: Device, change: Device, element: str) -> Device:
    """A study may narrow the network's ratings, but not widen them."""
    given = change.given()
    for key in _RATINGS:
        rating = getattr(existing, key, None) or np.inf
        if isinstance(given.get(key), float) and given[key] > rating * (1 + 1e-9):
            raise change.refuse(f"{key} ({given[key]:g}) is above the {rating:g} of the network's {element}.")
    if isinstance(existing, Storage) and given.get("soc_min", 1) < existing.soc_min - 1e-9:
        raise change.refuse(f"soc_min is below the reserve of the network's {element}, {existing.soc_min:g}.")
    kind = type(existing) if isinstance(existing, type(change)) else type(change)
    kept = {key: value for key, value in existing.given().items() if key in kind.model_fields}
    return complete(kind(**{**kept, **given}))


def complete(device: Device) -> Device:
    """Refuses one that lacks a key which only the network could have supplied."""
    for key in device.required:
        if getattr(device, key) is None:
            raise device.refuse(f"{key} is missing.")
    return device
