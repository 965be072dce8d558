import numpy as np

from coded_runtime.runtime.worker.lifetime import Lifetime


def heartbeat(lifetime, start, stop):
    """The times at which it reconnects, while the master stays silent."""
    return [now for now in np.arange(start, stop, 0.25) if lifetime.should_reconnect(now)]


def test_its_own_freeze_is_not_taken_for_the_masters_silence():
    lifetime = Lifetime(master_timeout=2)
    heartbeat(lifetime, 1, 2)
    lifetime.heard_master(2)
    assert heartbeat(lifetime, 100, 101) == []
    assert not lifetime.over
    heartbeat(lifetime, 101, 103)
    assert lifetime.master_lost


def test_a_worker_that_has_met_no_master_keeps_trying():
    lifetime = Lifetime(master_timeout=2)
    assert heartbeat(lifetime, 1, 17) == [6, 11, 16]
    assert not lifetime.over
