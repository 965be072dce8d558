"""Who reads which chunk, on a virtual clock."""

import heapq
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coded_runtime.runtime.master.chunk_table import ChunkTable


def load(seconds, chunks=64, copies=1, cached=()):
    """Run a table in which worker i takes ``seconds[i]`` for a chunk that it has not cached."""
    table, slots = (
        ChunkTable(range(0, 10 * chunks + 1, 10), len(seconds), False),
        range(len(seconds)),
    )
    table.wanted = copies
    for slot, own in itertools.zip_longest(slots, cached, fillvalue=()):
        table.join(slot, own)
    now, ends, reads = 0.0, [], 0
    while table.level(slots) < copies:
        for slot in table.assign(slots, now, False):
            is_read = table.readers[slot].task.number not in table.readers[slot].cached
            heapq.heappush(ends, (now + seconds[slot] * is_read, slot))
            reads += is_read
        now = min(ends[0][0], now + 0.05)
        while ends and ends[0][0] <= now:
            table.finish(heapq.heappop(ends)[1], now)
    return table, now, reads


@pytest.mark.parametrize("slow", [1, 5, 1e9])
def test_a_slow_reader_costs_little_more_than_its_share(slow):
    _, seconds, reads = load([slow, *[1] * 7])
    assert seconds <= 64 / (7 + 1 / slow) + 1
    assert reads <= 65


@given(st.lists(st.floats(0.2, 5), min_size=2, max_size=6), st.integers(1, 40), st.integers(1, 2))
def test_runs_cover_every_chunk_with_distinct_holders(seconds, chunks, copies):
    table, _, _ = load(seconds, chunks, copies)
    runs = table.runs(range(len(seconds)), copies)
    assert [number for run in runs for number in run.numbers] == list(range(chunks))
    for numbers, holders in runs:
        assert len(set(holders)) == copies
        assert all(table.readers[slot].held.issuperset(numbers) for slot in holders)


def test_nothing_is_read_that_some_worker_has_cached():
    cached = np.array_split(np.random.default_rng(0).permutation(64), [3, 50])
    assert load([1] * 4, cached=[each.tolist() for each in cached])[1:] == (0, 0)


def test_a_lost_or_wrong_worker_leaves_only_its_own_chunks_to_read():
    table, now, _ = load([1] * 4)
    lost, doubted = table.readers[1].held, table.readers[2].held
    table.leave(1)
    table.distrust(2)
    assert table.level([0, 2, 3]) == 0
    tasks = [(s, table.readers[s].task) for s in table.assign([0, 2, 3], now, False)]
    assert len({task.number for _, task in tasks} & (lost | doubted)) == 3
    assert [task.afresh for _, task in tasks] == [slot == 2 for slot, _ in tasks]
