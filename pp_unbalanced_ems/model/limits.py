"""The study's limits on the network, and their translation into bounds on a feeder's quantities."""

from collections.abc import Callable, Mapping

import numpy as np

from ..errors import InputError, suggest
from ..feeder.limits import Limit
from ..feeder.network import Feeder
from ..feeder.quantities import Magnitude
from ..feeder.terminals import find_bus
from ..feeder.voltages import VoltageView, energised_phases
from ..parameters import Name, NonNegative, Parameters, Positive, PositiveShare, Series


class Limits(Parameters):
    """Each is off unless it is given here or by the network."""

    v_min_pu: Positive | None = None
    v_max_pu: Positive | None = None
    exclude_buses: tuple[Name, ...] = ()
    max_loading_percent: Positive | None = None
    exclude_branches: tuple[Name, ...] = ()
    line_pf_min: PositiveShare | None = None
    pf_lines: tuple[Name, ...] = ()  # by default, all lines but exclude_branches
    pf_free_kvar: NonNegative = 0.0  # that a line may carry on top of what line_pf_min allows
    max_phase_difference_kw: Series | None = None  # between any two phases of the substation
    max_voltage_unbalance_percent: Positive | None = None  # negative over positive sequence

    def check(self) -> None:
        if self.v_min_pu is not None and self.v_max_pu is not None and self.v_min_pu > self.v_max_pu:
            raise self.refuse(f"v_min_pu ({self.v_min_pu:g}) is above v_max_pu ({self.v_max_pu:g}).")
        for key, value in (("v_min_pu", self.v_min_pu), ("v_max_pu", self.v_max_pu)):
            if value is not None and value > 10:
                raise self.refuse(f"{key} is in per unit, such as 0.95 or 1.05, not {value:g}.")


def find_branch(feeder: Feeder, name: str, owner: str) -> int:
    """By its full name, such as "line.l1", or by the part after the dot if that is unique."""
    names = [branch.name.lower() for branch in feeder.branches]
    wanted = str(name).lower()
    found = (
        [names.index(wanted)] if wanted in names else [k for k, n in enumerate(names) if n.partition(".")[2] == wanted]
    )
    if len(found) > 1:
        raise InputError(f'{owner}: "{name}" could be {" or ".join(names[k] for k in found)}. Give its full name.')
    if not found:
        raise InputError(f'{owner}: branch "{name}" is not in the network.{suggest(wanted, names)}')
    return found[0]


def voltage_limits(
    feeder: Feeder,
    view: VoltageView,
    limits: Limits,
    lowest: Mapping[str, float],
    highest: Mapping[str, float],
    bus_named: Callable[[str], str],
) -> list[Limit]:
    """`lowest` and `highest` are the network's own limits by bus."""
    excluded = {
        feeder.nodes.bus[next(iter(find_bus(feeder, bus_named(name), "limits, exclude_buses").values()))]
        for name in limits.exclude_buses
    }
    rows = []
    for voltage, energised in zip(view.voltages, energised_phases(feeder).tolist(), strict=True):
        if energised and not (excluded and bus_named(voltage.bus) in excluded):
            subject = f"bus {voltage.bus} phase {voltage.phase}"
            for sign, given, own in ((-1, limits.v_min_pu, lowest), (1, limits.v_max_pu, highest)):
                if (bound := given or own.get(voltage.bus)) is not None:
                    rows.append(Limit("voltage", subject, voltage.quantity, sign, bound))
    return rows


def loading_limits(feeder: Feeder, limits: Limits, own_percent: Mapping[str, float]) -> list[Limit]:
    excluded = {find_branch(feeder, name, "limits, exclude_branches") for name in limits.exclude_branches}
    rows = []
    for conductor in np.flatnonzero(np.isfinite(feeder.rated_pu) & (feeder.rated_pu > 0)).tolist():
        k = int(feeder.conductor_branch[conductor])
        node = feeder.conductor_nodes[conductor]
        percent = limits.max_loading_percent or own_percent.get(feeder.branches[k].name)
        if percent is not None and k not in excluded:
            loading = Magnitude((len(feeder.nodes) + conductor,), (1 / feeder.rated_pu[conductor],))
            subject = f"the loading of {feeder.branches[k].name}" + (
                f" phase {feeder.nodes.phase[node]}" * int(node >= 0)
            )
            rows.append(Limit("loading", subject, loading, 1, percent / 100, "%"))
    return rows
