"""Holds the simulator's power flows against the operator's rules."""

from collections.abc import Iterator

import numpy as np

from ..devices.power_factor import excess_kvar
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.quantities import power_into_kva
from ..model.case import Case
from ..model.frequency import Frequency, swing
from ..model.plan import Plan
from ..model.power_quality import first_terminal, phase_difference_kw, substation_phases
from .findings import NativeFlows

_FREQUENCY_SLACK = 1e-4  # of a limit


class OperationCheck:
    def __init__(self, case: Case, periods: int) -> None:
        self._case = case
        self._phases = substation_phases(case.feeder)
        lines, phases = (np.zeros((len(rows), periods), dtype=complex) for rows in (case.operation.lines, self._phases))
        exchanges = [np.zeros((len(coupling.nodes), periods), dtype=complex) for coupling in case.couplings]
        self.flows = NativeFlows(lines, list(self._phases), phases, exchanges)

    def add(self, periods: slice, states: ComplexArray) -> None:
        feeder = self._case.feeder
        for row, branch in enumerate(self._case.operation.lines):
            self.flows.line_kva[row, periods] = power_into_kva(feeder, first_terminal(feeder, branch), states)
        for row, conductors in enumerate(self._phases.values()):
            self.flows.phase_kva[row, periods] = -power_into_kva(feeder, conductors, states)
        for coupling, kva in zip(self._case.couplings, self.flows.coupling_kva, strict=True):
            kva[:, periods] = coupling.exchange_kva(feeder, states)

    def faults(self, simulator: str, plan: Plan, grid_kw: RealArray) -> Iterator[str]:
        case = self._case
        operation = self._case.operation
        flows = self.flows
        limits = operation.limits
        window = case.window(0, plan.periods)
        label = case.profiles.label
        if limits.line_pf_min is not None and operation.lines:
            excess = excess_kvar(flows.line_kva, limits.line_pf_min) - limits.pf_free_kvar
            row, t = divmod(int(excess.argmax()), plan.periods)
            if not excess[row, t] <= case.slack_kw:
                name = case.feeder.branches[operation.lines[row]].name
                kva = flows.line_kva[row, t]
                yield (
                    f"In {simulator}, the power factor of {name} is {abs(kva.real) / abs(kva):.4f} at "
                    f"{label(t)}, against a limit of {limits.line_pf_min:g}."
                )
        if limits.max_phase_difference_kw is not None:
            apart_kw = np.ptp(flows.phase_kva.real, axis=0)
            most_kw = phase_difference_kw(limits, window)
            if not apart_kw[t := int((apart_kw - most_kw).argmax())] <= most_kw[t] + case.slack_kw:
                yield (
                    f"In {simulator}, the substation's phase powers are {apart_kw[t]:.5g} kW apart at {label(t)}, "
                    f"against a limit of {most_kw[t]:g} kW."
                )
        for coupling, exchange_kva in zip(case.couplings, flows.coupling_kva, strict=True):
            for key, beyond in coupling.microgrid.excess_kva(exchange_kva, window).items():
                if not beyond[t := int(beyond.argmax())] <= case.slack_kw:
                    yield f"In {simulator}, {coupling.microgrid.title} exceeds {key} by {beyond[t]:.5g} at {label(t)}."
        if operation.reserve is not None:
            short_kw = operation.reserve.required_kw(case, window) - operation.reserve.available_kw(case, plan)
            if not short_kw[t := int(short_kw.argmax())] <= case.slack_kw:
                yield f"The spinning reserve is {short_kw[t]:.5g} kW short at {label(t)}."
        if operation.frequency is not None:
            yield from self._frequency_faults(simulator, operation.frequency, plan, grid_kw)

    def _frequency_faults(self, simulator: str, frequency: Frequency, plan: Plan, grid_kw: RealArray) -> Iterator[str]:
        case = self._case
        after = swing(frequency, case, plan, grid_kw - np.clip(grid_kw, -case.slack_kw, case.slack_kw), 0.0)
        for sizes, most, unit in (
            (np.abs(after.rocof_hz_per_s), frequency.max_rocof_hz_per_s, "Hz/s"),
            (np.abs(after.deviation_hz), frequency.max_deviation_hz, "Hz"),
        ):
            if most is not None and not sizes[t := int(sizes.argmax())] <= most * (1 + _FREQUENCY_SLACK):
                yield (
                    f"With the exchange in {simulator}, a loss of the grid at {case.profiles.label(t)} moves the "
                    f"frequency by {sizes[t]:.4g} {unit}, against a limit of {most:g} {unit}."
                )
