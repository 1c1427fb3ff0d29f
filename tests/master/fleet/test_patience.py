"""The decisions of a dispatch, on a clock that the test turns."""

import pytest

from sdgmm.master.fleet.patience import WINDOW_BYTES, Grace, Lag, Seating, State, Verdict

FULL = WINDOW_BYTES + 1


def any_three(slots):
    return len(slots) >= 3


def states(letters):
    return [{"g": State.GREETED, "d": State.DIALLED, "s": State.SPARE, "x": State.FAILED}[each] for each in letters]


def test_a_grace_starts_again_when_its_condition_lapses():
    grace, moments = Grace(1), [(True, 0), (True, 0.9), (False, 1), (True, 1.1), (True, 2), (True, 2.2)]
    assert [grace.is_over(*moment) for moment in moments] == [False] * 5 + [True]


def test_spares_are_dialled_only_for_one_that_fails_or_is_slow():
    seating = Seating(3, any_three, now=0)
    assert seating.to_dial(states("sssss"), 0) == [0, 1, 2]
    assert seating.to_dial(states("gdgss"), 0.4) == []
    assert seating.to_dial(states("gxgss"), 0.4) == [3]
    assert seating.to_dial(states("gdgss"), 0.6) == [3, 4]


@pytest.mark.parametrize(("letters", "chosen"), [("ggggg", [0, 1, 2]), ("gdgdg", [0, 2, 4]), ("xdgxs", [1, 2, 4])])
def test_seats_go_in_the_order_of_the_list_to_those_that_have_greeted(letters, chosen):
    assert Seating(3, any_three, now=0).chosen(states(letters)) == chosen


@pytest.mark.parametrize(
    ("story", "verdict"),
    [
        ([("gggg", 0)], Verdict.START),
        ([("gggx", 0)], Verdict.START),
        ([("ggdd", 0), ("ggdd", 1000)], Verdict.WAIT),
        ([("ggdd", 0), ("gggd", 5), ("gggd", 5.1)], Verdict.WAIT),
        ([("gggd", 5), ("gggd", 5.3)], Verdict.START),
        ([("ggxx", 0)], Verdict.GIVE_UP),
        ([("gdxx", 0), ("gdxx", 0.4)], Verdict.WAIT),
        ([("gdxx", 0), ("gdxx", 0.6)], Verdict.GIVE_UP),
        ([("gggd", 0), ("gxxd", 0.1), ("gxxd", 0.55)], Verdict.WAIT),
    ],
)
def test_when_sending_starts_and_when_it_is_given_up(story, verdict):
    seating = Seating(4, any_three, now=0)
    assert [seating.verdict(states(letters), now) for letters, now in story][-1] is verdict


def test_a_worker_that_keeps_a_quorum_idle_becomes_overdue():
    lag, backlogs = Lag(1, any_three, now=0), {0: 0, 1: 0, 2: 0, 3: FULL}
    assert [lag.overdue(backlogs, now) for now in (0, 0.9, 1.1)] == [[], [], [3]]


def test_nobody_lags_while_the_quorum_is_busy_too():
    lag = Lag(1, any_three, now=0)
    assert [lag.overdue({0: 0, 1: 0, 2: 5, 3: FULL}, now) for now in (0, 100)] == [[], []]


@pytest.mark.parametrize(("period", "dropped"), [(1, True), (7, False)])
def test_lag_adds_up_over_slabs_unless_time_forgives_it(period, dropped):
    lag, backlogs, late = Lag(1, any_three, now=0), {0: 0, 1: 0, 2: 0, 3: FULL}, []
    for start in range(0, 10 * period, period):
        lag.slab_queued(start)
        late += lag.overdue(backlogs, start) + lag.overdue(backlogs, start + 0.6)
    assert bool(late) is dropped
