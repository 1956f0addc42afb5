"""A digest of what a study holds, the same in every process, so that a checkpoint knows its own study."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pydantic import BaseModel

from .shipping import is_users_own

_SALT = b"0.1.0"  # of the first release; later ones keep it, so that they know its checkpoints
# Fields that came after the first release. One counts only where it is not at its default.
_LATER_FIELDS: dict[str, set[str]] = {"Limits": {"max_neutral_current_a"}}
# Fields whose default has changed since then, with the one that they had.
_FIRST_DEFAULTS: dict[str, dict[str, Any]] = {"LinearIV": {"passes": 1}}


@dataclass(frozen=True)
class Shape:
    """Counts as a dataclass of this name with these fields would."""

    name: str
    members: Sequence[Any]


def fingerprint(*values: Any, first_defaults: bool = False) -> str:
    """Of their content. The user's functions and classes count by their code and by the values that it refers to."""
    digest = hashlib.sha256(_SALT)
    for part in _parts(values, [], first_defaults):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(value: Any, within: list[int], first_defaults: bool) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic | range | slice):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) in within:
        yield b"itself"
    else:
        within.append(id(value))
        members = _members(_with_first_defaults(value) if first_defaults else value)
        name = value.name if isinstance(value, Shape) else type(value).__name__
        yield f"{name} of {len(members)}".encode()
        for member in members:
            yield from _parts(member, within, first_defaults)
        within.pop()


def _with_first_defaults(value: Any) -> Any:
    if not isinstance(value, BaseModel):
        return value
    changed = _FIRST_DEFAULTS.get(type(value).__name__, {})
    return value.model_copy(update={key: first for key, first in changed.items() if key not in value.model_fields_set})


def _members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, Shape):
        return [None, *value.members]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if sp.issparse(value):
        matrix = sp.csr_array(value, copy=True)
        matrix.sum_duplicates()
        return [matrix.shape, matrix.data, matrix.indices, matrix.indptr]
    if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
        return [pd.util.hash_pandas_object(value).to_numpy(), list(getattr(value, "columns", [str(value.ndim)]))]
    if isinstance(value, type | FunctionType | ModuleType):
        return _definition(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property | cached_property | staticmethod | classmethod):
        return [getattr(value, key, None) for key in ("fget", "func", "__func__")]
    users_class = type(value) if is_users_own(type(value).__module__) else None
    if isinstance(value, BaseModel):
        defaults = {key: field.default for key, field in type(value).model_fields.items()}
        return [users_class, *((key, getattr(value, key)) for key in _counted(value, defaults))]
    if is_dataclass(value):
        defaults = {field.name: field.default for field in fields(value) if field.compare}
        return [users_class, *(getattr(value, key) for key in _counted(value, defaults))]
    if hasattr(value, "__dict__"):
        state = value.__getstate__()  # without its caches
        state = state if isinstance(state, dict) else vars(value)
        lazy = [key for key in state if isinstance(getattr(type(value), key, None), cached_property)]
        return [users_class, *(item for item in state.items() if item[0] not in lazy)]
    with suppress(Exception):
        return [pickle.dumps(value)]
    return []  # a lock or the like, which holds nothing that a result depends on


def _counted(value: Any, defaults: Mapping[str, Any]) -> list[str]:
    later = _LATER_FIELDS.get(type(value).__name__, ())
    return [key for key, default in defaults.items() if key not in later or getattr(value, key) != default]


def _definition(value: Any, used: frozenset[str] = frozenset()) -> list[Any]:
    """Of a user's module, only what is `used` counts."""
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    if not is_users_own(module or ""):
        return [module, getattr(value, "__qualname__", ""), _closed_over(value)]
    if isinstance(value, ModuleType):
        return [item for item in vars(value).items() if item[0] in used]
    if isinstance(value, type):
        made_by_libraries = ("_abc_", "model_")
        members = [
            (key, member)
            for key, member in vars(value).items()
            if isinstance(member, FunctionType) or not key.startswith(("__", *made_by_libraries))
        ]
        return [value.__name__, value.__bases__, members]
    names = frozenset(_names(value.__code__))
    referred = [(name, value.__globals__[name]) for name in sorted(names) if name in value.__globals__]
    referred = [
        (name, _definition(member, names) if isinstance(member, ModuleType) else member) for name, member in referred
    ]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, _closed_over(value), referred]


def _closed_over(function: Any) -> list[Any]:
    values = []
    for cell in (function.__closure__ or ()) if isinstance(function, FunctionType) else ():
        with suppress(ValueError):  # a variable that has no value yet
            values.append(cell.cell_contents)
    return values


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
