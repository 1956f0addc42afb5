"""A schedule's periods, put one after the other onto a copy of the circuit and solved."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from ...errors import EmsWarning, SolveError, some_of
from ...feeder.arrays import IntArray
from ..base import NativeState
from ..schedule import Schedule
from .circuit import Circuit
from .engine import Engine, borrowed, forget_solution, load, run
from .native import SAME_SOLUTION_PU, NativeFlow
from .script import Script
from .writer import Writer

_OTHER_BRANCH_PU = 0.15  # far beyond the error of any formulation
_FEW_PERIODS = 8  # take less time to solve than the circuit takes to load


@dataclass
class _Loaded:
    """An engine that holds a circuit and a schedule's devices."""

    circuit: Circuit
    writer: Writer  # that wrote to it last
    engine: Engine
    native: NativeFlow
    handles: IntArray  # of the carriers in service
    loan: ExitStack  # closing it gives the engine back


_kept: list[_Loaded] = []  # from the last short replay, since a closed loop makes one at every step


def replay(
    circuit: Circuit, script: Script, setup: list[str], writer: Writer, schedule: Schedule, periods: range
) -> Iterator[NativeState]:
    """`script` gives the user's circuit, and `setup` what holds in every period."""
    owners = np.array([device for device, _ in writer.in_service], dtype=int)
    jumping = [load.name for load in circuit.loads.loads if load.jumps]
    keep = len(periods) <= _FEW_PERIODS and _leaves_no_memory(circuit, writer, schedule)
    with _loaded(circuit, script, setup, writer, periods.start, keep) as loaded:
        native = loaded.native
        settings = None
        warned = False
        forget_solution(loaded.engine)
        for t in periods:
            moves = writer.scheduled_settings(t)
            run(loaded.engine, writer.powers(t)[0] + moves)
            _solve(loaded, writer, schedule, t, same_branches=not moves and settings is not None)
            apart_pu = native.moves_to(schedule.voltages[:, t], f"in period {t}") if jumping else 0.0
            if apart_pu > SAME_SOLUTION_PU and not warned:
                _warn_of_two_solutions(jumping, schedule.profiles.label(t), apart_pu)
                warned = True
            if moves or writer.controls_on or settings is None:
                settings = native.settings()
            device_kva = np.zeros(len(schedule.devices), dtype=complex)
            np.add.at(device_kva, owners, native.delivered_kva(loaded.handles))
            yield NativeState(native.voltages(), native.currents(), settings, device_kva, native.source_kva())


def _solve(loaded: _Loaded, writer: Writer, schedule: Schedule, t: int, same_branches: bool) -> None:
    """OpenDSS's iteration can run away from a sound solution: it then fails, or ends on the one beyond collapse."""
    native = loaded.native
    planned = schedule.voltages[:, t]
    when = f"in period {t}"
    failure = None
    try:
        native.solve(when, same_branches)
        if not native.distance_pu(planned) > _OTHER_BRANCH_PU:
            return
    except SolveError as error:
        failure = error
    run(loaded.engine, writer.all_settings(t))
    if native.stays_at(planned, when):
        _warn_of_lost_iteration(schedule.profiles.label(t))
    elif failure is not None:
        raise failure
    else:
        forget_solution(loaded.engine)
        native.solve(when)


def _leaves_no_memory(circuit: Circuit, writer: Writer, schedule: Schedule) -> bool:
    """Whether the next replay overwrites all that this one changes. It does not reset timers or islands' switches."""
    controls = circuit.controls
    remember = controls.capacitors or any(regulator.reversal for regulator in controls.regulators)
    return not (writer.controls_on and remember) and not schedule.islanding.islands


@contextmanager
def _loaded(
    circuit: Circuit, script: Script, setup: list[str], writer: Writer, first_period: int, keep: bool
) -> Iterator[_Loaded]:
    """At the settings before the first period. With `keep`, an earlier replay's engine may serve, and this one stay."""
    loaded = None
    with suppress(IndexError):
        loaded = _kept.pop()
    edits = writer.edits_after(loaded.writer) if keep and loaded and loaded.circuit is circuit else None
    if loaded is not None and edits is None:
        loaded.loan.close()
        loaded = None
    with ExitStack() if loaded is None else loaded.loan as loan:
        if loaded is None:
            engine = loan.enter_context(borrowed())
            load(engine, script.then(setup + writer.settings_before(first_period)))
            native = NativeFlow(engine, circuit.feeder)
            handles = native.handles([carrier.element for _, carrier in writer.in_service])
            loaded = _Loaded(circuit, writer, engine, native, handles, loan)
        else:
            writer.load_kva = loaded.writer.load_kva
            run(loaded.engine, [*(edits or ()), *writer.settings_before(first_period)])
            loaded.native.start_afresh()
        yield loaded
        if keep:
            loaded.writer = writer
            loaded.loan = loan.pop_all()
            _kept.append(loaded)


def _warn_of_lost_iteration(time: str) -> None:
    warnings.warn(
        f"At {time} OpenDSS does not find the power flow from its own start, as happens with devices that are very "
        "large for their network. It converges from the schedule's voltages, and the schedule is validated there.",
        EmsWarning,
        stacklevel=2,
    )


def _warn_of_two_solutions(loads: list[str], time: str, apart_pu: float) -> None:
    warnings.warn(
        f"At {time} OpenDSS has two solutions, {apart_pu:.1g} pu apart, and the schedule is validated on its own. "
        f"Loads of model 3, 4 or 6 ({some_of(loads, 3)}) jump at vminpu and vmaxpu: widen those to leave one.",
        EmsWarning,
        stacklevel=2,
    )
