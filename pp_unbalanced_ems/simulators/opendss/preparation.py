"""Brings a freshly loaded circuit to a state that can be read, and refuses what cannot."""

import math
import warnings
from collections import Counter

from ...errors import EmsWarning, InputError, some_of
from .branches import BRANCH_CLASSES, buses, numbers_in
from .engine import Engine, activate, ask, build_matrix, element_names, run
from .syntax import OPTIONS, command, quoted
from .units import UNIT_CLASSES

PROTECTION = ("fuse", "recloser", "relay")
LOCAL_CONTROLS = ("regcontrol", "capcontrol")
DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol", "upfccontrol")
_WATCHERS = ("monitor", "energymeter", "sensor", "swtcontrol")
_KNOWN = {*BRANCH_CLASSES, *UNIT_CLASSES, "load", *PROTECTION, *LOCAL_CONTROLS, *DISPATCHERS, *_WATCHERS}
_OTHER_LEVEL = 0.25
_SAME_LEVEL = 0.03  # ratings this close are one voltage level


def in_service(engine: Engine, names: list[str], *kinds: str) -> list[str]:
    return [name for name in names if name.partition(".")[0] in kinds and activate(engine, name).Enabled]


def prepare(engine: Engine) -> list[str]:
    """Run and return the commands that make the circuit a snapshot in which every bus has a base voltage."""
    names = element_names(engine)
    refuse_duplicates(names)
    commands = []
    if ask(engine, OPTIONS, "mode") != "Snap":
        commands.append("set mode=snapshot")
        run(engine, commands)
    if ask(engine, OPTIONS, "loadmodel").lower() != "powerflow":
        raise InputError('loadmodel=admittance makes every device an impedance. Add "set loadmodel=powerflow".')
    steps = moving_switches(engine, names)
    run(engine, steps)
    build_matrix(engine)
    bases = _voltage_bases(engine, names)
    run(engine, bases)
    if bases:
        build_matrix(engine)
    _warn_of_odd_bases(engine, names)
    return commands + steps + bases


def refuse_duplicates(names: list[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"With allowduplicates, several elements are called {some_of(twice)}. Give each its own name.")


def unmodelled(engine: Engine, names: list[str]) -> dict[str, str]:
    """The elements whose currents only OpenDSS can find, each with the kind of branch that stands in for it."""
    kinds = {name.partition(".")[0] for name in names} - _KNOWN
    inverters = in_service(engine, names, "storage", "pvsystem")
    formers = [name for name in inverters if ask(engine, name, "controlmode") == "GFM"]
    return dict.fromkeys(in_service(engine, names, *kinds), "current_source") | dict.fromkeys(formers, "grid")


def by_class(verb: str, names: list[str]) -> list[str]:
    """Enable or disable whole classes. By name it is an edit, after which a fuse or a relay resets its switch."""
    return [f"{verb} {kind}.*" for kind in dict.fromkeys(name.partition(".")[0] for name in names)]


def moving_switches(engine: Engine, names: list[str]) -> list[str]:
    """A SwtControl moves its switch at the next solution. These commands let it do so with no other control acting."""
    switches = in_service(engine, names, "swtcontrol")
    if not switches or ask(engine, OPTIONS, "controlmode") == "Off":
        return []
    others = in_service(engine, names, *LOCAL_CONTROLS, *DISPATCHERS)
    guards = in_service(engine, names, *PROTECTION)
    classes = tuple({name.partition(".")[0] + "." for name in guards})
    idle = sorted({name for name in names if name.startswith(classes)} - set(guards))
    return [
        *(command(name, {}, "disable") for name in others),
        *by_class("disable", guards),
        "set controlmode=static",
        "buildy",
        "_samplecontrols",
        *["_docontrolactions"] * len(switches),
        *(command(name, {}, "enable") for name in others),
        *by_class("enable", guards),
        *(command(name, {}, "disable") for name in idle),
    ]


def _voltage_bases(engine: Engine, names: list[str]) -> list[str]:
    """Give buses without a base the nearest rating of a source or a winding, by OpenDSS's no-load solution."""
    given = {bus.Name: bus.kVBase for bus in buses(engine)}
    missing = [name for name, kv in given.items() if not kv > 0]
    if not missing:
        return []
    listed = engine.ActiveCircuit.Settings.VoltageBases.tolist() if len(missing) < len(given) else []
    levels: list[float] = []
    for kv in [*listed, *_rated_kv(engine, names)]:
        if kv > 0 and not any(math.isclose(kv, level, rel_tol=_SAME_LEVEL) for level in levels):
            levels.append(kv)
    warnings.warn(
        f"The circuit gives no base voltage for bus {some_of(missing)}, so each takes the nearest of "
        f"{some_of((f'{kv:g}' for kv in levels), 8)} kV. To choose them, end the script with "
        '"set voltagebases=[...]" and "calcvoltagebases".',
        EmsWarning,
        stacklevel=2,
    )
    kept = [f"setkvbase bus={quoted(name)} kvln={kv!r}" for name, kv in given.items() if kv > 0]
    return [command(OPTIONS, {"voltagebases": levels}), "calcvoltagebases", *kept]


def _warn_of_odd_bases(engine: Engine, names: list[str]) -> None:
    """`calcvoltagebases` takes the nearest listed level however far it is, and limits in per unit then mislead."""
    circuit = engine.ActiveCircuit
    odd = {}
    for name in in_service(engine, names, "vsource", "transformer"):
        if (element := activate(engine, name)).NumPhases == 3:
            for bus, kv in zip(element.BusNames, _terminal_kv(engine, name), strict=False):
                circuit.SetActiveBus(bus := bus.partition(".")[0])
                base_kv = circuit.ActiveBus.kVBase * math.sqrt(3)
                if not math.isclose(base_kv, kv, rel_tol=_OTHER_LEVEL) and circuit.ActiveBus.NumNodes:
                    odd[bus] = f"bus {bus} has {base_kv:.4g} kV at the {kv:g} kV of {name}"
    if odd:
        message = f"Some base voltages do not fit the ratings: {some_of(odd.values(), 3)}."
        warnings.warn(f'{message} List every level in "set voltagebases=[...]".', EmsWarning, stacklevel=2)


def _terminal_kv(engine: Engine, name: str) -> list[float]:
    return numbers_in(ask(engine, name, "basekv" if name.startswith("vsource") else "kvs"))


def _rated_kv(engine: Engine, names: list[str]) -> list[float]:
    """Line-to-line ratings, the most telling first."""
    polyphase = []
    single = []
    for name in in_service(engine, names, "vsource", "transformer", "autotrans"):
        ratings = _terminal_kv(engine, name)
        element = activate(engine, name)
        if element.NumPhases > 1:
            polyphase += ratings
        else:
            ends = element.NodeOrder.reshape(len(ratings), -1).tolist()
            single += [
                kv * (math.sqrt(3) if {0, 4} & set(nodes) else 1) for kv, nodes in zip(ratings, ends, strict=True)
            ]
    return polyphase + single
