"""A net's `DiscreteTapControl`s and `ContinuousTapControl`s as the feeder's regulators."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from ...feeder.continuous_taps import AT_REST_PU, ContinuousRegulator
from ...feeder.controls import Band, Regulator
from ...feeder.elements import Tap
from ...feeder.quantities import Magnitude
from ...feeder.settling import Controls
from .branches import Branches
from .buses import ENDS, Buses, nodes_of
from .sequences import ROTATION
from .tables import Net, flags

_UNMODELLED = "only one controller for a transformer in service, with a plain ratio tap, is modelled"
_BACKWARDS = "with a negative tap_step_percent, pandapower moves the tap away from its target"
_USUAL_TOLERANCE_PU = 1e-3  # of a ContinuousTapControl
_WITHOUT_BOUNDS_PU = (0.5, 1.5)  # the ratio of a tap whose controller does not check its bounds


class TapControl(NamedTuple):
    """One transformer of a controller."""

    owner: str
    table: str
    element: Any  # its index
    side: str
    level: float
    lower_pu: float
    upper_pu: float
    is_continuous: bool = False  # it aims at the middle between the two voltages
    is_bounded: bool = True

    @property
    def name(self) -> str:
        return f"{self.table}.{self.element}"

    @property
    def middle_pu(self) -> float:
        return self.lower_pu + (self.upper_pu - self.lower_pu) / 2


def tap_controls(net: Net) -> Iterator[TapControl]:
    working = net.controller[flags(net.controller, "in_service")]
    for index, controller in working.object.items():
        # A subclass may decide otherwise.
        if type(controller) is DiscreteTapControl:
            band_pu = (controller.vm_lower_pu, controller.vm_upper_pu)
            kind = {}
        elif type(controller) is ContinuousTapControl:
            band_pu = (np.subtract(controller.vm_set_pu, controller.tol), np.add(controller.vm_set_pu, controller.tol))
            kind = {"is_continuous": True, "is_bounded": bool(controller.check_tap_bounds)}
        else:
            continue
        columns = np.broadcast_arrays(np.atleast_1d(controller.element_index), *band_pu)
        owner = f"controller {index} ({type(controller).__name__})"
        level = float(np.min(working.level[index]))
        for element, lower_pu, upper_pu in zip(*(column.tolist() for column in columns), strict=True):
            yield TapControl(owner, controller.element, element, controller.side, level, lower_pu, upper_pu, **kind)


class TapControls:
    """`acting` are those that `controls` model, one for each regulator. `notes` say why the others are not."""

    def __init__(
        self, wanted: Sequence[TapControl], net: Net, buses: Buses, branches: Branches, three_phase: bool
    ) -> None:
        self.acting: list[TapControl] = []
        self.notes: list[str] = []
        settings = {tap.transformer: k for k, tap in enumerate(branches.taps)}
        sensors: list[Magnitude] = []
        regulators: list[Regulator] = []
        for control in wanted:
            setting = settings.pop(control.name, None)
            if setting is None:
                self._leave_out(control, _UNMODELLED)
                continue
            dial = branches.dials[setting]
            bus_column = f"{control.side}_bus"
            if net[control.table][bus_column].iat[dial.row] in net.ext_grid.bus[buses.sources["ext_grid"]].values:
                continue  # nor does pandapower move such a tap
            if control.is_continuous and dial.gain < 0:
                self._leave_out(control, _BACKWARDS)
                continue
            end = ENDS[control.table].index(bus_column)
            tap = branches.taps[setting]
            raises = (end == 0) == (tap.winding == 1)
            sensor = (len(sensors),)
            if control.is_continuous:
                bus_kv = buses.kv[buses.ends[control.table][dial.row]]
                regulators.append(
                    _continuous(control, setting, tap, sensor, raises, _off_nominal(control, net, bus_kv))
                )
                self._note_wide_tolerance(control)
            else:
                regulators.append(_discrete(control, setting, tap, sensor, raises))
            sensors.append(_sensor(int(buses.ends[control.table][dial.row, end]), three_phase))
            self.acting.append(control)
        self.controls = Controls(sensors, [1.0] * len(sensors), regulators)

    def _leave_out(self, control: TapControl, reason: str) -> None:
        self.notes.append(f"{control.owner}: {reason}. The study does not run it on {control.table} {control.element}.")

    def _note_wide_tolerance(self, control: TapControl) -> None:
        tolerance_pu = control.upper_pu - control.middle_pu
        if tolerance_pu > _USUAL_TOLERANCE_PU * (1 + 1e-6):
            self.notes.append(
                f"{control.owner}: the study holds {control.table} {control.element} at vm_set_pu, and apply writes "
                f"that tap. Left to itself, the controller stops up to its tol of {tolerance_pu:g} pu away. Lower tol."
            )


def _sensor(bus: int, three_phase: bool) -> Magnitude:
    """The positive sequence, which is what `res_bus.vm_pu` means in a balanced net."""
    if not three_phase:
        return Magnitude((3 * bus,), (1.0,))
    return Magnitude(tuple(nodes_of(np.array(bus)).tolist()), tuple((ROTATION.conj() / 3).tolist()))


def _discrete(control: TapControl, setting: int, tap: Tap, sensor: tuple[int], raises: bool) -> Regulator:
    width_pu = control.upper_pu - control.lower_pu
    band = Band(control.middle_pu, width_pu, sensor)
    # A step counts as less than half the band, so that any voltage outside it asks for one.
    gain = min(1.0, max(width_pu, 1e-9) / 2 / tap.step_pu)
    return Regulator(control.name, setting, tap, band, sensor, sensor, "mean", gain, raises, 1, control.level)


def _continuous(
    control: TapControl, setting: int, tap: Tap, sensor: tuple[int], raises: bool, gain: float
) -> ContinuousRegulator:
    if not control.is_bounded:
        tap = replace(tap, min_pu=_WITHOUT_BOUNDS_PU[0], max_pu=_WITHOUT_BOUNDS_PU[1])
    band = Band(control.middle_pu, 2 * AT_REST_PU, sensor)
    return ContinuousRegulator(control.name, setting, tap, band, sensor, sensor, "mean", gain, raises, 1, control.level)


def _off_nominal(control: TapControl, net: Net, bus_kv: np.ndarray) -> float:
    """The rated ratio over that of the buses, by which pandapower divides each change of the tap."""
    side, end = ("mv", 1) if control.side == "mv" else ("lv", -1)
    rated = net[control.table].loc[control.element]
    return float(rated[f"vn_{side}_kv"] / rated.vn_hv_kv * bus_kv[0] / bus_kv[end])
