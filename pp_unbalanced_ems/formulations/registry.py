"""The formulations by name, each imported when it is first asked for."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from ..errors import InputError, suggest
from .base import Formulation

FORMULATIONS = {  # the module's name, and its class
    "sequential": "Sequential",
    "ivr": "IVR",
    "linear_iv": "LinearIV",
    "lindist3flow": "LinDist3Flow",
}


def find_formulation(choice: str | Formulation | Mapping[str, Any]) -> Formulation:
    """From a name, or from a table of a name and options."""
    if isinstance(choice, Formulation):
        return choice
    options = dict(choice) if isinstance(choice, Mapping) else {"name": choice}
    name = str(options.pop("name", ""))
    if name not in FORMULATIONS:
        raise InputError(f'There is no formulation "{name}".{suggest(name, FORMULATIONS)}')
    return getattr(import_module(f"{__package__}.{name}"), FORMULATIONS[name])(**options)
