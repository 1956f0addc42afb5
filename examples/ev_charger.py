"""A device of your own: an electric-vehicle charger, with a voltage constraint of your own, in every formulation."""

import pandas as pd
import pyomo.environ as pyo

import pp_unbalanced_ems as ems


class Charger(ems.Device):
    """Delivers `kwh` by the study's end, at up to `kw` while the column `plugged` is 1."""

    kw: float
    kwh: float
    plugged: str

    def build(self, block, window, state):
        most_kw = self.kw * window.profiles.series(self.plugged, self.title)
        for t in window.periods:
            block.p_kw[t].bounds = (-most_kw[window.start + t], 0)  # power into the network is positive
            block.q_kvar[t].fix(0)
        later_kwh = most_kw[window.span.stop :].sum() * window.step_hours  # what later windows can still deliver
        needed_kwh = self.kwh - state.get("kwh", 0) - later_kwh
        block.full = pyo.Constraint(expr=-sum(block.p_kw.values()) * window.step_hours >= needed_kwh)

    def state_after(self, block, window, state, periods):
        return {"kwh": state.get("kwh", 0) - sum(block.p_kw[t].value for t in range(periods)) * window.step_hours}


if __name__ == "__main__":
    night = {"load": [0.9, 0.8, 0.6, 0.5, 0.5, 0.6], "price": [0.2, 0.15, 0.1, 0.06, 0.05, 0.08], "home": [0] + [1] * 5}
    keys = {"grid": ems.Grid(price="price"), "loads": ems.Loads(scale="load"), "regulators": "fixed"}
    study = ems.Study("ieee13", pd.DataFrame(night), step_minutes=60, **keys)
    study.add(Charger(name="depot", bus="611.3", kw=300, kwh=600, plugged="home"))

    @study.extend
    def keep_the_depot_strong(model):
        model.strong = pyo.Constraint(range(2, 6), rule=lambda m, t: m.network.voltage_pu["611", "c", t] >= 1.02)

    for formulation in ("sequential", "ivr", "linear_iv", "lindist3flow"):
        result = study.solve(formulation=formulation)
        print(f"{formulation:13} cost {result.cost:.2f}, kW", (-result.setpoints.p_kw).round().abs().tolist())
