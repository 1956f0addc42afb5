"""The small circuits of the reference folder, each with the value that its author worked out."""

import pytest
from simulators.opendss.plain_opendss import plain

import pp_unbalanced_ems as ems


def test_the_reference_circuits_give_their_stated_results(shared):
    def study(name):
        return ems.Study.from_file(shared / "cases" / name / "study.toml")

    for name, cost in {"stray_nul_byte": 100, "wye_pv_on_delta_winding": 50}.items():
        result = study(name).solve()
        assert (result.status, result.cost) == ("optimal", pytest.approx(cost, abs=0.01))
    with pytest.raises(ems.InputError, match=r"net\.dss, line 5: load\.odd"):
        study("four_phase_load")
    with pytest.warns(ems.EmsWarning, match="from 100 % to 20 %"):
        assert study("script_drains_battery").devices[0].soc_initial == pytest.approx(0.2)

    with plain((shared / "cases" / "two_bus.dss").read_text()) as engine:
        engine.Text.Command("new loadshape.kw npts=4 interval=1 mult=[31 50 90 140]")
        engine.LoadShape.UseActual(True)
        engine.Text.Command("load.l.daily=kw")
        assert ems.Study(engine).solve().cost == pytest.approx(311, abs=0.01)
