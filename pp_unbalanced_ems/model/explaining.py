"""The words for a constraint that cannot hold, where no device has any."""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo

Wording = Callable[[float, str], str]  # from by how much it is missed at best, and when, such as " from 08:00 to 09:00"


def explained(constraint: pyo.Constraint, wording: Wording) -> None:
    constraint.explain = wording


def explanation(constraint: Any, amount: float, during: str) -> str | None:
    wording: Wording | None = getattr(constraint, "explain", None)
    return None if wording is None else wording(amount, during)
