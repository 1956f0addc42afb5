"""A series held against what it is used as. What cannot be right is refused, and a suspicion is a warning."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..errors import EmsWarning, InputError
from ..feeder.arrays import RealArray
from .units import Unit

# Wanted per kWh, in kW, as a share of a rating, as a factor on a nominal value, in kg per kWh, or as written.
Measure = Literal["price", "power", "share", "scale", "emissions", "plain"]
MeterSigns = Literal["none", "some", "clear"]

_MOST_SHARE = 2.0  # cold panels under bright clouds reach about 1.5
_MOST_USUAL_SCALE = 20.0  # loads of a nominal 1 kW are scaled by their power in kW, which peaks near 15
_MOST_PRICE_PER_KWH = 3.0
_MOST_KG_PER_KWH = 3.0  # lignite gives 1.2
_SAMPLES = 500
_WHOLESALE_WORDS = r"(?<![a-z])(?:lb?mps?|rrp)(?![a-z])"
_METER_WORDS = r"meter|reading|register|counter|cumul|kumul|z(?:ä|ae)hler|running.total|total.energy|sensor\.\w*energy"


@dataclass(frozen=True)
class Evidence:
    """What a column looks like over the whole study, so that every window judges it alike and at no cost."""

    peak: float
    usual: float  # the size that a quarter of the periods exceed
    meter: MeterSigns = "none"
    base: float | str | None = None
    unit_given: bool = False  # by the study, which thereby vouches for the sizes
    doubt: str | None = None  # a warning for any use
    warned: set[str] = field(default_factory=set, compare=False)  # a fleet of devices may share one column


def sizes_of(values: RealArray) -> tuple[float, float]:
    """The peak and the usual size."""
    sizes = np.abs(values)
    sample = np.sort(sizes[:: len(sizes) // _SAMPLES | 1])
    return float(sizes.max()), float(sample[3 * len(sample) // 4])


def meter_signs(values: RealArray, labels: str) -> MeterSigns:
    """Whether the rows look like a running total. `labels` is the text that the file has on them."""
    head = values[:_SAMPLES]
    steps = np.diff(head)
    if np.count_nonzero(steps < 0) * 12 > np.count_nonzero(steps > 0):
        return "none"
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises = steps[steps > 0]
    falls = np.flatnonzero(steps < 0)
    if len(rises) < 2 or values[0] < 0 or values.max() <= _MOST_SHARE:
        return "none"
    if len(falls):  # a total of the day or the month begins again at zero
        restarts = (values[falls + 1] < 0.05 * values[falls]).all() and len(rises) >= 12 * len(falls)
        return "some" if restarts else "none"
    shaped = len(rises) >= 12 or values[0] > 20 * rises.mean()
    named = len(rises) >= 3 and re.search(_METER_WORDS, labels, re.IGNORECASE) is not None
    if shaped and named:
        return "clear"
    return "some" if shaped or named else "none"


def check(evidence: Evidence, measure: Measure, unit: Unit | None, name: str, source: str) -> None:
    """Raise `InputError` or warn, if the column is unlikely to be what it is used as."""
    if measure == "plain":
        return
    column = f'column "{name}" of {source}'
    cause = None
    refused = False
    if measure == "price" and unit is None and evidence.usual > _MOST_PRICE_PER_KWH:
        refused = re.search(_WHOLESALE_WORDS, name, re.IGNORECASE) is not None
        cause = (
            f"has no unit, and {evidence.usual:.4g} is high for a price per kWh. Say its unit with "
            f'units = {{ "{name}" = "USD/MWh" }}, "ct/kWh" or "per kWh"'
        )
    elif measure == "emissions" and unit is None and evidence.usual > _MOST_KG_PER_KWH:
        cause = (
            f"has no unit, and {evidence.usual:.4g} is too high for kg per kWh. Say its unit with "
            f'units = {{ "{name}" = "g/kWh" }} or the like'
        )
    elif measure in ("share", "scale"):
        cause, refused = _judge_share(evidence, measure, unit, name)
    if evidence.meter != "none" and measure in ("power", "share", "scale"):
        refused = refused or evidence.meter == "clear"
        cause = (
            "never falls, or only to begin again, so it may be the running total of a meter. If it is, set "
            f'cumulative = ["{name}"] and units = {{ "{name}" = "kWh" }}, and if not, cumulative = []'
        )
    if refused:
        raise InputError(f"{column} {cause}, in the file's entry under profiles.")
    for suspicion in filter(None, (cause, evidence.doubt)):
        if suspicion not in evidence.warned:
            message = f"profiles: {column} {suspicion}, in the file's entry under profiles."
            warnings.warn(message, EmsWarning, stacklevel=4)
            evidence.warned.add(suspicion)


def _judge_share(evidence: Evidence, measure: Measure, unit: Unit | None, name: str) -> tuple[str | None, bool]:
    """Why the values are too large, and whether they are beyond doubt."""
    factor = unit.factor if unit else 1.0
    peak = evidence.peak * factor
    if measure == "share":
        refused = suspect = peak > _MOST_SHARE
    else:
        refused = evidence.usual * factor > _MOST_USUAL_SCALE
        suspect = peak > _MOST_USUAL_SCALE
    if not suspect or (evidence.unit_given and evidence.base is None):
        return None, False
    if evidence.base is not None:
        cause = (
            f"reaches {peak:.4g} times its base, where about 1 is usual. The base of a power or an energy is in kW. "
            f'Change it, or set base = {{ "{name}" = "peak" }}'
        )
        return cause, refused
    if unit is not None:
        cause = (
            f"reaches {evidence.peak:.4g} {unit.text}, a share of {peak:.4g} where about 1 is usual. "
            f'Correct or confirm its unit with units = {{ "{name}" = "{unit.text}" }}'
        )
        return cause, False
    cause = (
        f"has no unit and reaches {peak:.4g}, far above a share of 1. Say its unit with "
        f'units = {{ "{name}" = "W/m2" }}, "%" or "pu", or divide it with base = {{ "{name}" = "peak" }}'
    )
    return cause, refused
