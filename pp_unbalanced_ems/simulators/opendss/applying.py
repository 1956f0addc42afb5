"""One period onto a user's engine, whole or not at all."""

import numpy as np
from dss import DSSException

from ...errors import InputError, some_of
from ..schedule import Schedule
from .circuit import Circuit
from .engine import Engine, ask, element_names, objects, reason_of, run
from .objects import OwnDevices
from .preparation import in_service, moving_switches
from .record import ADDED, MODE, OPENED, Record, added, current_values, read_record, storing, undoing, users_mode
from .syntax import OPTIONS, Value, command
from .units import UNIT_CLASSES
from .writer import Writer

_TOLERANCE_PU = 1e-7  # OpenDSS's default, 1e-4, would blur the comparison with the result
_ITERATIONS = 100


def apply_period(engine: Engine, circuit: Circuit, devices: OwnDevices, schedule: Schedule, period: int) -> None:
    present = set(element_names(engine))
    earlier = read_record(engine)
    _check_target(engine, circuit, present, earlier)
    writer = Writer(circuit, devices, schedule, present - added(earlier))
    solution = engine.ActiveCircuit.Solution
    setup = writer.setup(present)
    settings = writer.settings(schedule.settings[:, period])
    settings += writer.islands.moves(period)
    opened: Record = {element: {OPENED: places} for element, places in writer.islands.opened(period).items()}

    run(engine, undoing(engine, earlier, present))
    loads = objects(engine, "load")
    writer.load_kva = np.array([complex(loads[a.name]["kw"], loads[a.name]["kvar"]) for a in circuit.loads.loads])
    powers, edited_loads = writer.powers(period)
    accuracy: dict[str, Value] = {
        "tolerance": min(solution.Tolerance, _TOLERANCE_PU),
        "maxiterations": max(solution.MaxIterations, _ITERATIONS),
    }
    edited = {OPTIONS: [*writer.options, *accuracy, "loadmult"], **writer.overwritten()}
    edited |= {name: ["enabled"] for name in writer.islands.blocked(period)}
    before = current_values(engine, edited | {name: ["kw", "kvar"] for name in edited_loads})
    mode_before = users_mode(engine, earlier)
    mode = [] if ask(engine, OPTIONS, "mode") == "Snap" else ["set mode=snapshot"]
    switches = moving_switches(engine, sorted(present))
    ours = (
        added(earlier) | {carrier.element for carrier in writer.carriers if carrier.added} | {*writer.islands.sources}
    )
    try:
        run(engine, [*mode, *switches, command(OPTIONS, accuracy), *setup, *powers, *settings])
    except DSSException as error:
        run(engine, undoing(engine, opened, present))
        run(engine, [command(element, values) for element, values in before.items() if values])
        run(engine, [command(element, {"enabled": "no"}) for element in ours & set(element_names(engine))])
        raise InputError(
            f"OpenDSS refuses period {period}, so its powers are not applied: {reason_of(error)}"
        ) from None
    record: Record = {element: {ADDED: []} for element in sorted(ours)}
    record |= opened | {MODE: {MODE: [mode_before, "Snap"]}}
    for element, values in before.items():
        record[element] = {key: [old, ask(engine, element, key)] for key, old in values.items()}
    run(engine, [storing(engine, record)])


def _check_target(engine: Engine, circuit: Circuit, present: set[str], earlier: Record) -> None:
    needed = [branch.name for branch in circuit.feeder.branches]
    needed += [load.name for load in circuit.loads.loads] + [unit.element for unit in circuit.units]
    if missing := [name for name in needed if name not in present]:
        raise InputError(f"This is not the circuit of the study: it has no {some_of(missing)}. Nothing was applied.")
    units = [unit.element for unit in circuit.units if "enabled" not in earlier.get(unit.element, {})]
    if off := sorted(set(units) - set(in_service(engine, units, *UNIT_CLASSES))):
        raise InputError(f"{some_of(off)} has been disabled since the study was made. Nothing was applied.")
