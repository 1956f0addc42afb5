"""Hands what a user's functions add to a window's model to the parties that it concerns.

The functions see one model of everything, as in a central run. Each change that they make then goes to the one
microgrid whose devices it names, or else to the operator, who has the network. What the network does behind
a point of coupling is in no party's model.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn
from scipy.sparse.csgraph import connected_components

from ....devices.window import Window
from ....errors import InputError
from ....feeder.network import Feeder
from ....feeder.quantities import Quantity
from ....formulations.base import Physics, Solution
from ....model.case import Case
from ....model.explaining import explained
from ....model.joint_model import take_objective
from ....model.system import CarriedState
from ....model.window_model import WindowModel
from ....solvers.options import Solver
from .own_model import MicrogridModel

OPERATOR = -1

Part = tuple[str, Any]  # a rule or a cost: how a message names it, and its expression


class _Unknowns(Physics):
    """Has a variable for each of the network's quantities, and no equations."""

    def __init__(self, block: pyo.Block, *_: object) -> None:
        self._variables = block.unknown = pyo.VarList()
        self._by_quantity: dict[tuple[int, int], Any] = {}
        self.meaning: dict[int, tuple[Quantity, int]] = {}  # by the variable's id

    def express(self, quantity: Quantity, period: int) -> Any:
        if (id(quantity), period) not in self._by_quantity:
            variable = self._by_quantity[id(quantity), period] = self._variables.add()
            self.meaning[id(variable)] = quantity, period
        return self._by_quantity[id(quantity), period]

    def solve(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Solution:
        raise NotImplementedError("Only the parties' models are solved.")


class Additions:
    def __init__(self, case: Case, window: Window, state: CarriedState, microgrids: Sequence[MicrogridModel]) -> None:
        built = WindowModel(replace(case, extensions=()).reusing(case), window, state, attach=_Unknowns)
        assert isinstance(built.physics, _Unknowns)
        model = self._model = built.model
        self._meaning = built.physics.meaning
        self._microgrids = microgrids
        variables = [(v, ComponentUID(v), _limits_of(v)) for v in model.component_data_objects(pyo.Var)]
        rules = [(rule, ComponentUID(rule), rule.expr) for rule in _rules_of(model)]
        objective = _terms(model.objective.expr)
        for extend in case.extensions:
            extend(model)

        self._place = {id(variable): place for variable, place, _ in variables if id(variable) not in self._meaning}
        self._narrowed = [v for v, _, limits in variables if id(v) in self._place and _limits_of(v) != limits]
        kept = {id(rule): rule.expr for rule in _rules_of(model)}
        self._dropped = [place for rule, place, expression in rules if kept.get(id(rule)) is not expression]
        unchanged = {id(rule) for rule, _, expression in rules if kept.get(id(rule)) is expression}
        terms = _terms(take_objective(model))
        for key, (weight, product) in objective.items():
            terms[key] = terms.get(key, (0.0,))[0] - weight, product
        added_rules = [rule for rule in _rules_of(model) if id(rule) not in unchanged]
        added_costs = [weight * product for weight, product in terms.values() if abs(weight) > 1e-12]

        parts = [(f'the constraint "{rule.name}"', rule.expr) for rule in added_rules]
        parts += [("a term of the objective", cost) for cost in added_costs]
        self._refuse_hidden_quantities(case.feeder, parts)
        owners = iter(self._owners(parts))
        self._owned_rules = [(rule, next(owners)) for rule in added_rules]
        self._owned_costs = [(cost, next(owners)) for cost in added_costs]

    def add_to(self, party: int, model: pyo.Block, physics: Physics | None = None) -> None:
        """`party` is a microgrid's number, or `OPERATOR` with the `physics` of its model."""
        block = model.additions = pyo.Block()
        block.variables = pyo.VarList()
        twins: dict[int, Any] = {}

        def moved(expression: Any) -> Any:
            for variable in identify_variables(expression):
                if id(variable) not in twins:
                    twins[id(variable)] = self._twin(variable, model, physics)
            return replace_expressions(expression, twins)

        for variable in self._narrowed:
            if self._owner_of(self._place[id(variable)]) == party:
                _copy_limits(variable, moved(variable))
        for place in self._dropped:
            if self._owner_of(place) == party:
                _found(place, model).deactivate()
        for rule, owner in self._owned_rules:
            if owner == party:
                block.add_component(rule.name, pyo.Constraint(expr=moved(rule.expr)))
                explained(block.component(rule.name), partial(_out_of_reach, rule.name))
        model.objective.expr += pyo.quicksum(moved(cost) for cost, owner in self._owned_costs if owner == party)

    def _refuse_hidden_quantities(self, feeder: Feeder, parts: Sequence[Part]) -> None:
        """Behind a coupling the operator has the wires without their loads, and the microgrid has no wires."""
        definitions = self._definitions_in_terms()
        for title, expression in parts:
            for variable in identify_variables(expression):
                unknown = definitions.get(id(variable), variable)
                if id(unknown) not in self._meaning:
                    continue
                quantity, _ = self._meaning[id(unknown)]
                for microgrid in self._microgrids:
                    if microgrid.coupling.hides(feeder, quantity):
                        raise InputError(
                            f'Under coordination "admm" no owner knows the network behind the point of coupling of '
                            f"{microgrid.coupling.microgrid.title}, but {title} uses {self._name_of(unknown)}, which "
                            'depends on it. Use coordination "central".'
                        )

    def _definitions_in_terms(self) -> dict[int, Any]:
        """The network's quantity that a variable of an objective term stands for, by the variable's id."""
        definitions: dict[int, Any] = {}
        for rule in _rules_of(self._model.term_parts):
            variables = list(identify_variables(rule.expr))
            for unknown in (variable for variable in variables if id(variable) in self._meaning):
                definitions |= {id(variable): unknown for variable in variables if id(variable) not in self._meaning}
        return definitions

    def _name_of(self, unknown: Any) -> str:
        """As the user wrote it."""
        expressions = self._model.component_data_objects(pyo.Expression)
        return next((named.name for named in expressions if named.expr is unknown), "a quantity of the network")

    def _owners(self, parts: Sequence[Part]) -> list[int]:
        """Parts that share a variable of the user's have the same."""
        first_use: dict[int, int] = {}
        shared = sp.lil_array((len(parts) + 1,) * 2)
        named: list[set[int]] = [set() for _ in parts]
        for k, (_, expression) in enumerate(parts):
            for variable in identify_variables(expression):
                if id(variable) in self._meaning:
                    named[k].add(OPERATOR)
                elif id(variable) in self._place:
                    named[k].add(self._owner_of(self._place[id(variable)]))
                else:
                    shared[k, first_use.setdefault(id(variable), k)] = 1
        groups = defaultdict(list)
        for k, label in enumerate(connected_components(shared, directed=False)[1][:-1].tolist()):
            groups[label].append(k)
        owners = [OPERATOR] * len(parts)
        for group in groups.values():
            parties = set().union(*(named[k] for k in group))
            if len(parties) > 1:
                names = [self._title_of(party) for party in sorted(parties)]
                raise InputError(
                    f'Under coordination "admm" each owner solves its own problem, but {parts[min(group)][0]} joins '
                    f'{" and ".join(names)}. Write one for each, or use "central".'
                )
            for k in group if parties else ():
                (owners[k],) = parties
        return owners

    def _title_of(self, party: int) -> str:
        return "the operator" if party == OPERATOR else f'"{self._microgrids[party].coupling.name}"'

    def _owner_of(self, place: ComponentUID) -> int:
        models = [microgrid.model for microgrid in self._microgrids]
        holders = (k for k, model in enumerate(models) if place.find_component_on(model) is not None)
        return next(holders, OPERATOR)

    def _twin(self, variable: Any, model: pyo.Block, physics: Physics | None) -> Any:
        if id(variable) in self._meaning:
            assert physics is not None
            return physics.express(*self._meaning[id(variable)])
        if id(variable) in self._place:
            return _found(self._place[id(variable)], model)
        twin = model.additions.variables.add()
        twin.set_value(variable.value, skip_validation=True)
        _copy_limits(variable, twin)
        return twin


def _rules_of(model: pyo.Block) -> Iterator[Any]:
    return model.component_data_objects(pyo.Constraint, active=True)


def _limits_of(variable: Any) -> tuple[Any, ...]:
    return variable.bounds, id(variable.domain), variable.value if variable.fixed else None


def _copy_limits(variable: Any, twin: Any) -> None:
    twin.domain = variable.domain
    twin.bounds = (variable.value, variable.value) if variable.fixed else variable.bounds


def _terms(objective: Any) -> dict[Any, tuple[float, Any]]:
    """The weight of each variable, of each product of two, and of the rest."""
    expanded = generate_standard_repn(objective)
    terms: dict[Any, tuple[float, Any]] = {}
    for weight, variable in zip(expanded.linear_coefs, expanded.linear_vars, strict=True):
        terms[id(variable)] = weight, variable
    for weight, (first, second) in zip(expanded.quadratic_coefs, expanded.quadratic_vars, strict=True):
        terms[frozenset((id(first), id(second)))] = weight, first * second
    if expanded.nonlinear_expr is not None:
        terms[str(expanded.nonlinear_expr)] = 1.0, expanded.nonlinear_expr
    return terms


def _found(place: ComponentUID, model: pyo.Block) -> Any:
    component = place.find_component_on(model)
    if component is None:
        raise InputError(f'Under coordination "admm" no owner\'s own model has "{place}". Use "central".')
    return component


def _out_of_reach(name: str, amount: float, during: str) -> str:
    return f'No dispatch meets the constraint "{name}"; the best misses it by {amount:.5g}.'
