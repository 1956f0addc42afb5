"""RegControl and CapControl objects as the feeder's local controls."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...feeder.arrays import BASE_KVA, GROUND
from ...feeder.controls import Band, CapacitorControl, Regulator, Reversal
from ...feeder.elements import Branch
from ...feeder.network import Feeder
from ...feeder.quantities import Magnitude, Power, Quantity
from ...feeder.settling import Controls
from .branches import numbers_in
from .engine import Engine, Properties, activate, ask, enabled, objects

Terms = list[tuple[int, complex]]  # places in the feeder's state, and their weights
_KINDS: dict[str, Any] = {
    "Current": "current",
    "Voltage": "voltage",
    "kvar": "kvar",
    "PowerFactor": "power_factor",
    "Time": "time",
}
_PICKS = {"max": "max", "min": "min", "avg": "mean"}
_WAY_OUT = 'Disable it, or set regulators = "fixed".'


def read_controls(engine: Engine, feeder: Feeder) -> Controls:
    """Raises `InputError` for a control that cannot be followed."""
    reader = _Reader(engine, feeder)
    regulators = [reader.regulator(name, control) for name, control in enabled(engine, "regcontrol").items()]
    typed = objects(engine, "capcontrol", typed_only=True)
    capacitors = [
        reader.capacitor(name, control, typed[name]) for name, control in enabled(engine, "capcontrol").items()
    ]
    return Controls(
        reader.sensors,
        reader.nominal,
        [control for control in regulators if control],
        [control for control in capacitors if control],
    )


class _Terminal:
    """One terminal of a branch, as instrument transformers see it. Conductors count from 0."""

    def __init__(self, feeder: Feeder, index: int, number: int) -> None:
        self._feeder = feeder
        self.branch = feeder.branches[index]
        self.size = len(self.branch.nodes) // self.branch.terminals
        self.conductors = feeder.first_conductor[index] + self.size * (number - 1) + np.arange(self.size)
        self.nodes: list[int] = feeder.conductor_nodes[self.conductors].tolist()

    def amps(self, conductor: int, factor: complex) -> Terms:
        place = int(self.conductors[conductor])
        return [(len(self._feeder.nodes) + place, factor * self._feeder.base_amps[place])]


class _Reader:
    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        self._engine = engine
        self._feeder = feeder
        self._branches = {branch.name: k for k, branch in enumerate(feeder.branches)}
        self.sensors: list[Quantity] = []
        self.nominal: list[float] = []

    def regulator(self, name: str, control: Properties) -> Regulator | None:
        transformer = f"transformer.{control['transformer']}"
        if f"autotrans.{control['transformer']}" in self._branches and control["maxtapchange"]:
            raise InputError(f"{name}: the control of an AutoTrans cannot be modelled. {_WAY_OUT}")
        if transformer not in self._branches or not control["maxtapchange"]:
            return None
        index = self._branches[transformer]
        winding = control["winding"]
        taps = self._feeder.taps
        setting = next(k for k, tap in enumerate(taps) if (tap.branch, tap.winding) == (index, control["tapwinding"]))
        if not taps[setting].step_pu > 0:
            return None
        terminal = _Terminal(self._feeder, index, winding)
        count = terminal.size - 1
        winding_volts, delta, turn = self._winding(terminal.branch, winding)
        phases, pick = _phases(control["ptphase"], count)

        def volts(nodes: Sequence[int], phase: int, ratio: float, star: int) -> Terms:
            other = nodes[(phase + turn) % count if count > 2 else (phase + turn) % (count + 1)] if delta else star
            return self._volts(nodes[phase], other, ratio)

        local = [volts(terminal.nodes, phase, control["ptratio"], terminal.nodes[-1]) for phase in phases]
        sensed = local
        if control["bus"]:
            remote = self._remote(name, control["bus"], count, delta)
            sensed = [volts(remote, phase, control["remoteptratio"], GROUND) for phase in phases]
        voltages = self._magnitudes(sensed, control["vreg"])
        currents = self._magnitudes([terminal.amps(phase, 1 / control["ctprim"]) for phase in phases], 1.0)
        compensates = not control["bus"] and (control["r"] or control["x"] or control["ldc_z"] > 0)

        def band(prefix: str, drop_ohms: float) -> Band:
            aim = (control[f"{prefix}vreg"], control[f"{prefix}band"])
            ohms = complex(control[f"{prefix}r"], control[f"{prefix}x"])
            if not compensates or control["ldc_z"]:
                return Band(*aim, voltages, drop_ohms if compensates else 0.0)
            drops = [terminal.amps(phase, ohms / control["ctprim"]) for phase in phases]
            return Band(*aim, self._magnitudes([v + i for v, i in zip(sensed, drops, strict=True)], aim[0]))

        reversal = limit = None
        if (control["reversible"] or control["cogen"]) and not control["bus"]:
            power = self._add(Power(terminal.conductors, -BASE_KVA), max(abs(control["revthreshold"]), 100.0))
            timing = (control["revthreshold"], control["revdelay"])
            reversal = Reversal(band("rev", control["rev_z"]), power, *timing, control["cogen"], control["revneutral"])
        if control["vlimit"] > 0:
            first = [volts(terminal.nodes, 0, control["ptratio"], terminal.nodes[-1])]
            limit = (self._magnitudes(first, control["vlimit"]) if control["bus"] else voltages, control["vlimit"])
        return Regulator(
            name=name,
            setting=setting,
            tap=taps[setting],
            band=band("", control["ldc_z"]),
            voltages=voltages,
            currents=currents,
            pick=pick,
            volts_per_pu=winding_volts / control["ptratio"],
            raises_voltage=control["tapwinding"] == winding,
            max_steps=control["maxtapchange"],
            delay_s=control["delay"],
            inverse_time=control["inversetime"],
            limit=limit,
            reversal=reversal,
        )

    def _winding(self, branch: Branch, winding: int) -> tuple[float, bool, int]:
        """Its rated volts, whether it is delta, and whether a delta's coil leads to the next phase or the last."""
        kv = numbers_in(ask(self._engine, branch.name, "kvs"))
        delta = [word == "delta" for word in ask(self._engine, branch.name, "conns").strip("[], ").split(", ")]
        lags = ask(self._engine, branch.name, "leadlag").lower() in ("lag", "ansi")
        turn = -1 if delta[0] != delta[1] and delta[int(kv[1] > kv[0])] == lags else 1
        polyphase_star = not delta[winding - 1] and len(branch.nodes) > 2 * branch.terminals
        return 1e3 * kv[winding - 1] / (math.sqrt(3) if polyphase_star else 1), delta[winding - 1], turn

    def _remote(self, name: str, bus: str, phases: int, delta: bool) -> list[int]:
        bus_name, *written = bus.lower().split(".")
        default = [*range(1, phases + 1), 0]
        numbers = [*map(int, written), *default[len(written) :]]
        present = {0: GROUND, **self._feeder.nodes.by_bus.get(bus_name, {})}
        if any(number not in present or not self._feeder.live[present[number]] for number in numbers if number):
            raise InputError(f'{name}: no source reaches the bus "{bus}" that it regulates. {_WAY_OUT}')
        return [present[number] for number in numbers]

    def capacitor(self, name: str, control: Properties, typed: Properties) -> CapacitorControl | None:
        capacitor = f"capacitor.{control['capacitor']}"
        feeder = self._feeder
        if capacitor not in self._branches:
            return None
        banks = {bank.branch: k for k, bank in enumerate(feeder.capacitors)}
        if self._branches[capacitor] not in banks:
            raise InputError(f"{name}: some phases of {capacitor} are open and some closed. {_WAY_OUT}")
        if control["type"] not in _KINDS:
            raise InputError(f"{name}: type={control['type']} cannot be modelled. {_WAY_OUT}")
        kind = _KINDS[control["type"]]
        k = banks[self._branches[capacitor]]
        count = activate(self._engine, capacitor).NumPhases
        delta = ask(self._engine, capacitor, "conn") == "delta"
        watched = capacitor if kind == "time" else (control["element"] or "").lower()
        if watched not in self._branches:
            raise InputError(f"{name}: it watches {watched}, which is no line or transformer in service. {_WAY_OUT}")
        terminal = _Terminal(feeder, self._branches[watched], 1 if kind == "time" else control["terminal"])
        watched_phases = activate(self._engine, watched).NumPhases

        def volts(nodes: list[int]) -> tuple[tuple[int, ...], str]:
            phases, pick = _phases(control["ptphase"], watched_phases if control["ptphase"] in _PICKS else count)
            nodes = [*nodes, *[GROUND] * count]
            between = delta and control["ptphase"] not in _PICKS
            others = [nodes[(phase + 1) % count] if between else GROUND for phase in phases]
            terms = [self._volts(nodes[a], b, control["ptratio"]) for a, b in zip(phases, others, strict=True)]
            return self._magnitudes(terms, 120.0), pick

        on = control["onsetting"]
        off = control["offsetting"]
        pick = "mean"
        sensors: tuple[int, ...] = ()
        total_kvar = sum(numbers_in(ask(self._engine, capacitor, "kvar")))
        steps = feeder.capacitors[k].steps
        if kind == "voltage":
            sensors, pick = volts(terminal.nodes)
        elif kind == "current":
            phases, pick = _phases(control["ctphase"], count)
            # OpenDSS reads a single phase's current at the first terminal, whichever it is told to watch.
            at = terminal if control["ctphase"] in _PICKS else _Terminal(feeder, self._branches[watched], 1)
            terms = [at.amps(min(phase, at.size - 1), 1 / control["ctratio"]) for phase in phases]
            sensors = self._magnitudes(terms, max(abs(on), 1e-3))
        elif kind != "time":
            weights = (BASE_KVA, -1j * BASE_KVA) if kind == "power_factor" else (-1j * BASE_KVA,)
            sensors = tuple(self._add(Power(terminal.conductors, weight), total_kvar) for weight in weights)
        if kind == "power_factor":
            on = typed.get("onsetting", 0.95)
            off = typed.get("offsetting", -0.95)
            on, off = (value if value >= 0 else 2 + value for value in (on, off))
        override = None
        if control["voltoverride"] and kind != "voltage":
            remote = list(feeder.nodes.by_bus.get(control["vbus"].lower().partition(".")[0], {}).values())
            override = (*volts(remote or terminal.nodes), control["vmin"], control["vmax"])
        return CapacitorControl(
            name=name,
            setting=len(feeder.taps) + k,
            steps=steps,
            kind=kind,
            sensors=sensors,
            pick=pick,
            on=on,
            off=off,
            on_delay_s=control["delay"],
            off_delay_s=control["delayoff"],
            dead_time_s=control["deadtime"],
            least_kvar=(total_kvar * control["pctminkvar"] / 100, total_kvar / steps / 2),
            override=override,
        )

    def _volts(self, node: int, other: int, ratio: float) -> Terms:
        base_volts = self._feeder.nodes.base_volts
        return [(at, sign * base_volts[at] / ratio) for at, sign in ((node, 1), (other, -1)) if at != GROUND]

    def _magnitudes(self, phases: list[Terms], nominal: float) -> tuple[int, ...]:
        return tuple(self._add(Magnitude([at for at, _ in terms], [w for _, w in terms]), nominal) for terms in phases)

    def _add(self, sensor: Quantity, nominal: float) -> int:
        self.sensors.append(sensor)
        self.nominal.append(nominal)
        return len(self.sensors) - 1


def _phases(written: str, count: int) -> tuple[list[int], Any]:
    """The phases that a sensor looks at, and how it picks among them."""
    if written in _PICKS:
        return list(range(count)), _PICKS[written]
    return [int(written) - 1 if 1 <= int(written) <= count else 0], "mean"
