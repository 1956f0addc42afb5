"""The judge's tolerances and words, on figures that are put before it."""

from types import SimpleNamespace

import numpy as np
import pytest
from small_studies import case_of, study_of, two_bus_circuit

from pp_unbalanced_ems.model.checks import Check
from pp_unbalanced_ems.validation import judge


def check(excess, title=None, subjects=("a", "b")):
    return Check("kind", subjects, np.array(excess), "kW", 1.0, lambda k, t: f"{title} {subjects[k]} {t}", title)


def test_each_period_has_its_worst_subject_and_each_limit_its_worst_period():
    checks = [
        check([[1.0, 2, 0, 5, 4], [0, 3, np.nan, 0, 0]], "x"),
        check([[0, 9, 0, 8, 9]], None, "c"),
        check([[2, 0, 0, 0, 0]], None, "d"),
    ]
    found = list(judge.breaches(checks, 10))
    rows = [(breach.violation.period, breach.violation.subject, breach.violation.excess) for breach in found]
    assert rows[:5] == [(11, "b", 3), (12, "b", np.inf), (13, "a", 5), (14, "a", 4), (11, "c", 9)]
    assert judge.faults(found) == ["x b 2", "None c 1", "None d 0"]


@pytest.mark.parametrize(
    ("family", "sign", "slack", "size", "words"),
    [
        ("voltage", -1, 1e-5, 1, "bus b phase c is 0.93 pu at 03:00, against a limit of 0.95 pu."),
        ("voltage", 1, 1e-5, 1, "bus b phase c is 1.07 pu at 03:00, against a limit of 1.05 pu."),
        ("loading", 1, 1e-4, 100, "the loading of line.ab phase c is 82 % at 03:00, against a limit of 80 %."),
        ("neutral_current", 1, 1e-4, 100, "(9 A is 100 %) is 102 % at 03:00, against a limit of 100 %."),
    ],
)
def test_a_limit_of_the_network_is_broken_from_its_tolerance_on(tmp_path, family, sign, slack, size, words):
    limits = {"v_min_pu": 0.95, "v_max_pu": 1.05, "max_loading_percent": 80, "max_neutral_current_a": 9}
    case = case_of(study_of(tmp_path, two_bus_circuit(), {"x": [0.0] * 4}, limits=limits))
    row = max(k for k, limit in enumerate(case.limits) if (limit.family, limit.sign) == (family, sign))

    def found(*excess):
        figures = np.full((len(case.limits), len(excess)), -0.1)
        figures[row] = excess
        assert judge.voltage_violation_pu(case.limits, figures) == (max(*excess, 0) if family == "voltage" else 0)
        return list(judge.breaches(judge.network_checks(case, figures, "OpenDSS", 1), 1))

    assert found(-1.0) == found(0.9 * slack) == []
    assert len(found(1.1 * slack)) == 1
    breaches = found(0.9 * slack, 1.1 * slack, 0.02)
    assert [(breach.violation.period, breach.violation.excess) for breach in breaches] == [
        (2, size * (1.1 * slack)),
        (3, size * 0.02),
    ]
    (fault,) = judge.faults(breaches)
    assert fault.startswith("In OpenDSS, ") and fault.endswith(words)


def test_too_low_and_too_high_are_two_faults(tmp_path):
    case = case_of(study_of(tmp_path, two_bus_circuit(), limits={"v_min_pu": 0.95, "v_max_pu": 1.05}))
    checks = judge.network_checks(case, np.full((len(case.limits), 1), 0.01), "OpenDSS", 0)
    assert len(judge.faults(judge.breaches(checks, 0))) == 2


def test_a_branch_is_overloaded_from_the_same_tolerance_on():
    assert [judge.overloaded(percent) for percent in (100.009, 100.011)] == [False, True]


@pytest.mark.parametrize(("most_kw", "slack_kw"), [(5000, 0.501), (1, 0.001566)])
def test_the_exchange_may_be_off_by_a_watt_and_a_share_of_its_size_or_of_the_networks(tmp_path, most_kw, slack_kw):
    case = case_of(study_of(tmp_path, two_bus_circuit(), {"x": [0.0] * 3}, grid={"max_import_kw": most_kw}))
    import_kw = np.array([0, most_kw + 0.99 * slack_kw, most_kw + 1.01 * slack_kw])
    plan = SimpleNamespace(assets={"grid": SimpleNamespace(power_kva=import_kw[None] + 0j)})
    observed = SimpleNamespace(plan=plan, system=case, window=case.window(0, 3), simulator="OpenDSS", label=str)
    (breach,) = judge.breaches(judge.other_checks(case, observed), 0)
    assert (breach.violation.period, breach.violation.excess) == (2, pytest.approx(1.01 * slack_kw))
