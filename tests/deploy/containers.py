"""Run docker-compose.yml with namespaces in place of a container engine.

A service gets its own network, mounts and root folder, and the user, capabilities, environment,
volumes and command that the parsed file and its Dockerfile give it. This machine's Python and
libraries stand in for the base image.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import pathspec
import pytest
import yaml

from tests.support import ROOT

_SYSTEM = ["/usr", "/bin", "/sbin", "/lib", "/lib64", sys.base_prefix, sys.prefix]
_SITE = "/site"


def parse_compose(project, **settings):
    """The file as Compose itself reads it: checked against the schema, and interpolated."""
    if shutil.which("docker-compose"):
        command = ["docker-compose"]
    elif shutil.which("docker") and not _run(["docker", "compose", "version"]).returncode:
        command = ["docker", "compose"]
    else:
        pytest.skip("no Compose parser is installed")
    shutil.copy(ROOT / "docker-compose.yml", project)
    shutil.copytree(ROOT / "master", project / "master", dirs_exist_ok=True)
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("CODED_")}
    parsed = _run([*command, "config"], cwd=project, env=inherited | settings)
    assert parsed.returncode == 0, parsed.stderr
    return yaml.safe_load(parsed.stdout)


def mounts(service):
    """(source, target, read-only), from the short or the long syntax."""
    for volume in service["volumes"]:
        if isinstance(volume, str):
            source, target, mode = volume.split(":")
            yield source, target, mode == "ro"
        else:
            yield volume["source"], volume["target"], volume.get("read_only", False)


@dataclass
class Image:
    root: Path
    environment: dict = field(default_factory=dict)
    entrypoint: list = field(default_factory=list)
    user: str = "0:0"
    workdir: str = "/"


def build_image(dockerfile, root):
    """Follow a Dockerfile's steps. Its pip installs the package, but no dependency."""
    image = Image(root)
    for line in (ROOT / dockerfile).read_text().splitlines():
        step, _, rest = line.partition(" ")
        if step == "COPY":
            *sources, target = rest.split()
            for source in sources:
                _copy(source, root / target.lstrip("/"))
        elif step == "RUN":
            source = re.search(r'pip install --no-cache-dir "?/([^" ]+)', rest)[1]
            flags = ["--no-deps", "--no-index", "--no-build-isolation", f"--target={root}{_SITE}"]
            pip = _run([sys.executable, "-m", "pip", "install", *flags, f"{root}/{source}"])
            assert pip.returncode == 0, pip.stderr
        elif step == "ENV":
            image.environment |= dict(pair.split("=") for pair in rest.split())
        elif step == "ENTRYPOINT":
            image.entrypoint = json.loads(rest)
        elif step == "USER":
            image.user = rest
        elif step == "WORKDIR":
            image.workdir = rest
            (root / rest.lstrip("/")).mkdir(exist_ok=True)
        else:
            assert step in ("FROM", "#", ""), f"no rule for {line!r}"
    return image


def _copy(source, target):
    # Anchored at the root, as Docker reads them.
    rules = re.sub(r"(?m)^(!?)(?=[^#!\n])", r"\1/", (ROOT / ".dockerignore").read_text())
    ignored = pathspec.PathSpec.from_lines("gitignore", rules.splitlines())
    path = ROOT / source
    base = path if path.is_dir() else path.parent
    files = [f for f in (path, *path.rglob("*")) if f.is_file()]
    files = [f for f in files if not ignored.match_file(f.relative_to(ROOT))]
    assert files, f"{source} is not in the build context"
    for file in files:
        (target / file.relative_to(base)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target / file.relative_to(base))


class Project:
    """Volumes last from one ``up`` to the next."""

    def __init__(self, folder, network, images):
        self.folder, self._network, self._images = folder, network, images
        self._services = {}
        network.plug_in("master")

    def volume(self, name):
        return self.folder / "volumes" / name

    def configure(self, **settings):
        self._services = parse_compose(self.folder, **settings)["services"]

    def up(self, spares=0, **settings):
        """Start the services in the order of their dependencies. Gives the master and workers."""
        self.configure(**settings)
        setup = self.start("setup")
        assert setup.wait() == 0, setup.output
        return self.start("master"), self.start_workers(spares)

    def start_workers(self, spares=0):
        replicas = int(self._services["worker"]["deploy"]["replicas"]) + spares
        return [self.start("worker", f"worker{number}") for number in range(replicas)]

    def start(self, name, host=None, entrypoint=None):
        service, host = self._services[name], host or name
        image = self._images[service["build"]["dockerfile"]]
        if service.get("network_mode") != "none":
            self._network.plug_in(host)
        root = self.folder / "roots" / host
        (root / "etc").mkdir(parents=True, exist_ok=True)
        (root / "etc/hosts").write_text(f"{self._network.addresses['master']} master\n")

        binds = [(path, path, True) for path in _SYSTEM if os.path.exists(path)]
        binds += [(path, f"/{path.name}", True) for path in image.root.iterdir()]
        binds += [("/dev", "/dev", False), ("/proc", "/proc", False)]
        for source, target, read_only in mounts(service):
            folder = Path(source) if os.path.isabs(source) else self.volume(source)
            folder.mkdir(0o755, parents=True, exist_ok=True)  # as root, as Docker does
            binds.append((folder, target, read_only))
        # `ip netns exec` gives a mount namespace too, so these mounts end with the process.
        steps = [["mkdir", "-p", "-m", "1777", f"{root}/tmp"]]
        for source, target, read_only in binds:
            steps.append(["mkdir", "-p", f"{root}{target}"])
            mode = "ro" if read_only else "rw"
            steps.append(["mount", "--rbind", "-o", mode, str(source), f"{root}{target}"])

        uid, gid = service.get("user", image.user).split(":")
        dropped = "-all" if service.get("cap_drop") == ["ALL"] else "+all"
        capabilities = [dropped, *(f"+{name.lower()}" for name in service.get("cap_add", ()))]
        confine = ["setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups"]
        confine += ["--no-new-privs", "--inh-caps=-all", f"--bounding-set={','.join(capabilities)}"]
        environment = {"PATH": f"{Path(sys.executable).parent}:/usr/bin", "PYTHONPATH": _SITE}
        environment |= image.environment | service.get("environment", {})
        enter = ["chroot", str(root), "env", "-i", "-C", image.workdir]
        enter += [f"{key}={value}" for key, value in environment.items()]
        command = service.get("command") or []
        command = shlex.split(command) if isinstance(command, str) else command
        program = entrypoint or [*(service.get("entrypoint") or image.entrypoint), *command]
        steps.append(["exec", *enter, *confine, *program])
        return self._network.start(host, "sh", "-ec", "\n".join(map(shlex.join, steps)))


def _run(command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)
