"""Workers read from a real S3 store. It and its clients are in a namespace with only loopback."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

KEYS = {"AWS_ACCESS_KEY_ID": "made-up-key", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}


def test_solves_from_seaweedfs(network, tmp_path):
    weed = shutil.which("weed") or shutil.which("weed", path=Path(sys.prefix, "seaweedfs/bin"))
    if weed is None:
        pytest.skip("it needs weed, from SeaweedFS, which .ci/run installs")
    env = {
        k: v for k, v in os.environ.items() if not k.startswith("AWS_") and "PROXY" not in k.upper()
    }
    env |= KEYS | {"AWS_EC2_METADATA_DISABLED": "true", "TMPDIR": str(tmp_path)}
    flags = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-s3"]
    flags += ["-master.volumeSizeLimitMB=64", "-s3.port=8333", "-s3.port.iceberg=0"]
    server = network.start("alone", weed, "server", f"-dir={tmp_path}", *flags, env=env)
    server.expect("Start Seaweed S3 API Server")
    bucket = "echo 's3.bucket.create -name data' | \"$0\" shell -master=127.0.0.1:9333"
    assert network.start("alone", "sh", "-c", bucket, weed, env=env).wait() == 0
    env["AWS_ENDPOINT_URL"] = "http://127.0.0.1:8333"
    cases = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/deploy/s3_cases.py"]
    client = network.start("alone", sys.executable, *cases, env=env, cwd=ROOT)
    assert client.wait(600) == 0, client.output
    assert "skipped" not in client.output
