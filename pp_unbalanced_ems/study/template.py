"""A first study file for a network. What the network does not say is left as a comment, never made up."""

import json
import math
import os
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..devices.placement import Placed
from ..errors import EmsWarning, InputError, SolveError, some_of
from ..feeder.voltages import energised_phases, voltage_view
from ..simulators.base import Simulator
from ..simulators.finding import find_network
from ..simulators.opening import open_network
from . import size
from .cases import method_of, single_case
from .file import FORMAT_VERSION
from .study import Study

_MOST_WINDOW_PERIODS = 96
_WINDOW_SHARE = 0.1  # of the size limits, which are no recommendation
# By kind, the keys worth a line: an example for one that the network does not give, and what it means
_KEYS: dict[str, dict[str, tuple[Any, str]]] = {
    "generator": {
        "kva": (None, "the network's rating; a study may lower it"),
        "kw": (None, "the most active power"),
        "cost_per_kwh": (0.15, "without it, its energy is free"),
        "co2_kg_per_kwh": (0.7, ""),
        "pf_min": (0.85, ""),
        "startup_cost": (10, "this, kw_min or min_up_hours makes it a unit that is switched on and off"),
    },
    "storage": {
        "kva": (None, "the network's rating; a study may lower it"),
        "kwh": (None, ""),
        "soc_initial": (0.5, "as a share of kwh; it ends at least as full, unless soc_final says otherwise"),
        "soc_min": (0.1, ""),
        "charge_efficiency": (0.95, ""),
        "discharge_efficiency": (0.95, ""),
        "wear_cost_per_kwh": (0.02, "discharged"),
    },
    "pv": {
        "kw": (None, "the network's rating; a study may lower it"),
        "kva": (None, ""),
        "available": ("sun", "a share of kw, or a profile column; without it, what the network says"),
        "curtailable": (False, "by default it may give less than is available"),
        "pf_min": (0.9, ""),
    },
}


def study_template(network: str, folder: Path) -> tuple[str, str]:
    """The text of a study file that is to lie in `folder`, and what was found, in a few words."""
    path, bundled = find_network(network)
    simulator = open_network(network)
    kinds = Counter(unit.device.kind for unit in simulator.units)
    devices = ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "none"
    found = f"a {len(simulator.feeder.nodes.by_bus):,}-bus network (devices to schedule: {devices})"
    times, horizon = _time(simulator)
    lines = [
        f"# A study of {found}. It runs as written.",
        '# Remove the "# " before a key to set it. Paths start from this file\'s folder.',
        f"format_version = {FORMAT_VERSION}",
        f"network = {_value(path.stem if bundled else _relative(path, folder))}",
        "",
        *times,
        "",
        *_regulators(simulator),
        *_grid(simulator),
        "",
        "[loads]",
        _hint("scale", "load", "multiplies every load: a number or a profile column"),
        "",
        *_limits(simulator),
        "",
        *horizon,
        *_own_devices(simulator),
        "",
        *_new_device(simulator),
    ]
    # A name must not end its comment.
    text = "".join("".join(each if each.isprintable() else " " for each in line) + "\n" for line in lines)
    keys = {key: value for key, value in tomllib.loads(text).items() if key not in ("format_version", "network")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmsWarning)  # the run gives them
        inputs = Study(simulator, **keys)._inputs
        single_case(inputs, method_of(inputs))  # refuses now what the run would
    return text, found


def _time(simulator: Simulator) -> tuple[list[str], list[str]]:
    """The lines on the periods, and those on the horizon."""
    profiles = simulator.profiles(None, None)
    nodes = len(simulator.feeder.nodes)
    coarser = math.ceil(profiles.periods * nodes / (0.9 * size.MOST_NODE_PERIODS))
    periods = profiles.periods // coarser
    step_minutes = profiles.step_minutes * coarser
    lines = [
        "# Without profiles the study is one period: the network as it stands."
        if profiles.periods == 1
        else f"# Without profiles the study follows the network's shapes: {profiles.periods:,} periods.",
        '# A profile file has a column for each value that varies. "pp-ems profiles FILE" shows how one is read.',
        *[f"# The network itself brings these columns: {some_of(map(_value, profiles.columns))}."]
        * bool(profiles.columns),
        _hint("profiles", "day.csv", "CSV, xlsx or Parquet, or a list of such files"),
        _hint("step_minutes", step_minutes, "the length of a period").removeprefix("# " * (coarser > 1)),
    ]
    fitting = _WINDOW_SHARE * size.most_window_periods(len(simulator.units) + 1, nodes, "sequential")
    window = max(min(round(1440 / step_minutes), _MOST_WINDOW_PERIODS, int(fitting)), 1)
    about = "# Plan so many hours at a time. Without a horizon, the whole study is one model."
    if periods <= window:
        return lines, [about, "# [horizon]", _hint("window_hours", 24), _hint("control_hours", 12, "then plan again")]
    return lines, [about, "[horizon]", f"window_hours = {_value(window * step_minutes / 60)}"]


def _regulators(simulator: Simulator) -> Iterator[str]:
    feeder = simulator.feeder
    choice = "local"
    try:
        _ = simulator.controls
    except InputError as error:
        choice = "fixed"
        yield f"# The network's controls cannot act. {error}"
    if feeder.taps or feeder.capacitors or choice == "fixed":
        yield f"# Taps: {len(feeder.taps)}. Switched capacitors: {len(feeder.capacitors)}."
        yield f'regulators = "{choice}"  # "local": their own controls move them; "fixed"; or "optimize"'
        yield ""


def _grid(simulator: Simulator) -> Iterator[str]:
    yield "[grid]"
    priced = any({"price", "cost_curve"} & grid.given().keys() for grid in simulator.defaults.grids)
    otherwise = "the network's own costs" if priced else "1, so that the cost counts kWh"
    yield _hint("price", "price", f"per kWh: a number or a profile column; by default {otherwise}")
    if len(simulator.defaults.grids) <= 1:
        yield _hint("export_price", 0.0, "by default, the price")
        yield _hint("max_export_kw", 1000, "max_import_kw and kva limit the connection too")


def _limits(simulator: Simulator) -> Iterator[str]:
    defaults = simulator.defaults
    view = voltage_view(simulator.feeder)
    has_limits = defaults.v_min_pu or defaults.v_max_pu or defaults.max_loading_percent
    yield "[limits]  # " + (
        "each takes the place of the network's own" if has_limits else "each is off until it is set"
    )
    try:
        voltages_pu = view.magnitudes(simulator.power_flows()[0])[energised_phases(simulator.feeder)]
        yield f"# As it stands, the network is at {voltages_pu.min():.3f} to {voltages_pu.max():.3f} pu."
    except SolveError as error:
        warnings.warn(f"The study may not solve. {error}", EmsWarning, stacklevel=2)
        yield f"# {error}"
    yield _hint("v_min_pu", 0.95)
    yield _hint("v_max_pu", 1.05)
    yield _hint("max_loading_percent", 100, "of each line's and transformer's rating")


def _own_devices(simulator: Simulator) -> Iterator[str]:
    listed = [unit for unit in simulator.units if unit.device.kind in _KEYS]
    others = [unit for unit in simulator.units if unit.device.kind not in _KEYS]
    if reading := getattr(simulator, "reading", None):  # of a pandapower net
        scheduled = {unit.element for unit in simulator.units}
        rows = [
            f"{table}.{row}" for table in ("storage", "sgen", "asymmetric_sgen") for row in reading.net[table].index
        ]
        yield from ("", "# Scheduled are the net's gens, and its elements in service with controllable = True.")
        if fixed := [row for row in rows if row not in scheduled]:
            yield f"# These are not, and keep their power: {some_of(fixed, 12)}."
    if others:
        yield "# These have their bounds and costs in the net's own tables:"
        yield from (f"#   {_described(unit)}" for unit in others)
    if listed:
        yield from ("", "# The network's own devices. It gives their ratings, and a key here amends them.")
    explained = set()
    for unit in listed:
        device = unit.device
        given = unit.device.given()
        yield from ("", f"[[{device.kind}]]  # {_described(unit)}", f"name = {_value(device.name)}")
        for key, (example, meaning) in _KEYS[device.kind].items():
            if (value := given.get(key, example) if key != "available" else example) is not None:
                yield _hint(key, value, "" if device.kind in explained else meaning)
        explained.add(device.kind)


def _described(unit: Placed) -> str:
    sizes = [(unit.device.p_min_kw, "p_min_kw"), (unit.device.p_max_kw, "p_max_kw")]
    box = "".join(f", {key} {value:g}" for value, key in sizes if isinstance(value, float))
    return f"{unit.element} at bus {unit.device.bus}{box}"


def _new_device(simulator: Simulator) -> Iterator[str]:
    feeder = simulator.feeder
    taken = {unit.device.name.lower() for unit in simulator.units}
    loaded = [feeder.nodes.bus[node] for node in feeder.loads.pairs.max(axis=1, initial=0) if feeder.live[node]]
    bus = max(loaded or feeder.nodes.bus[:1], key=lambda bus: len(feeder.nodes.by_bus[bus]))
    names = (f"new_battery{k or ''}" for k in range(len(taken) + 1))
    yield "# Add a device with a new name and a bus: [[storage]], [[pv]], [[wind]], [[generator]] and more."
    yield "# [[storage]]"
    yield _hint("name", next(name for name in names if name not in taken))
    yield _hint("bus", bus, f"all of its phases; {_value(bus + '.1')} would be phase a")
    yield _hint("kva", 50)
    yield _hint("kwh", 200)


def _hint(key: str, value: Any, meaning: str = "") -> str:
    return f"# {key} = {_value(value)}" + f"  # {meaning}" * bool(meaning)


def _value(value: Any) -> str:
    """In TOML. A backslash in a file's name would be read as a Windows path, so none is used to escape."""
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)
        return f"'{value}'" if "\\" in text and "'" not in value and value.isprintable() else text
    return json.dumps(value) if isinstance(value, bool) else f"{value:.12g}"


def _relative(path: Path, folder: Path) -> str:
    """Absolute if the two share no folder but the root."""
    path = path.parent.resolve() / path.name
    folder = folder.resolve()
    related = path.parts[:2] == folder.parts[:2]
    return (Path(os.path.relpath(path, folder)) if related else path).as_posix()
