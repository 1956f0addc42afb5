"""A user's program against the first release. `python program.py`, run with commit e5526ec, wrote `samples`.

It must never change. The run folder lacks its report.html, for its size, and its dispatch.dss has a relative path.
"""

import json
import warnings
from contextlib import suppress
from pathlib import Path

import opendssdirect
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
from pandapower.timeseries import run_timeseries

import pp_unbalanced_ems as ems

SAMPLES = Path(__file__).parent / "samples"
PRICES = pd.DataFrame({"price": [0.1, 0.2, 0.5]})


class Heater(ems.Device):
    kw: float
    kwh: float

    def build(self, block, window, state):
        for t in window.periods:
            block.p_kw[t].bounds = (-self.kw, 0)
            block.q_kvar[t].fix(0)
        later_kwh = self.kw * window.periods_after * window.step_hours
        needed_kwh = self.kwh - state.get("kwh", 0) - later_kwh
        block.full = pyo.Constraint(expr=-sum(block.p_kw.values()) * window.step_hours >= needed_kwh)

    def state_after(self, block, window, state, periods):
        return {"kwh": state.get("kwh", 0) - sum(block.p_kw[t].value for t in range(periods)) * window.step_hours}


def study(**keys):
    keys = {"horizon": ems.Horizon(window_hours=2, control_hours=1), **keys}
    made = ems.Study(
        SAMPLES / "feeder.dss",
        pd.read_csv(SAMPLES / "day.csv").drop(columns="time"),
        grid=ems.Grid(price="price", co2_kg_per_kwh=0.4),
        loads=ems.Loads(scale="load"),
        limits=ems.Limits(v_min_pu=0.9, v_max_pu=1.1),
        **keys,
    )
    return made.add(
        ems.Storage(name="battery", bus="town", kva=90, kwh=120, discharge_efficiency=0.9),
        ems.PV(name="roof", bus="hub.2", kw=80, available="sun"),
        ems.Generator(name="engine", bus="hub", kva=200, cost_per_kwh=0.14, co2_kg_per_kwh=0.8),
    )


def runs():
    """Those that keep a checkpoint, each with the number of reports of progress after which it was interrupted."""
    return {
        "rolling": (ems.Study.from_file(SAMPLES / "study.toml").solve, 2),
        "closed_loop": (study(actual=ems.Actual(scale={"load": 1.1, "sun": 0.5})).solve, 2),
        "scenarios": (study(scenario=[ems.Scenario(name="low", load_p=0.8), ems.Scenario(name="high")]).solve, 3),
        "knee": (study(knee=ems.Knee(points=3), regulators="fixed").solve, 2),
        "admm": (study(microgrid=ems.Microgrid(name="town", branch="spur"), coordination="admm").solve, 8),
    }


def street():
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source)
    pp.create_line(net, source, end, 0.1, "NAYY 4x50 SE")
    pp.create_load(net, end, 0.02)
    pp.create_storage(net, end, 0, 0.01, sn_mva=0.02, soc_percent=20, controllable=True)
    return net


def figures():
    """What the program prints, by name."""
    found = {}
    plain = study(horizon=None, regulators="fixed")
    plain.add(
        Heater(name="heater", bus="town.2", kw=20, kwh=30),
        ems.Wind(name="mill", bus="hub", kw=30, available=0.5),
        ems.Statcom(name="svc", bus="town", kva=20),
        ems.Shiftable(name="pump", bus="hub", kw=10, daily_kwh=15),
        ems.Appliance(name="kiln", bus="hub", kw=10, run_hours=2),
        ems.Generator(name="unit", bus="hub", kva=50, machine=ems.Machine(), cost_curve=ems.Curve(linear=0.2)),
        ems.Shedding(price=3),
    )
    plain.extend(lambda model: model.device["engine"].p_kw[2].setub(150))
    model = plain.build()
    model.firm = pyo.Constraint(expr=model.device["battery"].p_kw[0] >= -20)
    result = plain.solve(model, solver=ems.Solver(mip_gap=1e-6))
    found["built"] = [result.status, result.cost, result.co2_kg, result.uncontrolled.cost, result.validation.ok]
    found["summary"] = sorted(result.summary())
    tables = "setpoints voltages taps capacitors devices shedding relaxed frequency reserve power_factors substation"
    for name in [*tables.split(), "microgrids", "residuals", "periods", "loading", "prices"]:
        found[name] = [*getattr(result, name).columns, len(getattr(result, name))]
    found["plots"] = result.plot.names
    found["compare"] = study(horizon=None, regulators="fixed").compare(["sequential", "ivr"]).cost.tolist()
    found["front"] = study(horizon=None, regulators="fixed").pareto(points=3).table.cost.tolist()
    found["powerflow"] = [ems.powerflow("ieee13").max_voltage_error_pu < 1e-6]
    for name, (run, _) in runs().items():
        result = run()
        found[name] = [result.status, result.cost]
    loop = study().closed_loop()
    step = loop.step(forecast={"price": [0.3]}, actual={"load": 0.7}, measured={"battery": {"energy_kwh": 100}})
    found["step"] = [step.cost, step.planned_cost, loop.period, loop.state["battery"]["energy_kwh"], loop.run().cost]
    found["runems"] = [ems.runems(street(), PRICES, grid=ems.Grid(price="price")).cost]
    return found


def interrupt(run, after, checkpoint):
    reports = []

    def progress(done, total):
        reports.append(done)
        if len(reports) == after:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        run(progress=progress, checkpoint=checkpoint)


def write_samples():
    (SAMPLES / "figures.json").write_text(json.dumps(figures(), indent=1) + "\n")
    result = ems.Study.from_file(SAMPLES / "study.toml").solve()
    result.save(SAMPLES / "run")
    (SAMPLES / "run" / "report.html").unlink()
    for name, (run, after) in runs().items():
        interrupt(run, after, SAMPLES / "checkpoints" / name)
    interrupt(study(formulation="linear_iv").solve, 2, SAMPLES / "checkpoints" / "linear_iv")

    loop = study().closed_loop()
    loop.step(forecast={"price": [0.3]}, actual={"load": 0.7}, measured={"battery": {"energy_kwh": 100}})
    loop.save(SAMPLES / "loop.json")

    net = street()
    ems.runems(net, PRICES, grid=ems.Grid(price="price"))
    ems.EmsControl(net, PRICES, grid=ems.Grid(price="price"))
    run_timeseries(net, [0], verbose=False, numba=False)
    net.output_writer = net.output_writer.iloc[:0]
    pp.to_json(net, SAMPLES / "net.json")

    engine = opendssdirect.NewContext()
    engine.Text.Commands((SAMPLES / "feeder.dss").read_text())
    result.apply(engine, period=2)
    engine.Text.Command(f'save circuit dir="{SAMPLES / "applied"}"')


if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.EmsWarning)
    write_samples()
