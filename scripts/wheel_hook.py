"""Builds the extension and the command, and puts them into the wheel. pyproject.toml names this file."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

BUNDLED = ("skywatch", "skywatch.duckdb_extension")


def build(root: Path) -> list[Path]:
    if sys.platform not in ("linux", "darwin"):
        sys.exit("skywatch builds on Linux and macOS only")
    if missing := [program for program in ("cargo", "make", "cc") if not shutil.which(program)]:
        sys.exit(f"building skywatch needs Rust, make and a C compiler, but these are missing: {', '.join(missing)}")
    # By default the output goes away with pip's copy of the source, instead of filling the user's cache.
    target = os.environ.get("CARGO_TARGET_DIR") or root / "target"
    subprocess.run(["make", "release", f"PYTHON={sys.executable}", f"CARGO_TARGET_DIR={target}"], cwd=root, check=True)
    return [root / "build/release" / name for name in BUNDLED]


def platform_tag(binaries: list[Path]) -> str:
    """They need only the C runtime, so the newest glibc that they name says where they run."""
    machine = platform.machine()
    if sys.platform == "darwin":
        oldest = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
        major, minor = [*oldest.split("."), "0"][:2]
        return f"macosx_{major}_{minor if major == '10' else 0}_{os.environ.get('OSX_BUILD_ARCH') or machine}"
    needed = [int(minor) for path in binaries for minor in re.findall(rb"\0GLIBC_2\.(\d+)", path.read_bytes())]
    return f"manylinux_2_{max(17, *needed)}_{machine}" if needed else f"linux_{machine}"


class Hook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # An editable install runs from the checkout, with SKYWATCH_EXTENSION.
        if version == "editable":
            return
        binaries = build(Path(self.root))
        build_data["force_include"] |= {str(path): f"skywatch/bin/{path.name}" for path in binaries}
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform_tag(binaries)}"}
