"""Lets the local controls act, period after period, until each power flow comes to rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import SolveError, some_of
from .arrays import ComplexArray, RealArray
from .continuous_taps import keep_planned_taps
from .controls import CapacitorControl, Panel, Regulator
from .powerflow import OperatingPoints, PowerFlow
from .quantities import Quantities, Quantity

MAX_CONTROL_ROUNDS = 200


@dataclass(frozen=True)
class ControlState:
    """All that the controls remember."""

    settings: tuple[float, ...]
    backwards: frozenset[str] = frozenset()  # the regulators that have seen power reverse


@dataclass(frozen=True)
class Controls:
    sensors: Sequence[Quantity] = ()
    nominal: Sequence[float] = ()  # a typical value of each sensor
    regulators: Sequence[Regulator] = ()
    capacitors: Sequence[CapacitorControl] = ()
    # By the state of the switches: the regulators that rest at neutral, because an island feeds them from behind
    blocked: Mapping[tuple[float, ...], frozenset[str]] = field(default_factory=dict)
    # By period: the state to go on from, where several runs of periods lie end to end
    restarts: Mapping[int, ControlState] = field(default_factory=dict)

    def acting(self, settings: Sequence[float]) -> Sequence[Regulator]:
        """The regulators that are not blocked at these settings."""
        for switches, names in self.blocked.items():
            if tuple(settings[-len(switches) :]) == switches:
                return [regulator for regulator in self.regulators if regulator.name not in names]
        return self.regulators

    def __bool__(self) -> bool:
        return bool(self.regulators or self.capacitors)


@dataclass(frozen=True)
class History:
    """What the controls did over some periods."""

    points: OperatingPoints
    states: list[ControlState]  # at the end of each period
    panels: list[Panel]


def settle(
    flow: PowerFlow,
    controls: Controls,
    start: ControlState,
    demand: ComplexArray,
    injections: ComplexArray,
    hours: RealArray,
    given: RealArray | None = None,
    decided: Sequence[int] = (),
    solved: ComplexArray | None = None,
) -> History:
    """Each period begins with the settings that the one before it left. `hours` is the clock of each period.

    The switches, and the `decided` settings, stand as in the `given` (settings, periods). `solved` has the
    (nodes, periods) voltages at those settings, if they are known: a start wherever the controls agree with them.
    """
    sensors = Quantities(flow.feeder, controls.sensors)
    states = [start]
    panels = []
    voltages = []
    points: OperatingPoints | None = None
    for t, hour in enumerate(hours.tolist()):
        before = controls.restarts.get(t, states[-1])
        first = flow.feeder.first_switch
        if given is not None:
            positions = [given[k, t] if k in decided else value for k, value in enumerate(before.settings[:first])]
            before = replace(before, settings=(*map(float, positions), *given[first:, t].tolist()))
        queue = _Queue(controls, before, hour)
        for _ in range(MAX_CONTROL_ROUNDS):
            guess = None if points is None or len(points.diverged) else points.voltages
            now = np.array(queue.settings)[:, None]
            if given is not None and solved is not None and np.array_equal(now[:, 0], given[:, t]):
                guess = solved[:, [t]] if np.isfinite(solved[:, t]).all() else guess
            points = flow.solve(demand[:, [t]], injections[:, [t]], now, guess)
            if len(points.diverged):
                break
            queue.panel.values = sensors.of(flow.states(points.voltages, points.settings))[:, 0]
            if not queue.act() and (given is None or not queue.keep_planned(given[:, t].tolist())):
                break
        else:
            raise SolveError(
                f"The controls never come to rest at hour {hour:g}: {some_of(sorted(queue.restless))}. "
                'Widen their bands, or set regulators = "fixed".'
            )
        states.append(ControlState(tuple(queue.settings), frozenset(queue.backwards)))
        panels.append(queue.panel)
        voltages.append(points.voltages)
    settings = np.array([state.settings for state in states[1:]]).T
    return History(OperatingPoints(demand, injections, settings, np.hstack(voltages)), states[1:], panels)


class _Queue:
    """The controls in one period. The clock stands still: of all waiting actions, the shortest delays go first."""

    def __init__(self, controls: Controls, start: ControlState, hour: float) -> None:
        self._controls = controls
        self._hour = hour
        self.settings = list(start.settings)
        self.backwards = set(start.backwards)
        self._acting = controls.acting(self.settings)
        for regulator in controls.regulators if self._acting is not controls.regulators else ():
            if all(regulator is not other for other in self._acting):
                self.settings[regulator.setting] = regulator.tap.neutral_pu
        self.panel = Panel(len(controls.sensors))
        self.restless: set[str] = set()
        self._opened: set[str] = set()
        self._armed: dict[str, float] = {}  # an action keeps the delay with which it was first queued
        self._rounds = 0

    def act(self) -> bool:
        """Carry out the next actions; False if there are none."""
        waiting = self._waiting()
        self._armed = {name: self._armed.get(name, delay_s) for name, (delay_s, _, _) in waiting.items()}
        soonest = min(self._armed.values(), default=0.0)
        self._rounds += 1
        for name, (_, setting, value) in waiting.items():
            if self._armed[name] > soonest:
                continue
            del self._armed[name]
            if self._rounds > MAX_CONTROL_ROUNDS // 2:
                self.restless.add(name.removesuffix(" reversal"))
            if setting is None:
                self.backwards ^= {name.removesuffix(" reversal")}
            else:
                self.settings[setting] = value
                if not value:
                    self._opened.add(name)
        return bool(waiting)

    def keep_planned(self, planned: Sequence[float]) -> bool:
        """Whether any continuous tap has gone onto its planned setting, so that the controls must look again."""
        tolerant = keep_planned_taps(self._acting, self.settings, planned)
        self._acting = tolerant or self._acting
        return tolerant is not None

    def _waiting(self) -> dict[str, tuple[float, int | None, float]]:
        """Each action that a control asks for: its delay, the setting that it changes, and the new value."""
        waiting: dict[str, tuple[float, int | None, float]] = {}
        for regulator in self._acting:
            backwards = regulator.name in self.backwards
            tap_pu = self.settings[regulator.setting]
            if regulator.reversal and regulator.wants_to_turn(self.panel, backwards):
                waiting[f"{regulator.name} reversal"] = (regulator.reversal.delay_s, None, 0.0)
            next_pu, delay_s = regulator.decide(self.panel, tap_pu, backwards)
            if next_pu != tap_pu:
                waiting[regulator.name] = (delay_s, regulator.setting, next_pu)
        for control in self._controls.capacitors:
            in_service = round(self.settings[control.setting])
            if change := control.decide(self.panel, in_service, self._hour):
                closing_s = control.on_delay_s + control.dead_time_s * (control.name in self._opened)
                delay_s = closing_s if change > 0 else control.off_delay_s
                waiting[control.name] = (delay_s, control.setting, float(in_service + change))
        return waiting
