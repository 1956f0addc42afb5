import json
import os
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from small_studies import study_of, two_bus_circuit
from three_microgrids import three_microgrids

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.runtime import workers as workers_module
from pp_unbalanced_ems.runtime.workers import Workers
from pp_unbalanced_ems.strategies import concluding

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Heater(ems.Device):
    """A user's device, from a module that no worker can import."""

    kwh: float

    def build(self, block, window, state):
        block.p_kw.setlb(-40)
        block.p_kw.setub(0)
        block.q_kvar.fix(0)
        block.p_kw[0].setub(-self.kwh)


def users_study(folder, on_model=None, **keys):
    """With a class and a closure of the user's. Its files are gone by the time it is solved."""
    folder.mkdir()
    (folder / "day.csv").write_text("price,load\n0.1,1\n0.3,1.5\n0.2,0.5\n0.1,1.2\n")
    (folder / "net.dss").write_text(two_bus_circuit(1.0))
    unit = ems.Generator(name="dg", bus="b", kva=120, kw_min=20, cost_per_kwh=0.25)
    keys = {"grid": ems.Grid(price="price", co2_kg_per_kwh=0.5), "loads": ems.Loads(scale="load"), **keys}
    study = ems.Study(folder / "net.dss", folder / "day.csv", **{"generator": [unit], **keys})
    most_kw, hook = 110.0, on_model or (lambda: None)

    @study.extend
    def derate(model):
        hook()
        model.device["dg"].p_kw.setub(most_kw)

    for file in list(folder.iterdir()):
        file.unlink()
    folder.rmdir()
    return study.add(Heater(name="heater", bus="b", kwh=10))


def noting(folder):
    """A hook that leaves the number of each process that calls it."""
    folder.mkdir()
    return lambda: (folder / str(os.getpid())).touch()


def processes_in(folder):
    return {int(path.name) for path in folder.iterdir()}


def answers(folder, on_model=None, **where):
    """A front, scenarios and independent windows, as tables."""
    front = users_study(folder, on_model).pareto(points=4, **where)
    scenarios = users_study(folder, on_model, scenario={"name": "s", "load_p": [0.5, 1.5], "draws": 2}).solve(**where)
    unit = ems.Generator(name="dg", bus="b", kva=120, cost_per_kwh=0.25)
    days = users_study(folder, on_model, generator=[unit], horizon=ems.Horizon(window_hours=1)).solve(**where)
    assert {*front.table.status, scenarios.status, days.status} == {"optimal"}
    return [front.table, front.knee.setpoints, front.knee.prices, scenarios.table, days.setpoints, days.periods]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return answers(tmp_path_factory.mktemp("serial") / "study", workers=1)


def assert_same(tables, expected):
    for table, other in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(table, other, check_exact=True)


def test_local_processes_give_the_serial_results_even_if_one_ends_mid_run(tmp_path, serial):
    note, parent = noting(tmp_path / "seen"), os.getpid()

    def end_once():
        note()
        if os.getpid() != parent and not (tmp_path / "ended").exists():
            (tmp_path / "ended").touch()
            os._exit(1)

    assert_same(answers(tmp_path / "study", end_once, workers=2), serial)
    assert (tmp_path / "ended").exists() and len(processes_in(tmp_path / "seen") - {parent}) >= 2


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two workers on loopback, in an empty folder."""
    pytest.importorskip("distributed")
    folder, started = tmp_path_factory.mktemp("cluster"), []
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def start(program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *arguments]
        started.append(subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        deadline, file = time.monotonic() + 60, folder / "scheduler.json"
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline and started[0].poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--no-nanny", "--nthreads", "1", "--local-directory", str(folder))
        from distributed import Client

        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_microgrids_negotiate_on_a_dask_cluster_as_they_do_serially(tmp_path, cluster):
    study = three_microgrids(tmp_path, coordination="admm")
    there, here = study.solve(scheduler=cluster[0]), study.solve(workers=1)
    assert there.residuals.equals(here.residuals) and there.setpoints.equals(here.setpoints)


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_ends_mid_run(tmp_path, serial, cluster):
    address, workers = cluster
    assert_same(answers(tmp_path / "study", noting(tmp_path / "seen"), scheduler=address), serial)
    assert processes_in(tmp_path / "seen") - {os.getpid()} == {worker.pid for worker in workers}

    parent = os.getpid()

    def end_in_the_fourth_solve():
        (count := tmp_path / "count").write_text((count.read_text() if count.exists() else "") + ".")
        if os.getpid() != parent and len(count.read_text()) >= 4:
            try:
                (tmp_path / "ended").touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

    front = users_study(tmp_path / "study", end_in_the_fourth_solve).pareto(points=4, scheduler=address)
    assert_same([front.table, front.knee.setpoints], serial[:2])
    assert sum(worker.poll() is not None for worker in workers) == 1


def test_errors_and_warnings_come_back_in_their_turn():
    def work(limit, item):
        warnings.warn(f"item {item}", ems.EmsWarning, stacklevel=1)
        if item > limit:
            raise ems.InfeasibleError(f"{item} is too much")
        return item**2

    with Workers(2) as workers, pytest.warns(ems.EmsWarning, match="item [0-2]"):
        squares = workers.map(work, 2, range(4))
        assert [next(squares) for _ in range(3)] == [0, 1, 4]
        with pytest.raises(ems.InfeasibleError, match="3 is too much"):
            next(squares)


def test_by_default_only_work_that_is_worth_it_leaves_this_process(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)

    def process_of(_, seconds):
        time.sleep(seconds)
        return os.getpid()

    with Workers() as workers:
        assert set(workers.map(process_of, None, [0.03] * 4)) == {os.getpid()}
    monkeypatch.setattr(workers_module, "_WORTH_SECONDS", 0.1)
    with Workers() as workers:
        first, *rest = workers.map(process_of, None, [0.03] * 6)
        assert first == os.getpid() and first not in rest
    with Workers() as workers:  # what cannot travel stays
        assert set(workers.map(process_of, threading.Lock(), [0.03] * 6)) == {os.getpid()}
    with Workers(2) as workers, pytest.raises(ems.InputError, match=r"cannot be sent.*workers=1"):
        next(workers.map(process_of, threading.Lock(), [0]))


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    (tmp_path / "helper.py").write_text("def scaled(factor, item):\n    return factor * item\n")
    script.write_text(
        "from pp_unbalanced_ems.runtime.workers import Workers\nimport helper\nprint('started')\n"
        "with Workers(2) as workers:\n    print(list(workers.map(lambda a, b: helper.scaled(a, b), 3, [1, 2])))\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120, check=True)
    assert run.stdout.splitlines() == ["started", "[3, 6]"]


def test_a_long_validation_in_pieces_is_that_of_one_replay(monkeypatch):
    profiles = pd.DataFrame({"load": np.tile([0.3, 1.0, 0.6], 3)})
    study = ems.Study("ieee13", profiles, loads=ems.Loads(scale="load"))
    whole = study.solve(workers=1)
    monkeypatch.setattr(concluding, "_PIECE_PERIODS", (2, 2))
    pieces = study.solve(workers=2)
    assert pieces.status == "optimal" and pieces.taps.tap_pu.nunique() > 3
    pd.testing.assert_frame_equal(pieces.periods, whole.periods, rtol=1e-6)


def test_windows_that_hand_on_a_state_are_not_taken_as_independent(tmp_path):
    # The first windows leave the battery as it was; the third is paid to fill it.
    battery = ems.Storage(name="ess", bus="b", kva=50, kwh=50, soc_initial=0, charge_kw=50, discharge_kw=50)
    keys = {"storage": [battery], "horizon": ems.Horizon(window_hours=1)}
    study = study_of(tmp_path, two_bus_circuit(), {"price": [1, 1, -1, 1, 1]}, **keys)
    power_kw = study.solve(workers=2).devices.query("device == 'ess'").p_kw
    assert power_kw.tolist() == pytest.approx([0, 0, -50, 50, 0], abs=1e-2)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"workers": 0}, "1 or more"),
        ({"workers": 2, "scheduler": "unused"}, "not both"),
        ({"scheduler": ""}, "must be an address"),
    ],
)
def test_bad_choices_of_workers_are_refused_before_any_connection(tmp_path, where, message):
    with pytest.raises(ems.InputError, match=message):
        study_of(tmp_path, two_bus_circuit()).solve(**where)


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ems.InputError, match=r"pp-unbalanced-ems\[dask\]"):
        Workers(scheduler="unused")
