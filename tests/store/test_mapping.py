"""Workers map the blocks that they can reach, and are shipped the others."""

import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from coded_runtime import Cluster
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.worker import segments
from coded_runtime.runtime.worker.block import Block, map_values
from coded_runtime.scratch import ScratchFolder
from coded_runtime.store import kept
from tests.release import protocol1
from tests.support import assert_products, free_address, random_layers, running

STAMP = bytes(range(16))


def write_block(path, values, stamp=STAMP):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(np.asarray(values, "<f8").tobytes() + stamp)
    return path


def mapped_blocks(pid):
    return [each.path for each in psutil.Process(pid).memory_maps() if "/block-" in each.path]


def test_a_file_is_found_under_another_mount_point(tmp_path):
    write_block(tmp_path / "run" / "block-0", [1, 2, 3])
    assert map_values(tmp_path, "/mnt/master/run/block-0", STAMP.hex(), 3).tolist() == [1, 2, 3]
    assert map_values(tmp_path, "/mnt/master/run/block-0", "00" * 16, 3) is None
    assert map_values(tmp_path, "/mnt/master/run/block-0", STAMP.hex(), 2) is None


def test_nothing_outside_the_folder_is_mapped(tmp_path):
    outside, folder = write_block(tmp_path / "other" / "block-0", [1]), tmp_path / "shared"
    folder.mkdir()
    (folder / "link").symlink_to(outside)
    (folder / "linked").symlink_to(outside.parent)
    os.mkfifo(folder / "pipe")
    assert map_values(tmp_path, str(outside), STAMP.hex(), 1) is not None
    for path in (str(outside), "../other/block-0", "link", "linked/block-0", "pipe", ""):
        assert map_values(folder, path, STAMP.hex(), 1) is None


@pytest.mark.parametrize("vectors", [1, 3, 17])
@pytest.mark.parametrize("picked", [None, np.array([3, 150, 299])])
def test_panels_multiply_like_the_matrix(tmp_path, monkeypatch, vectors, picked):
    monkeypatch.setattr(segments, "_PIECE_ENTRIES", 2000)
    rng = np.random.default_rng(0)
    matrix, z = rng.normal(size=(41, 300)), rng.normal(size=(300, vectors))
    write_block(tmp_path / "b", np.concatenate([matrix[:40].ravel("F"), matrix[40]]))
    order = m.Map(1, 300, [[41, 300, 0, 0]], "b", STAMP.hex(), [[40, 1]])
    block = Block(order, tmp_path)
    request = m.Request(1, 1, 0, 1, vectors, None, z.ravel())
    if picked is not None:
        matrix, z = matrix[:, picked], z[picked]
        request = request._replace(nonzero=3, values=np.concatenate([picked, z.ravel()]))
    assert block.small_matrix(request) is None
    product = block.multiply(request, *block.unpack(request), lambda: False)
    np.testing.assert_allclose(product.reshape(41, -1), matrix @ z, atol=1e-12)
    assert block.multiply(request, *block.unpack(request), lambda: True) is None
    with pytest.raises(ProtocolError, match="panels"):
        Block(order._replace(panels=[[40]]), tmp_path)


def test_only_the_worker_that_shares_the_folder_maps(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "IN_MEMORY_BYTES", 500)
    shared, elsewhere, address = tmp_path / "shared", tmp_path / "elsewhere", free_address()
    shared.mkdir()
    elsewhere.mkdir()
    layers, z = random_layers((2, 5, 30), 20), np.arange(20.0)
    with (
        running("worker", "--connect", address, "--blocks", shared) as near,
        running("worker", "--connect", address, "--blocks", elsewhere) as far,
        protocol1.Worker(address),
        Cluster.listen(address, 3, blocks=shared) as cluster,
    ):
        with cluster.scatter(layers) as matrix:
            assert_products(matrix.matvec(z), layers, z)
            assert (len(mapped_blocks(near.pid)), mapped_blocks(far.pid)) == (1, [])
        assert not list(shared.iterdir())


def test_the_next_run_clears_a_killed_masters_folder_and_no_other(tmp_path):
    script = (
        "import os, pathlib, sys; from coded_runtime.scratch import ScratchFolder; "
        "folder = ScratchFolder(pathlib.Path(sys.argv[1])); os.kill(os.getpid(), 9)"
    )
    live, foreign = ScratchFolder(tmp_path), tmp_path / "coded-runtime-notes"
    foreign.mkdir()
    assert subprocess.call([sys.executable, "-c", script, tmp_path]) == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 3
    ScratchFolder(tmp_path).remove()
    assert set(tmp_path.iterdir()) == {live.path, foreign}
