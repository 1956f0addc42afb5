"""The caps on demand response that had to give way."""

from collections import defaultdict
from typing import Any

from ..errors import some_of
from ..model.plan import Plan
from ..profiles.table import Profiles


def relaxed_totals(plan: Plan) -> list[dict[str, Any]]:
    """The energy beyond each."""
    beyond_kwh: dict[tuple[str, str], float] = defaultdict(float)
    for relaxed in plan.relaxed:
        beyond_kwh[relaxed.device, relaxed.cap] += relaxed.excess_kwh
    return [{"device": device, "cap": cap, "excess_kwh": kwh} for (device, cap), kwh in beyond_kwh.items()]


def relaxation_note(profiles: Profiles, plan: Plan) -> str:
    caps = some_of('{cap} of "{device}" by {excess_kwh:.4g} kWh'.format(**total) for total in relaxed_totals(plan))
    first = profiles.label(min(relaxed.period for relaxed in plan.relaxed))
    return f"No dispatch keeps the caps on demand response. From {first} on, the schedule exceeds {caps}."
