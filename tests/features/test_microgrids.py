import numpy as np
import pytest
from three_microgrids import PLACES, SCRIPT, exchange_kva, plain_exchanges, three_microgrids

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.features.microgrids import coupling

LIMITS = {
    "mill": {"max_export_kw": 0, "max_phase_kva": 90},
    "town": {"max_import_kw": 200},
    "farm": {"max_phase_kw": 55},
}


def test_limits_at_the_couplings_bind_in_plain_opendss(tmp_path):
    result = three_microgrids(tmp_path, LIMITS).solve()
    plain = plain_exchanges(result)
    for name in PLACES:
        assert exchange_kva(result, name) == pytest.approx(plain[name], abs=0.01)
    assert plain["mill"].real.sum(axis=1).max() == pytest.approx(0, abs=0.01)
    assert np.abs(plain["mill"]).max() == pytest.approx(90, abs=0.01)
    assert plain["town"].real.sum(axis=1).min() == pytest.approx(-200, abs=0.01)
    assert np.abs(plain["farm"].real).max() == pytest.approx(55, abs=0.01)
    assert (result.status, result.summary()["coordination"], len(result.residuals)) == ("optimal", "central", 0)


def test_validation_finds_a_limit_that_the_model_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(coupling, "add_coupling_limits", lambda *_: None)
    with pytest.warns(ems.EmsWarning, match='microgrid "farm" exceeds max_phase_kw'):
        assert three_microgrids(tmp_path, LIMITS).solve().status == "failed validation"


def test_an_islanded_microgrid_exchanges_nothing_while_its_column_says_so(tmp_path):
    result = three_microgrids(tmp_path, {"town": {"islanded": "outage", "former": "battery"}}).solve()
    assert not result.faults
    assert (np.abs(exchange_kva(result, "town")).max(axis=1) < 0.01).tolist() == [False, False, True, False]


def test_a_limit_that_cannot_hold_is_named(tmp_path):
    with pytest.raises(ems.InfeasibleError, match='microgrid "farm" within max_import_kw'):
        three_microgrids(tmp_path, {"farm": {"max_import_kw": 5}}).solve()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mill": {"branch": "to_mill"}}, "either its bus, or the branch"),
        ({"mill": {"bus": "mil"}}, 'Did you mean "mill"'),
        ({"mill": {"bus": "town"}}, 'bus "town" is also in microgrid "mill"'),
        ({"mill": {"name": "Town"}}, "already has a microgrid of that name"),
        ({"mill": {"islanded": True, "former": "engine"}}, "needs a branch to open"),
        ({"town": {"branch": "vsource.source"}}, "takes a line or a transformer"),
        ({"town": {"islanded": True}}, "needs a former"),
        ({"town": {"islanded": True, "former": "engine"}}, "not one of its devices"),
        ({"town": {"islanded": "storm", "former": "battery"}}, 'microgrid "town", islanded: there is no profile'),
        ({"town": {"max_import_kw": -1}}, "max_import_kw: must be at least 0"),
    ],
)
def test_a_wrong_microgrid_is_refused(tmp_path, changes, message):
    with pytest.raises(ems.InputError, match=message):
        three_microgrids(tmp_path, changes).solve()


def test_a_branch_in_a_loop_is_no_point_of_coupling(tmp_path):
    meshed = SCRIPT.replace("set volt", "new line.tie bus1=mill bus2=town\nset volt")
    with pytest.raises(ems.InputError, match="another path to a source"):
        three_microgrids(tmp_path, script=meshed)
