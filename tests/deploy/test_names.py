"""Host names, through the system's resolver and a hosts file of the test's own."""

import sys

import pytest

from coded_runtime.runtime.wire.keys import create_key_files
from tests.support import COMMAND

MASTER = """
import numpy as np, sys
from coded_runtime import Cluster
with Cluster.listen("cp:5555", 1, keys=sys.argv[1], join_timeout=60) as cluster:
    print(cluster.address, cluster.scatter([np.eye(1)]).matvec([2])[0])
"""


@pytest.mark.first_case
@pytest.mark.parametrize(
    ("hosts", "bound"), [("::1 cp", "[::1]"), ("::1 cp\n127.0.1.1 cp", "127.0.1.1")]
)
def test_master_and_worker_agree_on_what_a_name_means(network, tmp_path, hosts, bound):
    create_key_files(tmp_path)
    (tmp_path / "hosts").write_text(hosts + "\n")
    # `ip netns exec` gives each command mounts of its own.
    named = ["sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', tmp_path / "hosts"]
    network.start("node", *named, *COMMAND, "worker", "--connect", "cp:5555", "--keys", tmp_path)
    master = network.start("node", *named, sys.executable, "-c", MASTER, tmp_path)
    assert master.wait() == 0, master.output
    assert f"tcp://{bound}:5555 [2.]" in master.output
