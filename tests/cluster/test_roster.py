"""Membership, driven by scripts of heartbeats and times."""

from typing import get_args

import pytest

from coded_runtime import WorkersLostError
from coded_runtime.runtime.master.member import TRANSITIONS, Event, State
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.status import WaitTimer
from coded_runtime.runtime.wire.messages import Heartbeat


def heartbeat(roster, name, now, session="s", route=None):
    """One heartbeat that echoes the last Assignment, and the master's answer to it."""
    known = roster.members.get(name)
    message = Heartbeat(
        name, name, session if known else "", known.serial if known else 0, 0, 0, False
    )
    member = roster.heard(route or name.encode(), message, now)
    member.serial += 1
    return member


def joined(*names, workers=2):
    roster = Roster(workers, "s", heartbeat_timeout=5)
    for name in names * 2:
        heartbeat(roster, name, 0)
    return roster


def holders(roster):
    return [member and member.name for member in roster.slots]


def test_a_slot_counts_only_once_the_worker_has_echoed_it():
    roster = Roster(1, "s", 5)
    assert not heartbeat(roster, "a", 0).responsive(0)
    assert heartbeat(roster, "a", 0).responsive(0)


def test_a_slow_worker_that_beats_keeps_its_slot_from_a_spare():
    roster = joined("a", "b", "spare")
    for now in range(100):
        for name in ("spare", "a", "b"):
            heartbeat(roster, name, now)
        roster.sweep(now)
    assert holders(roster) == ["a", "b"]


def test_a_spare_takes_a_dead_slot_and_the_old_holder_returns_as_a_spare():
    roster = joined("a", "b", "spare")
    roster.members["a"].ready.add(1)
    for name in ("b", "spare"):
        heartbeat(roster, name, 6)
    roster.sweep(6)
    assert not heartbeat(roster, "spare", 6).confirmed
    old = heartbeat(roster, "a", 7)
    assert (holders(roster), old.slot, old.ready) == (["spare", "b"], None, set())


def test_with_no_spare_a_worker_returns_to_its_blocks_over_a_new_connection():
    roster = joined("a", "b")
    roster.members["a"].ready.add(1)
    roster.sweep(60)
    assert roster.absence(0, 60) == "worker 0 (a) has stopped sending heartbeats"
    member = heartbeat(roster, "a", 61, route=b"new")
    assert (member.slot, member.ready, roster.absence(0, 61)) == (0, {1}, "")
    assert set(roster.by_route) == {b"new", b"b"}


def test_a_worker_that_forgot_its_session_is_taken_to_hold_nothing():
    roster = joined("a")
    roster.members["a"].ready.add(1)
    member = heartbeat(roster, "a", 1, session="")
    assert (member.slot, member.ready, member.confirmed) == (0, set(), False)


def test_the_masters_own_stall_kills_nobody():
    roster = joined("a", "b")
    roster.discount_stall(60, now=60)
    roster.sweep(60)
    assert all(member.state == "working" for member in roster.slots)


def test_a_faulty_worker_makes_way_and_returns_only_for_a_lost_one():
    roster = joined("a", "b", "spare")
    for name in ("a", "b"):
        roster.apply(roster.members[name], "fails")
    heartbeat(roster, "spare", 1)
    assert heartbeat(roster, "a", 1).state == "faulty spare"
    roster.disconnected(b"b")
    heartbeat(roster, "a", 1)
    assert holders(roster) == ["spare", "a"]
    assert [change[2:] for change in roster.transitions if change.name == "a"][-3:] == [
        (0, "working", "fails", "faulty"),
        (0, "faulty", "is replaced", "faulty spare"),
        (1, "faulty spare", "gets a slot", "joining"),
    ]


def test_a_lost_worker_that_returns_with_no_session_holds_nothing():
    roster = joined("a")
    roster.members["a"].ready.add(1)
    roster.sweep(60)
    member = heartbeat(roster, "a", 61, session="")
    assert (member.state, member.ready) == ("joining", set())


def test_the_table_uses_every_state_and_event():
    assert set(TRANSITIONS) == set(get_args(State))
    events = {event for row in TRANSITIONS.values() for event in row}
    assert events | {"is dismissed"} == set(get_args(Event))


def test_dead_spares_are_forgotten():
    roster = joined("a", "b", "spare")
    roster.sweep(6)
    assert set(roster.members) == {"a", "b"}


def test_a_shortage_adds_up_over_a_worker_that_keeps_dying():
    timer = WaitTimer(2.5, now=0)
    for now, able in enumerate([1, 2, 1, 2], start=1):
        timer.check(now, 2, able, ["worker 1"])
    with pytest.raises(WorkersLostError, match="needed 2 workers but had only 1"):
        timer.check(5, 2, 1, ["worker 1"])
