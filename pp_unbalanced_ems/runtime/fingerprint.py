"""A digest of what a study holds, the same in every process, so that a checkpoint knows its own study."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pydantic import BaseModel

from .shipping import is_users_own, release


def fingerprint(*values: Any) -> str:
    """Of their content. The user's functions and classes count by their code and by the values that it refers to."""
    digest = hashlib.sha256(release().encode())
    for part in _parts(values, []):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(value: Any, within: list[int]) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic | range | slice):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) in within:
        yield b"itself"
    else:
        within.append(id(value))
        members = _members(value)
        yield f"{type(value).__name__} of {len(members)}".encode()
        for member in members:
            yield from _parts(member, within)
        within.pop()


def _members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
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
    own = type(value) if is_users_own(type(value).__module__) else None
    if isinstance(value, BaseModel):
        return [own, *((key, getattr(value, key)) for key in type(value).model_fields)]
    if is_dataclass(value):
        return [own, *(getattr(value, field.name) for field in fields(value) if field.compare)]
    if hasattr(value, "__dict__"):
        state = value.__getstate__()  # without its caches
        state = state if isinstance(state, dict) else vars(value)
        lazy = [key for key in state if isinstance(getattr(type(value), key, None), cached_property)]
        return [own, *(item for item in state.items() if item[0] not in lazy)]
    with suppress(Exception):
        return [pickle.dumps(value)]
    return []  # a lock or the like, which holds nothing that a result depends on


def _definition(value: Any, used: frozenset[str] = frozenset()) -> list[Any]:
    """Of a user's module, only what is `used` counts."""
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    if not is_users_own(module or ""):
        return [module, getattr(value, "__qualname__", ""), _closed_over(value)]
    if isinstance(value, ModuleType):
        return [item for item in vars(value).items() if item[0] in used]
    if isinstance(value, type):
        made_by_libraries = ("_abc_", "model_")
        own = [
            (key, member)
            for key, member in vars(value).items()
            if isinstance(member, FunctionType) or not key.startswith(("__", *made_by_libraries))
        ]
        return [value.__name__, value.__bases__, own]
    names = frozenset(_names(value.__code__))
    referred = [(name, value.__globals__[name]) for name in sorted(names) if name in value.__globals__]
    referred = [(name, _definition(own, names) if isinstance(own, ModuleType) else own) for name, own in referred]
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
