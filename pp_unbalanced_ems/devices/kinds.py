"""The built-in devices, by their key in a study."""

from typing import TypeGuard

from .appliance import Appliance
from .base import Device
from .flexible import Shiftable
from .generator import Generator
from .renewables import PV, Wind
from .statcom import Statcom
from .storage import Storage

KINDS: dict[str, type[Device]] = {
    kind.kind: kind for kind in (Generator, Storage, PV, Wind, Statcom, Appliance, Shiftable)
}


def is_device(candidate: object) -> TypeGuard[Device]:
    return isinstance(candidate, Device)
