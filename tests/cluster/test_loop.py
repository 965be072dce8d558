"""The master's event loop, stepped by hand against a peer on a real socket."""

import contextlib
import functools

import pytest

from coded_runtime.runtime.master.hub import Hub
from coded_runtime.runtime.master.loop import Loop
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.wire.messages import Heartbeat
from tests.scripted import ScriptedWorker
from tests.support import wait_until


@pytest.fixture
def loop(monkeypatch):
    loop = Loop(functools.partial(Hub, "tcp://127.0.0.1:*", None), Roster(1, "s", 600))
    # The pauses between a test's steps must not count as stalls, which excuse a disconnection.
    monkeypatch.setattr("coded_runtime.runtime.master.loop._STALL_SECONDS", 600)
    yield loop
    loop.hub.close()


@contextlib.contextmanager
def peer(loop, name):
    """A worker that has joined."""
    with ScriptedWorker(loop.hub.address, name) as worker:
        wait_until(lambda: loop.drain() or worker.socket.poll(0))
        yield worker


def events(loop, name):
    return [change.event for change in loop.roster.transitions if change.name == name]


def end_with_unread_heartbeats(loop, name):
    with peer(loop, name) as worker:
        worker.send(*[Heartbeat(name, name, "", 0, 0, 0, False)] * 3)
        worker.socket.close(linger=10_000)  # so that they all arrive
    wait_until(loop.hub.has_closings)
    route = loop.roster.members[name].route
    wait_until(lambda: not loop.hub.send(route, b""))
    loop.drain()


def test_the_last_heartbeats_of_a_dead_worker_do_not_bring_it_back(loop):
    end_with_unread_heartbeats(loop, "a")
    assert events(loop, "a") == ["arrives", "gets a slot", "vanishes"]
    assert loop.roster.losses == 1


def test_the_last_heartbeats_of_a_dead_spare_do_not_admit_it_again(loop):
    with peer(loop, "a"):
        end_with_unread_heartbeats(loop, "spare")
        assert events(loop, "spare") == ["arrives", "vanishes"]


def test_a_worker_returns_over_a_new_connection(loop):
    end_with_unread_heartbeats(loop, "a")
    with peer(loop, "a"):
        assert loop.roster.slots[0].state == "joining"
