import numpy as np
import pytest

from coded_runtime import InputError
from coded_runtime.io.checkpoint import Checkpointer, fingerprint, read_checkpoint


def test_a_version_1_file_opens(tmp_path):
    fields = {
        "format": "coded-runtime/checkpoint",
        "problem": "p",
        "iterations": 7,
        "x": [1.0, 2.0],
    }
    np.savez(tmp_path / "old.npz", version=1, **fields)
    x, iterations = read_checkpoint(tmp_path / "old.npz", "p", 2)
    assert (x.tolist(), iterations) == ([1, 2], 7)
    np.savez(tmp_path / "new.npz", version=2, **fields)
    with pytest.raises(InputError, match="upgrade"):
        read_checkpoint(tmp_path / "new.npz", "p", 2)


def test_a_damaged_file_is_refused_or_reads_the_same(tmp_path):
    path = tmp_path / "c.npz"
    Checkpointer(path, "p", 0).save(np.arange(3.0), 5)
    whole = path.read_bytes()
    for place in range(0, len(whole), 3):
        flipped = whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            path.write_bytes(damaged)
            try:
                x, iterations = read_checkpoint(path, "p", 3)
            except InputError:
                continue
            assert (x.tolist(), iterations) == ([0, 1, 2], 5)


def test_another_problems_checkpoint_or_any_other_file_is_not_overwritten(tmp_path):
    Checkpointer(tmp_path / "c.npz", "p", 0).save(np.ones(1), 1)
    with pytest.raises(InputError, match="different problem"):
        Checkpointer(tmp_path / "c.npz", "q", 0)
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(InputError, match="not a coded-runtime checkpoint"):
        Checkpointer(tmp_path / "notes", "p", 0)


def test_a_failing_save_warns_once_and_goes_on(tmp_path, caplog):
    (tmp_path / "gone").mkdir()
    checkpointer = Checkpointer(tmp_path / "gone" / "c.npz", "p", 0)
    (tmp_path / "gone").rmdir()
    for iteration in range(3):
        checkpointer.offer(np.ones(1), iteration)
    assert caplog.text.count("no checkpoint was saved") == 1


def test_a_fingerprint_sees_values_and_shape_but_not_storage():
    matrix = np.arange(6).reshape(2, 3)
    assert fingerprint([matrix]) == fingerprint([np.asfortranarray(matrix, dtype=np.float32)])
    assert len({fingerprint([a]) for a in (matrix, matrix.reshape(3, 2), matrix + 1e-12)}) == 3
