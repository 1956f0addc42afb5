"""pandapower's own tap controllers, acting on a net of our own."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from ...feeder.arrays import ComplexArray, RealArray
from ...feeder.continuous_taps import AT_REST_PU, ON_TARGET_PU, SAME_TAP_PU
from .reading import Reading
from .sequences import ROTATION
from .tables import Net, numbers
from .tap_controls import TapControl


class Controllers:
    """Those that the study models, or none unless they are `acting`."""

    def __init__(self, reading: Reading, net: Net, acting: bool) -> None:
        self._net = net
        self._three_phase = reading.three_phase
        self._dials = reading.branches.dials
        self._controls = reading.tap_controls.acting if acting else []
        self._settings = [regulator.setting for regulator in reading.tap_controls.controls.regulators if acting]
        self._objects = [_create(net, control) for control in self._controls]
        self._blocked: Collection[str] = ()

    def begin_period(self, before: RealArray, planned: RealArray, blocked: Collection[str]) -> None:
        """The taps stand as in the settings `before`. Those that an island has `blocked` stay as `planned`."""
        self._blocked = blocked
        for control, setting in zip(self._controls, self._settings, strict=True):
            position = self._dials[setting].cell((planned if control.name in blocked else before)[setting])
            self._move(control, position if control.is_continuous else round(position))
        self._tolerate(ON_TARGET_PU)

    def act(self, voltages: ComplexArray) -> bool:
        """One step of the lowest level that is not at rest; False if all are."""
        net = self._net
        if self._three_phase and self._objects:  # they read res_bus, which runpp_3ph leaves empty
            positive_pu = np.abs(voltages.reshape(-1, 3) @ ROTATION.conj()) / 3
            net.res_bus = pd.DataFrame({"vm_pu": np.where(positive_pu > 0, positive_pu, np.nan)}, net.bus.index)
        restless = [
            (control.level, controller)
            for control, controller in zip(self._controls, self._objects, strict=True)
            if control.name not in self._blocked and not controller.is_converged(net)
        ]
        lowest = min((level for level, _ in restless), default=0.0)
        for level, controller in restless:
            if level == lowest:
                controller.control_step(net)
        return bool(restless)

    def keep_planned(self, planned: RealArray) -> bool:
        """Put the continuous taps that have stopped beside their planned settings onto those; False if none has.

        Their controllers then judge the very taps that `apply` writes.
        """
        moved = False
        for control, setting in zip(self._controls, self._settings, strict=True):
            dial = self._dials[setting]
            distance_pu = abs(dial.setting(self._net[control.table].tap_pos.iat[dial.row]) - planned[setting])
            if control.is_continuous and ON_TARGET_PU / 10 < distance_pu < SAME_TAP_PU:
                self._move(control, dial.cell(planned[setting]))
                moved = True
        self._tolerate(2 * AT_REST_PU)
        return moved

    def _move(self, control: TapControl, position: float) -> None:
        frame = self._net[control.table]
        frame["tap_pos"] = np.where(frame.index == control.element, position, numbers(frame, "tap_pos"))

    def _tolerate(self, error_pu: float) -> None:
        for control, controller in zip(self._controls, self._objects, strict=True):
            if control.is_continuous:
                controller.tol = error_pu


def _create(net: Net, control: TapControl) -> Any:
    keys = {"side": control.side, "element": control.table, "level": control.level}
    index = int(control.element)
    controller: Any
    if control.is_continuous:
        controller = ContinuousTapControl(net, index, control.middle_pu, check_tap_bounds=control.is_bounded, **keys)
    else:
        controller = DiscreteTapControl(net, index, control.lower_pu, control.upper_pu, **keys)
    controller.initialize_control(net)
    return controller
