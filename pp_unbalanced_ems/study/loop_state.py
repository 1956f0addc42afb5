"""A closed loop's state as JSON. Voltages are left out: they follow from the powers and the settings."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..devices.caps import Relaxed
from ..errors import InputError
from ..feeder.settling import ControlState
from ..model.case import Carry, Case
from ..model.plan import AssetPlan, Plan
from ..results.folder import write_files
from ..results.realised import Tally, Violation

FORMAT_VERSION = 1
_KIND = "pp-unbalanced-ems closed loop"

Updates = Mapping[str, Mapping[str, list[Any]]]  # "forecast" or "actual" → column → each period's new value or None


@dataclass(frozen=True)
class Record:
    """A step that has happened."""

    plan: Plan
    tally: Tally
    violations: list[Violation]


def without_voltages(plan: Plan) -> Plan:
    return replace(plan, voltages=np.zeros((0, plan.periods), dtype=complex))


def write_state(path: Path, case: Case, carry: Carry, records: list[Record], updates: Updates) -> None:
    """Whole or not at all, and over no file but an earlier state."""
    if path.exists() and not (path.is_file() and _parsed(path).get("kind") == _KIND):
        raise InputError(f'"{path}" exists and is no saved closed loop. Choose another name.')
    state = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "study": _outline(case),
        "period": sum(record.tally.periods for record in records),
        "devices": carry.devices,
        "settings": carry.controls.settings,
        "backwards": sorted(carry.controls.backwards),
        "peak_import_kw": carry.peak_import_kw,
        "profiles": updates,
        "steps": [_encoded(record) for record in records],
    }
    write_files(path.parent, {path.name: json.dumps(state, default=_plain, allow_nan=False) + "\n"})


def read_state(path: str | os.PathLike[str], case: Case) -> tuple[Carry, list[Record], Updates]:
    state = _parsed(Path(path))
    if state.get("kind") != _KIND:
        raise InputError(f'"{path}" is no saved closed loop, or it has been damaged.')
    if state.get("format_version") != FORMAT_VERSION:
        version = state.get("format_version")
        raise InputError(f'"{path}" has format_version {version!r}; this release reads {FORMAT_VERSION}. Upgrade it.')
    try:
        if other := [key for key, value in _outline(case).items() if state["study"][key] != value]:
            raise InputError(f'"{path}" was saved by another study, which differs in its {" and ".join(other)}.')
        controls = ControlState(tuple(map(float, state["settings"])), frozenset(state["backwards"]))
        devices = {name: dict(own) for name, own in state["devices"].items()}
        records = [_decoded(step) for step in state["steps"]]
        if sum(record.plan.periods for record in records) != state["period"]:
            raise ValueError("its steps do not add up to its period")
        if len(controls.settings) != len(case.feeder.initial_settings):
            raise ValueError("its settings are not those of the network")
        updates = {key: dict(state["profiles"][key]) for key in ("forecast", "actual")}
        return Carry(controls, devices, float(state["peak_import_kw"])), records, updates
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f'"{path}" has been damaged: {error!r}.') from None


def _parsed(path: Path) -> dict[str, Any]:
    try:
        state = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f'Cannot read "{path}": {error.strerror}.') from None
    except (ValueError, RecursionError):
        return {}
    return state if isinstance(state, dict) else {}


def _outline(case: Case) -> dict[str, Any]:
    """What a study must share with the one that saved a state. Prices, forecasts and limits may change."""
    return {
        "periods": [case.profiles.periods, case.profiles.step_minutes, case.profiles.label(0)],
        "network": [len(case.feeder.nodes), len(case.feeder.branches), len(case.feeder.initial_settings)],
        "devices": [
            *([placed.device.kind, placed.device.name, placed.pairs.tolist()] for placed in case.placed),
            *(own.name for group in (case.grids, case.shedding, case.movable) for own in group),
        ],
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.array(None), value).tolist()
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"A device's state must be plain JSON values, and holds a {type(value).__name__}.")


def _encoded(record: Record) -> dict[str, Any]:
    plan = record.plan
    assets = {
        name: {"p_kw": own.power_kva.real, "q_kvar": own.power_kva.imag}
        | {"cost": own.cost, "co2_kg": own.co2_kg, "series": dict(own.series)}
        for name, own in plan.assets.items()
    }
    return {
        "tally": asdict(record.tally),
        "violations": [asdict(violation) for violation in record.violations],
        "assets": assets,
        "settings": plan.settings,
        "converged": plan.converged,
        "mip_gap": plan.mip_gap if np.isfinite(plan.mip_gap) else None,
        "rounds": plan.rounds,
        "faults": plan.faults,
        "relaxed": [asdict(cap) for cap in plan.relaxed],
    }


def _decoded(step: dict[str, Any]) -> Record:
    tally = Tally(**step["tally"])

    def rows(values: Any) -> Any:
        return np.array(values, dtype=float).reshape(-1, tally.periods)

    assets = {
        name: AssetPlan(
            rows(own["p_kw"]) + 1j * rows(own["q_kvar"]),
            rows(own["cost"])[0],
            rows(own["co2_kg"])[0],
            {key: rows(values)[0] for key, values in own["series"].items()},
        )
        for name, own in step["assets"].items()
    }
    plan = Plan(
        assets,
        rows(step["settings"]),
        rows([]).astype(complex),
        converged=bool(step["converged"]),
        mip_gap=np.inf if step["mip_gap"] is None else float(step["mip_gap"]),
        rounds=int(step["rounds"]),
        faults=list(step["faults"]),
        relaxed=[Relaxed(**cap) for cap in step["relaxed"]],
    )
    return Record(plan, tally, [Violation(**violation) for violation in step["violations"]])
