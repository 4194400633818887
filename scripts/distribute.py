"""distribute.py install|dist EXTENSION TARGET DUCKDB_VERSION...: puts the extension where DuckDB looks for it.

install: into the extension folder TARGET, so that `LOAD skywatch` works.
dist:    into a repository at TARGET, so that `INSTALL skywatch FROM` that folder or its URL works.
"""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

from package import duckdb_platform, write_whole


def versions_in_use() -> set[str]:
    """DuckDB keeps a folder per version, even though one binary serves them all."""
    probes = [[sys.executable, "-c", "import duckdb; print(duckdb.__version__)"]]
    if cli := shutil.which("duckdb"):
        probes.append([cli, "-version"])
    answers = (subprocess.run(probe, capture_output=True, text=True, check=False).stdout.split() for probe in probes)
    return {words[0].removeprefix("v") for words in answers if words}


def main(action: str, extension: str, target: str, *versions: str) -> None:
    binary, name = Path(extension).read_bytes(), Path(extension).name
    files = {name: binary}
    if action == "dist":
        # Over HTTP, DuckDB asks for the compressed file.
        files[f"{name}.gz"] = gzip.compress(binary, compresslevel=6, mtime=0)
    for version in sorted({*versions, *(versions_in_use() if action == "install" else ())}):
        folder = Path(target) / f"v{version}" / duckdb_platform()
        for file, content in files.items():
            write_whole(folder / file, content)
        print(folder / name)


if __name__ == "__main__":
    main(*sys.argv[1:])
