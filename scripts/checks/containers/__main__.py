"""Build both images, and run the Compose file under a real engine.

    python -m scripts.checks.containers [--offline] [PYTEST ARGUMENTS]

It uses the machine's Docker or podman, if that has the base image or can pull it. Otherwise it
makes the base image from Debian's packages, and runs a private podman that is cut off from the
network.
"""

import argparse
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pytest

from scripts.checks.containers.engines import add_engine_flag, open_engine
from scripts.checks.containers.project import Project, built_project


class Fixtures:
    def __init__(self, project: Project) -> None:
        self._project = project

    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> None:
        metafunc.parametrize("project", self._project.composes, indirect=True)

    @pytest.fixture
    def project(self, request: pytest.FixtureRequest) -> Iterator[Project]:
        project = self._project
        project.compose_name = request.param
        project.configure()
        yield project
        project.remove()
        shutil.rmtree(project.folder / "output", ignore_errors=True)
        assert not project.containers()
        assert project.name not in project.engine("volume", "ls") + project.engine("network", "ls")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0], allow_abbrev=False)
    add_engine_flag(parser)
    args, others = parser.parse_known_args()
    with open_engine(args.offline) as engine, built_project(engine) as project:
        print(project.engine("--version").strip(), "with:")
        for name in project.composes:
            project.compose_name = name
            print(name, project.compose("version", "--short").strip())
        cases = str(Path(__file__).with_name("cases.py"))
        run = partial(pytest.main, plugins=[Fixtures(project)])
        if (code := run([cases, "-v", *others])) != pytest.ExitCode.TESTS_FAILED:
            return code
        # The engine and the Composes have races of their own, and some cases race a real solve.
        print("SECOND TRY of the cases that failed; a fault that repeats fails the check")
        return run([cases, "-v", "--last-failed", *others])


if __name__ == "__main__":
    sys.exit(main())
