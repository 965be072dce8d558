import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "coded_runtime"
TOP_DOWN = ["cli", "bench", "api", "io", "solve", "cluster", "worker", "wire", "coding"]


def imports(package):
    sources = "".join(path.read_text() for path in (PACKAGE / package).rglob("*.py"))
    return set(re.findall(r"^\s*(?:from|import) (?:coded_runtime\.)?(\w+)", sources, re.MULTILINE))


@pytest.mark.parametrize("package", TOP_DOWN[1:])
def test_imports_point_one_way(package):
    assert not imports(package) & {*TOP_DOWN[: TOP_DOWN.index(package)], "pickle"}


@pytest.mark.parametrize("package", ["solve", "coding"])
def test_the_mathematics_has_no_sockets(package):
    assert not imports(package) & {"cluster", "worker", "wire", "zmq", "socket"}
