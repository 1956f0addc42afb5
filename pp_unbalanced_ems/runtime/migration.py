"""Brings a checkpoint's piece of format 1 up to today's. It works on the JSON, before any record is made of it."""

from typing import Any

_PACKAGE = __name__.partition(".")[0]
_OUTCOME = "strategies.loop.Outcome"
_MOVED = {
    "model.case.Carry": "model.system.CarriedState",
    "model.microgrids.Iteration": "features.microgrids.admm.messages.Iteration",
    "model.microgrids.Negotiation": "features.microgrids.admm.messages.Negotiation",
    "results.realised.Tally": "results.steps.Tally",
    "results.realised.Violation": "devices.realised.Violation",
    "strategies.admm.averaging.Trail": "features.microgrids.admm.averaging.Trail",
    "strategies.admm.negotiation.Standing": "features.microgrids.admm.negotiation.Standing",
    "strategies.stochastic.Decision": _OUTCOME,
}
_RENAMED = {"negotiations": "records", "carries": "states"}


def from_format_1(piece: str, value: Any) -> Any:
    value = _moved(value)
    if not piece.startswith(("window-", "step-")):
        return value
    plan, state = value["tuple"]
    if piece.startswith("step-"):
        step = plan["record"][2]
        plan = step["plan"]
        plan["record"][2]["records"] = {"list": [*step["violations"]["list"], step["tally"]]}
    return _record(_OUTCOME, {"plans": {"list": [plan]}, "states": {"list": [state]}})


def _moved(value: Any) -> Any:
    if isinstance(value, list):
        return [_moved(member) for member in value]
    if not isinstance(value, dict):
        return value
    if "record" not in value:
        return {tag: _moved(content) for tag, content in value.items()}
    module, name, members = value["record"]
    if not module.startswith(f"{_PACKAGE}."):
        return value
    path = f"{module.removeprefix(_PACKAGE + '.')}.{name}"
    return _record(_MOVED.get(path, path), {_RENAMED.get(key, key): _moved(member) for key, member in members.items()})


def _record(path: str, members: dict[str, Any]) -> dict[str, Any]:
    return {"record": [*f"{_PACKAGE}.{path}".rsplit(".", 1), members]}
