import argparse
import subprocess
import sys

import pytest

from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.errors import InputError
from coded_runtime.io.options import ReadOptions


def parse(line):
    parser = argparse.ArgumentParser()
    add_file_options(parser)
    return file_options(parser.parse_args(line.split()))


def test_flags_become_options():
    assert parse("") == ReadOptions()
    assert parse(
        "--no-header --index-column --ignore a --ignore 3 --skip-rows 2 --delimiter tab "
        "--decimal comma --encoding cp1251 --sheet Data --variable F "
        "--one-hot --missing mean --keep-summaries"
    ) == ReadOptions(
        False, True, ("a", "3"), 2, "\t", ",", "cp1251", "Data", "F", True, "mean", True
    )


@pytest.mark.parametrize(
    "line",
    ["--skip-rows -1", "--decimal ;", "--delimiter ab", "--encoding klingon", "--encoding hex"],
)
def test_bad_values_name_their_flag(line):
    with pytest.raises(InputError, match=line.split()[0]):
        parse(line)


def test_the_flags_import_no_scipy():
    script = "import sys, coded_runtime.cli.file_options; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
