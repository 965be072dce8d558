"""The backend that a solve's settings describe."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from coded_runtime.api.options import Settings
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.rounds.activity import announce


@contextlib.contextmanager
def open_backend(
    settings: Settings, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[Backend]:
    """The caller's backend, or a cluster of our own. ``meanwhile`` runs while its workers start."""
    if settings.cluster is not None:
        announce(settings.cluster)
        meanwhile()
        yield settings.cluster
        return
    options = {**settings.own_cluster, "seed": settings.preferences.seed, "join_timeout": 0}
    if "listen" in options:
        own = Cluster.listen(options.pop("listen"), settings.preferences.workers, **options)
    else:
        own = Cluster.local(settings.preferences.workers, **options)
    with own:
        announce(own)
        meanwhile()
        own.wait_when_needed(settings.join_timeout)
        yield own
