"""The master's side of a reading, with scripted workers on a virtual clock."""

import numpy as np
import pytest

from coded_runtime.runtime.master.loading import Loading
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.wire import messages as m
from coded_runtime.store.measures import measure
from coded_runtime.store.packings.registry import as_fields
from coded_runtime.store.placement import Storage
from coded_runtime.store.reading import Reading
from coded_runtime.store.recipes import Recipe, build_chunk
from coded_runtime.store.sources.source import ArraySource

SOURCE = ArraySource(np.arange(24.0).reshape(4, 6), "F")


def loaded(order):
    built = build_chunk(SOURCE, Recipe("", True, order.number, order.number + 1))
    values = measure(built.lines, True, True).as_values()
    return m.Loaded(*order[:3], as_fields(built.packing), 0, [], values)


def chunks_read(caches, moments):
    """How many chunks each worker reads, if it tells of its cache at its moment."""
    roster, orders, now, read = Roster(len(caches), "s", 60), [], [0.0], [0] * len(caches)
    for name in map(str, range(len(caches))):
        greeting = m.Heartbeat(name + m.READS, name, "", 0, 0, 0, False)
        roster.apply(roster.heard(name.encode(), greeting, 0), "confirms")
    storage = Storage.of_copies(len(caches), 1)
    reading = Reading(SOURCE, {"kind": "npy"}, storage, list(range(7)), False, "F", 0)
    loading = Loading(
        1, reading, roster, lambda *sent: orders.append(sent), lambda *_: None, clock=lambda: now[0]
    )
    loading.update()
    for member, cache, now[0] in zip(roster.slots, caches, moments, strict=True):
        loading.on_holding(member, m.Holding(1, cache))
        while orders:
            worker, order = orders.pop(0)
            if isinstance(order, m.Load) and order.attempt:
                read[worker.slot] += order.number not in caches[worker.slot]
                loading.on_loaded(worker, loaded(order))
    assert loading.copies == 1
    return read


@pytest.mark.parametrize("cache", [[], [5]])
def test_a_worker_that_is_a_little_slow_to_tell_of_its_cache_has_nothing_read_again(cache):
    assert chunks_read([list(range(6)), cache], [0, 0.2]) == [0, 0]


def test_a_worker_that_comes_later_takes_its_share_of_cached_chunks():
    assert chunks_read([list(range(6)), [5]], [0, 5]) == [0, 2]
