"""`pip install` of the wheel and of the last commit, each into a new environment outside the checkout."""

import json
import os
import re
import subprocess
import sys
import time
import tomllib
import venv
import zipfile
from types import SimpleNamespace

import pytest

from support.duck import environment
from support.paths import ROOT
from support.refnet import reference_services

VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
FIRST_SCRIPT = """
import sys
import skywatch

db = skywatch.connect("labels.duckdb")
db.execute("SET enable_progress_bar = false")
db.execute("CALL skywatch_capture(?, until_idle := INTERVAL '1 second')", [sys.argv[1]]).fetchall()
print(db.sql("FROM labeled_posts").df().to_json(orient="records", date_format="iso"))
"""


@pytest.fixture(scope="module")
def wheel():
    [path] = (ROOT / "build/wheels").glob("*.whl")
    return path


@pytest.fixture(scope="module", params=["wheel", "git"])
def user(request, wheel, tmp_path_factory, rust_homes):
    """Has installed the package, with an empty cache as a new user has. The wheel gets no Rust to fall back on."""
    folder = tmp_path_factory.mktemp(request.param)
    venv.create(folder / "venv", with_pip=True)
    programs, env = folder / "venv/bin", os.environ | {"MAKEFLAGS": ""}
    env.pop("SKYWATCH_EXTENSION", None)
    if request.param == "wheel":
        source, env["PATH"] = wheel, str(programs)
    else:
        source = f"git+{ROOT.as_uri()}"
        env |= rust_homes | {"CARGO_TARGET_DIR": str(request.getfixturevalue("target_copy"))}
    started = time.monotonic()
    subprocess.run([programs / "pip", "install", "--quiet", "--no-cache-dir", source], cwd=folder, env=env, check=True)

    def run(program, *arguments, **settings):
        command, env = [programs / program, *arguments], environment(folder, settings)
        done = subprocess.run(command, cwd=folder, env=env, input="", capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return SimpleNamespace(source=request.param, folder=folder, run=run, seconds=time.monotonic() - started)


@pytest.fixture
def reference(user, tmp_path):
    """Started after the install, since a build could outlast it."""
    with reference_services(tmp_path) as services:
        yield services


def test_a_capture_reaches_a_data_frame(user, reference, capsys):
    started = time.monotonic()
    rows = json.loads(user.run("python", "-c", FIRST_SCRIPT, reference.labeler["handle"], **reference.settings()))
    seconds = time.monotonic() - started

    labeled = {record["uri"] for record in reference.labeled_records().values()}
    assert rows and {row["uri"] for row in rows} <= labeled
    assert any(row["text"] and row["labels"] for row in rows)
    # The command's DuckDB opens the file that Python's has made.
    count = ["-csv", "-noheader", "-c", "SELECT count(*) FROM labeled_posts"]
    assert user.run("skywatch", "shell", "labels.duckdb", *count, **reference.settings()) == f"{len(rows)}\n"
    with capsys.disabled():
        parts = f"{user.seconds:.1f} s to install, {seconds:.1f} s to capture"
        print(f"\nFrom pip install ({user.source}) to rows in a data frame: {user.seconds + seconds:.1f} s ({parts})")


def test_the_demo_needs_no_checkout(user):
    user.run("skywatch", "demo", "demo.duckdb")
    count = "import skywatch; print(len(skywatch.connect('demo.duckdb').sql('FROM labeled_posts').fetchall()))"
    assert int(user.run("python", "-c", count)) > 0


def test_every_part_has_the_same_version(user):
    assert VERSION in user.run("skywatch", "--version").split()
    assert user.run("python", "-m", "skywatch", "--version") == user.run("skywatch", "--version")
    assert user.run("python", "-c", "import skywatch; print(skywatch.__version__)") == f"{VERSION}\n"


def test_a_type_checker_sees_its_types(user):
    (user.folder / "typed.py").write_text("import skywatch\nreveal_type(skywatch.connect())\n")
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable=venv/bin/python", "typed.py"]
    assert "DuckDBPyConnection" in subprocess.check_output(mypy, cwd=user.folder, text=True)


def test_the_wheel_names_its_platform_and_holds_only_the_package(wheel):
    assert re.fullmatch(rf"duckdb_skywatch-{VERSION}-py3-none-(manylinux_2|macosx)_\d+_\w+\.whl", wheel.name)
    with zipfile.ZipFile(wheel) as archive:
        folders = {name.partition("/")[0] for name in archive.namelist()}
    assert folders == {"skywatch", f"duckdb_skywatch-{VERSION}.dist-info"}
