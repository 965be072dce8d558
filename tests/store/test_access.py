"""A worker opens nothing outside its roots."""

import os
from pathlib import Path

import numpy as np
import pytest

from coded_runtime import InputError
from coded_runtime.store.sources.access import Access
from coded_runtime.store.sources.registry import open_source
from tests.store.test_sources import ODD_VALUES, assembled, every_case, npy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def in_a_root(monkeypatch, tmp_path):
    for name in ("data", "data2"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "data")


@every_case
def test_a_source_opens_only_under_a_root(case):
    description, theirs = case()
    for access in (Access(["."]), Access(["../data2", "/"]), Access(None)):
        access.check(description)
        np.testing.assert_allclose(assembled(open_source(description, access)), theirs, rtol=1e-14)
    for access in (Access([]), Access(["../data2"])):
        for attempt in (access.check, lambda d, access=access: open_source(d, access)):
            with pytest.raises(InputError, match=r"cannot read /.*/data/.*outside .* --data$"):
                attempt(description)


@pytest.mark.parametrize("path", ["../data2/t.npy", "link.npy", "linked/t.npy", "../data2/absent"])
def test_no_path_leads_out_of_a_root(path):
    description, _ = npy()
    os.rename("t.npy", "../data2/t.npy")
    os.symlink("../data2/t.npy", "link.npy"), os.symlink("../data2", "linked")
    with pytest.raises(InputError, match="outside"):
        open_source(description | {"files": [[str(Path(path).absolute()), None]]}, Access(["."]))


def test_bad_roots_and_descriptions_are_refused():
    for root in ("", "absent", "a\0b"):
        with pytest.raises(InputError, match="--data"):
            Access([root])
    description, _ = npy()
    for odd in ODD_VALUES:
        for bad in (odd, description | {"files": odd}, description | {"files": [[odd, None]]}):
            with pytest.raises(InputError):
                Access(["."]).check(bad)
