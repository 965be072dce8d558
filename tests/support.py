"""Helpers that several test modules share."""

import contextlib
import io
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


def call_cli(*arguments, cwd="."):
    """As ``run_cli``, but in this process, which has made the imports already."""
    from coded_runtime.cli.main import main

    words, out, err = list(map(str, arguments)), io.StringIO(), io.StringIO()
    with contextlib.chdir(cwd), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(words)
    return subprocess.CompletedProcess(words, code, out.getvalue(), err.getvalue())


def assert_commands_run(commands, folder):
    for arguments in commands:
        done = call_cli(*arguments, cwd=folder)
        assert done.returncode == 0, f"{arguments}: {done.stderr}"


def assert_program_runs(code, folder):
    (folder / "example.py").write_text(code)
    command = [sys.executable, "example.py"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


def free_address():
    """Its port is left in TIME_WAIT: a listener may name it, but no parallel test is given it."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        host, port = probe.getsockname()
        with socket.create_connection((host, port)):
            probe.accept()[0].close()
    return f"tcp://{host}:{port}"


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


def assert_drawn(path, share=0.3):
    """The picture holds data in colour, and not only its axes and a legend."""
    from matplotlib.image import imread

    pixels = imread(path)[..., :3]
    coloured = np.ptp(pixels, axis=-1) > 0.3
    assert coloured.any(axis=0).mean() > share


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
