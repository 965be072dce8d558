import re
import tomllib

from tests.support import ROOT


def test_the_masters_image_has_the_extra_of_every_reader_and_writer():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (gathered,) = project["optional-dependencies"]["formats"]
    sources = "".join(path.read_text() for path in (ROOT / "coded_runtime/io").rglob("*.py"))
    needed = set(re.findall(r'require\(\s*"[\w.]+",\s*"([\w-]+)"', sources))
    assert "hdf5" in needed
    assert needed <= set(re.findall(r"[\w-]+", gathered))
    assert '"/src[formats,plot,metrics]"' in (ROOT / "master/Dockerfile").read_text()
