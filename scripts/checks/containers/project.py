"""A copy of the Compose project under a name of its own, and the commands that drive it."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scripts.checks.containers.base_image import ROOT
from scripts.checks.containers.engines import Engine

DEADLINE_SECONDS = 200
_FOLDERS = ("coded_runtime", "master", "workers")
_FILES = ("docker-compose.yml", ".dockerignore", "pyproject.toml", "README.md", "LICENSE")


class Project:
    def __init__(self, engine: Engine, folder: Path) -> None:
        self.folder, self.name = folder, f"coded{os.getpid()}"
        self.composes = list(engine.composes)
        self.compose_name = self.composes[0]
        self._engine = engine

    def engine(self, *words: object, timeout: float = DEADLINE_SECONDS) -> str:
        return self._output([*self._engine.command, *map(str, words)], timeout)

    def compose(self, *words: str, timeout: float = DEADLINE_SECONDS) -> str:
        return self._output(self._compose_command(*words), timeout)

    def configure(self, **settings: object) -> None:
        lines = [f"{name}={value}\n" for name, value in settings.items()]
        (self.folder / ".env").write_text("".join(lines))

    @contextlib.contextmanager
    def started(self, *flags: str) -> Iterator[subprocess.Popen[bytes]]:
        """An attached ``up``, which prints to our output."""
        with subprocess.Popen(self._compose_command("up", *flags), **self._options()) as up:
            try:
                yield up
            finally:
                up.kill()

    def up(self, *flags: str) -> int:
        with self.started(*flags) as up:
            return up.wait(DEADLINE_SECONDS)

    def containers(self, service: str | None = None) -> list[dict[str, Any]]:
        """As the engine describes them, whether they run or not."""
        labels = [f"project={self.name}", *[f"service={service}"] * bool(service)]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        ids = self.engine("ps", "--all", "--quiet", *filters).split()
        return json.loads(self.engine("inspect", *ids)) if ids else []

    def logs(self, service: str) -> str:
        command = [*self._engine.command, "logs", self.containers(service)[0]["Id"]]
        return self._output(command, stderr=subprocess.STDOUT)

    def program(self, container: dict[str, Any]) -> str:
        """The id, within a container, of the one process that its init has started."""
        return self.engine("exec", container["Id"], "cat", "/proc/1/task/1/children").strip()

    def remove(self, *flags: str) -> None:
        self.compose("down", "--volumes", "--remove-orphans", "--timeout", "1", *flags)

    def _compose_command(self, *words: str) -> list[str]:
        place = ["-p", self.name, "-f", str(self.folder / "docker-compose.yml")]
        place += ["--env-file", str(self.folder / ".env")]
        return [*self._engine.composes[self.compose_name], *place, *words]

    def _options(self) -> dict[str, Any]:
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith(("CODED_", "COMPOSE_"))
        }
        return {"stdin": subprocess.DEVNULL, "env": inherited}

    def _output(
        self, command: list[str], timeout: float = DEADLINE_SECONDS, stderr: int = subprocess.PIPE
    ) -> str:
        options = {"stdout": subprocess.PIPE, "stderr": stderr, **self._options()}
        done = subprocess.run(command, text=True, timeout=timeout, **options)
        if done.returncode:
            print(done.stdout, done.stderr or "", file=sys.stderr)
        done.check_returncode()
        return done.stdout


@contextlib.contextmanager
def built_project(engine: Engine) -> Iterator[Project]:
    with tempfile.TemporaryDirectory(prefix="coded-", ignore_cleanup_errors=True) as folder:
        project = Project(engine, Path(folder))
        for name in _FOLDERS:
            shutil.copytree(ROOT / name, project.folder / name)
        for name in _FILES:
            shutil.copy(ROOT / name, folder)
        project.configure()
        try:
            for name in reversed(project.composes):  # each names the images in its own way
                project.compose_name = name
                print(f"Building the images with {name}", file=sys.stderr, flush=True)
                # Two services share a Dockerfile, so the second waits for the first's layers.
                project.compose("build", "master", "worker", timeout=1200)
                project.compose("build", "setup", timeout=1200)
            yield project
        finally:
            project.compose_name = project.composes[0]
            with contextlib.suppress(subprocess.SubprocessError):
                project.remove("--rmi", "local")
