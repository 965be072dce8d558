"""Addresses as people type them."""

from __future__ import annotations

import ipaddress
import re
import socket

from coded_runtime.errors import InputError

_TCP = re.compile(r"(?:tcp://)?(?:(?P<host>\[[0-9A-Za-z:.%]+\]|[\w.*-]*):)?(?P<port>\d{1,5}|\*)")


def endpoint(address: str, *, bind: bool) -> str:
    """The ZeroMQ endpoint for ``tcp://HOST:PORT``, ``HOST:PORT``, ``PORT`` or ``ipc://PATH``.

    With no host it is loopback. A master may bind port 0, to have a free one chosen.
    """
    address = str(address).strip()
    if address.startswith("ipc://") and address != "ipc://":
        return address
    match = _TCP.fullmatch(address)
    if match is None:
        raise InputError(f"{address!r} is not an address; use tcp://HOST:PORT or ipc://PATH")
    host = "127.0.0.1" if match["host"] in (None, "", "localhost") else match["host"]
    port = 0 if match["port"] == "*" else int(match["port"])
    if port > 65535:
        raise InputError(f"{address} has a port above 65535")
    if not bind and (host == "*" or not port):
        raise InputError(f"cannot connect to {address}: give the master's host and port")
    return f"tcp://{host}:{port or '*'}"


def host_of(tcp_endpoint: str) -> str:
    """The host part of a TCP endpoint, without brackets."""
    return tcp_endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")


def resolve(address: str) -> str:
    """The endpoint with a host's IPv4 address for its name, or the IPv6 one if it has no other.

    Masters and workers both use it, and so agree. ZeroMQ looks up only one family of addresses.
    """
    host = host_of(address)
    if address.startswith("ipc://") or host == "*" or ":" in host:
        return address
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    family, *_, (number, *_) = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    host = str(number) if family == socket.AF_INET else f"[{number}]"
    return f"tcp://{host}:{address.rpartition(':')[2]}"


def is_local(address: str) -> bool:
    """Whether only this machine can reach an endpoint."""
    if address.startswith("ipc://"):
        return True
    try:
        return ipaddress.ip_address(host_of(address)).is_loopback
    except ValueError:
        return False
