"""Where the Makefile puts things."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("SKYWATCH_CACHE") or Path.home() / ".cache/skywatch")
EXTENSION = Path(os.environ.get("SKYWATCH_EXTENSION") or ROOT / "build/release/skywatch.duckdb_extension")
COMMAND = Path(os.environ.get("SKYWATCH_COMMAND") or ROOT / "build/release/skywatch")
SIMNET = Path(os.environ.get("CARGO_TARGET_DIR") or CACHE / "target") / "release/simnet"
DUCKDB_VERSIONS = ("1.5.6", "2.0.1")


def duckdb_python(version: str) -> Path:
    return CACHE / f"duckdb-{version}/bin/python"


def duckdb_cli(version: str) -> Path:
    """The binary itself. The launcher in bin/ is a Python script, which would take the signals meant for it."""
    return next((CACHE / f"duckdb-{version}").glob("lib/python*/site-packages/duckdb_cli/duckdb"))
