"""Files behind fsspec URLs, such as those in an object store."""

from __future__ import annotations

import os
import re
from typing import IO, Any

from polarsqps._utils.errors import ArgumentError, MissingLibraryError

_URL = re.compile(r"(\w+::)*[a-z][\w+.-]+://", re.IGNORECASE)


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def text_of(path: str | os.PathLike[str]) -> str:
    """Return a URL as it is, and a local path without "~" or "file://"."""
    return os.path.expanduser(re.sub(r"^(file|local)://", "", os.fspath(path)))


def locate(url: str) -> tuple[Any, str]:
    """Return the URL's file system, and its path there."""
    if "::" in url:
        raise ArgumentError(f"{url!r} is a chain of URLs. Pass the last of them alone.")
    try:
        import fsspec

        system, path = fsspec.core.url_to_fs(url)
    except ImportError as error:
        raise MissingLibraryError(f"{url!r} needs a library that is absent: {error}") from error
    except ValueError as error:
        raise ArgumentError(f"fsspec cannot open {url!r}: {error}. Check the URL.") from error
    return system, path


def beside(url: str, paths: list[str]) -> list[str]:
    """Return the URLs of other paths on the same file system, with the host that `url` names."""
    system, path = locate(url)
    url, path = url.rstrip("/"), path.rstrip("/")
    if url.endswith(path):
        return [url.removesuffix(path) + other for other in paths]
    return [system.unstrip_protocol(other) for other in paths]


def open_file(path: str) -> IO[bytes]:
    """Open a local file or a URL for reading."""
    if not is_url(path):
        return open(path, "rb")
    system, inner = locate(path)
    file: IO[bytes] = system.open(inner, "rb")
    return file
