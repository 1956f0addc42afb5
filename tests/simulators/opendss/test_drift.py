import pytest

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.finding import bundled_networks
from pp_unbalanced_ems.simulators.opendss.native import NativeFlow


@pytest.mark.parametrize(
    "unit",
    [
        "",
        "new generator.g bus1=65 kv=4.16 kw=900 kva=1200 model=3 vpu=0.99 pvfactor=0.5\nsolve\nedit generator.g kw=300",
        "new storage.s bus1=610 kv=0.48 kva=50 kwrated=50 kwhrated=100 %stored=50 state=charging kw=-30",
    ],
    ids=["alone", "generator that holds its voltage", "grounded wye behind a delta winding"],
)
def test_circuit_whose_floating_section_never_passes_a_tight_test_is_still_compared(monkeypatch, tmp_path, unit):
    """Rounding does this on large circuits, but on no small one reliably, so the failure is imposed."""
    converges = NativeFlow._converges
    monkeypatch.setattr(NativeFlow, "_converges", lambda own, pu, when: converges(own, pu, when) and pu > 1e-5)
    (tmp_path / "circuit.dss").write_text(f"{bundled_networks()['ieee123'].read_text()}\n{unit}")
    assert ems.powerflow(tmp_path / "circuit.dss").max_voltage_error_pu < 1e-6
