"""An encoded folder stands for its matrix, and is whole or not there."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import coded_runtime as cr
from coded_runtime.cli.main import main
from coded_runtime.io.folders.manifest import _checksum, parse_manifest
from coded_runtime.io.problems import read_regression
from coded_runtime.store.sources.files import File
from tests.support import wait_until

STORED = Path(__file__).parent / "version-1.blocks"


@pytest.fixture(params=["C", "F"])
def folder(request, data, tmp_path):
    cr.encode(np.asarray(data[0], order=request.param), tmp_path / "F.blocks", 4)
    return tmp_path / "F.blocks"


def assert_same_fit(given, data, **options):
    F, b = data
    expected = cr.solve_lasso(F, b, 4.0, cluster=cr.Simulator(4), tol=1e-10).x
    np.testing.assert_allclose(
        cr.solve_lasso(given, b, 4.0, tol=1e-10, **options).x, expected, atol=1e-6
    )


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_workers_map_the_folder_itself(folder, data, cluster):
    with cluster.prepare(cr.open_matrix(folder)) as prepared:
        for slot, pid in enumerate(cluster.pids):
            assert str(folder / f"block-{slot}") in [
                m.path for m in psutil.Process(pid).memory_maps()
            ]
        assert_same_fit(prepared, data)
    assert_same_fit(str(folder), data, cluster=cluster)


def test_a_folder_serves_paths_folds_and_programmes(folder, data, cluster, tmp_path):
    F, b = data
    options = {"folds": 2, "count": 3, "ratio": 0.1, "standardize": True, "intercept": True}
    fits = [cr.solve_lasso_cv(given, b, cluster=cluster, **options) for given in (folder, F)]
    np.testing.assert_allclose(fits[0].errors, fits[1].errors, rtol=1e-4)
    H = F[:, 6:20].T @ F[:, 6:20]
    cr.encode(H, folder)
    x = cr.solve_qp(folder, b[:14], cluster=cluster, tol=1e-10).x
    np.testing.assert_allclose(x, np.linalg.solve(H, -b[:14]), atol=1e-7)


def test_other_workers_have_it_encoded_again(data, cluster, tmp_path, caplog):
    cr.encode(data[0], tmp_path / "two", 2)
    assert len(cr.solve_lasso(tmp_path / "two", data[1], 4.0).config) == 2
    assert not caplog.text
    assert_same_fit(tmp_path / "two", data, cluster=cluster)
    assert "encoded again for 3 of 4" in caplog.text


@pytest.mark.parametrize("slot", range(4))
@pytest.mark.parametrize("spoil", [flip_a_bit, Path.unlink, lambda path: os.truncate(path, 100)])
def test_a_bad_block_is_rebuilt_and_named(slot, spoil, folder, data, caplog):
    spoil(folder / f"block-{slot}")
    values = np.asarray(cr.open_matrix(folder))
    np.testing.assert_allclose(values, data[0], rtol=1e-9)
    assert f"block-{slot} is" in caplog.text


def test_workers_get_a_rebuilt_block(folder, data, cluster):
    flip_a_bit(folder / "block-1")
    assert_same_fit(folder, data, cluster=cluster)
    (folder / "block-3").unlink()
    with pytest.raises(cr.InputError, match="block-1 is damaged, block-3 is missing"):
        assert_same_fit(folder, data, cluster=cluster)


def test_a_replacement_worker_maps_its_block(folder, data, cluster):
    with cluster.prepare(cr.open_matrix(folder)) as prepared:
        os.kill(victim := cluster.pids[0], signal.SIGKILL)
        assert_same_fit(prepared, data)
        wait_until(lambda: victim not in cluster.pids)
        maps = psutil.Process(cluster.pids[0]).memory_maps
        wait_until(lambda: str(folder / "block-0") in [each.path for each in maps()])
        cluster.wait_for_workers()


def test_a_folder_is_repaired_by_encoding_it_onto_itself(folder, data, caplog):
    flip_a_bit(folder / "block-0")
    cr.encode(folder, folder)
    caplog.clear()
    np.testing.assert_allclose(cr.open_matrix(folder), data[0], rtol=1e-9)
    assert not caplog.text


def test_a_plan_is_that_of_the_matrix(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("F.csv", data[0], delimiter=",")
    np.save("F.npy", data[0])
    plans = []
    for file in ("F.csv", "F.npy"):
        assert main(["plan", file, "--algorithm", "working-set", "--read-on", "master"]) == 0
        plans.append(capsys.readouterr().out)
    assert main(["plan", "F.npy", "--read-on", "master"]) == 0
    assert plans[0] == plans[1] == capsys.readouterr().out.removeprefix("The default is ")
    assert main(["plan", "F.npy", "--report", "plan.json"]) == 0
    assert "The workers map F.npy themselves" in capsys.readouterr().out


def test_damage_elsewhere_is_named(folder):
    content = (folder / "manifest.json").read_bytes()
    document = json.loads(content)
    for field in document:
        for value in (None, -1, 2, "x", [], [[1.0]], 0.5, {}):
            if value != document[field]:
                with pytest.raises(cr.InputError):
                    parse_manifest(json.dumps(document | {field: value}).encode())
    with pytest.raises(cr.InputError, match="upgrade"):
        parse_manifest(json.dumps(document | {"version": 3}).encode())
    flip_a_bit(folder / "statistics")
    with pytest.raises(cr.InputError, match="statistics is damaged"):
        cr.open_matrix(folder)
    (folder / "manifest.json").unlink()
    with pytest.raises(cr.InputError, match=r"manifest\.json"):
        cr.open_matrix(folder)


@pytest.mark.parametrize("factor", [0.0, 1e-300, 2.0, 1e300])
def test_a_parity_must_have_unit_length_whatever_the_checksum(folder, factor):
    document = json.loads((folder / "manifest.json").read_bytes())
    del document["checksum"]
    document["parities"][0] = (factor * np.array(document["parities"][0])).tolist()
    with pytest.raises(cr.InputError, match="'parities' is missing or not valid"):
        parse_manifest(json.dumps(document | {"checksum": _checksum(document)}).encode())


def test_blocks_that_rot_past_repair_while_open_are_bad_input(folder, data):
    matrix = cr.open_matrix(folder)
    np.testing.assert_allclose(matrix.array(), data[0], atol=1e-9)
    for slot in (1, 3):
        np.memmap(folder / f"block-{slot}", "<f8", "r+")[:-2] += 1
        os.utime(folder / f"block-{slot}", (0, 0))
    with pytest.raises(cr.InputError, match=r"block-3 is beyond repair; encode the matrix again"):
        matrix.read()


def test_version_1_stays_readable(tmp_path):
    expected = np.arange(15.0).reshape(3, 5) * [1, 1, 1e-6, 1, 1] + [0, 0, 0, 1e9, 0]
    copy = shutil.copytree(STORED, tmp_path / "copy")
    np.testing.assert_array_equal(cr.open_matrix(copy), expected)
    (copy / "block-0").unlink()
    np.testing.assert_allclose(cr.open_matrix(copy), expected, rtol=1e-9)
    assert cr.open_matrix(copy).names == list("abcde")


def test_the_command_keeps_names_for_later_solves(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    F, b = data
    pd.DataFrame(F).add_prefix("f").assign(y=b).to_csv("t.csv", index=False)
    assert main(["encode", "t.csv", "--target", "y", "--out", "t.blocks", "--workers", "1"]) == 0
    assert (
        main(
            [
                "solve",
                "lasso",
                "t.blocks",
                "t.csv",
                "--target",
                "y",
                "--gamma",
                "20",
                "--out",
                "x.csv",
            ]
        )
        == 0
    )
    x = pd.read_csv("x.csv", index_col=0).iloc[:, 0]
    assert set(x.abs().nlargest(3).index) == {"f3", "f60", "f130"}


def test_nothing_but_an_encoding_is_replaced(folder, data):
    (folder / "notes.txt").write_text("mine")
    for place in (folder, folder / "notes.txt"):
        with pytest.raises(cr.InputError, match="cannot write"):
            cr.encode(data[0], place)
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_what_was_there(folder, data, cluster, monkeypatch):
    def write(file, runs, position, real=File.write):
        if runs[0].size > 16:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(file, runs, position)

    monkeypatch.setattr(File, "write", write)
    monkeypatch.setattr(cluster, "shared_folder", folder.parent)
    with pytest.raises(cr.InputError, match=r"cannot write .*F\.blocks: No space left"):
        cr.encode(2 * data[0], folder)
    with pytest.raises(cr.ClusterError, match="No space left"):
        cluster.prepare(data[0])
    assert list(folder.parent.iterdir()) == [folder]
    np.testing.assert_array_equal(cr.open_matrix(folder), data[0])


def test_a_killed_encode_leaves_no_folder_and_the_next_one_clears_up(tmp_path):
    script = (
        "import os, sys, numpy, coded_runtime as cr\n"
        "with cr.reading_progress(lambda *_: os.kill(os.getpid(), 9)):\n"
        "    cr.encode(numpy.eye(9), sys.argv[1])"
    )
    assert subprocess.call([sys.executable, "-c", script, tmp_path / "out"]) == -signal.SIGKILL
    (draft,) = tmp_path.iterdir()
    assert draft.name.startswith(".")
    cr.encode(np.eye(9), tmp_path / "out")
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_a_target_that_was_encoded_with_the_features_is_pointed_out(tmp_path, caplog):
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((9, 3)), columns=list("aby"))
    table.to_csv(tmp_path / "t.csv", index=False)
    cr.encode(tmp_path / "t.csv", tmp_path / "t.blocks")
    read_regression(tmp_path / "t.blocks", tmp_path / "t.csv", target="y")
    assert "fitted as a feature; encode --target leaves it out" in caplog.text


def test_the_plan_is_for_the_workers_of_the_folder(data, tmp_path, capsys):
    cr.encode(data[0], tmp_path / "F.blocks", 3)
    assert main(["plan", str(tmp_path / "F.blocks")]) == 0
    assert "--workers 3 " in capsys.readouterr().out


def test_encode_keeps_the_names_of_a_file_a_data_frame_and_a_folder(tmp_path):
    table, out = pd.DataFrame({"age": [1.5, 2.5], "dose": [3.5, 1.0]}), tmp_path / "t.blocks"
    table.to_csv(tmp_path / "t.csv", index=False)
    for source in (tmp_path / "t.csv", table, out):
        cr.encode(source, out)
        assert cr.open_matrix(out).names == ["age", "dose"]
    cr.encode(cr.open_matrix(out), tmp_path / "again.blocks")
    assert cr.open_matrix(tmp_path / "again.blocks").names == ["age", "dose"]


@pytest.mark.parametrize("order", "CF")
def test_the_blocks_lie_as_the_manual_says(tmp_path, order):
    F = np.asarray(np.random.default_rng(0).standard_normal((5, 32)), order=order)
    cr.encode(F, tmp_path / "F.blocks")
    manifest = json.loads((tmp_path / "F.blocks/manifest.json").read_text())
    assert (manifest["version"], manifest["own_first"], manifest["replies"]) == (2, True, 3)
    edges = [3 * (10 * group // 4) for group in range(5)]
    groups = [(g, np.hsplit(F[:, edges[g] : edges[g + 1]], 3)) for g in range(4)]
    blocks = [([], []) for _ in range(4)]
    for first, stripes in [*groups, (0, np.hsplit(F[:, 30:], 2))]:
        (weights,) = manifest["parities"][len(stripes) == 2]
        for number, share in enumerate([*stripes, np.tensordot(weights, stripes, 1)]):
            blocks[(first + number) % 4][number == len(stripes)].append(share)
    for slot, (plain, parities) in enumerate(blocks):
        expected = np.concatenate([np.hstack(each).ravel(order) for each in (plain, parities)])
        np.testing.assert_allclose(np.fromfile(tmp_path / f"F.blocks/block-{slot}")[:-2], expected)
