"""From a study's inputs to what a strategy takes: a method, a planner, and a case for each way things may turn out."""

import warnings
from dataclasses import fields

from ..errors import EmsWarning, InputError
from ..feeder.settling import Controls
from ..formulations.base import Formulation
from ..formulations.registry import find_formulation
from ..model.case import Case, Method
from ..model.system import Network, Regulators, System
from ..simulators.base import Simulator
from ..solvers.options import Solver
from ..strategies.pareto import Pareto
from ..strategies.planning import Planner, plan_centrally
from ..strategies.stochastic import Outlook, Stochastic
from .inputs import Inputs
from .size import check_size


def formulation_of(inputs: Inputs, choice: str | Formulation | None) -> Formulation:
    """The bare name of the study's own formulation keeps its options."""
    of_study = find_formulation(inputs.settings.formulation)
    return of_study if not choice or choice == of_study.kind else find_formulation(choice)


def method_of(
    inputs: Inputs,
    formulation: str | Formulation | None = None,
    solver: Solver | str | None = None,
    allow_violations: bool = False,
) -> Method:
    """What is given takes the place of the study's own."""
    settings = inputs.settings
    chosen = Solver(name=solver) if isinstance(solver, str) else solver or settings.solver
    relax_steps = settings.horizon.relax_steps if settings.horizon else 0
    return Method(formulation_of(inputs, formulation), chosen, relax_steps, allow_violations)


def planner_of(inputs: Inputs, refused: str | None = None) -> Planner:
    """`refused` names a use of the study that only one model of all devices can serve."""
    planners = [feature.planner(refused) for feature in inputs.used_features]
    return next(filter(None, planners), plan_centrally)


def case_of(inputs: Inputs, method: Method, varies: bool = False) -> Case:
    """`varies` if the cases of other profiles must have the same feeder."""
    simulator = inputs.simulator
    settings = inputs.settings
    placed = list(inputs.fleet.placed.values())
    decisions = sum(account.decisions for feature in inputs.used_features for account in feature.accounts)
    devices = len(placed) + len(inputs.grids) + decisions
    scenarios = len(inputs.futures) or 1
    check_size(
        inputs.profiles, settings.horizon, devices, len(simulator.feeder.nodes), method.formulation.kind, scenarios
    )
    simulator.check_devices(placed)
    controls = _controls(simulator, settings.regulators)
    network = Network(simulator.feeder, controls, settings.regulators, simulator.balanced, simulator.find_bus)
    forecast = inputs.forecast
    system = System(
        network, forecast.profiles, forecast.demand, forecast.load_scale, placed, inputs.grids, inputs.limits
    )
    features = []
    for wanted in inputs.used_features:
        feature, system = wanted.place(system, simulator, varies)
        if feature is not None:
            features.append(feature)
    parts = {field.name: getattr(system, field.name) for field in fields(System)}
    return Case(**parts, objective=settings.objective, features=features, extensions=inputs.extensions, method=method)


def single_case(inputs: Inputs, method: Method) -> Case:
    """Refuses a study that has more than one."""
    if inputs.actual is not None:
        raise InputError("A study with actual profiles runs only through solve() and closed_loop().")
    refuse_outlook(inputs)
    return case_of(inputs, method)


def refuse_outlook(inputs: Inputs) -> None:
    if inputs.futures or inputs.settings.knee:
        raise InputError(
            f"A study with {'scenarios' if inputs.futures else 'a knee'} has several models for each window, and "
            "runs only through solve() and pareto(). Add to them all with study.extend(function)."
        )


def outlook_of(inputs: Inputs, method: Method, pareto: Pareto | None) -> Outlook:
    stochastic = inputs.settings.stochastic or Stochastic()
    if pareto is not None and stochastic.risk != "expected":
        raise pareto.refuse('a front is one of expected values. Leave out risk = "cvar".')
    if pareto is not None and "objective" in inputs.settings.given():
        message = f"The front is of {' and '.join(pareto.objectives)} alone: the weights in objective do not count."
        warnings.warn(message, EmsWarning, stacklevel=3)
    if not inputs.futures:
        case = case_of(inputs, method) if inputs.actual is None else single_case(inputs, method)
        return Outlook([case], [""], [1.0], stochastic)
    cases = [case_of(inputs.turning_out(future), method, varies=True) for future in inputs.futures]
    names = [future.name for future in inputs.futures]
    return Outlook(cases, names, [future.probability for future in inputs.futures], stochastic)


def _controls(simulator: Simulator, regulators: Regulators) -> Controls:
    """Where the study moves the taps, the controls only serve the case without control, so a fault in one can pass."""
    try:
        return Controls() if regulators == "fixed" else simulator.controls
    except InputError:
        if regulators == "local":
            raise
        return Controls()
