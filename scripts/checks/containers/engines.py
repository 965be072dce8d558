"""A container engine that has the base image: the machine's own, or a private podman."""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from scripts.checks.containers import base_image

_PODMAN_COMPOSE = [sys.executable, "-m", "podman_compose"]
_PRIVATE_NEEDS = ("podman", "crun", "catatonit", "debootstrap", "ip", "iptables")

# Without control groups of their own, the containers stay under their caller's limits.
_CONTAINERS_CONF = """
[containers]
cgroups = "disabled"
log_driver = "k8s-file"
default_ulimits = []
[engine]
runtime = "crun"
cgroup_manager = "cgroupfs"
events_logger = "file"
pull_policy = "never"
image_copy_tmp_dir = "storage"
[network]
network_backend = "netavark"
network_config_dir = "/run/networks"
"""
_STORAGE_CONF = """
[storage]
driver = "overlay"
runroot = "/run/storage"
graphroot = "{folder}/storage"
"""
# This runs in new namespaces for the network, mounts and processes. When its input closes, as it
# does however we end, the kernel ends every process in them, and drops their bridges and mounts.
_SEALED_ROOM = """
ip link set lo up
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
# crun refuses a view that has both versions of control groups.
! mountpoint -q /sys/fs/cgroup/unified || umount /sys/fs/cgroup/unified
podman info >/dev/null  # its first command makes its storage, so that one runs alone
podman system service --time=0 unix:///run/podman.sock >&2 &
echo ready
exec catatonit -- cat
"""


class Engine(NamedTuple):
    command: list[str]
    composes: dict[str, list[str]]
    """The Compose programs that can drive it, by name; the best comes first."""


def add_engine_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--offline",
        action="store_true",
        help="try no registry: run a private podman, on a base image from Debian's packages",
    )


@contextlib.contextmanager
def open_engine(offline: bool) -> Iterator[Engine]:
    if not offline and (engine := _machines_own()):
        yield engine
        return
    if os.geteuid() or not all(map(shutil.which, _PRIVATE_NEEDS)):
        raise SystemExit(
            f"This needs Docker with Compose, or podman, that can pull {base_image.NAME}; "
            f"or else root on Debian, with {', '.join(_PRIVATE_NEEDS)}."
        )
    with _private_podman() as engine:
        yield engine


def _machines_own() -> Engine | None:
    for name, label, compose in (
        ("docker", "docker compose", ["docker", "compose"]),
        ("podman", "podman-compose", _PODMAN_COMPOSE),
    ):
        if (
            shutil.which(name)
            and _works(*compose, "version")
            and (
                _works(name, "image", "inspect", base_image.NAME)
                or _works(name, "pull", base_image.NAME)
            )
        ):
            return Engine([name], {label: compose})
    return None


def _works(*command: str) -> bool:
    try:
        return not subprocess.run(command, capture_output=True, timeout=300).returncode
    except subprocess.TimeoutExpired:
        return False


@contextlib.contextmanager
def _private_podman() -> Iterator[Engine]:
    archive = base_image.archive_command()
    with tempfile.TemporaryDirectory(prefix="coded-podman-") as folder:
        settings = ["env"]
        for name, text in ("CONF", _CONTAINERS_CONF), ("STORAGE_CONF", _STORAGE_CONF):
            Path(folder, name).write_text(text.format(folder=folder))
            settings.append(f"CONTAINERS_{name}={folder}/{name}")
        unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        start = [*settings, *unshare, "sh", "-ec", _SEALED_ROOM]
        with subprocess.Popen(start, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as room:
            if not room.stdout.readline():
                raise SystemExit("This machine refuses the namespaces that a private podman needs.")
            spaces = f"/proc/{room.pid}/ns"
            enter = [*settings, "nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt"]
            enter.append(f"--pid={spaces}/pid_for_children")
            changes = [f"--change=ENV {pair}" for pair in base_image.ENVIRONMENT]
            with subprocess.Popen(archive, stdout=subprocess.PIPE) as tar:
                load = [*enter, "podman", "import", "--quiet", *changes, "-", base_image.NAME]
                subprocess.run(load, stdin=tar.stdout, stdout=subprocess.DEVNULL, check=True)
            composes = {"podman-compose": [*enter, *_PODMAN_COMPOSE]}
            if shutil.which("docker-compose"):  # podman also serves Docker's interface
                docker = ["DOCKER_HOST=unix:///run/podman.sock", "DOCKER_BUILDKIT=0"]
                composes["docker-compose"] = [*enter, "env", *docker, "docker-compose"]
            yield Engine([*enter, "podman"], composes)
