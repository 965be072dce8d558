"""The keywords that every solve takes, and their checks."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coded_runtime.api.choices import ALGORITHMS, AUTO, look_up
from coded_runtime.arrays import as_count, as_number
from coded_runtime.coding.budget import Config, as_config
from coded_runtime.compat.backends import takes_own_first
from coded_runtime.delays.faults import parse_faults
from coded_runtime.delays.specs import parse_delay
from coded_runtime.errors import InputError
from coded_runtime.fit.driver import Controls
from coded_runtime.fit.plan import DEFAULT_MEMORY_MIB, Preferences, as_replies
from coded_runtime.fit.result import Progress
from coded_runtime.fit.solver import FewRounds
from coded_runtime.fit.storage import shares_files
from coded_runtime.io.frames import is_frame, numeric_names
from coded_runtime.paper.algorithms import Algorithm
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.schemes import Scheme
from coded_runtime.paper.sequential import Scheduled, as_schedule
from coded_runtime.runtime.backend import Backend, stores_copies
from coded_runtime.runtime.cluster import (
    DEFAULT_JOIN_TIMEOUT,
    DEFAULT_WORKERS,
    ClusterOptions,
    KeySource,
)
from coded_runtime.runtime.operators.layouts import as_layout, encoded_storage
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.simulator import InProcess, Simulator
from coded_runtime.runtime.sizes import Workers, as_range
from coded_runtime.store.reading import as_reader

logger = logging.getLogger(__name__)

TRANSPOSES = ("auto", "master", "workers")
DEFAULT_TOL = 1e-6
DEFAULT_MAX_ITER = 100_000
DEFAULT_CHECKPOINT_INTERVAL = 1.0

_SHORTEST_IMPLIED_JOIN = 10.0  # workers started together with the master need time to load
_FOR_OWN_CLUSTER = (
    "listen",
    "keys",
    "insecure",
    "delay",
    "wait_timeout",
    "heartbeat_timeout",
    "join_timeout",
    "blocks",
    "faults",
    "queue",
    "metrics",
)


class SolveOptions(ClusterOptions, total=False):
    """The keywords of a solve, which match its command's flags. None stands for the default."""

    cluster: Backend | None
    """A Cluster or a Simulator. Without one, the solve starts and stops its own."""
    workers: Workers | None
    """A number, or the least and the most. With 0, the solve runs in this process."""
    listen: str | None
    keys: KeySource
    insecure: bool
    scheme: str
    algorithm: str
    redundancy: float | None
    replies: int | None
    """How many replies a round waits for. It sets the redundancy to what that takes."""
    config: Sequence[int] | str | None
    schedule: Sequence[tuple[int | str, int | None]] | str | None
    transpose: str
    layout: str
    read_on: str
    """Who reads a matrix from its file: ``"workers"``, ``"master"``, or ``"auto"``."""
    memory: float | None
    """MiB on the master for a working set, or for the metric algorithm's first layer."""
    tol: float
    max_iter: int
    x0: Any
    callback: Callable[[Progress], object] | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_interval: float
    resume: str | os.PathLike[str] | bool | None
    """A checkpoint to start from, or True for ``checkpoint`` if that file exists."""
    timeline: str | os.PathLike[str] | None
    """A file for the whole job's timeline, in the Trace Event format that Perfetto opens."""


@dataclass(frozen=True)
class Settings:
    """The options of a solve, once they have been checked."""

    cluster: Backend | None
    prepared: PreparedMatrix | None
    own_cluster: dict[str, Any]
    join_timeout: float
    algorithm: Algorithm | FewRounds | None
    scheme: Scheme | None
    preferences: Preferences
    controls: Controls
    x0: Any
    checkpoint: Path | None
    checkpoint_interval: float
    resume: Path | None
    opened: Any = None
    """The matrix, if the solve was given its path."""
    names: list[str] | None = None
    """The names of that matrix's columns."""
    timeline: Path | None = None

    def matrix(self, data: Any, name: str) -> Any:
        """The matrix that a solve's first argument stands for."""
        data = data if self.opened is None else self.opened
        if self.prepared:
            return self.prepared.matrix
        return (
            self.cluster._adopt_unchecked(data, name) if isinstance(self.cluster, Backend) else data
        )


def check_options(options: SolveOptions, data: Any = None) -> Settings:
    """Check a solve's keywords.

    ``data`` is the solve's matrix. If that is prepared, the solve runs on its cluster.
    """
    if unknown := options.keys() - SolveOptions.__annotations__.keys():
        raise TypeError(f"a solve takes no option named {min(unknown)!r}")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    own_cluster = {
        name: given[name] for name in _FOR_OWN_CLUSTER if given.get(name, False) is not False
    }
    prepared = data if isinstance(data, PreparedMatrix) else None
    if prepared and given.setdefault("cluster", prepared.backend) is not prepared.backend:
        raise InputError("the matrix was prepared on another cluster; leave cluster out")
    if prepared:
        prepared.check_usable()
    is_range = isinstance(workers := given.get("workers", 1), tuple | list) or ":" in str(workers)
    if not is_range and as_count(workers, "workers") == 0:
        if other := given.keys() & {"listen", "delay", "blocks", "faults", "metrics", "cluster"}:
            raise InputError(f"with 0 workers the solve runs in this process, without {min(other)}")
        given |= {"cluster": InProcess(), "workers": 1}
        own_cluster = {}
    cluster = given.get("cluster")
    if cluster is not None and (isinstance(cluster, type) or not hasattr(cluster, "round_times")):
        raise InputError(f"cluster must be a Cluster or a Simulator, not {type(cluster).__name__}")
    if cluster is not None and own_cluster:
        raise InputError(
            f"{min(own_cluster)} belongs to the cluster: set it there, not on the solve"
        )
    if "listen" not in own_cluster and own_cluster.keys() & {"keys", "insecure"}:
        raise InputError("keys and insecure go with listen; a local pool needs neither")
    if "queue" in own_cluster and "listen" not in own_cluster:
        raise InputError("queue goes with listen; a local pool has no other job to wait for")
    if "faults" in own_cluster and "listen" in own_cluster:
        raise InputError("faults needs a local pool or a simulator, whose workers can be killed")
    if not callable(given.get("callback", print)):
        raise InputError("callback must be a function that takes a Progress")
    checkpoint = _as_path(given["checkpoint"], "checkpoint") if "checkpoint" in given else None
    opened, names = _open(data, as_reader(given.get("read_on", AUTO)), _is_local(given, cluster))
    stored = data if opened is None else opened
    if given.keys().isdisjoint(("cluster", "config")) and (encoded := encoded_storage(stored)):
        given.setdefault("workers", encoded.workers)
    algorithm = look_up(given.get("algorithm", AUTO), ALGORITHMS, "algorithm")
    scheme = _scheme(given.get("scheme", AUTO), given.get("schedule"))
    preferences = _preferences(given, cluster, scheme)
    max_iter = as_count(given.get("max_iter", DEFAULT_MAX_ITER), "max_iter", 1)
    interval = given.get("checkpoint_interval", DEFAULT_CHECKPOINT_INTERVAL)
    return Settings(
        cluster=cluster,
        prepared=prepared,
        own_cluster=own_cluster,
        join_timeout=_join_timeout(given),
        algorithm=algorithm,
        scheme=scheme,
        preferences=preferences,
        controls=Controls(preferences.tol, max_iter, given.get("callback")),
        x0=given.get("x0"),
        checkpoint=checkpoint,
        checkpoint_interval=as_number(interval, "checkpoint_interval"),
        resume=_resume_path(given.get("resume", False), checkpoint),
        opened=opened,
        names=names,
        timeline=_as_path(given["timeline"], "timeline") if "timeline" in given else None,
    )


def _open(data: Any, read_on: str, local: bool) -> tuple[Any, list[str] | None]:
    """The matrix and its columns' names, if ``data`` is a data frame or says where it is."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if is_frame(data) and (names := numeric_names(data)) is not None:
        return data.collect() if hasattr(type(data), "collect") else None, names
    if not (isinstance(first, str | os.PathLike) or is_frame(data)):
        return None, None
    from coded_runtime.io.problems import ReadOptions, features_for_workers, read_matrix

    only, may = read_on == "workers", not local and read_on != "master"
    found = read_matrix(data, ReadOptions(stream=True, for_workers=only, for_hosts=may))
    return features_for_workers(found, read_on, local), found.names


def _preferences(
    given: dict[str, Any], cluster: Backend | None, scheme: Scheme | None
) -> Preferences:
    config = as_config(_split_config(given["config"])) if "config" in given else None
    parse_delay(given.get("delay"))  # a bad one is refused before any file is read
    parse_faults(given.get("faults"))
    redundancy = given.get("redundancy")
    least, most = _count_workers(given.get("workers"), cluster, config)
    return Preferences(
        workers=most,
        min_workers=least if least < most else None,
        scheme=scheme.name if scheme else None,
        redundancy=None if redundancy is None else as_number(redundancy, "redundancy", 1.0),
        replies=as_replies(
            given.get("replies"), most, {"redundancy": redundancy, "config": config}
        ),
        config=config,
        transpose=_one_of(given.get("transpose", AUTO), "transpose", TRANSPOSES),
        layout=as_layout(given.get("layout", AUTO)),
        seed=as_count(given.get("seed", 0), "seed"),
        memory=round(2**20 * as_number(given.get("memory", DEFAULT_MEMORY_MIB), "memory", 0.001)),
        tol=as_number(given.get("tol", DEFAULT_TOL), "tol"),
        stores_copies=cluster is None or stores_copies(cluster),
        own_first=cluster is None or takes_own_first(cluster),
        read_on=given.get("read_on", AUTO),
        local=_is_local(given, cluster),
        in_process=isinstance(cluster, Simulator),
    )


def _is_local(given: dict[str, Any], cluster: Backend | None) -> bool:
    return "listen" not in given if cluster is None else shares_files(cluster)


def _scheme(name: Any, schedule: Any) -> Scheme | None:
    scheme = look_up(name, SCHEMES, "scheme")
    if schedule is not None and name not in (AUTO, Scheduled.name):
        raise InputError(f"a schedule is for the sequential scheme, not for {name}")
    return scheme if schedule is None else Scheduled(as_schedule(schedule))


def _as_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(value)


def _count_workers(workers: Any, cluster: Backend | None, config: Config | None) -> tuple[int, int]:
    """The least and the most workers."""
    if cluster is None:
        least, most = as_range(len(config or ()) or DEFAULT_WORKERS if workers is None else workers)
    else:
        least, most = getattr(cluster, "min_workers", cluster.workers), cluster.workers
        if workers is not None and as_range(workers) not in ((least, most), (most, most)):
            has = f"{least}:" * (least < most) + str(most)
            raise InputError(f"workers is {workers}, but the cluster has {has}")
    if config and len(config) != most:
        raise InputError(f"config has {len(config)} entries, but there are {most} workers")
    return least, most


def _join_timeout(given: dict[str, Any]) -> float:
    if "listen" in given and "wait_timeout" in given and "join_timeout" not in given:
        return max(as_number(given["wait_timeout"], "wait_timeout"), _SHORTEST_IMPLIED_JOIN)
    return as_number(given.get("join_timeout", DEFAULT_JOIN_TIMEOUT), "join_timeout")


def _resume_path(resume: Any, checkpoint: Path | None) -> Path | None:
    if resume is not True:
        return _as_path(resume, "resume") if resume else None
    if checkpoint is None:
        raise InputError("resume needs a file: give it one, or give checkpoint")
    if checkpoint.exists():
        return checkpoint
    logger.warning("there is no checkpoint at %s yet, so the solve starts afresh", checkpoint)
    return None


def _split_config(config: Any) -> Any:
    if not isinstance(config, str):
        return config
    try:
        return [int(word) for word in config.split(",")]
    except ValueError:
        raise InputError(f"config must be row counts such as 0,0,6,32, not {config!r}") from None


def _one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)
