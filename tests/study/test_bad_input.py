import pytest
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

ESS = {"name": "ess", "bus": "671", "kva": 100, "kwh": 100}
OWN = "new storage.own bus1=b kv=4.16 kva=50 kwrated=50 kwhrated=100 %stored=80 %reserve=20 %idlingkw=0"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"storage": [ESS | {"bus": "671x"}]}, 'storage "ess": bus "671x" is not in the network. Did you mean "671"'),
        ({"storage": [ESS | {"bus": "611.1"}]}, 'bus "611" has no phase 1'),
        ({"storage": [ESS | {"bus": "671.1.1"}]}, "different phases"),
        ({"storage": [ESS | {"bus": "611", "connection": "delta"}]}, "two or three phases"),
        ({"storage": [ESS | {"kva": -1}]}, "kva must be greater than 0"),
        ({"storage": [ESS | {"kva": float("nan")}]}, "kva must be a finite number"),
        ({"storage": [ESS | {"kva": True}]}, "kva must be a number"),
        ({"storage": [ESS | {"kwhh": 1}]}, 'unknown key "kwhh". Did you mean "kwh"'),
        ({"storage": [ESS | {"soc_min": 0.9, "soc_max": 0.6}]}, r"soc_min \(0.9\) is above soc_max"),
        ({"storage": [ESS | {"soc_initial": 50}]}, "soc_initial must be less than or equal to 1"),
        ({"storage": [{"name": "ess", "bus": "671", "kva": 1}]}, "kwh is missing"),
        ({"storage": [ESS, ESS | {"name": "ESS"}]}, "already has something of that name"),
        ({"storage": [ESS | {"name": "grid"}]}, "already has something of that name"),
        ({"storage": "ess"}, "must be a list of tables"),
        ({"storag": []}, 'unknown key "storag". Did you mean "storage"'),
        ({"regulators": "fix"}, 'Did you mean "fixed"'),
        ({"formulation": "sequentail"}, 'Did you mean "sequential"'),
        ({"limits": {"v_min": 0.9}}, 'Did you mean "v_min_pu"'),
        ({"limits": {"v_min_pu": 1.1, "v_max_pu": 1.0}}, "is above v_max_pu"),
        ({"limits": {"v_min_pu": 95}}, "per unit"),
        ({"limits": {"exclude_buses": ["nowhere"]}}, 'bus "nowhere" is not in the network'),
        ({"limits": {"exclude_branches": ["nowhere"]}}, 'branch "nowhere" is not in the network'),
        ({"grid": {"price": "price"}}, 'no profile column "price"'),
        ({"grid": {"source": "other"}}, 'source "other" is not in the network'),
        ({"step_minutes": 0}, "step_minutes must be greater than 0"),
        ({"pv": [{"name": "pv", "bus": "671", "kw": 1, "available": -0.5}]}, "available: must be at least 0"),
    ],
)
def test_bad_key_gets_a_message_that_names_it(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Study("ieee13", **keys).solve()


def test_refused_devices_leave_the_study_as_it_was():
    study = ems.Study("ieee13")
    with pytest.raises(ems.InputError):
        study.add(ems.Storage(**ESS), ems.Storage(**ESS | {"name": "other", "bus": "nowhere"}))
    assert study.devices == []


def test_study_amends_a_device_of_the_network_by_name_and_keeps_its_ratings(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(extra=OWN), {"price": [1.0, 2.0]})
    result = study.add(ems.Storage(name="OWN", soc_final=0.2, discharge_efficiency=1)).solve()
    assert power_of(result, result.setpoints.device[0]) == pytest.approx([10, 50], abs=0.01)
    assert result.status == "optimal"


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (ems.Storage(name="own", kva=60), "above the 50"),
        (ems.Storage(name="own", bus="a"), "cannot move"),
        (ems.Storage(name="own", soc_min=0.1), "below the reserve"),
        (ems.Generator(name="own"), "storage.own has that name"),
        (ems.Storage(name="owm"), 'Did you mean "own"'),
    ],
)
def test_amendment_that_the_networks_device_cannot_follow_is_refused(tmp_path, device, message):
    with pytest.raises(ems.InputError, match=message):
        study_of(tmp_path, two_bus_circuit(extra=OWN)).add(device)
