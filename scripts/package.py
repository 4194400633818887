"""package.py CARGO_OUTPUT_FOLDER FILE...: writes the products of a build.

A file named skywatch gets the command. Any other gets the shared library, in the form that DuckDB loads.
"""

from __future__ import annotations

import os
import platform
import re
import sys
from pathlib import Path

# With the stable C API of this version, one binary loads in it and in every later DuckDB.
C_API_VERSION = "v1.5.6"
LIBRARIES = {"linux": "libskywatch.so", "darwin": "libskywatch.dylib", "win32": "skywatch.dll"}


def duckdb_platform() -> str:
    system = {"darwin": "osx", "win32": "windows"}.get(sys.platform, sys.platform)
    processor = os.environ.get("OSX_BUILD_ARCH") or platform.machine()
    machine = "arm64" if processor.lower() in ("arm64", "aarch64") else "amd64"
    return os.environ.get("DUCKDB_PLATFORM") or f"{system}_{machine}"


def extension_version() -> str:
    manifest = (Path(__file__).parent.parent / "Cargo.toml").read_text()
    return "v" + str(re.findall(r'^version = "(.+)"', manifest, re.MULTILINE)[0])


def footer() -> bytes:
    """A WebAssembly custom section, whatever the platform: eight fields, then room for a signature."""
    fields = ["", "", "", "C_STRUCT", extension_version(), C_API_VERSION, duckdb_platform(), "4"]
    padded = b"".join(field.encode().ljust(32, b"\0") for field in fields)
    return b"\x00\x93\x04\x10duckdb_signature\x80\x04" + padded + bytes(256)


def write_whole(path: Path, content: bytes, mode: int | None = None) -> None:
    """Replaces the file rather than writing into it, since a running DuckDB may have it mapped."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(content)
    if mode is not None:
        partial.chmod(mode)
    partial.replace(path)


if __name__ == "__main__":
    built, *destinations = map(Path, sys.argv[1:])
    for destination in destinations:
        if destination.name == "skywatch":
            write_whole(destination, (built / "skywatch").read_bytes(), 0o755)
        else:
            write_whole(destination, (built / LIBRARIES[sys.platform]).read_bytes() + footer())
