"""Serve the state of a pool in Prometheus' format."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.extras import require

_STATES = ("absent", "joining", "working", "leaving", "silent", "faulty", "lost", "spare")

# For each key of ``Master.describe``: the metric's name, whether it is a counter, and its help.
_OF_JOB = {
    "seconds": ("uptime_seconds", False, "How long the master has run."),
    "min_workers": ("min_workers", False, "The fewest workers that the job goes on with."),
    "max_workers": ("max_workers", False, "The most workers that the job uses."),
    "rounds": ("rounds", True, "Rounds that have been started."),
    "losses": ("worker_losses", True, "Workers that were lost while they had a slot."),
    "bytes_read": ("read_bytes", True, "What the workers have read from sources."),
    "bytes_shipped": ("shipped_bytes", True, "What the master has sent of blocks and chunks."),
    "stalled_seconds": ("stalled_seconds", False, "How long the present round has waited."),
}
_OF_WORKER = {
    "rounds_in_time": ("worker_rounds", True, "Rounds for which the worker was in time."),
    "speed": ("worker_speed", False, "1, or the speed of a slow worker over the usual one."),
    "chunks": ("worker_chunks", False, "The chunks that the worker holds."),
    "silent_seconds": ("worker_silent_seconds", False, "The time since it was last heard."),
}


def metrics_address(value: Any) -> tuple[str, int]:
    """Read ``HOST:PORT``. A port alone is on loopback, and the host * is every interface."""
    host, _, port = str(value).rpartition(":")
    if isinstance(value, bool) or not (port.isdecimal() and len(port) < 6 and int(port) < 1 << 16):
        raise InputError(f"metrics must be PORT or HOST:PORT, not {value!r}")
    require("prometheus_client", "metrics", "serving metrics")
    return {"": "127.0.0.1", "*": "0.0.0.0"}.get(host, host.strip("[]")), int(port)


class MetricsServer:
    """Answers on threads of its own, from what ``describe`` says at each request."""

    def __init__(self, address: tuple[str, int], describe: Callable[[], dict[str, Any]]) -> None:
        client = require("prometheus_client", "metrics", "serving metrics")
        (host, port), registry = address, client.CollectorRegistry()
        self._core, self._describe, self._pid = client.metrics_core, describe, os.getpid()
        registry.register(self)
        try:
            self._server, self._thread = client.start_http_server(port, host, registry)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or "that is not a host name"
            raise InputError(f"cannot serve metrics on {host}:{port}: {reason}") from None
        shown = f"[{host}]" if ":" in host else host
        self.url = f"http://{shown}:{self._server.server_port}/metrics"

    def collect(self) -> Iterator[Any]:
        """The metrics, as Prometheus' registry asks for them."""
        core, job = self._core, self._describe()

        def family(name: str, counts: bool, about: str, labels: tuple[str, ...] = ()) -> Any:
            kind = core.CounterMetricFamily if counts else core.GaugeMetricFamily
            return kind(f"coded_runtime_{name}", about, labels=labels)

        yield core.InfoMetricFamily("coded_runtime", "The master.", {"release": job["release"]})
        for key, about in _OF_JOB.items():
            (metric := family(*about)).add_metric((), job[key])
            yield metric
        states = Counter(worker["state"] for worker in job["workers"])
        metric = family("workers", False, "Slots and spares, by their state.", ("state",))
        for state in _STATES:
            metric.add_metric((state,), states[state])
        yield metric
        held = [each for each in job["workers"] if each["name"] and each["slot"] is not None]
        for key, about in _OF_WORKER.items():
            metric = family(*about, ("slot", "name", "release"))
            for worker in held:
                labels = str(worker["slot"]), worker["name"], worker["release"]
                metric.add_metric(labels, worker[key])
            yield metric

    def close(self) -> None:
        if os.getpid() == self._pid and self._thread.is_alive():
            self._server.shutdown()
            self._server.server_close()
            self._thread.join()
