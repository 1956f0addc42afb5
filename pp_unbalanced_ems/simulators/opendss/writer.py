"""A schedule as OpenDSS commands: the one source of what `apply`, the replay and dispatch.dss write."""

import warnings
from dataclasses import replace

import numpy as np

from ...errors import EmsWarning, some_of
from ...feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ..schedule import Schedule
from .branches import switching
from .circuit import Circuit
from .islands import IslandCommands
from .objects import Carrier, Carriers, OwnDevices
from .syntax import OPTIONS, Value, command, quoted

MAX_CONTROL_ROUNDS = 200
_BALANCED_PU = 1e-9
_FITTED = {"vminpu", "vmaxpu"}  # to each schedule, as is a generator's kva; an edit of them changes nothing else
_STATE = {"storage": ("%stored", "kw", "kvar")}  # a battery's setpoint overwrites nothing that describes it


class Writer:
    """Remembers what it has written, and writes loads and settings only when they change."""

    def __init__(self, circuit: Circuit, devices: OwnDevices, schedule: Schedule, taken: set[str]) -> None:
        self._circuit = circuit
        self._schedule = schedule
        chooser = Carriers(schedule, circuit.feeder.nodes, devices, taken)
        numbered = [(k, carrier) for k, device in enumerate(schedule.devices) for carrier in chooser.of(device)]
        rewired = _unsteady_stars(circuit, schedule)
        numbered = [(k, _in_delta(carrier) if carrier.element in rewired else carrier) for k, carrier in numbered]
        self.in_service = [(k, carrier) for k, carrier in numbered if carrier.in_service]  # with their devices' numbers
        self.carriers = [carrier for _, carrier in numbered]
        self.carriers += [  # left out of the study, but with a phase on which it would still act
            Carrier(unit.element, False, {"enabled": "no"})
            for unit in circuit.units
            if unit.element not in devices and np.append(circuit.feeder.live, False)[unit.pairs].any()
        ]
        self.controls_on = schedule.local_controls and bool(circuit.controls)
        self.islands = IslandCommands(circuit.feeder, schedule.islanding, chooser.free_name, self.controls_on)
        self.load_kva: ComplexArray = circuit.loads.nominal_kva  # as the circuit now has them
        self._settings: RealArray = np.full(len(circuit.feeder.initial_settings), np.nan)

        # One template and one table for all devices: a year's replay writes millions of numbers.
        written = [carrier for carrier in self.carriers if carrier.series]
        self._template = "\n".join(
            f"edit {quoted(carrier.element)} ".replace("%", "%%")
            + " ".join(f"{key.replace('%', '%%')}=%.15g" for key in carrier.series)
            for carrier in written
        )
        rows = [values for carrier in written for values in carrier.series.values()]
        self._values: RealArray = np.array(rows).reshape(len(rows), schedule.periods).T + 0.0  # without -0
        self._hours = schedule.profiles.clock_hours
        self._growth = np.array([load.growth for load in circuit.loads.loads])
        self._follows = np.array([load.status == "variable" for load in circuit.loads.loads], dtype=bool)

    @property
    def options(self) -> dict[str, Value]:
        acting: dict[str, Value] = {"controlmode": "static", "maxcontroliter": MAX_CONTROL_ROUNDS}
        return {"genmult": 1, **(acting if self.controls_on else {"controlmode": "off"})}

    def setup(self, present: frozenset[str] | set[str]) -> list[str]:
        """What holds for every period, for a circuit that has the elements in `present`."""
        return [command(OPTIONS, self.options), *self.islands.setup(present)] + [
            command(carrier.element, carrier.constants, "edit" if carrier.element in present else "new")
            for carrier in self.carriers
            if carrier.constants
        ]

    def edits_after(self, earlier: "Writer") -> list[str] | None:
        """The commands that stand for `setup` in a circuit that another writer has set up; None if none can."""
        if self.options != earlier.options or len(self.carriers) != len(earlier.carriers):
            return None
        commands = []
        for now, before in zip(self.carriers, earlier.carriers, strict=True):
            if now.element != before.element or now.constants.keys() != before.constants.keys():
                return None
            changed = {key: value for key, value in now.constants.items() if value != before.constants[key]}
            if changed.keys() - _FITTED - ({"kva"} if now.element.startswith("generator.") else set()):
                return None
            commands += [command(now.element, changed)] if changed else []
        return commands

    def overwritten(self) -> dict[str, list[str]]:
        """The properties of the user's devices that lose their values."""
        edited = {}
        for carrier in self.carriers:
            state = _STATE.get(carrier.element.partition(".")[0], ())
            if not carrier.added:
                edited[carrier.element] = [key for key in (*carrier.constants, *carrier.series) if key not in state]
        return edited

    def settings(self, values: RealArray) -> list[str]:
        """Taps and capacitor steps."""
        feeder = self._circuit.feeder
        commands = []
        values = values[: len(self._settings)]
        for k in np.flatnonzero(values != self._settings).tolist():
            if k < len(feeder.taps):
                tap = feeder.taps[k]
                commands.append(command(f"transformer.{tap.transformer}", {"wdg": tap.winding, "tap": values[k]}))
            else:
                bank = k - len(feeder.taps)
                name = feeder.branches[feeder.capacitors[bank].branch].name
                commands += switching(name, self._circuit.capacitor_states[bank], round(values[k]))
        self._settings = values
        return commands

    def all_settings(self, period: int) -> list[str]:
        """As scheduled, wherever the controls have moved them since."""
        self._settings = np.full(len(self._settings), np.nan)
        return self.settings(self._schedule.settings[:, period])

    def settings_before(self, period: int) -> list[str]:
        """Where the local controls stand when a run begins at this period."""
        schedule = self._schedule
        return self.settings(schedule.settings[:, period - 1] if period else self._circuit.feeder.initial_settings)

    def scheduled_settings(self, period: int) -> list[str]:
        """In a run of periods: the islands' switches, and the other settings unless the controls find them."""
        settings = [] if self.controls_on else self.settings(self._schedule.settings[:, period])
        blocked = self.islands.blocked(period)
        for tap in (control.tap for control in self._circuit.controls.regulators if control.name in blocked):
            settings.append(command(f"transformer.{tap.transformer}", {"wdg": tap.winding, "tap": tap.neutral_pu}))
        return self.islands.moves(period) + settings

    def powers(self, period: int) -> tuple[list[str], list[str]]:
        """The commands for the clock, the loads and the devices; and the loads among what they edit."""
        table = self._circuit.loads
        scale = self._schedule.load_scale
        multiplier = self._circuit.load_multiplier if scale is None else float(scale[period])
        wanted_kva, fixed_kvar = self._demand_kva(period)
        wanted_kva /= self._growth
        if multiplier == 0 and wanted_kva[self._follows].any():
            multiplier = 1.0
        if multiplier:
            base_kva = wanted_kva / np.where(self._follows, multiplier, 1.0)
        else:
            base_kva = np.where(self._follows, self.load_kva, wanted_kva)
        base_kva.imag[table.owner[table.unscaled]] = fixed_kvar[table.owner[table.unscaled]]
        changed = np.flatnonzero(np.abs(base_kva - self.load_kva) > 1e-12 * np.abs(base_kva)).tolist()
        self.load_kva = base_kva

        hour, seconds = divmod(round(3600 * float(self._hours[period]), 6), 3600)
        names = [table.loads[k].name for k in changed]
        commands = [f"set loadmult={multiplier:.15g} hour={hour:.0f} sec={seconds:.15g}"]
        for name, kva in zip(names, base_kva[changed].tolist(), strict=True):
            commands.append(f"edit {quoted(name)} kw={kva.real:.15g} kvar={kva.imag:.15g}")
        if self._template:
            commands.append(self._template % tuple(self._values[period].tolist()))
        return commands, names

    def _demand_kva(self, period: int) -> tuple[ComplexArray, RealArray]:
        """Each load's power, and the kvar of those whose model keeps it from any multiplier."""
        table = self._circuit.loads
        kva = BASE_KVA * self._schedule.demand.during(slice(period, period + 1))[:, 0]
        count = len(table.loads)
        fixed_kvar = np.bincount(table.owner[table.unscaled], kva.imag[table.unscaled], count).astype(float)
        kva[table.unscaled] = 0
        return np.bincount(table.owner, kva.real, count) + 1j * np.bincount(table.owner, kva.imag, count), fixed_kvar


def _unsteady_stars(circuit: Circuit, schedule: Schedule) -> list[str]:
    """The devices whose floating star point meets unbalanced voltages.

    Equal powers on its phases then shift it by about the root of the unbalance. OpenDSS does not converge there, or
    ends with a phase outside the device's band, where it no longer gives its setpoint.
    """
    unsteady = []
    for unit in circuit.units:
        if unit.star_floats:
            across_pu = np.abs(schedule.voltages[unit.pairs[:, 0]] - schedule.voltages[unit.pairs[:, 1]])
            if np.ptp(across_pu, axis=0).max(initial=0) > _BALANCED_PU:
                unsteady.append(unit.element)
    if unsteady:
        warnings.warn(
            f"{some_of(unsteady)} is a grounded wye on an ungrounded bus, where it cannot hold a setpoint under "
            'unbalanced voltages. It is scheduled, validated and applied with "conn=delta".',
            EmsWarning,
            stacklevel=2,
        )
    return unsteady


def _in_delta(carrier: Carrier) -> Carrier:
    return replace(carrier, constants={"conn": "delta", **carrier.constants})
