"""A net's `DiscreteTapControl`s as the feeder's regulators."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pandapower.control import DiscreteTapControl

from ...feeder.controls import Band, Regulator
from ...feeder.quantities import Magnitude
from ...feeder.settling import Controls
from .branches import Branches
from .buses import Buses
from .tables import Net, flags

_UNMODELLED = "only one controller for a two-winding transformer in service, with a plain ratio tap, is modelled"


class TapControl(NamedTuple):
    """One transformer of a controller."""

    owner: str
    table: str
    element: Any  # its index
    side: str
    lower_pu: float
    upper_pu: float
    level: float


def tap_controls(net: Net) -> Iterator[TapControl]:
    working = net.controller[flags(net.controller, "in_service")]
    for index, controller in working.object.items():
        if type(controller) is DiscreteTapControl:  # a subclass may decide otherwise
            columns = np.broadcast_arrays(
                np.atleast_1d(controller.element_index), controller.vm_lower_pu, controller.vm_upper_pu
            )
            owner = f"controller {index} (DiscreteTapControl)"
            level = float(np.min(working.level[index]))
            for element, lower_pu, upper_pu in zip(*(column.tolist() for column in columns), strict=True):
                yield TapControl(owner, controller.element, element, controller.side, lower_pu, upper_pu, level)


class TapControls:
    """`acting` are those that `controls` model. `notes` say why the others are not."""

    def __init__(self, source: Net, buses: Buses, branches: Branches, three_phase: bool) -> None:
        self.acting: list[TapControl] = []
        self.notes: list[str] = []
        settings = {tap.transformer: k for k, tap in enumerate(branches.taps)}
        sensors: list[Magnitude] = []
        regulators: list[Regulator] = []
        for control in tap_controls(source):
            name = f"{control.table}.{control.element}"
            if three_phase or name not in settings or any(other.name == name for other in regulators):
                reason = "it reads res_bus, which runpp_3ph leaves empty" if three_phase else _UNMODELLED
                self.notes.append(
                    f"{control.owner}: {reason}. The study does not run it on {control.table} {control.element}."
                )
                continue
            tap = branches.taps[settings[name]]
            on_lv = control.side == "lv"
            hub = int(buses.ends["trafo"][source.trafo.index.get_loc(control.element), int(on_lv)])
            if (
                source.trafo.at[control.element, f"{control.side}_bus"]
                in source.ext_grid.bus[buses.sources["ext_grid"]].values
            ):
                continue  # nor does pandapower move such a tap
            sensor = (len(sensors),)
            width_pu = control.upper_pu - control.lower_pu
            band = Band(control.lower_pu + width_pu / 2, width_pu, sensor)
            # A step counts as less than half the band, so that any voltage outside it asks for one.
            gain = min(1.0, max(width_pu, 1e-9) / 2 / tap.step_pu)
            raises = on_lv == (tap.winding == 2)
            regulators.append(
                Regulator(name, settings[name], tap, band, sensor, sensor, "mean", gain, raises, 1, control.level)
            )
            sensors.append(Magnitude((3 * hub,), (1.0,)))
            self.acting.append(control)
        self.controls = Controls(sensors, [1.0] * len(sensors), regulators)


def add_controllers(net: Net, acting: Sequence[TapControl]) -> list[DiscreteTapControl]:
    """pandapower's control controllers on a copy of the net."""
    controllers = [
        DiscreteTapControl(
            net, int(control.element), control.lower_pu, control.upper_pu, side=control.side, level=control.level
        )
        for control in acting
    ]
    for controller in controllers:
        controller.initialize_control(net)
    return controllers
