"""A rolling horizon as a pandapower controller."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData

from ..devices.base import Device, State
from ..errors import EmsWarning, InputError, some_of
from ..model.case import Case
from ..model.system import CarriedState, System
from ..profiles.table import Profiles
from ..simulators.pandapower import Pandapower
from ..simulators.pandapower.series import split_profiles
from ..simulators.pandapower.tables import numbers
from ..strategies.loop import Outcome, WindowLoop
from ..strategies.planning import Means, Planned, Planner
from ..strategies.windows import Horizon, Span, Windows
from ..study.cases import method_of, planner_of, single_case
from ..study.inputs import Inputs
from ..study.study import Study
from .run import require_net, warn_of_idle_columns
from .stored import from_plain, to_plain

_FORMAT_VERSION = 1


class EmsControl(Controller):
    """At each step of `run_timeseries`, plans the next `window_hours` and writes the first period into the net.

    `profiles`, `devices` and `keys` are those of `runems`; they and the net's ConstControls are the forecast. The net
    is read anew at each step. `net.storage.soc_percent` is the state at the step's start, and moves on at its end.
    """

    runs_a_study = True  # so that the study does not report it as a controller that it ignores
    json_excludes: ClassVar[list[str]] = [*Controller.json_excludes, "_last"]
    _last: Planned | None = None
    peak_import_kw = 0.0  # so far in this run

    def __init__(
        self,
        net: Any,
        profiles: Any = None,
        *,
        window_hours: float = 24.0,
        devices: Sequence[Device] = (),
        allow_violations: bool = False,
        name: str | None = None,
        in_service: bool = True,
        order: float = 0,
        level: int = -1,  # before the tap controllers, so that they see its setpoints
        index: int | None = None,
        **keys: Any,
    ) -> None:
        require_net(net, "EmsControl")
        if "horizon" in keys:
            raise InputError("EmsControl plans at every time step, so give window_hours in place of horizon.")
        self.profiles = profiles
        self.devices = list(devices)
        self.keys = keys
        self.window_hours = window_hours
        self.allow_violations = allow_violations
        self.time: Any = None
        self.period: int | None = None  # the last that was carried out
        self.applied = False
        self.states: dict[str, State] = {}  # of the devices, after that period
        self.first_soc_percent: pd.Series | None = None  # which each battery must have again at the end
        self.lost: list[str] = []  # classes of the user's own that a JSON file could not hold
        self.periods = self._inputs(net)[1].profiles.periods  # bad input is refused before the controller joins the net
        warn_of_idle_columns(profiles, devices, keys)
        super().__init__(
            net, name=name, in_service=in_service, order=order, level=level, index=index, initial_run=False
        )

    @property
    def data_source(self) -> DFData:
        """Without time steps, `run_timeseries` asks the first controller's for their number."""
        return DFData(pd.DataFrame(index=range(self.periods)))

    def to_dict(self) -> dict[str, Any]:
        return {**to_plain(super().to_dict()), "format_version": _FORMAT_VERSION}

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> "EmsControl":
        if d.get("format_version") != _FORMAT_VERSION:
            raise InputError("The net's EmsControl was saved by a newer version of pp-unbalanced-ems. Upgrade it.")
        controller = cls.__new__(cls)
        lost = list(d["lost"])
        controller.__setstate__({**from_plain(d, lost), "lost": lost})
        return controller

    def time_step(self, net: Any, time: Any) -> None:
        self.time = time

    def initialize_control(self, net: Any) -> None:
        self.applied = False

    def is_converged(self, net: Any) -> bool:
        return self.applied

    def control_step(self, net: Any) -> None:
        with warnings.catch_warnings():
            if self.period is not None:
                warnings.simplefilter("ignore", EmsWarning)  # they would repeat at every step
            simulator, inputs = self._inputs(net)
            period = self._period(simulator, inputs.profiles)
            if self.period is None or (period <= self.period and inputs.profiles.periods > 1):  # a new run
                self.states = {}
                self.peak_import_kw = 0.0
                self._last = None
                self.first_soc_percent = net.storage.soc_percent.copy()
                if self.period is not None:
                    simulator, inputs = self._inputs(net)
            case = single_case(inputs, method_of(inputs, allow_violations=self.allow_violations))
            states = {**self.states, **self._stored_energy(net, simulator)}
            state = replace(case.initial_state, devices=states, peak_import_kw=self.peak_import_kw)
            windows = replace(Windows.of(case.profiles, inputs.settings.horizon, replans=True), control=1)
            loop = WindowLoop(windows, case.profiles, [state], period)
            (plan,) = loop.advance(partial(self._plan, planner_of(inputs), case)).plans
        for fault in plan.faults:
            warnings.warn(f"EmsControl at step {self.time}: {fault}", EmsWarning, stacklevel=2)
        simulator.apply_step(net, case.schedule(plan, period), period)
        self.period = period
        self.applied = True

    def finalize_step(self, net: Any, time: Any) -> None:
        if not self.applied or self._last is None:
            return
        self.states = dict(self._last.state.devices)
        self.peak_import_kw = self._last.state.peak_import_kw
        self.applied = False
        for index, most_mwh in net.storage.max_e_mwh.items():
            energy_kwh = self._last.state.of(f"storage.{index}").get("energy_kwh")
            if energy_kwh is not None:
                net.storage.loc[index, "soc_percent"] = np.clip(energy_kwh / (10 * most_mwh), 0, 100)

    def _plan(self, planner: Planner, case: Case, span: Span, states: Sequence[CarriedState]) -> Outcome:
        """The net is read anew at each step, so the last solution is a start only if it still fits."""
        earlier = None if self._last is None else self._last.model
        if earlier is not None and (earlier.window.start >= span.start or _shape(earlier.case) != _shape(case)):
            earlier = None
        self._last = planner(case, span, states[0], earlier, Means())
        return self._last.outcome

    def _inputs(self, net: Any) -> tuple[Pandapower, Inputs]:
        """The study of all periods, with the batteries as the run found them."""
        if self.lost:
            raise InputError(f"EmsControl: a JSON file cannot hold its {some_of(self.lost)}. Create it again.")
        by_element, named = split_profiles(self.profiles)
        draft = copy.copy(net)
        if self.first_soc_percent is not None:
            first = self.first_soc_percent.reindex(net.storage.index).fillna(net.storage.soc_percent)
            draft.storage = net.storage.assign(soc_percent=first)
        simulator = Pandapower(draft, by_element)
        study = Study(simulator, named, horizon=Horizon(window_hours=self.window_hours), **self.keys)
        return simulator, study.add(*self.devices)._inputs

    def _period(self, simulator: Pandapower, profiles: Profiles) -> int:
        """A time step is a label of the elements' profiles, a time of the study, or the number of a period."""
        steps = simulator.reading.values.steps
        if self.time is None or (profiles.periods == 1 and steps is None):
            return 0
        labels = [] if steps is None or len(steps) != profiles.periods else [steps]
        for index in (*labels, profiles.times, pd.RangeIndex(profiles.periods)):
            if index is not None and self.time in index:
                return int(index.get_loc(self.time))
        raise InputError(f"EmsControl: time step {self.time} is not among the {profiles.periods} of its profiles.")

    def _stored_energy(self, net: Any, simulator: Pandapower) -> dict[str, State]:
        energy_kwh = 10 * numbers(net.storage, "soc_percent") * numbers(net.storage, "max_e_mwh")
        return {
            name: {**self.states.get(name, {}), "energy_kwh": float(energy_kwh[row])}
            for name, (table, row) in simulator.reading.units.rows.items()
            if table == "storage" and np.isfinite(energy_kwh[row])
        }


def _shape(system: System) -> tuple[object, ...]:
    devices = [(placed.name, placed.pairs.tobytes()) for placed in system.placed]
    branches = [branch.name for branch in system.feeder.branches]
    return devices, branches, system.feeder.loads.names, len(system.limits), system.feeder.live.tobytes()
