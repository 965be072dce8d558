"""The addresses of files on HTTP servers and in S3 stores. No library is needed to judge one."""

from __future__ import annotations

import re
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from coded_runtime.errors import InputError

CLOUD_ROLE = "CODED_RUNTIME_CLOUD_ROLE"
"""If this variable is 1, a process without keys may ask its cloud for the host's own."""

_PORTS = {"http": 80, "https": 443, "s3": None}
_URL = re.compile(r"(?i)(https?|s3)://")


class Url(NamedTuple):
    scheme: str
    host: str
    """The server's name, or the bucket."""
    port: int | None
    segments: tuple[str, ...]

    @classmethod
    def parse(cls, address: str) -> Url:
        """Refuse whatever might hold a credential, or lead a server out of the path as it reads."""
        scheme, _, rest = address.partition("://")
        scheme, (authority, _, path) = scheme.lower(), rest.partition("/")
        if "@" in authority or (scheme != "s3" and re.search(r"[?#]", rest)):
            raise InputError(
                f"cannot read {without_secrets(address)}: a URL must have no user, password or "
                "query, since it is sent to the workers; keys for S3 go in the environment"
            )
        segments = [each if scheme == "s3" else unquote(each) for each in path.split("/")]
        segments = segments[:-1] if not segments[-1] else segments
        try:
            parts = urlsplit(f"//{authority}")
            host, port = parts.hostname, parts.port or _PORTS[scheme]
        except ValueError:
            host = port = None
        odd = any(each in ("", ".", "..") or re.search(r"[/\\]", each) for each in segments)
        if not (host and re.fullmatch(r"[\w.:-]+", host) and address.isprintable()) or odd:
            raise InputError(f"cannot read {without_secrets(address)!a:.300}: it is no valid URL")
        return cls(scheme, host, port, tuple(segments))

    @property
    def origin(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}" + (f":{self.port}" if self.port else "")

    @property
    def key(self) -> str:
        return "/".join(self.segments)


def is_url(name: object) -> bool:
    return isinstance(name, str) and bool(_URL.match(name))


def joined(folder: str, relative: str) -> str:
    """The address of a file in the folder at a URL."""
    plain = folder.lower().startswith("s3:")
    return f"{folder.rstrip('/')}/{relative if plain else quote(relative, '/=')}"


def without_secrets(address: str) -> str:
    """A URL as a message may show it."""
    return re.sub(r"(?s)[?#].*", "", re.sub(r"(?s)//.*@", "//", address))
