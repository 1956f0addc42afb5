"""Voltage regulators and capacitor controls: what each decides from its sensors.

Every decision is a comparison of a reading with a threshold, and each comparison records how far the sensors may
move before its outcome changes. An optimiser that stays within that room keeps the settings.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .arrays import RealArray
from .elements import Tap


class Reading(NamedTuple):
    value: float
    sensors: tuple[int, ...]  # those that it follows
    gain: float = 1.0  # the sensors' change for a unit change of the value


class Panel:
    """The sensors' values in one solved state, and the room that the decisions so far leave each."""

    def __init__(self, sensors: int) -> None:
        self.values: RealArray = np.zeros(sensors)
        self.room_down: RealArray = np.full(sensors, np.inf)
        self.room_up: RealArray = np.full(sensors, np.inf)

    def read(self, sensors: tuple[int, ...], pick: str = "mean") -> Reading:
        values = [float(self.values[sensor]) for sensor in sensors]
        return Reading({"mean": sum(values) / len(values), "max": max(values), "min": min(values)}[pick], sensors)

    def above(self, reading: Reading, threshold: float) -> bool:
        room = self.room_down if reading.value > threshold else self.room_up
        for sensor in reading.sensors:
            room[sensor] = min(room[sensor], abs(reading.value - threshold) * reading.gain)
        return reading.value > threshold


@dataclass(frozen=True)
class Band:
    """What a regulator aims at in one direction of power flow, in volts on its control's base."""

    volts: float
    width_volts: float
    compensated: tuple[int, ...]  # sensors by phase, behind the line drop compensator
    drop_ohms: float = 0.0  # a compensator that works on magnitudes alone


@dataclass(frozen=True)
class Reversal:
    """What a regulator does once power flows backwards through it."""

    band: Band
    power: int  # sensor of the forward kW
    threshold_kw: float
    delay_s: float
    cogeneration: bool  # keep regulating the same side, with the other band
    to_neutral: bool


@dataclass(frozen=True)
class Regulator:
    name: str
    setting: int
    tap: Tap
    band: Band
    voltages: tuple[int, ...]  # sensors by phase; the highest or lowest one picks the phase
    currents: tuple[int, ...]
    pick: Literal["mean", "max", "min"]
    volts_per_pu: float
    raises_voltage: bool  # False if the tap is on another winding than the sensors
    max_steps: int
    delay_s: float
    inverse_time: bool = False
    limit: tuple[tuple[int, ...], float] | None = None  # sensors and volts of the first-house protection
    reversal: Reversal | None = None

    def wants_to_turn(self, panel: Panel, backwards: bool) -> bool:
        if self.reversal is None:
            return False
        threshold_kw = self.reversal.threshold_kw if backwards else -self.reversal.threshold_kw
        return panel.above(panel.read((self.reversal.power,)), threshold_kw) == backwards

    def decide(self, panel: Panel, tap_pu: float, backwards: bool) -> tuple[float, float]:
        """The tap after the next action, and that action's delay in seconds."""
        reversal = self.reversal if backwards else None
        if reversal and reversal.to_neutral:
            return self._moved(tap_pu, round((1 - tap_pu) / self.tap.step_pu)), 0.0
        band = reversal.band if reversal else self.band
        facing_back = reversal is not None and not reversal.cogeneration
        reading = self._reading(panel, band, tap_pu if facing_back else 1.0)
        delay_s = self.delay_s
        if self.inverse_time:
            delay_s /= max(min(10.0, 2 * abs(self.band.volts - reading.value) / self.band.width_volts), 1e-9)
        aim = band.volts
        half_band = band.width_volts / 2
        if self.limit and panel.above(local := panel.read(self.limit[0], self.pick), self.limit[1]):
            reading = local
            aim = self.limit[1]
            half_band = 0.0
        sign = 1 if self.raises_voltage and not facing_back else -1
        return self._follow(panel, reading, aim, half_band, tap_pu, sign), delay_s

    def aim(self, panel: Panel, backwards: bool) -> tuple[int, float, float] | None:
        """The sensor that the tap now holds, its target and half its band; None if it holds nothing downstream."""
        reversal = self.reversal if backwards else None
        if reversal and (reversal.to_neutral or not reversal.cogeneration):
            return None
        band = reversal.band if reversal else self.band
        phase = self._phase(panel)
        error = band.volts - self._reading(panel, band, 1.0).value
        if self.limit and panel.read(self.limit[0], self.pick).value + error > self.limit[1]:
            return self.limit[0][min(phase, len(self.limit[0]) - 1)], self.limit[1], band.width_volts / 2
        sensor = band.compensated[phase]
        return sensor, float(panel.values[sensor]) + error, band.width_volts / 2

    def _phase(self, panel: Panel) -> int:
        values = panel.values[list(self.voltages)]
        return int(values.argmin() if self.pick == "min" else values.argmax())

    def _reading(self, panel: Panel, band: Band, ratio: float) -> Reading:
        phase = self._phase(panel)
        volts = abs(panel.values[band.compensated[phase]] - band.drop_ohms * panel.values[self.currents[phase]])
        return Reading(float(volts) / ratio, band.compensated, ratio)

    def _follow(self, panel: Panel, reading: Reading, aim: float, half_band: float, tap_pu: float, sign: int) -> float:
        """The next tap. Records the nearest voltage on either side at which it would be another."""
        volts_per_step = self.volts_per_pu * self.tap.step_pu

        def outcome(volts: float) -> float:
            needed = round((aim - volts) / volts_per_step) if abs(aim - volts) > half_band else 0
            return self._moved(tap_pu, sign * needed)

        chosen = outcome(reading.value)
        reach = 2 * self.max_steps + 2
        edges = [aim - half_band, aim + half_band, *(aim + (k + 0.5) * volts_per_step for k in range(-reach, reach))]
        for side in (-1, 1):
            ahead = sorted((edge for edge in edges if side * (edge - reading.value) > 0), reverse=side < 0)
            edge = next((edge for edge in ahead if outcome(edge + side * 1e-9) != chosen), None)
            if edge is not None:
                panel.above(reading, edge)
        return chosen

    def _moved(self, tap_pu: float, needed_steps: int) -> float:
        """A static solution takes 70 % of the way at a time, and at least one step."""
        if not needed_steps:
            return tap_pu
        step_pu = self.tap.step_pu
        steps = min(max(int(0.7 * abs(needed_steps * step_pu) / step_pu), 1), self.max_steps)
        moved = min(max(tap_pu + math.copysign(steps * step_pu, needed_steps), self.tap.min_pu), self.tap.max_pu)
        return round(moved, 12) if (moved - tap_pu) * needed_steps > 1e-12 else tap_pu


@dataclass(frozen=True)
class CapacitorControl:
    name: str
    setting: int
    steps: int
    kind: Literal["current", "voltage", "kvar", "power_factor", "time"]
    sensors: tuple[int, ...]  # by phase, or the kW and the kvar
    pick: str
    on: float  # a power factor runs from 0 (lagging) through 1 to 2 (leading); a time is the hour of the day
    off: float
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float
    least_kvar: tuple[float, float] = (0.0, 0.0)  # to close the first and a further step on power factor
    override: tuple[tuple[int, ...], str, float, float] | None = None  # sensors, pick, lowest and highest volts

    def decide(self, panel: Panel, in_service: int, hour: float) -> int:
        """The change of steps in service: -1, 0 or 1."""
        if self.override:
            sensors, pick, lowest, highest = self.override
            reading = panel.read(sensors, pick)
            if in_service and panel.above(reading, highest):
                return -1
            if not in_service and not panel.above(reading, lowest):
                return 1
        if self.kind == "time":
            return self._by_clock(in_service, hour - 24 * (math.ceil(hour / 24) - 1))
        if in_service and not self._needs_vars(panel, self.off):
            return -1
        if in_service == self.steps or not self._needs_vars(panel, self.on):
            return 0
        if self.kind == "power_factor":
            return int(panel.above(panel.read(self.sensors[1:]), self.least_kvar[in_service > 0]))
        return 1

    def _needs_vars(self, panel: Panel, threshold: float) -> bool:
        if self.kind == "power_factor":
            ratio = math.copysign(math.tan(math.acos(min(threshold, 2 - threshold))), 1 - threshold)
            return panel.above(panel.read(self.sensors[1:]), abs(panel.values[self.sensors[0]]) * ratio)
        return panel.above(panel.read(self.sensors, self.pick), threshold) != (self.kind == "voltage")

    def _by_clock(self, in_service: int, hour: float) -> int:
        same_day = self.off > self.on
        if in_service and (not self.on <= hour < self.off if same_day else self.off <= hour < self.on):
            return -1
        return int(in_service < self.steps and self.on <= hour < (self.off if same_day else 24))
