"""Ask a running master for the state of its pool, as a worker would reach it."""

from __future__ import annotations

from time import monotonic
from typing import Any

from coded_runtime.errors import ClusterError
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import decode, unpack_document
from coded_runtime.runtime.wire.keys import Keys
from coded_runtime.runtime.worker.link import Link


def ask_status(address: str, keys: Keys | None, timeout: float) -> dict[str, Any]:
    """The document that ``Master.describe`` makes. The one who asks does not join the pool."""
    link, deadline = Link(address, keys), monotonic() + timeout
    try:
        while monotonic() < deadline:
            link.send(m.Inquiry(), wait=True)
            answer = decode(frame) if (frame := link.receive()) else None
            if isinstance(answer, m.Status) and isinstance(job := unpack_document(*answer), dict):
                return job
    finally:
        link.close()
    raise ClusterError(
        f"no master has answered at {address} in {timeout:g} s: no job runs there, or it has "
        f"{'other keys' if keys else 'keys'}, or its release is 0.1.0"
    )
