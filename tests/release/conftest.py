import pytest

from tests.release.cases import write_inputs


@pytest.fixture
def folder(tmp_path):
    write_inputs(tmp_path)
    return tmp_path
