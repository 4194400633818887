"""Bluesky labels, and the content that they point at, in DuckDB.

import skywatch

db = skywatch.connect("labels.duckdb")
db.sql("FROM skywatch_help()").show()
"""

from __future__ import annotations

import os
import time
import warnings
from typing import TYPE_CHECKING, Any

from skywatch._installed import extension_path, version_mismatch

if TYPE_CHECKING:
    from collections.abc import Mapping

    import duckdb

__all__ = ["__version__", "connect", "extension_path"]
__version__: str

# The extension lets go of a file a moment after its last connection has closed.
_RELEASE_SECONDS = 2


def connect(
    database: str | os.PathLike[str] = ":memory:",
    read_only: bool = False,
    config: Mapping[str, Any] | None = None,
) -> duckdb.DuckDBPyConnection:
    """Returns an ordinary DuckDB connection, with the extension loaded.

    The arguments are those of `duckdb.connect`. The extension is not signed, so `allow_unsigned_extensions` is added
    to `config`. Background jobs run until the database's last connection is closed, so keep a reference to one.
    """
    extension, options = extension_path(), dict(config or {})
    if str(options.pop("allow_unsigned_extensions", True)).lower() not in ("true", "1"):
        raise ValueError("the skywatch extension is not signed, so allow_unsigned_extensions cannot be turned off")
    if mismatch := version_mismatch():
        warnings.warn(mismatch, stacklevel=2)
    connection = _open(os.fspath(database), read_only, options | {"allow_unsigned_extensions": True})
    try:
        connection.load_extension(str(extension))
    except BaseException:
        # The traceback would otherwise keep the file locked, for as long as a notebook remembers it.
        connection.close()
        raise
    return connection


def _open(database: str, read_only: bool, config: dict[str, Any]) -> duckdb.DuckDBPyConnection:
    # Imported late, so that the command starts without it.
    import duckdb

    deadline = time.monotonic() + _RELEASE_SECONDS
    while True:
        try:
            return duckdb.connect(database, read_only, config)
        except duckdb.Error as error:
            if "Could not set lock" in str(error):
                advice = "Close the file in that process. If that is `skywatch run`, ask it with `skywatch query`."
            elif "different configuration" in str(error):
                advice = "Close the other connections, or open them all with skywatch.connect and the same arguments."
            else:
                raise
            if time.monotonic() > deadline:
                raise type(error)(f"{error}\n{advice}") from None
        time.sleep(0.05)


# Type checkers would take a module with __getattr__ to have every name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> str:
        """Looks the version up on demand, since that takes longer than the rest of the command's start."""
        if name != "__version__":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from importlib import metadata

        try:
            return metadata.version("duckdb-skywatch")
        except metadata.PackageNotFoundError:
            return "0+unknown"
