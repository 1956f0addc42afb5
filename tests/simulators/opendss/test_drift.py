import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.opendss.native import NativeFlow


def test_circuit_whose_floating_section_never_passes_a_tight_test_is_still_compared(monkeypatch):
    """Rounding does this on large circuits, but on no small one reliably, so the failure is imposed."""
    converges = NativeFlow._converges
    monkeypatch.setattr(NativeFlow, "_converges", lambda own, pu, when: pu > 1e-5 and converges(own, pu, when))
    assert ems.powerflow("ieee123").max_voltage_error_pu < 1e-7
