"""Find damaged chunks, and make them again: from the other chunks, or else from the source."""

from __future__ import annotations

import weakref
from collections.abc import Collection, Sequence

import numpy as np

from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY, solve
from coded_runtime.errors import CodedRuntimeError
from coded_runtime.scratch import ScratchFolder
from coded_runtime.store.blocks import BlockFiles, Panel, Step, new_block
from coded_runtime.store.building import chunk_sums, write_parities, write_stripes
from coded_runtime.store.checks import CheckSums
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.placement import Chunk
from coded_runtime.store.sources.progress import report


def is_sound(files: BlockFiles, panel: Panel, sums: CheckSums) -> bool:
    """Whether a panel can be read, and still gives the check sums that it was built with."""
    found = {chunk: np.zeros(panel.packing.shape[1]) for chunk in panel.chunks}
    try:
        files.files[panel.file].check_unchanged(panel.start + panel.nbytes)
        with np.errstate(all="ignore"):
            for tile in files.scan(panel):
                for chunk, own, _ in chunk_sums(sums, panel.chunks, tile):
                    found[chunk][tile[1]] += own
    except (CodedRuntimeError, OSError):
        return False
    return all(sums.describe(chunk, own) for chunk, own in found.items())


def replace_files(files: BlockFiles, slots: Collection[int]) -> list[Panel]:
    """Put empty temporary files in the place of these blocks, and give the panels that they lack.

    A user's own file is never written to.
    """
    if slots:
        folder = ScratchFolder()
        weakref.finalize(files, folder.remove)
        for slot in slots:
            size = files.placement.size(slot)
            files.files[slot], files.stamps[slot] = new_block(folder.path, slot, size)
    return [panel for panel in files.panels if panel.file in slots]


def decode_panels(files: BlockFiles, lost: Collection[Panel], sound: Collection[Panel]) -> bool:
    """Write the ``lost`` panels from the ``sound`` ones. False if those are not enough."""
    steps = []
    for group in {chunk.group for panel in lost for chunk in panel.chunks}:
        part = group.part
        chunks = {slot: Chunk(group, number) for slot, (number, _) in part.holders.items()}
        known = [slot for slot, chunk in chunks.items() if files.panel_of[chunk] in sound]
        wanted = [slot for slot, chunk in chunks.items() if files.panel_of[chunk] in lost]
        solution = solve(part, known)
        if solution.amplification > WANT_ANOTHER_REPLY:
            return False
        sources, targets = ([chunks[slot] for slot in each] for each in (solution.sources, wanted))
        weights = solution.weights(part, wanted)
        if part.stripes == 1 and (part.parity == 1).all():  # any one copy will do
            sources, weights = sources[:1], np.ones((len(targets), 1))
        steps.append(Step(sources, weights, targets))
    if not all(map(files.can_combine, steps)):
        return False
    files.clear(lost)
    for share in files.combine(steps, exact=False):
        report("rebuilding", share)
    return True


def rebuild_panels(files: BlockFiles, lost: Collection[Panel], sources: Sequence[Matrix]) -> None:
    """Write the ``lost`` panels again as they were first written. All others must be sound."""
    files.clear(lost)
    write_stripes(files, sources, lost)
    write_parities(files, lost)
