"""Finds the programs that were installed with this package, without importing any of them."""

import os
from importlib.util import find_spec
from pathlib import Path

# The wheel's build fills this folder. A checkout has none.
BUNDLE = Path(__file__).absolute().with_name("bin")


def extension_path() -> Path:
    """The extension's file, for a `LOAD` of your own. The variable `SKYWATCH_EXTENSION` overrides it."""
    named = os.environ.get("SKYWATCH_EXTENSION")
    path = Path(named).absolute() if named else BUNDLE / "skywatch.duckdb_extension"
    if path.is_file():
        return path
    if named:
        raise FileNotFoundError(f"SKYWATCH_EXTENSION names {path}, which is not a file")
    raise FileNotFoundError(f"{path} is missing; install the wheel, or set SKYWATCH_EXTENSION to a build of your own")


def command_path() -> Path:
    """Without a bundle it is the one beside the extension, where `make release` puts it."""
    return (BUNDLE if BUNDLE.is_dir() else extension_path().parent) / "skywatch"


def duckdb_path() -> Path | None:
    """The binary itself. The package's own launcher is a Python process, which would take its signals."""
    folder = _package_folder("duckdb_cli")
    return folder / "duckdb" if folder and (folder / "duckdb").is_file() else None


def version_mismatch() -> str | None:
    """A warning, if Python and the command would not open each other's files."""
    library, cli = _version("duckdb"), _version("duckdb_cli")
    if os.environ.get("SKYWATCH_DUCKDB") or not (library and cli) or library.split(".")[:2] == cli.split(".")[:2]:
        return None
    return (
        f"Python has DuckDB {library}, but the command skywatch has {cli}. A file that the newer one creates may not "
        f"open in the older one. To match them: pip install duckdb-cli=={library}"
    )


def _package_folder(package: str) -> Path | None:
    spec = find_spec(package)
    return Path(spec.origin).parent if spec and spec.origin else None


def _version(package: str) -> str | None:
    """From the name of its metadata folder, since importlib.metadata is slow to import."""
    folder = _package_folder(package)
    metadata = next(folder.parent.glob(f"{package}-*.dist-info"), None) if folder else None
    return metadata.stem.partition("-")[2] if metadata else None
