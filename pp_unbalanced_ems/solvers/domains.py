"""Variables whose domain is neither an interval nor the integers: a range with a step, a list, or several intervals."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo

from ..errors import InputError

_PLAIN = {id(domain) for domain in (pyo.Reals, pyo.NonNegativeReals, pyo.UnitInterval, pyo.Any)}
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Piece:
    """anchor + step·k for whole k, or with a step of zero any number, from `lowest` to `highest`."""

    anchor: float
    step: float
    lowest: float
    highest: float

    def nearest(self, value: float) -> float:
        if self.step:
            value = self.anchor + self.step * round((value - self.anchor) / self.step)
        return min(max(value, self.lowest), self.highest)


def is_irregular(variable: Any) -> bool:
    return id(variable.domain) not in _PLAIN and not variable.is_integer() and not variable.is_continuous()


def nearest_in_domain(domain: Any, value: float) -> float:
    if id(domain) in _PLAIN or not math.isfinite(value):
        return value
    if domain is pyo.Binary:
        return float(value > 0.5)
    candidates = [piece.nearest(value) for piece in _pieces(domain, -math.inf, math.inf)]
    return min(candidates, key=lambda candidate: abs(candidate - value), default=math.inf)


def add_domain_rules(block: pyo.Block, variable: Any) -> None:
    """Hold the variable in its domain by integers: a binary picks a piece, and a count walks along it."""
    lower, upper = variable.bounds
    pieces = _pieces(variable.domain, -math.inf if lower is None else lower, math.inf if upper is None else upper)
    if not pieces:
        raise InputError(f'The domain of "{variable.name}" has no number within its bounds. Widen either.')
    if len(pieces) > 1 and not all(math.isfinite(piece.highest - piece.lowest) for piece in pieces):
        raise InputError(f'The domain of "{variable.name}" has gaps and no end. Give the variable bounds.')
    block.picked = pyo.Var(range(len(pieces)), within=pyo.Binary, initialize=0)
    block.along = pyo.VarList()
    block.rules = pyo.ConstraintList()
    terms = []
    for piece, binary in zip(pieces, block.picked.values(), strict=True):
        picked = binary if len(pieces) > 1 else 1
        terms.append(piece.anchor * picked)
        if piece.highest > piece.lowest:
            unit = piece.step or 1.0
            along = block.along.add()
            along.domain = pyo.Integers if piece.step else pyo.Reals
            along.bounds = ((piece.lowest - piece.anchor) / unit, (piece.highest - piece.anchor) / unit)
            along.set_value(0, skip_validation=True)
            terms.append(unit * along)
            if len(pieces) > 1:
                block.rules.add(along <= along.ub * picked)
    block.rules.add(variable == sum(terms))
    if len(pieces) > 1:
        block.rules.add(sum(block.picked.values()) == 1)


def _pieces(domain: Any, lower: float, upper: float) -> list[_Piece]:
    """Its numbers within the bounds. An open end counts as closed, as it does for every solver."""
    pieces = []
    for span in domain.ranges():
        if not hasattr(span, "step"):  # a member that is no number
            continue
        ends = sorted([-math.inf if span.start is None else span.start, math.inf if span.end is None else span.end])
        lowest = max(ends[0], lower)
        highest = min(ends[1], upper)
        step = abs(span.step)
        if step and math.isfinite(lowest):
            lowest = span.start + step * math.ceil((lowest - span.start) / step - _ROUNDING)
        if step and math.isfinite(highest):
            highest = span.start + step * math.floor((highest - span.start) / step + _ROUNDING)
        if lowest <= highest:
            anchor = next((end for end in (lowest, highest) if math.isfinite(end)), 0.0)
            pieces.append(_Piece(anchor, step, lowest, highest))
    return pieces
