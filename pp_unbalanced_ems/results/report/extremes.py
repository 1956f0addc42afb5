"""The buses with the lowest and the highest voltages."""

from collections import defaultdict

import numpy as np

from ...errors import some_of
from ...feeder.arrays import IntArray, RealArray
from .markup import Html, table, tag
from .view import View

_MOST_BUSES = 8  # at either end


def extreme_buses(view: View) -> Html | None:
    """None for a network so small that both lists would hold the same buses."""
    if len({voltage.bus for voltage in view.voltages}) <= _MOST_BUSES:
        return None
    devices_at = defaultdict(list)
    for placed in view.case.placed:
        devices_at[view.feeder.nodes.bus[placed.pairs.max()]].append(placed.device.name)
    cards = []
    for title, sign, (reached_pu, periods) in zip(("Lowest", "Highest"), (-1, 1), _extremes(view), strict=True):
        rows: dict[str, tuple[str, ...]] = {}
        for k in np.argsort(-sign * reached_pu, kind="stable").tolist():
            bus = view.voltages[k].bus
            phase = view.voltages[k].phase
            devices = some_of(devices_at[bus], 2) if bus in devices_at else "–"
            when = view.case.profiles.label(int(periods[k]))
            rows.setdefault(bus, (bus, phase, when, devices, f"{reached_pu[k]:.4f}"))
            if len(rows) == _MOST_BUSES:
                break
        note = "Each bus at its worst phase and time."
        if bounds := view.voltage_limits_pu[sign]:
            note += f" The limit{' at most buses' * (len(bounds) > 1)} is {bounds.most_common(1)[0][0]:g} pu."
        listed = table(("Bus", "Phase", "When", "Devices", "Voltage (pu)"), rows.values(), 4)
        cards.append(tag("div.card", tag("h2", f"{title} voltages"), tag("p.note", note), listed, id=title.lower()))
    return tag("section.charts", cards)


def _extremes(view: View) -> list[tuple[RealArray, IntArray]]:
    """The lowest and then the highest that each voltage reaches, and the first period in which it does."""
    signs = np.array([[-1.0], [1.0]])
    furthest = np.full((2, len(view.voltages)), -np.inf)
    when = np.zeros(furthest.shape, dtype=int)
    for periods in view.pieces(len(view.feeder.nodes)):
        signed = signs[:, :, None] * view.magnitudes_pu(periods)  # (2, voltages, periods)
        further = signed.max(axis=2) > furthest
        furthest[further] = signed.max(axis=2)[further]
        when[further] = periods.start + signed.argmax(axis=2)[further]
    return list(zip(signs * furthest, when, strict=True))
