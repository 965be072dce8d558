import argparse
import re
import shlex

import pytest

from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.errors import InputError
from coded_runtime.io.problems import read_regression


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def follow_hint():
    """Read a regression that is refused, and then read it with each set of flags that is hinted."""

    def read(paths, flags):
        parser = argparse.ArgumentParser()
        parser.add_argument("--target")
        add_file_options(parser)
        args = parser.parse_args(flags)
        return read_regression(*paths, target=args.target, options=file_options(args))

    def follow(*paths, flags=""):
        with pytest.raises(InputError) as refusal:
            read(paths, shlex.split(flags))
        message = str(refusal.value)
        hints = re.findall(
            r"(?:pass|as in|or) (--.*?)(?=$|,? \(?or --| if |; otherwise|\))", message
        )
        assert hints, message
        # An alternative in brackets takes the place of the last flag before it.
        if "(or --" in message:
            hints[-1] = f"{hints[-2]} {hints[-1]}"
        return message, [read(paths, shlex.split(f"{flags} {hint}")) for hint in hints]

    return follow
