import json

import pytest

from coded_runtime import InputError
from coded_runtime.runtime.wire.keys import create_key_files, load_keys


def test_key_files_are_private_and_trust_each_other(tmp_path):
    paths = create_key_files(tmp_path / "keys")
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o600, 0o600]
    assert sorted((tmp_path / "keys").iterdir()) == list(paths)
    master, worker = load_keys(paths[0], "master"), load_keys(tmp_path / "keys", "worker")
    assert (master.peer, worker.peer) == (worker.public, master.public)
    assert master.secret not in paths[1].read_text() + repr(master)


def test_existing_keys_are_never_replaced(tmp_path):
    master, worker = create_key_files(tmp_path)
    master.unlink()
    before = worker.read_bytes()
    with pytest.raises(InputError, match="exists already"):
        create_key_files(tmp_path)
    assert (worker.read_bytes(), master.exists()) == (before, False)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "upgrade"),
        ({"format": "other"}, "not a key file"),
        ({"secret": "short"}, "damaged"),
        ({"public": "0" * 40}, "damaged"),
        ({"peer": 5}, "damaged"),
        ({"role": "worker"}, "the master's is needed"),
    ],
)
def test_a_wrong_key_file_is_refused(tmp_path, change, cause):
    path, _ = create_key_files(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        load_keys(path, "master")


def test_a_key_that_others_can_read_is_refused(tmp_path):
    path, _ = create_key_files(tmp_path)
    path.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        load_keys(path, "master")


def test_a_missing_key_is_named(tmp_path):
    with pytest.raises(InputError, match=r"master\.key: No such file"):
        load_keys(tmp_path, "master")
