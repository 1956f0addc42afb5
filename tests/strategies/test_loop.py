"""The window loop by itself, with a step that solves nothing."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small_studies import case_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.model.plan import Plan
from pp_unbalanced_ems.profiles.table import Profiles
from pp_unbalanced_ems.strategies.loop import Outcome, WindowLoop
from pp_unbalanced_ems.strategies.planning import Means, plan_centrally
from pp_unbalanced_ems.strategies.rolling import Retreating, Rolling
from pp_unbalanced_ems.strategies.windows import Windows


def counting(span, states):
    """Each period's voltage is its own number, and the state counts the windows."""
    voltages = np.arange(span.start, span.start + span.kept)[None]
    return Outcome([Plan({}, np.zeros((0, span.kept)), voltages, True, 0.0, 1)], [states[0] + 1])


def loop_of(periods, hours, replans=False):
    profiles = Profiles(periods, 30)
    horizon = hours and ems.Horizon(window_hours=hours[0], control_hours=hours[1])
    return WindowLoop(Windows.of(profiles, horizon, replans), profiles, [0])


@pytest.mark.parametrize(
    ("hours", "replans", "spans"),
    [
        (None, False, [(0, 7, 7)]),
        (None, True, [(t, 7 - t, 1) for t in range(7)]),
        ((1.5, None), False, [(0, 3, 3), (3, 3, 3), (6, 1, 1)]),
        ((1.5, 1), False, [(0, 3, 2), (2, 3, 2), (4, 3, 3)]),
        ((1.5, 1), True, [(0, 3, 2), (2, 3, 2), (4, 3, 2), (6, 1, 1)]),
        ((9, 1), False, [(0, 7, 7)]),
    ],
)
def test_every_period_is_carried_out_once(hours, replans, spans):
    loop = loop_of(7, hours, replans)
    told = []
    assert [(span.start, span.length, span.kept) for span in loop.windows.since(0)] == spans
    (plan,) = loop.run(counting, list, lambda *progress: told.append(progress))
    assert plan.voltages.ravel().tolist() == list(range(7))
    assert (loop.states, plan.stopped) == ([len(spans)], None)
    assert told == [(start + kept, 7) for start, _, kept in spans]


@pytest.mark.parametrize("failing", [0, 4])
def test_a_failure_keeps_what_came_before(failing):
    def step(span, states):
        if span.start == failing:
            raise ems.InfeasibleError("Why.")
        return counting(span, states)

    loop = loop_of(7, (1, None))
    with pytest.raises(ems.InfeasibleError) as raised:
        loop.run(step, lambda plans: plans[0])
    assert (loop.period, loop.states) == (failing, [failing // 2])
    if failing:
        assert (
            str(raised.value) == raised.value.partial.stopped == "The run stopped at 02:00, after 4 of 7 periods. Why."
        )
        assert raised.value.partial.voltages.ravel().tolist() == [0, 1, 2, 3]
    else:
        assert (str(raised.value), raised.value.partial) == ("Why.", None)


def test_an_outcome_may_take_the_place_of_earlier_ones():
    def step(span, states):
        if span.start < 6:
            return counting(span, states)
        return replace(counting(replace(span, start=2, kept=5), states), revised=2)

    loop = loop_of(7, (1, None))
    (plan,) = loop.finish(step)
    assert loop.period == 7
    assert plan.voltages.ravel().tolist() == list(range(7))


def test_by_default_the_last_window_is_carried_out_whole_and_its_targets_are_required():
    horizon = ems.Horizon(window_hours=2, control_hours=1)
    (span,) = Windows.of(Profiles(4, 30), horizon).since(0)
    assert (span.kept, span.lenient, horizon.relax_steps) == (4, False, 10)


def test_a_window_is_a_whole_number_of_periods():
    with pytest.raises(ems.InputError, match="window_hours must be a whole number of the study's 30-minute periods"):
        loop_of(7, (1.2, None))


@pytest.mark.parametrize(
    ("step_minutes", "length", "longest"), [(60, 2, 26), (30, 4, 52), (5, 1, 192), (60, 120, 240), (60, 1, 25)]
)
def test_a_dead_end_is_planned_with_one_window_before_it_and_then_with_a_day(tmp_path, step_minutes, length, longest):
    profiles = Profiles(400 // length * length, step_minutes)
    case = replace(case_of(study_of(tmp_path, two_bus_circuit())), profiles=profiles)
    windows = Windows(profiles.periods, length, length, replans=False)
    tried = []

    def step(span, states):
        if span.start + span.length == profiles.periods:
            tried.append((span.length, span.kept, states[0].devices["began"]))
            raise ems.InfeasibleError("Why.")
        (plan,) = counting(span, [0]).plans
        return Outcome([plan], [SimpleNamespace(devices={"began": span.start + span.kept})])

    loop = WindowLoop(windows, profiles, [SimpleNamespace(devices={"began": 0})])
    with pytest.raises(ems.InfeasibleError):
        loop.finish(Retreating(step, case, windows))
    assert tried == [
        (periods, periods, profiles.periods - periods) for periods in sorted({length, 2 * length, longest})
    ]


@pytest.mark.parametrize(("latest_start", "joined"), [(2, [(2, 4), (2, 6)]), (0, [(0, 6), (0, 8)])])
def test_a_second_dead_end_goes_back_to_where_the_joined_window_began(tmp_path, latest_start, joined):
    profiles = Profiles(8, 60)
    case = replace(case_of(study_of(tmp_path, two_bus_circuit())), profiles=profiles)
    windows = Windows(8, 2, 2, replans=False)
    carried = [SimpleNamespace(devices={"any": {}})]
    solved = []

    def step(span, states):
        if span.start + span.length > 4 and span.start > latest_start:
            raise ems.InfeasibleError("Why.")
        solved.append((span.start, span.length))
        return Outcome(counting(span, [0]).plans, carried)

    (plan,) = WindowLoop(windows, profiles, carried).finish(Retreating(step, case, windows))
    assert solved == [(0, 2), (2, 2), *joined]
    assert plan.voltages.ravel().tolist() == list(range(8))


def test_windows_that_repeat_their_state_are_each_solved_on_their_own_profiles(tmp_path):
    keys = {"loads": {"scale": "x"}, "horizon": {"window_hours": 1}}
    result = study_of(tmp_path, two_bus_circuit(), {"x": [0.2, 0.4, 0.6, 0.8]}, **keys).solve(workers=1)
    assert result.periods.grid_p_kw.tolist() == pytest.approx([20, 40, 60, 80], abs=1e-2)


def test_windows_that_repeat_their_state_keep_their_own_planner(tmp_path):
    case = case_of(study_of(tmp_path, two_bus_circuit(), {"x": [1.0] * 3}))
    windows = Windows(3, 1, 1, replans=False)
    starts = []

    def planner(case, span, *others):
        starts.append(span.start)
        return plan_centrally(case, span, *others)

    WindowLoop(windows, case.profiles, [case.initial_state]).finish(Rolling(case, windows, planner, Means()))
    assert starts == [0, 1, 2]
