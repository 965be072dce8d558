"""Killed, frozen and misbehaving workers."""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from coded_runtime import Cluster, ClusterError, WorkersLostError, solve_lasso
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.runtime.master.shipping import Shipping
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import encode
from tests.references import assert_solves_lasso
from tests.scripted import PATIENT, ScriptedWorker
from tests.soak import soak_except
from tests.support import (
    assert_products,
    free_address,
    has_ended,
    random_layers,
    running,
    wait_until,
)

FAULTS = [signal.SIGKILL, signal.SIGSTOP]
LAYERS = random_layers((1, 0, 6, 2), 10)
Z = np.arange(10.0)


@pytest.mark.soak
@pytest.mark.parametrize("fault", FAULTS)
def test_a_lost_worker_costs_no_round_and_is_named_when_it_is_needed(fault):
    with Cluster.local(4, replace=False, wait_timeout=1) as cluster:
        op = cluster.scatter(LAYERS)
        os.kill(cluster.pids[2], fault)
        for scale in range(1, 200):
            assert_products(op.matvec(scale * Z, 3), LAYERS, scale * Z, 3)
        with pytest.raises(WorkersLostError, match=r"needed 4 .* worker 2 \(local-2\)") as error:
            op.matvec(Z, 4)
        assert len(error.value.missing) == 1
        assert_products(op.matvec(Z, 3), LAYERS, Z, 3)


@pytest.mark.soak
@pytest.mark.parametrize("fault", soak_except(FAULTS, [signal.SIGSTOP]))
def test_a_local_pool_replaces_workers_and_ships_their_blocks_again(fault):
    with Cluster.local(4, heartbeat_timeout=1.5) as cluster:
        given = [layer.copy() for layer in LAYERS]
        op, before = cluster.scatter(given), cluster.pids
        given[2][:] = 0
        for pid in before[1:]:
            os.kill(pid, fault)
        assert_products(op.matvec(Z, 4), LAYERS, Z)
        assert not set(cluster.pids) & set(before[1:])
        assert all(map(has_ended, before[1:]))


def test_an_idle_pool_heals_by_itself():
    with Cluster.local(2) as cluster:
        op = cluster.scatter([np.empty((0, 1)), np.ones((2, 1))])
        os.kill(cluster.pids[0], signal.SIGKILL)
        wait_until(
            lambda: cluster.names[0] == "local-2" and cluster._master._loop.roster.slots[0].ready
        )
        assert op.matvec([3])[1].tolist() == [3, 3]


@pytest.mark.soak
def test_the_queue_to_a_frozen_worker_is_bounded_and_it_catches_up():
    with Cluster.local(4, heartbeat_timeout=600) as cluster:
        op, frozen = cluster.scatter(LAYERS), cluster._master._loop.roster.slots[1]
        os.kill(cluster.pids[1], signal.SIGSTOP)
        for _ in range(500):
            op.matvec(Z, 3)
        assert frozen.last_request <= m.REQUEST_WINDOW + 1
        os.kill(cluster.pids[1], signal.SIGCONT)
        assert_products(op.matvec(-Z, 4), LAYERS, -Z)


@pytest.mark.soak
@pytest.mark.parametrize("fault", soak_except(FAULTS, [signal.SIGKILL]))
def test_a_fault_during_the_first_shipment(fault, monkeypatch):
    layers, z = random_layers((0, 0, 30, 0), 100_000), np.ones(100_000)
    on_stored, struck = Shipping.on_stored, []

    def strike(shipping, member, stored):
        if member.slot == 0 and stored.held and not struck:
            struck.append(cluster.pids[0])
            os.kill(struck[0], fault)
        on_stored(shipping, member, stored)

    monkeypatch.setattr(Shipping, "on_stored", strike)
    with Cluster.local(4, heartbeat_timeout=2) as cluster:
        op = cluster.scatter(layers)
        assert struck
        assert_products(op.matvec(z), layers, z, 3)
        assert_products(op.matvec(z, 4), layers, z)


@pytest.mark.soak
@pytest.mark.parametrize("transpose", soak_except(["master", "workers"], ["workers"]))
def test_a_solve_outlives_every_one_of_its_first_workers(transpose):
    F, b, gamma = generate_lasso(40, 100)
    with Cluster.local(4) as cluster:
        victims = cluster.pids

        def kill_one(progress):
            if progress.iteration % 20 == 0 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        result = solve_lasso(F, b, gamma, cluster=cluster, transpose=transpose, callback=kill_one)
    assert (result.status, victims) == ("converged", [])
    gradient = F.T @ (F @ result.x - b)
    assert np.abs(gradient).max() == pytest.approx(gamma, rel=1e-4)


@pytest.mark.soak
def test_a_spare_takes_over_and_a_restarted_worker_rejoins():
    layers, z = random_layers((0, 4), 3), np.ones(3)
    with (
        Cluster.listen("127.0.0.1:0", 2, join_timeout=0) as cluster,
        contextlib.ExitStack() as stack,
    ):

        def start(name):
            worker = stack.enter_context(
                running("worker", "--connect", cluster.address, "--name", name)
            )
            wait_until(lambda: name in [change.name for change in cluster.transitions])
            return worker

        first, second, _ = start("first"), start("second"), start("spare")
        op = cluster.scatter(layers)
        first.kill()
        first.wait()
        assert_products(op.matvec(z), layers, z)
        second.kill()
        second.wait()
        start("restarted")
        assert_products(op.matvec(z), layers, z)
        assert cluster.names == ["spare", "restarted"]
        states = [change.after for change in cluster.transitions if change.name == "first"]
        assert states == ["spare", "joining", "working", "lost", "gone"]


@pytest.mark.soak
@pytest.mark.parametrize("rows", [[1e200, 1e200], [1e200, 1.0]])
def test_a_product_that_overflows_is_an_error_and_the_pool_serves_on(rows):
    with Cluster.local(2, wait_timeout=3600) as cluster:
        op = cluster.scatter([np.empty((0, 1)), np.transpose([rows])])
        with pytest.raises(ClusterError, match=r"overflow.*NaN or infinity"):
            op.matvec([1e200])
        assert op.matvec([1])[1].tolist() == rows


@pytest.fixture
def scripted():
    """A cluster of one scripted worker, and a thread for the master's calls."""
    with (
        ThreadPoolExecutor(1) as thread,
        Cluster.listen("127.0.0.1:0", 1, **PATIENT) as cluster,
        ScriptedWorker(cluster.address) as worker,
    ):
        yield cluster, worker, thread


def test_no_bad_reply_reaches_a_result(scripted, caplog):
    cluster, worker, thread = scripted
    scattering = thread.submit(cluster.scatter, [np.eye(2)])
    worker.take_block()
    op = scattering.result()
    first = thread.submit(op.matvec, [1, 2])
    old = m.Reply(worker.expect(m.Request).id, 0.0, 0.0, np.array([1.0, 2.0]))
    worker.send(old)
    assert first.result()[0].tolist() == [1, 2]

    second = thread.submit(op.matvec, [3, 4])
    asked = worker.expect(m.Request).id
    wrong = encode(old._replace(id=asked))
    faults = {
        "is repeated": old,
        f"request {asked + 9}": old._replace(id=asked + 9),
        "not a coded-runtime message": b"junk" * 5,
        "protocol version 9": wrong[:2] + b"\x09" + wrong[3:],
        "size limits": wrong + bytes(m.MAX_MESSAGE_BYTES),
        "does not send a Delays": m.Delays(1, [], 0, 0),
        "3 values for 2 rows": m.Reply(asked, 0.0, 0.0, np.ones(3)),
    }
    worker.socket.send_multipart([wrong, wrong])
    worker.send(*faults.values())
    worker.busy = False
    again = worker.expect(m.Request)
    worker.busy = True
    while not second.done():  # a heartbeat that was on its way can make it ask once more
        worker.send(m.Reply(worker.last_request, 0.0, 0.0, again.values))
        worker.receive()
    assert second.result()[0].tolist() == [3, 4]
    assert [cause for cause in [*faults, "more than one frame"] if cause not in caplog.text] == []


def test_a_lost_chunk_is_sent_again_and_few_are_in_flight(scripted):
    cluster, worker, thread = scripted
    scattering = thread.submit(cluster.scatter, [np.ones((10, m.CHUNK_VALUES))])
    worker.send(m.Stored(worker.expect(m.Allocate).matrix_id, 0))
    worker.expect(m.Chunk)
    matrix = worker.expect(m.Allocate).matrix_id
    assert sum(isinstance(message, m.Chunk) for message in worker.skipped) < m.CHUNK_WINDOW
    worker.send(m.Stored(matrix, 9 * m.CHUNK_VALUES))
    assert worker.expect(m.Chunk).offset == 9 * m.CHUNK_VALUES
    worker.send(m.Stored(matrix, 10 * m.CHUNK_VALUES))
    assert scattering.result().shape == (10, m.CHUNK_VALUES)


@pytest.mark.soak
@pytest.mark.parametrize("fails_at", [m.Request, m.Chunk])
def test_a_worker_that_sends_heartbeats_but_fails_makes_way_for_a_slow_spare(scripted, fails_at):
    cluster, worker, thread = scripted
    matrix, worker.busy = np.ones((2, m.CHUNK_VALUES)), False
    wait_until(lambda: cluster.names == ["scripted"])
    product = thread.submit(lambda: cluster.scatter([matrix]).matvec(matrix[0]))
    held = matrix.size if fails_at is m.Request else m.CHUNK_VALUES
    with running(
        "worker", "--connect", cluster.address, "--name", "spare", "--delay", "slow:1,0.6"
    ):
        while not product.done():
            if isinstance(message := worker.receive(), m.Allocate):
                worker.send(m.Stored(message.matrix_id, held))
    assert product.result()[0].tolist() == [m.CHUNK_VALUES] * 2
    assert cluster.names == ["spare"]


def test_a_refused_block_is_reported_with_its_reason(scripted):
    cluster, worker, thread = scripted
    scattering = thread.submit(cluster.scatter, [np.eye(2)])
    worker.send(m.Refusal(worker.expect(m.Allocate).matrix_id, "out of memory"))
    with pytest.raises(ClusterError, match=r"cannot store.*out of memory"):
        scattering.result()
    assert not cluster._master._loop.shipping.shipments


@pytest.mark.soak
@pytest.mark.parametrize("spare_comes", ["first", "later"])
def test_a_spare_takes_the_slot_of_a_worker_with_no_room(spare_comes):
    """The lack of memory is simulated: a scripted worker refuses its block."""
    with (
        ThreadPoolExecutor(1) as thread,
        Cluster.listen("127.0.0.1:0", 2, **PATIENT) as cluster,
        ScriptedWorker(cluster.address) as full,
        contextlib.ExitStack() as stack,
    ):

        def start(name):
            stack.enter_context(running("worker", "--connect", cluster.address, "--name", name))
            wait_until(lambda: name in [change.name for change in cluster.transitions])

        wait_until(lambda: cluster.names[0])
        layers = random_layers((0, 4) if spare_comes == "first" else (2, 2), 10)
        for name in ("other", "spare") if spare_comes == "first" else ("other",):
            start(name)
        scattering = thread.submit(cluster.scatter, layers)
        full.send(m.Refusal(full.expect(m.Allocate).matrix_id, "out of memory"))
        op = scattering.result()
        if spare_comes == "later":
            thread.submit(start, "spare")
        full.expect(m.Assignment, lambda assignment: assignment.slot is None)
        assert_products(op.matvec(Z), layers, Z)
        assert cluster.names == ["spare", "other"]
        assert "lost" not in [change.after for change in cluster.transitions]


@pytest.mark.soak
def test_waits_that_were_probed_during_a_freeze_do_not_outlast_it(monkeypatch):
    with Cluster.local(2, heartbeat_timeout=600) as cluster:
        for silent_slots in [(), (1,)]:  # a freeze too short to be noticed, and a long one
            monkeypatch.setattr(cluster, "_known_times", ())
            with monkeypatch.context() as patch:
                patch.setattr(cluster._master, "absent_slots", lambda slots=silent_slots: slots)
                os.kill(cluster.pids[1], signal.SIGSTOP)
                frozen = cluster.round_times()
                assert cluster.round_times() is frozen
                os.kill(cluster.pids[1], signal.SIGCONT)
                cluster.wait_for_workers()
                if silent_slots:
                    patch.undo()
                wait_until(lambda old=frozen: cluster.round_times().waits[1] < old.waits[1] / 5, 20)


@pytest.mark.soak
def test_a_worker_frees_the_blocks_of_a_killed_master_and_serves_the_next():
    address = free_address()
    code = f"""
import numpy as np, coded_runtime
op = coded_runtime.Cluster.listen({address!r}, 1).scatter([np.ones((100, 100_000))])
print(flush=True)
input()
"""
    with running("worker", "--connect", address, "--keep-blocks", 1) as worker:
        with running("-c", code, command=[sys.executable], stdin=subprocess.PIPE) as master:
            master.stdout.readline()
            holding = psutil.Process(worker.pid).memory_info().rss
        wait_until(lambda: psutil.Process(worker.pid).memory_info().rss < holding - 60e6, 20)
        with Cluster.listen(address, 1) as cluster:
            assert cluster.scatter([np.eye(1)]).matvec([2])[0].tolist() == [2]


def test_a_solve_need_not_wait_for_its_workers_to_join():
    F, b, gamma = generate_lasso(20, 30)
    assert_solves_lasso(solve_lasso(F, b, gamma, workers=2, join_timeout=0), F, b, gamma)


def test_closing_a_cluster_wakes_a_waiting_round(scripted):
    cluster, worker, thread = scripted
    scattering = thread.submit(cluster.scatter, [np.eye(2)])
    worker.take_block()
    waiting = thread.submit(scattering.result().matvec, [1, 2])
    worker.expect(m.Request)
    cluster.close()
    with pytest.raises(ClusterError, match="closed"):
        waiting.result()
