"""Ordinary Pyomo additions to a model with a battery "ess" and a generator "gen", drawn at random from a seed.

Each comes in two spellings with one optimum: with the generous numbers that people write, and with tight ones.
"""

import random

import pandas as pd
import pyomo.environ as pyo
from small_studies import two_bus_circuit

import pp_unbalanced_ems as ems

PRICES = [0.05, 0.25, 0.11, 0.32]


def battery_study(folder, ohms=1e-5, prices=PRICES, **keys):
    """With the default line the network has no losses to speak of, so every formulation has the same optimum."""
    path = folder / "circuit.dss"
    path.write_text(two_bus_circuit(ohms, load_kw=900))
    study = ems.Study(path, pd.DataFrame({"price": prices}), step_minutes=60, grid=ems.Grid(price="price"), **keys)
    study.add(ems.Storage(name="ess", bus="b", kva=600, p_min_kw=-500, p_max_kw=500, kwh=2000))
    return study.add(ems.Generator(name="gen", bus="b", kva=400, kw=300, cost_per_kwh=0.2))


class Additions:
    def __init__(self, model, seed, generous):
        self.model = model
        self.random = random.Random(seed)
        self.generous = generous
        self.names = []

    def add(self, count):
        kinds = [name for name in vars(Additions) if name.startswith("add_")]
        for k in range(count):
            self.names.append(self.random.choice(kinds))
            self.model.add_component(f"mine_{k}", pyo.Block(concrete=True))
            getattr(self, self.names[-1])(self.model.component(f"mine_{k}"))
        return self

    def power(self):
        """Something that the optimum wants high, and that can always be brought down to zero."""
        t = self.random.choice([1, 3])
        device = self.model.device
        return self.random.choice([device["ess"].p_kw[t], device["gen"].p_kw[t], 900 - device["grid"].p_kw[t]])

    def big(self, tight, unbounded=False):
        drawn = self.random.choice([1e4, 1e6, 1e8, 1e12 if unbounded else 1e7, None if unbounded else 1e5])
        return drawn if self.generous else tight

    def kw(self):
        return self.random.uniform(20, 280)

    def add_cap(self, block):
        unit = self.random.choice([1e-3, 1, 1e3])
        block.cap = pyo.Constraint(expr=unit * self.power() <= unit * self.kw())

    def add_idle_cap(self, block):
        block.cap = pyo.Constraint(expr=self.power() <= 100 * self.big(10))

    def add_soft_cap(self, block):
        unit = self.random.choice([1e-3, 1, 1, 1e3])
        block.slack = pyo.Var(bounds=(0, self.big(1e3 / unit, True) if unit >= 1 else None))
        block.cap = pyo.Constraint(expr=self.power() <= self.kw() + unit * block.slack)
        self.model.objective.expr += self.random.choice([0.01, 10, 1e3, 1e6]) * unit * block.slack

    def add_demand_that_cannot_be_met(self, block):
        block.short = pyo.Var(bounds=(0, self.big(1e3, True)))
        block.floor = pyo.Constraint(expr=self.model.device["gen"].p_kw[2] + block.short >= 300 + self.kw())
        self.model.objective.expr += self.random.choice([1, 100, 1e4]) * block.short

    def add_blocks_of_power(self, block):
        most = self.random.choice([2.7, 1.2, self.big(30, True)])
        block.units = pyo.Var(within=pyo.Integers, bounds=(-0.5, most))
        block.cap = pyo.Constraint(expr=self.power() <= self.kw() / 2 * block.units + 10)
        self.model.objective.expr += self.random.uniform(0.1, 6) * block.units

    def add_fee(self, block):
        block.paid = pyo.Var(within=pyo.Binary)
        block.cap = pyo.Constraint(expr=self.power() <= self.kw() + self.big(1e3) * block.paid)
        self.model.objective.expr += self.random.choice([1, 10, 40, 1e6]) * block.paid

    def add_either(self, block):
        block.first = pyo.Var(within=pyo.Binary)
        block.one = pyo.Constraint(expr=self.power() <= self.kw() + self.big(1e3) * block.first)
        block.other = pyo.Constraint(expr=-self.power() >= -self.kw() - self.big(1e3) * (1 - block.first))

    def add_peak_charge(self, block):
        most = self.big(3e3, True)
        block.peak = pyo.Var(bounds=(most and -most, most))
        grid = self.model.device["grid"].p_kw
        block.covers = pyo.Constraint(self.model.periods, rule=lambda b, t: grid[t] <= b.peak)
        self.model.objective.expr += self.random.choice([0.05, 15]) * block.peak

    def add_levels(self, block):
        levels = [0, round(self.kw()), 290]
        if self.generous:
            block.level = pyo.Var(within=pyo.Set(initialize=levels))
            level = block.level
        else:
            block.picked = pyo.Var(range(3), within=pyo.Binary)
            block.one = pyo.Constraint(expr=sum(block.picked.values()) == 1)
            level = sum(kw * picked for kw, picked in zip(levels, block.picked.values(), strict=True))
        block.cap = pyo.Constraint(expr=self.power() <= level)
        self.model.objective.expr += self.random.uniform(0.01, 0.15) * level

    def add_wear(self, block):
        change = self.model.device["ess"].p_kw[1] - self.model.device["ess"].p_kw[2]
        price = self.random.uniform(0.01, 0.2)
        if self.generous:
            self.model.objective.expr += price * abs(change)
            return
        block.size = pyo.Var()
        block.sides = pyo.Constraint([-1, 1], rule=lambda b, sign: sign * change <= b.size)
        self.model.objective.expr += price * block.size


def optimum_by_highs(study, seed, count=3):
    """The objective and the cost of the tight spelling, on the whole linear model. No solver of the package runs."""
    model = study.build("lindist3flow")
    Additions(model, seed, generous=False).add(count)
    pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
    return pyo.value(model.objective), pyo.value(model.cost)


def optimum_by(formulation, study, seed, count=3):
    model = study.build(formulation)
    Additions(model, seed, generous=True).add(count)
    result = study.solve(model)
    return pyo.value(model.objective), result
