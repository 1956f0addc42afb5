import json
import re
import tomllib
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import street
from small_studies import two_bus_circuit

from pp_unbalanced_ems.study import size

DEVICES = """
new storage.ess bus1=b kv=4.16 kva=50 kwrated=50 kwhrated=123.456789 %stored=60
new pvsystem.roof bus1=b kv=4.16 pmpp=30 kva=33 irradiance=0.5
new pvsystem.ess bus1=b kv=4.16 pmpp=10 kva=11
new generator.grid bus1=b kv=4.16 kw=20 kva=25
"""


def written_and_run(pp_ems, network, study="study.toml"):
    """The keys of the study file, and the summary of its run."""
    assert pp_ems("init", network, "--out", study)[0] == 0
    status, _, error = pp_ems("run", study, "--out", "run")
    assert status == 0, error
    return tomllib.loads(Path(study).read_text("utf-8")), json.loads(Path("run/summary.json").read_text())


def controllable_street():
    net = street()
    pp.create_storage(net, 2, 0, 0.02, soc_percent=50, min_p_mw=-0.01, max_p_mw=0.01, sn_mva=0.01, controllable=True)
    pp.create_sgen(net, 3, 0.005, min_p_mw=0, max_p_mw=0.005, type="wye", controllable=True)
    pp.create_sgen(net, 2, 0.001, type="wye")
    pp.to_json(net, "net.json")
    return "net.json"


def circuit(extra=DEVICES, name="net.dss"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(two_bus_circuit(extra=extra))
    return name


@pytest.mark.parametrize("name", ["ieee13", "case18"])
def test_a_bundled_network_runs_as_written(pp_ems, name):
    keys, summary = written_and_run(pp_ems, name)
    assert (keys["network"], summary["status"]) == (name, "optimal")


def test_lists_each_device_of_a_circuit_and_changes_none(pp_ems):
    keys, summary = written_and_run(pp_ems, circuit())
    names = {kind: [device["name"] for device in keys[kind]] for kind in ("storage", "pv", "generator")}
    assert names == {"storage": ["storage.ess"], "pv": ["roof", "pvsystem.ess"], "generator": ["generator.grid"]}
    # For one hour at a price of 1: the load and the battery's idling, less the PV and the generator
    assert summary["cost"] == pytest.approx(100 + 0.5 - 15 - 10 - 20, abs=0.01)


def test_lists_the_controllable_elements_of_a_pandapower_net(pp_ems):
    keys, _ = written_and_run(pp_ems, controllable_street())
    assert keys["storage"] == [{"name": "storage.0"}]
    assert "sgen.0 at bus 3, p_min_kw 0, p_max_kw 5" in Path("study.toml").read_text()
    assert "keep their power: sgen.1." in Path("study.toml").read_text()
    assert set(pd.read_csv("run/setpoints.csv").device) == {"storage.0", "sgen.0"}


@pytest.mark.parametrize("network", [circuit, controllable_street])
def test_every_commented_key_can_be_switched_on(pp_ems, network):
    assert pp_ems("init", network())[0] == 0
    text, count = re.subn(r"(?m)^# (?=\w+ = |\[)", "", Path("study.toml").read_text())
    assert count > 20
    Path("study.toml").write_text(text)
    Path("day.csv").write_text("load,sun,price\n0.5,0,0.1\n1,0.5,0.3\n")
    status, _, error = pp_ems("run", "study.toml", "--out", "run")
    assert status == 0, error
    assert "new_battery" in set(pd.read_csv("run/devices.csv").device)


@pytest.mark.parametrize("name", ["réseau 1/net.dss", "it's # here/net.dss"])
def test_the_network_is_found_from_the_study_s_own_folder(pp_ems, name):
    keys, _ = written_and_run(pp_ems, circuit("", name), "studies/first/a.toml")
    assert keys["network"] == f"../../{name}"


def test_long_shapes_get_a_horizon_and_a_step_that_fit_the_size_limits(pp_ems, monkeypatch):
    monkeypatch.setattr(size, "MOST_NODE_PERIODS", 6 * 60)
    shape = f"new loadshape.days npts=96 interval=1 mult=({' 0.5 1' * 48})\nedit load.b yearly=days daily=days"
    keys, summary = written_and_run(pp_ems, circuit(shape))
    assert (keys["step_minutes"], keys["horizon"], summary["periods"]) == (120, {"window_hours": 24}, 48)
    assert summary["cost"] == pytest.approx(75 * 96, rel=1e-4)


def test_controls_that_cannot_be_followed_are_held_and_named(pp_ems):
    extra = """
new capacitor.c bus1=b kv=4.16 kvar=30
new capcontrol.odd capacitor=c element=load.b type=kvar onsetting=20 offsetting=-20
"""
    keys, _ = written_and_run(pp_ems, circuit(extra))
    assert keys["regulators"] == "fixed"
    assert "capcontrol.odd" in Path("study.toml").read_text()


@pytest.mark.parametrize("out", ["mine.toml", "."])
def test_never_overwrites(pp_ems, out):
    Path("mine.toml").write_text("mine")
    Path("study.toml").symlink_to("elsewhere.toml")
    status, _, error = pp_ems("init", "ieee13", "--out", out)
    assert (status, Path("mine.toml").read_text(), Path("elsewhere.toml").exists()) == (2, "mine", False)
    assert "exists already" in error


def test_writes_nothing_for_a_network_that_cannot_be_scheduled(pp_ems):
    network = circuit("new generator.g bus1=b kv=4.16 kw=20 usefuel=yes")
    status, _, error = pp_ems("init", network, "--out", "new/study.toml")
    assert (status, Path("new").exists()) == (2, False)
    assert "generator.g" in error
