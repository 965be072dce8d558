import errno
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.atomic import atomic_write, check_writable


def write(path, content=b"new", then=None):
    with atomic_write(path) as file:
        file.write(content)
        if then:
            raise then


@pytest.fixture
def existing(tmp_path):
    path = tmp_path / "x.csv"
    path.write_bytes(b"old")
    return path


def test_a_check_changes_nothing(existing):
    before = existing.stat()
    check_writable(existing)
    check_writable(existing.with_name("other.csv"))
    assert list(existing.parent.iterdir()) == [existing]
    assert (existing.stat().st_ino, existing.stat().st_mtime_ns) == (
        before.st_ino,
        before.st_mtime_ns,
    )


@pytest.mark.parametrize("attempt", [check_writable, write])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent/x.csv", "does not exist"),
        (".", "is a folder"),
        ("new/", "is a folder"),
        ("x.csv/y.csv", "Not a directory"),
        ("n" * 300, "too long"),
    ],
)
def test_unwritable_paths_are_explained(existing, attempt, name, cause):
    with pytest.raises(InputError, match=cause):
        attempt(f"{existing.parent}/{name}")


@pytest.mark.parametrize(("folder_mode", "cause"), [(0o555, "denied"), (0o777, "read-only")])
def test_missing_permission_is_found(folder_mode, cause):
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.csv")
        if cause == "read-only":
            path.touch(0o444)
        os.chmod(folder, folder_mode)
        # Root may write anywhere, so the check runs as nobody.
        script = (
            "import os, sys; from coded_runtime.io.atomic import check_writable; "
            f"os.setuid({user or 65534}); check_writable(sys.argv[1])"
        )
        run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "InputError: cannot write" in run.stderr
    assert cause in run.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_an_existing_file_survives_a_failure(existing, failure, seen):
    with pytest.raises(seen):
        write(existing, then=failure)
    assert existing.read_bytes() == b"old"
    assert list(existing.parent.iterdir()) == [existing]


def test_modes_follow_the_old_file_or_the_umask(existing):
    existing.chmod(0o664)
    fresh = existing.with_name("n" * 250)
    before = os.umask(0o027)
    try:
        write(existing)
        write(fresh)
    finally:
        os.umask(before)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (existing, fresh)] == [0o664, 0o640]


def test_a_link_is_followed(existing):
    link = existing.with_name("link.csv")
    link.symlink_to(existing)
    write(link)
    assert link.is_symlink()
    assert existing.read_bytes() == b"new"


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    check_writable(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(path)
        assert reader.read() == b"new"
    assert path.is_fifo()


def test_redirected_output_keeps_what_is_printed_around_it(tmp_path):
    script = (
        "from coded_runtime.io.atomic import atomic_write\nprint('before')\n"
        "with atomic_write('/dev/stdout') as file: file.write(b'result\\n')\nprint('after')"
    )
    with (tmp_path / "log").open("wb") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "before\nresult\nafter\n"
