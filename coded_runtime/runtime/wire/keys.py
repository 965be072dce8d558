"""CURVE key pairs, and the files that hold them."""

from __future__ import annotations

import json
import os
import stat
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeAlias

import zmq

from coded_runtime.errors import InputError

Role: TypeAlias = Literal["master", "worker"]

_FORMAT = "coded-runtime/key"
_VERSION = 1
_MAX_FILE_BYTES = 4096


@dataclass(frozen=True)
class Keys:
    """One side's key pair, and the public key of the only peer that it trusts (Z85 text)."""

    role: Role
    public: str
    secret: str = field(repr=False)
    peer: str


def generate_keys() -> tuple[Keys, Keys]:
    """Fresh keys for a master and for its workers, each trusting the other."""
    master_public, master_secret = (key.decode() for key in zmq.curve_keypair())
    worker_public, worker_secret = (key.decode() for key in zmq.curve_keypair())
    return (
        Keys("master", master_public, master_secret, worker_public),
        Keys("worker", worker_public, worker_secret, master_public),
    )


def save_keys(keys: Keys, path: str | os.PathLike[str]) -> None:
    """Write a new key file of mode 0600. It appears whole, and never replaces another."""
    import tempfile

    document = {"format": _FORMAT, "version": _VERSION, **vars(keys)}
    try:
        with tempfile.NamedTemporaryFile("w", dir=Path(path).parent, prefix=".key-") as draft:
            json.dump(document, draft, indent=2)
            draft.flush()
            os.fsync(draft.fileno())
            os.link(draft.name, path)
    except FileExistsError:
        raise InputError(f"{path} exists already; remove it to make new keys") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def create_key_files(folder: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Write ``master.key`` and ``worker.key`` into ``folder``, and return their paths."""
    paths = Path(folder, "master.key"), Path(folder, "worker.key")
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; remove both key files to make new ones")
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for keys, path in zip(generate_keys(), paths, strict=True):
        save_keys(keys, path)
    return paths


def load_keys(source: Keys | str | os.PathLike[str], role: Role) -> Keys:
    """Read the keys for ``role`` from a key file, or from the folder that holds it."""
    keys = source if isinstance(source, Keys) else _read(Path(source), role)
    if keys.role != role:
        raise InputError(f"{source} holds the {keys.role}'s key, but the {role}'s is needed")
    return keys


def load_client_keys(source: str | os.PathLike[str]) -> Keys:
    """Read either key, in the form in which one connects to the master with it."""
    path = Path(source)
    keys = _read(path, "worker" if os.path.exists(path / "worker.key") else "master")
    return replace(keys, peer=keys.public) if keys.role == "master" else keys


def _read(path: Path, role: Role) -> Keys:
    try:
        if path.is_dir():
            path /= f"{role}.key"
        mode = stat.S_IMODE(path.stat().st_mode)
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the key file {path}: {error.strerror}") from None
    damaged = InputError(f"{path} is not a key file made by `coded-runtime keygen`, or is damaged")
    try:
        document = json.loads(content)
        if document["format"] != _FORMAT:
            raise ValueError
        newer = document["version"] > _VERSION
        if not newer:
            keys = Keys(*(document[name] for name in ("role", "public", "secret", "peer")))
            # Deriving a key also proves that the peer's is well-formed Z85.
            zmq.curve_public(keys.peer.encode())
            if zmq.curve_public(keys.secret.encode()).decode() != keys.public:
                raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError, zmq.ZMQError):
        raise damaged from None
    if newer:
        raise InputError(f"{path} has key format {document['version']}; upgrade coded-runtime")
    if os.name == "posix" and mode & 0o077:
        raise InputError(f"{path} is open to other users (mode {mode:04o}); run chmod 600 on it")
    return keys
