import shutil

import numpy as np
import pytest

from coded_runtime import InputError, solve_lasso, solve_lasso_path
from coded_runtime.io.checkpoint import read_checkpoint
from coded_runtime.io.fingerprint import fingerprint

F, b = np.eye(3), np.array([1.0, 2.0, 3.0])


def test_a_version_1_file_opens_and_a_later_one_is_refused(tmp_path):
    fields = {"format": "coded-runtime/checkpoint", "problem": "p", "iterations": 7, "x": [1.0, 2]}
    np.savez(tmp_path / "old.npz", version=1, **fields)
    (saved,) = read_checkpoint(tmp_path / "old.npz").series
    assert (saved.best.dense(2).tolist(), saved.iterations) == ([1, 2], 7)
    np.savez(tmp_path / "new.npz", version=3, **fields)
    with pytest.raises(InputError, match="upgrade"):
        read_checkpoint(tmp_path / "new.npz")


@pytest.mark.soak
def test_a_damaged_file_is_refused_or_reads_the_same(tmp_path):
    path = tmp_path / "c.npz"
    solve_lasso_path(F, b, [2.5, 0.5], workers=0, checkpoint=path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 3):
        flipped = whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            path.write_bytes(damaged)
            try:
                (saved,) = read_checkpoint(path).series
            except InputError:
                continue
            found = [x.dense(3) for _, x in saved.finished]
            np.testing.assert_allclose(found, [[0, 0, 0.5], [0.5, 1.5, 2.5]])


def test_another_problems_checkpoint_or_any_other_file_is_not_overwritten(tmp_path):
    solve_lasso(F, b, 1, workers=0, checkpoint=tmp_path / "c.npz")
    with pytest.raises(InputError, match="different problem"):
        solve_lasso(F, b, 2, workers=0, checkpoint=tmp_path / "c.npz")
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(InputError, match="not a coded-runtime checkpoint"):
        solve_lasso(F, b, 1, workers=0, checkpoint=tmp_path / "notes")


def test_a_failing_save_warns_once_and_goes_on(tmp_path, caplog):
    (gone := tmp_path / "gone").mkdir()
    options = {"checkpoint": gone / "c.npz", "checkpoint_interval": 0, "workers": 0}
    path = solve_lasso_path(F, b, callback=lambda _: shutil.rmtree(gone, True), **options)
    assert all(result.converged for result in path)
    assert caplog.text.count("no checkpoint was saved") == 1


def test_a_fingerprint_sees_values_and_shape_but_not_storage():
    matrix = np.arange(6).reshape(2, 3)
    assert fingerprint([matrix]) == fingerprint([np.asfortranarray(matrix, dtype=np.float32)])
    assert len({fingerprint([a]) for a in (matrix, matrix.reshape(3, 2), matrix + 1e-12)}) == 3
