import os

import pytest

from pp_unbalanced_ems.runtime.workers import Workers
from pp_unbalanced_ems.solvers import threads


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "6400000 100000"}, 16),
        ({"jobs/cpu.max": "200000 100000", "jobs/7/cpu.max": "800000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_cores_are_those_of_the_affinity_within_the_quota(tmp_path, monkeypatch, files, cores):
    for name, text in {"membership": "0::/jobs/7\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert threads.usable_cores() == cores


def test_a_worker_keeps_to_one_core():
    def cores_on_a_large_machine(_, __):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
            patch.setattr(threads, "_quota_cores", lambda: 16)
            return threads.usable_cores()

    with Workers(1) as here, Workers(2) as there:
        assert list(here.map(cores_on_a_large_machine, None, [0])) == [16]
        assert list(there.map(cores_on_a_large_machine, None, [0])) == [1]
