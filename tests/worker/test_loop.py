"""A real worker process, against a scripted master."""

import os
import resource
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import encode
from tests.scripted import ScriptedMaster
from tests.support import running

MATRIX = np.arange(6.0).reshape(2, 3)
AN_HOUR_THEN_NONE = ["trace", 2, 3600.0, 0.0, 0.0, 0.0]


def request(number, z=(1.0, 2.0, 3.0), matrix=1):
    return m.Request(number, matrix, 0, 1, 1, None, np.array(z))


@pytest.fixture
def pair():
    with ScriptedMaster() as master, running("worker", "--connect", master.address) as worker:
        master.admit()
        master.ship(MATRIX)
        yield master, worker


def test_a_newer_request_cuts_a_delay_short_and_heartbeats_go_on_meanwhile(pair):
    master, _ = pair
    master.send(m.Delays(1, AN_HOUR_THEN_NONE, 0, 1), request(1))
    master.expect(m.Heartbeat, lambda heartbeat: heartbeat.busy and heartbeat.last_request == 1)
    master.send(request(2, (1.0, 0.0, 0.0)))
    reply = master.expect(m.Reply)
    assert (reply.id, reply.values.tolist()) == (2, [0.0, 3.0])


def test_a_reply_reports_at_least_its_delay(pair):
    master, _ = pair
    master.send(m.Delays(1, ["slow", 1.0, 0.0123], 0, 1), request(1))
    assert master.expect(m.Reply).delay_seconds >= 0.0123


def test_a_backlog_is_dropped_and_acknowledged(pair):
    master, _ = pair
    master.send(m.Delays(1, ["trace", 2, *[3600.0, 0.0] * 49, 0.0, 0.0], 0, 1))
    master.send(*map(request, range(1, 51)))
    assert master.expect(m.Reply).id == 50
    assert master.catch_up().last_request == 50


def test_bad_messages_are_dropped_and_logged_and_the_worker_serves_on(pair):
    master, worker = pair
    master.send(request(5))
    master.expect(m.Reply)
    good = encode(request(6))
    faults = {
        "not a coded-runtime message": b"junk" * 5,
        "protocol version 9": good[:2] + b"\x09" + good[3:],
        "NaN": good[:-8] + np.array(np.nan).tobytes(),
        "size limits": good + bytes(m.MAX_MESSAGE_BYTES),
        "request 5 is repeated": request(5),
        "no matrix 2": request(7, matrix=2),
        "2 values in place of 3": request(8, (1.0, 2.0)),
        "does not follow on": m.Chunk(1, 0, np.ones(6)),
        "does not send a Stored": m.Stored(1, 1),
        "is not a delay": m.Delays(1, ["sleep", 1.0], 0, 1),
        "another session": m.Goodbye("other"),
    }
    master.send(*faults.values())
    master.send(request(9))
    reply = master.expect(m.Reply)
    assert (reply.id, reply.values.tolist()) == (9, [8.0, 26.0])
    worker.terminate()
    log = worker.communicate()[1]
    assert [cause for cause in faults if cause not in log] == []


def test_the_shortcut_for_repeated_requests_checks_them_too(pair):
    master, worker = pair
    for number, z in enumerate([(np.nan, 0, 0), (0, 0, -np.inf), (0, np.inf, 0)], start=1):
        master.send(request(2 * number))
        assert master.expect(m.Reply).id == 2 * number
        master.catch_up()
        master.send(request(2 * number + 1, z))
        master.catch_up()
        assert not any(isinstance(message, m.Reply) for message in master.skipped)
    master.send(m.Assignment("session", master.serial, 0, []), request(8))
    master.catch_up()
    assert not any(isinstance(message, m.Reply) for message in master.skipped)
    worker.terminate()
    assert worker.communicate()[1].count("NaN or infinity") == 3


def test_a_block_too_large_for_memory_is_refused(pair):
    master, _ = pair
    master.send(m.Allocate(2, 10**7, [[10**7, 10**7, 0, 0]]))
    assert "out of memory" in master.expect(m.Refusal).reason


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits another process's memory")
def test_a_product_too_large_for_memory_is_dropped_and_the_worker_serves_on():
    rows, vectors = 2**17, 100  # a product of 100 MiB
    with ScriptedMaster() as master, running("worker", "--connect", master.address) as worker:
        master.admit()
        master.ship(np.ones((rows, 1)))
        master.send(request(1, (1.0,)))
        master.expect(m.Reply)
        pages = int(Path(f"/proc/{worker.pid}/statm").read_text().split()[0])
        limit = pages * resource.getpagesize() + 2**26
        resource.prlimit(worker.pid, resource.RLIMIT_AS, (limit, limit))
        master.send(m.Request(2, 1, 0, 1, vectors, None, np.ones(vectors)))
        master.expect(m.Heartbeat, lambda beat: beat.last_request == 2 and not beat.busy)
        master.send(request(3, (2.0,)))
        reply = master.expect(m.Reply)
        assert (reply.id, reply.values.sum()) == (3, 2.0 * rows)
        worker.terminate()
        assert "no memory for request 2" in worker.communicate()[1]


def test_a_block_that_the_master_no_longer_lists_is_freed(pair):
    master, _ = pair
    master.send(m.Assignment("session", 9, 0, []), m.Allocate(1, 3, [[2, 3, 0, 0]]))
    assert master.expect(m.Stored).held == 0


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_a_signal_ends_a_worker_without_a_traceback(pair, number, code):
    _, worker = pair
    os.kill(worker.pid, number)
    assert "Traceback" not in worker.communicate()[1]
    assert worker.returncode == code


@pytest.mark.parametrize(("farewell", "code"), [([m.Goodbye("session")], 0), ([], 3)])
def test_exit_with_master(farewell, code):
    flags = ["--exit-with-master", "--master-timeout", 1]
    with (
        ScriptedMaster() as master,
        running("worker", "--connect", master.address, *flags) as worker,
    ):
        master.admit()
        master.send(*farewell)
        assert worker.wait() == code


def test_a_worker_imports_only_what_it_needs():
    command = [sys.executable, "-X", "importtime", "-m", "coded_runtime"]
    with (
        ScriptedMaster() as master,
        running("worker", "--connect", master.address, command=command) as worker,
    ):
        master.admit()
        master.ship(MATRIX)
        worker.terminate()
        imported = {line.split("|")[-1].strip() for line in worker.communicate()[1].splitlines()}
    assert "zmq" in imported
    assert not imported & {"scipy", "rich", "coded_runtime.fit", "coded_runtime.runtime.master"}


def work(number, pieces, row_seconds=0.0, operation=m.PRODUCT):
    return m.Work(number, row_seconds, 1, operation, pieces, 1, None, np.array([1.0, 2.0, 3.0]))


def test_pieces_come_in_the_order_asked_and_none_comes_twice(pair):
    master, _ = pair
    master.send(work(1, [[1, 2]]))
    first = master.expect(m.Piece)
    master.send(m.Amend(7, [[0, 2]]), m.Amend(1, [[1, 2], [0, 1, 1, 2]]))
    second = master.expect(m.Piece)
    assert [(p.id, p.spans, p.values.tolist()) for p in (first, second)] == [
        (1, [1, 2], [26.0]),
        (1, [0, 1], [8.0]),
    ]


def test_an_empty_amendment_ends_a_piece_that_is_under_way(pair):
    master, _ = pair
    master.send(work(1, [[0, 1], [1, 2]], row_seconds=3600.0))
    master.expect(m.Heartbeat, lambda heartbeat: heartbeat.busy and heartbeat.last_request == 1)
    master.send(m.Amend(1, []))
    master.expect(m.Heartbeat, lambda heartbeat: not heartbeat.busy)
    assert not any(isinstance(message, m.Piece) for message in master.skipped)


def test_a_newer_request_ends_all_pieces_and_bad_ones_are_dropped(pair):
    master, _ = pair
    bad = [work(2, [[0, 3]]), work(3, [[1, 2, 0, 1]]), work(4, [[0, 1]], operation="gram")]
    master.send(work(1, [[0, 1]], row_seconds=3600.0), *bad, work(5, [[0, 2]]))
    piece = master.expect(m.Piece)
    assert (piece.id, piece.values.tolist()) == (5, [8.0, 26.0])
