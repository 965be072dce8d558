"""The examples in each release's README and docs run unchanged."""

import pytest

from tests.release.cases import of_every_release
from tests.soak import soak_except
from tests.support import assert_commands_run, assert_program_runs

EXAMPLES = of_every_release("examples")


def pages_with(kind, quick):
    return soak_except([page for page in EXAMPLES if EXAMPLES[page][kind]], quick)


@pytest.mark.soak
@pytest.mark.parametrize(
    "page", pages_with("python", ["df3aa30 python", "163fa11 experiments", "5d61de6 constraints"])
)
def test_python(page, folder):
    assert_program_runs(EXAMPLES[page]["python"], folder)


@pytest.mark.parametrize("page", pages_with("commands", ["163fa11 large", "5d61de6 models"]))
def test_commands(page, folder):
    assert_commands_run(EXAMPLES[page]["commands"], folder)
