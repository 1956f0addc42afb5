import html
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from small_studies import replayed, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.results.report import catalogue, geography
from pp_unbalanced_ems.results.report.binding import binding_limits
from pp_unbalanced_ems.results.report.view import View


def series(figure, name):
    """The values of each trace of that name, without the one that closes the last step."""
    return [np.array(trace.y[:-1], dtype=float) for trace in figure.data if html.unescape(trace.name) == name]


@pytest.fixture(scope="module")
def arbitrage(tmp_path_factory):
    """A full cycle of 20 kWh against a load of 100 kW: it charges when the price is 1 and sells when it is 3."""
    battery = ems.Storage(name="ess", bus="b", kva=50, kwh=20, soc_initial=0)
    return study_of(tmp_path_factory.mktemp("s"), two_bus_circuit(), {"price": [1, 3, 2.5]}, storage=[battery]).solve()


def test_dispatch_shows_who_supplies_the_load_against_the_price(arbitrage):
    figure = arbitrage.plot.dispatch()
    for name, expected in {
        "ess": [[0, 20, 0], [-20, 0, 0]],
        "Grid": [[120, 80, 100]],
        "Load and losses": [[100, 100, 100]],
        "Price": [[1, 3, 2.5]],
    }.items():
        assert np.array(series(figure, name)) == pytest.approx(np.array(expected), abs=0.02)
    assert figure.data[0].x == (0, 1, 2, 3)


def test_a_single_period_is_shown_as_bars(arbitrage):
    figure = arbitrage.plot.dispatch(periods=1)
    assert figure.layout.yaxis.ticktext == ("ess", "Grid")
    assert figure.data[0].x == pytest.approx((20, 80), abs=0.02)
    assert arbitrage.plot.loading(periods=1).data[0].x == pytest.approx(
        [arbitrage.loading.loading_percent[1]], rel=1e-4
    )


def test_state_of_charge_starts_at_the_initial_one(arbitrage):
    assert arbitrage.plot("state_of_charge").data[0].y == pytest.approx((0, 100, 0, 0), abs=0.1)


def test_voltages_are_those_of_opendss_by_phase_and_along_the_feeder(tmp_path):
    extra = """
new line.bc bus1=b.2 bus2=c.2 phases=1 r1=3 x1=4 r0=3 x0=4 c1=0 c0=0 length=1
new load.c bus1=c.2 phases=1 kv=2.4 kw=40 vminpu=0.5
"""
    circuit, scale = two_bus_circuit(ohms=1, extra=extra), [0.5, 1.0, 0.7]
    result = study_of(tmp_path, circuit, {"load": scale}, loads=ems.Loads(scale="load")).solve()
    native = pd.DataFrame([voltages_pu(engine) for engine in replayed(circuit, result, scale)])
    for phase, lowest in (("Phase a", "b.1"), ("Phase b", "c.2")):
        assert series(result.plot.voltage_band(), phase)[0] == pytest.approx(native[lowest], abs=1e-4)
    for periods, shown in ((None, 1), (2, 2)):  # by default, the worst
        trace = result.plot.voltage_profile(periods=periods).data[1]
        assert trace.text[:3] == ("a", "b", "c")
        assert trace.x[:3] == pytest.approx((0, 2**0.5, 2**0.5 + 5), abs=1e-3)
        assert trace.y[:3] == pytest.approx(native.loc[shown, ["a.2", "b.2", "c.2"]].tolist(), abs=1e-4)


def test_a_large_feeder_is_drawn_by_its_main_lines_and_keeps_its_lowest_voltage(monkeypatch):
    result = ems.Study("ieee123").solve()
    monkeypatch.setattr(geography, "MOST_BUSES", 50)
    figure, voltages = result.plot.voltage_profile(), result.voltages[result.voltages.bus != "610"]
    buses = {bus for trace in figure.data for bus in trace.text} - {""}
    assert len(buses) == 50
    assert voltages.bus[voltages.vm_pu.idxmin()] in buses


@pytest.mark.parametrize("formulation", ["sequential", "lindist3flow"])
@pytest.mark.parametrize(
    ("keys", "limit", "subject"),
    [
        ({"limits": ems.Limits(v_min_pu=0.995, v_max_pu=1.05)}, "Voltage ≥ 0.995 pu", "bus b phase"),
        ({"grid": ems.Grid(max_import_kw=80)}, "Import ≤ 80 kW", "grid"),
        ({"limits": ems.Limits(max_loading_percent=11)}, "Loading ≤ 11 %", "line.ab"),
    ],
)
@pytest.mark.filterwarnings("ignore:The schedule failed validation")
def test_a_limit_binds_just_when_it_makes_the_dear_generator_run(tmp_path, keys, limit, subject, formulation):
    generator = ems.Generator(name="g", bus="b", kva=200, pf_min=1, cost_per_kwh=5)
    columns, loads = {"load": [0.3, 1, 1, 0.3]}, ems.Loads(scale="load")
    study = study_of(tmp_path, two_bus_circuit(ohms=1), columns, loads=loads, generator=[generator], **keys)
    (binding,) = binding_limits(View(study.solve(formulation=formulation)))
    assert (binding.limit, binding.periods.tolist(), binding.broken) == (limit, [False, True, True, False], False)
    assert binding.subjects[0].startswith(subject)


def test_a_long_run_shows_daily_means_and_any_range_period_by_period(long_run):
    assert series(long_run.plot.dispatch(), "Grid")[0] == pytest.approx([100 * 11.5 / 24] * 40, abs=0.01)
    figure = long_run.plot.dispatch(periods=range(624, 628))  # the clock goes back at the start of period 625
    assert series(figure, "Grid")[0] == pytest.approx(100 * np.arange(4) / 24, abs=0.01)
    assert figure.data[0].x == tuple(f"2024-10-27 0{hour}:00" for hour in range(2, 7))
    assert "UTC+0200" in figure.layout.xaxis.title.text
    assert re.search('the mean of one day.*id="dispatch_detail"', long_run._files()["report.html"]())


def test_each_figure_of_the_page_is_a_valid_plotly_figure(rich, scenarios, front):
    assert set(catalogue.OF_RESULT) - set(rich.plot.names) == {"taps", "microgrids", "admm", "closed_loop"}
    for plot in (rich.plot, scenarios.plot, front.plot):
        assert all(getattr(plot, name)().data for name in plot.names)
    assert front.plot().data[0].y == pytest.approx([result.cost for result in front.results], rel=1e-6)


def test_microgrids_show_their_exchange_its_limit_and_each_iteration(negotiated, names):
    assert series(negotiated.plot.microgrids(), names["microgrid"])[0].min() == pytest.approx(-55, abs=0.1)
    assert "Microgrid's max_import_kw" in [binding.limit for binding in binding_limits(View(negotiated))]
    shown_kva = [kva or 0 for kva in negotiated.plot.admm().data[0].y]
    assert shown_kva == pytest.approx(negotiated.residuals.primal_kva.tolist(), rel=0.01)


def test_a_closed_loop_shows_the_planned_and_the_realised_cost(tmp_path):
    actual = ems.Actual(profiles=pd.DataFrame({"price": [2, 5]}))
    result = study_of(tmp_path, two_bus_circuit(), {"price": [1, 3]}, actual=actual, step_minutes=30).solve()
    for name, per_hour in (("Planned", [100, 300]), ("Realised", [200, 500])):
        assert series(result.plot.closed_loop(), name)[0] == pytest.approx(per_hour, rel=1e-4)
    assert "Realised; 200.00 was planned" in result._files()["report.html"]()


def test_a_step_before_a_gap_is_drawn_to_its_end(rich):
    trace = rich.plot.power_factor().data[0]  # the line carries nothing in the island of period 3
    assert list(zip(trace.x, trace.y, strict=True))[2:5] == [(2, 0.9), (3, 0.9), (3, None)]


def test_the_page_of_a_schedule_that_breaks_its_limits_opens_with_that(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(ohms=10), limits=ems.Limits(v_min_pu=0.99))
    study.solve(allow_violations=True).save(tmp_path / "run")
    text = re.sub("<[^>]*>", "|", (tmp_path / "run" / "report.html").read_text("utf-8").partition("<figure")[0])
    assert re.search(r"Infeasible.*No dispatch keeps bus b.*\|Cost\|.*\|Failed\|.*Voltage ≥ 0.99 pu\|broken", text)


def test_a_run_that_stopped_early_shows_the_periods_that_it_solved(tmp_path):
    keys = {"loads": {"scale": "load"}, "grid": {"max_import_kw": 80}, "horizon": {"window_hours": 2}}
    with pytest.raises(ems.InfeasibleError) as stopped:
        study_of(tmp_path, two_bus_circuit(), {"load": [0.5, 0.7, 1, 1]}, **keys).solve()
    assert series(stopped.value.partial.plot.dispatch(), "Grid")[0] == pytest.approx([50, 70], abs=0.01)
    assert "Partial: the run stopped early" in stopped.value.partial._files()["report.html"]()


def test_a_figure_that_does_not_apply_says_what_it_needs(arbitrage):
    assert "frequency" not in arbitrage.plot.names
    with pytest.raises(ems.InputError, match=r"needs the coordinates of the buses.*dispatch, state_of_charge"):
        arbitrage.plot.voltage_map()
    with pytest.raises(AttributeError, match='Did you mean "dispatch"'):
        arbitrage.plot.dispach()


@pytest.mark.parametrize("periods", [3, -1, True, range(0), range(0, 3, 2), range(4), "all"])
def test_periods_outside_the_study_are_refused(arbitrage, periods):
    with pytest.raises(ems.InputError, match="from 0 to 2"):
        arbitrage.plot.dispatch(periods=periods)


def test_a_chart_that_fails_costs_neither_the_run_folder_nor_the_other_charts(arbitrage, tmp_path, monkeypatch):
    monkeypatch.setitem(catalogue.OF_RESULT, "loading", lambda view: 1 / 0)
    with pytest.warns(ems.EmsWarning, match='"loading" could not be made: ZeroDivisionError'):
        arbitrage.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Missing from this page" in page
    assert 'id="validation"' in page


def test_a_run_folder_gets_its_page_without_importing_plotly(tmp_path):
    script = "import sys, pp_unbalanced_ems as e; e.Study('ieee13').solve().save('run'); print('plotly' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == "False\n"
    assert (tmp_path / "run" / "report.html").stat().st_size > 1e6


def test_the_page_of_a_day_on_ieee_8500_stays_under_10_mb(shared):
    folder = shared / "acceptance"
    study = ems.Study(folder / "ieee8500.dss", folder / "day_light.csv", regulators="fixed", loads={"scale": "load"})
    page = study.solve()._files()["report.html"]()
    assert 'id="voltage_map"' in page
    assert len(page.encode()) < 10e6
