"""A closed loop's state as JSON. Voltages are left out: they follow from the powers and the settings."""

import json
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..devices.caps import Relaxed
from ..devices.realised import Violation
from ..errors import InputError
from ..feeder.settling import ControlState
from ..model.case import Case
from ..model.plan import AssetPlan, Plan
from ..model.system import CarriedState
from ..results.folder import write_files
from ..results.steps import Tally
from ..runtime.codec import from_text, to_text
from .updates import Updates

FORMAT_VERSION = 1
_KIND = "pp-unbalanced-ems closed loop"


def write_state(path: Path, case: Case, carried: CarriedState, plans: Sequence[Plan], updates: Updates) -> None:
    """Whole or not at all, and over no file but an earlier state."""
    if path.exists() and not (path.is_file() and _parsed(path).get("kind") == _KIND):
        raise InputError(f'"{path}" exists and is no saved closed loop. Choose another name.')
    state = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "study": _outline(case),
        "period": sum(plan.periods for plan in plans),
        "devices": carried.devices,
        "settings": carried.controls.settings,
        "backwards": sorted(carried.controls.backwards),
        "peak_import_kw": carried.peak_import_kw,
        "profiles": vars(updates),
        "steps": [_encoded(plan) for plan in plans],
    }
    write_files(path.parent, {path.name: json.dumps(state, default=_plain, allow_nan=False) + "\n"})


def read_state(path: str | os.PathLike[str], case: Case) -> tuple[CarriedState, list[Plan], Updates]:
    state = _parsed(Path(path))
    if state.get("kind") != _KIND:
        raise InputError(f'"{path}" is no saved closed loop, or it has been damaged.')
    if state.get("format_version") != FORMAT_VERSION:
        version = state.get("format_version")
        raise InputError(f'"{path}" has format_version {version!r}; this release reads {FORMAT_VERSION}. Upgrade it.')
    try:
        other = [key for key, value in _outline(case).items() if state["study"][key] != value]
        if other:
            raise InputError(f'"{path}" was saved by another study, which differs in its {" and ".join(other)}.')
        controls = ControlState(tuple(map(float, state["settings"])), frozenset(state["backwards"]))
        devices = {name: dict(values) for name, values in state["devices"].items()}
        plans = [_decoded(step) for step in state["steps"]]
        if sum(plan.periods for plan in plans) != state["period"]:
            raise ValueError("its steps do not add up to its period")
        if len(controls.settings) != len(case.feeder.initial_settings):
            raise ValueError("its settings are not those of the network")
        updates = Updates(dict(state["profiles"]["forecast"]), dict(state["profiles"]["actual"]))
        return CarriedState(controls, devices, float(state["peak_import_kw"])), plans, updates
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
            *(account.name for account in case.accounts if account.role != "device"),
        ],
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.array(None), value).tolist()
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"A device's state must be plain JSON values, and holds a {type(value).__name__}.")


def _encoded(plan: Plan) -> dict[str, Any]:
    (tally,) = plan.records_of(Tally)
    others = [record for record in plan.records if not isinstance(record, Tally | Violation)]
    assets = {
        name: {"p_kw": asset.power_kva.real, "q_kvar": asset.power_kva.imag}
        | {"cost": asset.cost, "co2_kg": asset.co2_kg, "series": dict(asset.series)}
        for name, asset in plan.assets.items()
    }
    return {
        "tally": asdict(tally),
        "violations": [
            asdict(violation) | {"excess": min(violation.excess, sys.float_info.max)}
            for violation in plan.records_of(Violation)
        ],
        "assets": assets,
        "settings": plan.settings,
        "converged": plan.converged,
        "mip_gap": plan.mip_gap if np.isfinite(plan.mip_gap) else None,
        "rounds": plan.rounds,
        "faults": plan.faults,
        "relaxed": [asdict(cap) for cap in plan.relaxed],
        **({"records": to_text(others)} if others else {}),
    }


def _decoded(step: dict[str, Any]) -> Plan:
    tally = Tally(**step["tally"])

    def rows(values: Any) -> Any:
        return np.array(values, dtype=float).reshape(-1, tally.periods)

    assets = {
        name: AssetPlan(
            rows(asset["p_kw"]) + 1j * rows(asset["q_kvar"]),
            rows(asset["cost"])[0],
            rows(asset["co2_kg"])[0],
            {key: rows(values)[0] for key, values in asset["series"].items()},
        )
        for name, asset in step["assets"].items()
    }
    violations = [Violation(**violation) for violation in step["violations"]]
    others = from_text(step["records"]) if "records" in step else []
    return Plan(
        assets,
        rows(step["settings"]),
        rows([]).astype(complex),
        converged=bool(step["converged"]),
        mip_gap=np.inf if step["mip_gap"] is None else float(step["mip_gap"]),
        rounds=int(step["rounds"]),
        faults=list(step["faults"]),
        relaxed=[Relaxed(**cap) for cap in step["relaxed"]],
        records=[*others, *violations, tally],
    )
