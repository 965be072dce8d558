"""The examples in the README and the docs run as they are written."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from coded_runtime.bench.problems import generate_lasso
from tests.support import ROOT, assert_commands_run, assert_program_runs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The examples of the other pages are soak tests.
QUICK_PAGES = ("README.md", "files.md", "models.md", "python.md")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("coded-runtime ")
    ]


def name(page):
    return page.name


@pytest.fixture
def folder(tmp_path):
    """The files that the examples speak of."""
    F, b, _ = generate_lasso(38, 60)
    for stem, array in {"F": F, "b": b, "H": F.T @ F + np.eye(60), "h": -F.T @ b}.items():
        np.save(tmp_path / f"{stem}.npy", array)
    table = pd.DataFrame(F).add_prefix("f").assign(y=b)
    table.to_csv(tmp_path / "table.csv", index=False)
    table.tail(8).to_csv(tmp_path / "new.csv", index=False)
    return tmp_path


def pages_with(examples):
    return [
        pytest.param(page, marks=() if page.name in QUICK_PAGES else pytest.mark.soak, id=page.name)
        for page in PAGES
        if examples(page)
    ]


@pytest.mark.parametrize("page", pages_with(lambda page: blocks(page, "python")))
def test_python_examples(page, folder):
    assert_program_runs("\n".join(blocks(page, "python")), folder)


@pytest.mark.parametrize("page", pages_with(commands))
def test_command_examples(page, folder):
    assert_commands_run(commands(page), folder)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
