"""What a checkpoint knows its study by. The layout is part of the format, so it stays however the code is arranged."""

from typing import Any

from ..features.islanding.feature import IslandingFeature
from ..features.microgrids.feature import MicrogridsFeature
from ..features.power_quality.feature import PowerQualityFeature
from ..features.security.frequency import FrequencyFeature
from ..features.security.reserve import ReserveFeature
from ..features.shedding.feature import SheddingFeature
from ..features.taps.feature import TapsFeature
from ..feeder.islands import Islanding
from ..model.case import Case
from ..model.system import CarriedState
from ..runtime.fingerprint import Shape
from ..strategies.pareto import Pareto
from ..strategies.stochastic import Outlook
from ..strategies.windows import Windows
from .inputs import Inputs

_OF_FIRST_RELEASE = (
    FrequencyFeature,
    IslandingFeature,
    MicrogridsFeature,
    PowerQualityFeature,
    ReserveFeature,
    SheddingFeature,
    TapsFeature,
)


def of_rolling_run(inputs: Inputs, case: Case, windows: Windows) -> list[Any]:
    microgrids = case.feature(MicrogridsFeature)
    options = [microgrids.admm] if microgrids and microgrids.admm else []
    return [_of_case(inputs, case), windows.since(0), case.method.allow_violations, *options]


def of_outlook(inputs: Inputs, outlook: Outlook, windows: Windows, pareto: Pareto | None) -> list[Any]:
    cases = [_of_case(inputs, case) for case in outlook.cases]
    allow_violations = outlook.cases[0].method.allow_violations
    members = [cases, outlook.names, outlook.probabilities, outlook.stochastic, allow_violations]
    return [Shape("Outlook", members), windows.since(0), pareto]


def of_closed_loop(inputs: Inputs, forecast: Case, actual: Case, windows: Windows, state: CarriedState) -> list[Any]:
    cases = [_of_case(inputs, forecast), _of_case(inputs, actual)]
    carried = Shape("Carry", [state.controls, state.devices, state.peak_import_kw])
    options = of_rolling_run(inputs, forecast, windows)[2:]
    return [*cases, windows.length, windows.control, options[0], carried, *options[1:]]


def _of_case(inputs: Inputs, case: Case) -> Shape:
    network = case.network
    taps = case.feature(TapsFeature)
    islands = case.feature(IslandingFeature)
    shedding = case.feature(SheddingFeature)
    quality = case.feature(PowerQualityFeature)
    reserve = case.feature(ReserveFeature)
    frequency = case.feature(FrequencyFeature)
    microgrids = case.feature(MicrogridsFeature)
    operation = [
        inputs.settings.limits,
        quality.lines if quality else [],
        reserve and reserve.reserve,
        frequency and frequency.limits,
    ]
    members = [
        *(network.feeder, network.controls, network.regulators),
        *(case.profiles, case.demand, case.placed, case.grids, case.limits),
        *(case.method.formulation, case.method.solver, case.extensions, case.objective),
        taps.equipment if taps else [],
        islands.islanding if islands else Islanding(),
        shedding.schemes if shedding else [],
        Shape("Operation", operation),
        microgrids.couplings if microgrids else [],
        *(case.method.relax_steps, network.balanced),
        *(feature for feature in case.features if not isinstance(feature, _OF_FIRST_RELEASE)),
    ]
    return Shape("Case", members)
