"""Plain data and this package's dataclasses as JSON. Reading it back runs no code but theirs."""

import json
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON, in which every object is a tag with its content. Arrays go into `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        key = f"array_{len(arrays)}"
        arrays[key] = value
        return {"array": key}
    if isinstance(value, Mapping):
        return {"mapping": [[encode(key, arrays), encode(member, arrays)] for key, member in value.items()]}
    if type(value) in _COLLECTIONS.values():
        return {type(value).__name__: [encode(member, arrays) for member in value]}
    if is_dataclass(value) and type(value).__module__.startswith(f"{_PACKAGE}."):
        values = {field.name: encode(getattr(value, field.name), arrays) for field in fields(value) if field.init}
        return {"record": [type(value).__module__, type(value).__name__, values]}
    raise TypeError(f"a {type(value).__name__} is not plain data; a device's state must be JSON values")


def decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "complex":
        return complex(*content)
    if tag == "array":
        return arrays[content]
    if tag == "mapping":
        return {decode(key, arrays): decode(member, arrays) for key, member in content}
    if tag != "record":
        return _COLLECTIONS[tag](decode(member, arrays) for member in content)
    module, name, values = content
    kind = getattr(sys.modules.get(module), name, None)
    if not (isinstance(kind, type) and is_dataclass(kind) and kind.__module__.startswith(f"{_PACKAGE}.")):
        raise ValueError(f"{name} is no record of this package")
    return kind(**{key: decode(member, arrays) for key, member in values.items()})


def to_text(value: Any) -> str:
    """With its arrays inside, for small values."""
    arrays: dict[str, Any] = {}
    encoded = encode(value, arrays)
    inline = {key: [array.dtype.str, array.shape, array.tobytes().hex()] for key, array in arrays.items()}
    return json.dumps([encoded, inline])


def from_text(text: str) -> Any:
    encoded, inline = json.loads(text)
    arrays = {
        key: np.frombuffer(bytes.fromhex(data), kind).reshape(shape) for key, (kind, shape, data) in inline.items()
    }
    return decode(encoded, arrays)
