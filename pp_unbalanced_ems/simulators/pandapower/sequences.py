"""Admittances by symmetrical component, and their conversion to phases.

They are in MVA, the three-phase power at nominal voltage, and have the shape (3, rows, ends, ends): zero, positive and
negative sequence. A balanced net has the positive sequence in all three, which leaves its phases uncoupled.
"""

import numpy as np

from ...feeder.arrays import BoolArray, ComplexArray
from .tables import BASE_MVA

ROTATION: ComplexArray = np.exp(-2j * np.pi / 3 * np.arange(3))  # a balanced set of phasors
_TO_PHASES = ROTATION[:, None] ** np.arange(3)  # (phases, sequences)


def two_port(
    from_from: ComplexArray, from_to: ComplexArray, to_from: ComplexArray, to_to: ComplexArray
) -> ComplexArray:
    entries = np.broadcast_arrays(from_from, from_to, to_from, to_to)
    return np.stack(entries, axis=-1).reshape(-1, 2, 2).astype(complex)


def pi_section(series: ComplexArray, shunt: ComplexArray) -> ComplexArray:
    return two_port(series + shunt / 2, -series, -series, series + shunt / 2)


def balanced(positive: ComplexArray) -> ComplexArray:
    return np.stack([positive] * 3)


def opened(admittances: ComplexArray, closed: BoolArray) -> ComplexArray:
    """Eliminate the ends that are not `closed` (rows, ends): an open line still draws its charging current."""
    admittances = admittances.copy()
    for end in range(closed.shape[1]):
        y = admittances[:, ~closed[:, end]]
        diagonal = y[..., end, end, None, None]
        y = y - y[..., :, end, None] * y[..., None, end, :] / np.where(diagonal == 0, 1, diagonal)
        y[..., end, :] = y[..., :, end] = 0
        admittances[:, ~closed[:, end]] = y
    return admittances


def in_phases(admittances: ComplexArray) -> ComplexArray:
    """The (rows, 3·ends, 3·ends) matrices in per unit."""
    _, rows, ends, _ = admittances.shape
    positive = admittances[1]
    # Only the differences from the positive sequence couple phases, so equal sequences give exact zeros.
    coupled = np.einsum("ps,snij,qs->nipjq", _TO_PHASES, admittances - positive, _TO_PHASES.conj() / 3)
    return (coupled + np.einsum("nij,pq->nipjq", positive, np.eye(3))).reshape(rows, 3 * ends, 3 * ends) / BASE_MVA
