import os
import shutil
import subprocess
import sys

import pytest

from tests.deploy.hosts import Network


@pytest.fixture(scope="session")
def namespaces():
    if sys.platform != "linux" or os.geteuid() != 0:
        pytest.skip("network namespaces need root on Linux")
    if shutil.which("ip") is None:
        pytest.skip("network namespaces need the ip command, from iproute2")
    try:
        with Network() as trial:
            trial.plug_in("trial")
    except subprocess.CalledProcessError as error:
        pytest.skip(f"this machine refuses network namespaces: {error.stderr.strip()}")


@pytest.fixture
def network(namespaces):
    with Network() as network:
        yield network
