"""The setup service: make the keys once, and give the services' user what root created."""

import contextlib
import os
import re
import stat
import sys
from pathlib import Path

from coded_runtime.cli.exit_codes import BAD_INPUT, DONE
from coded_runtime.errors import InputError
from coded_runtime.runtime.wire.keys import generate_keys, save_keys

KEY_FILES = (Path("/keys/master/master.key"), Path("/keys/worker/worker.key"))
OUTPUT = Path("/output")


def prepare(user: str) -> None:
    if not re.fullmatch(r"[0-9]+:[0-9]+", user):
        raise InputError(f"CODED_USER must be UID:GID in numbers, such as 1000:1000, not {user!r}")
    uid, gid = map(int, user.split(":"))

    if not all(path.exists() for path in KEY_FILES):
        for path in KEY_FILES:
            os.chown(path.parent, 0, 0)  # podman gives a new volume to the first user to mount it
            path.unlink(missing_ok=True)  # half of a pair is of no use
        for keys, path in zip(generate_keys(), KEY_FILES, strict=True):
            save_keys(keys, path)
        print("made new keys")
    for path in KEY_FILES:
        os.chown(path, uid, gid)

    # Only a folder that looks just as Docker leaves it; the user's own keeps its owner.
    folder = OUTPUT.stat()
    if folder.st_uid == 0 and stat.S_IMODE(folder.st_mode) == 0o755 and not os.listdir(OUTPUT):
        # Some shared file systems refuse. If that matters, the master says so.
        with contextlib.suppress(OSError):
            os.chown(OUTPUT, uid, gid)


def main() -> int:
    try:
        prepare(os.environ.get("CODED_USER", ""))
    except (InputError, OSError) as error:
        print(f"coded-runtime: {error}", file=sys.stderr)
        return BAD_INPUT
    return DONE


if __name__ == "__main__":
    sys.exit(main())
