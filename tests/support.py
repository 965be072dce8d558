"""Helpers that several test modules share."""

import contextlib
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "coded_runtime"]


def run_cli(*arguments, cwd=None, timeout=120):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def wait_until(condition, timeout=60, pause=0.01):
    """Poll for a state that another process will bring about. The timeout only bounds a failure."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(pause)
    return value


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def running(*arguments, command=COMMAND, **options):
    """A child process with piped output, which is killed and reaped at the end."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, *map(str, arguments)], **(pipes | options)) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_drawn(path):
    """The picture holds data in colour, and not only its axes and a legend."""
    from matplotlib.image import imread

    pixels = imread(path)[..., :3]
    coloured = np.ptp(pixels, axis=-1) > 0.3
    assert coloured.any(axis=0).mean() > 0.3


def random_layers(config, columns, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((rows, columns)) for rows in config]


def assert_products(products, layers, z, count=None):
    """The first ``count`` layers' products match dense ones."""
    assert len(products) == (len(layers) if count is None else count)
    for product, layer in zip(products, layers, strict=False):
        expected = layer @ z
        assert product.shape == expected.shape
        assert np.linalg.norm(product - expected) <= 1e-9 * np.linalg.norm(expected)
