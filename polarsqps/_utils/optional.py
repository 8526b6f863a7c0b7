"""Libraries that are installed only as extras."""

from __future__ import annotations

import importlib
from typing import Any

from polarsqps._utils.errors import MissingLibraryError


def require(module: str, package: str, purpose: str) -> Any:
    """Import `module`, or raise an error that says to install `package` for this `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"{purpose} needs {package}, which could not be imported. Install it: "
            f"pip install {package}"
        ) from error
