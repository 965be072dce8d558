"""A stand-in for the Dockerfiles' base image, for a machine that reaches no image registry.

It is Debian's Python, with a folder of wheels in place of a package index, so the Dockerfiles build
on it unchanged. Both parts are cached, each under a name that follows from what it was made of.
"""

from __future__ import annotations

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "coded-runtime-images"
_DOCKERFILES = "".join((ROOT / name / "Dockerfile").read_text() for name in ("master", "workers"))
(NAME,) = set(re.findall(r"(?m)^FROM (\S+)", _DOCKERFILES))
ENVIRONMENT = [
    "PATH=/usr/local/bin:/usr/bin:/bin",
    "PIP_NO_INDEX=1",
    "PIP_FIND_LINKS=/wheels",
    "PIP_BREAK_SYSTEM_PACKAGES=1",
]
_PACKAGES = "python3,python3-pip,python-is-python3"
_ATTEMPTS = 3


def archive_command() -> list[str]:
    """A command that writes the image's files to its output, as a tar archive."""
    system = _system()
    return ["tar", "-c", "-C", str(system), ".", "-C", str(_wheels(system)), "wheels"]


def _system() -> Path:
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]

    def make(folder: Path) -> None:
        ask = ["apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {release}"]
        if not (mirrors := subprocess.check_output(ask, text=True).split()):
            _run("apt-get", "update")
            mirrors = subprocess.check_output(ask, text=True).split()
        options = ["--variant=minbase", f"--include={_PACKAGES}"]
        # debootstrap mounts /proc in the folder, and a failed one might leave it there.
        _run("unshare", "--mount", "debootstrap", *options, release, str(folder), mirrors[0])
        shutil.rmtree(folder / "var/cache/apt")

    return _cached("system", [release, _PACKAGES], make)


def _wheels(system: Path) -> Path:
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    python = (system / "usr/bin/python3").readlink().name.removeprefix("python")
    extras = ",".join(re.findall(r'"/src\[(.+?)\]"', _DOCKERFILES))
    wanted = ["--only-binary=:all:", f"--python-version={python}"]
    wanted += settings["build-system"]["requires"]

    def make(folder: Path) -> None:
        pip = [sys.executable, "-m", "pip", "download", f"--dest={folder}/wheels"]
        _run(*pip, *wanted, f"{ROOT}[{extras}]")

    return _cached("wheels", [wanted, extras, settings["project"]], make)


def _cached(kind: str, recipe: object, make: Callable[[Path], None]) -> Path:
    """A folder gets its name only once it is whole. It replaces those of other recipes."""
    folder = CACHE / f"{kind}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    for attempt in range(1, _ATTEMPTS + 1):
        if folder.is_dir():
            break
        print(f"Making the base image's {kind} in {CACHE}", file=sys.stderr, flush=True)
        for earlier in CACHE.glob(f"{kind}-*"):
            shutil.rmtree(earlier)
        draft = Path(tempfile.mkdtemp(prefix=f"{kind}-draft-", dir=CACHE))
        draft.chmod(0o755)
        try:
            make(draft)
            draft.rename(folder)
        except subprocess.SubprocessError as error:  # a download may fail in passing
            print(error, os.fsdecode(error.output or b"")[-4000:], file=sys.stderr)
            if attempt == _ATTEMPTS:
                raise SystemExit(f"the base image's {kind} could not be made") from None
            time.sleep(10)
    return folder


def _run(*command: str) -> None:
    subprocess.run(
        command, check=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=900
    )
