"""What `make install` and `make dist` do once the extension is built."""

import functools
import http.server
import re
import subprocess
import sys
import threading

import pytest

from support.duck import environment
from support.paths import CACHE, DUCKDB_VERSIONS, EXTENSION, ROOT, duckdb_cli, duckdb_python

pytestmark = pytest.mark.both_versions

QUERY = "SELECT skywatch_hamming('00', '0f')"


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, env=environment(folder, {}), capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, done.stderr
    return done.stdout


def distribute(action, folder, target):
    run(folder, sys.executable, ROOT / "scripts/distribute.py", action, EXTENSION, target, *DUCKDB_VERSIONS)


@pytest.fixture(params=["cli", "python"])
def client(request, version, tmp_path):
    """Runs SQL in a DuckDB whose home and working directory are the test's folder."""
    if request.param == "cli":
        return lambda sql: run(tmp_path, duckdb_cli(version), "-unsigned", "-csv", "-noheader", "-c", sql)
    script = (
        "import duckdb; print(duckdb.connect(config={{'allow_unsigned_extensions': True}}).sql({!r}).fetchall()[0][0])"
    )
    return lambda sql: run(tmp_path, duckdb_python(version), "-c", script.format(sql))


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    distribute("dist", folder, folder)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield {"folder": folder, "url": f"http://127.0.0.1:{server.server_port}"}
        server.shutdown()


def test_once_installed_it_loads_by_name(client, tmp_path):
    distribute("install", tmp_path, tmp_path / ".duckdb/extensions")
    assert client(f"LOAD skywatch; {QUERY}") == "4\n"


@pytest.mark.parametrize("place", ["folder", "url"])
def test_it_installs_from_the_repository(client, repository, place):
    # DuckDB may not fetch any other extension on the way.
    offline = "SET autoinstall_known_extensions = false"
    # A slow install would draw a progress bar into the output.
    offline += "; SET enable_progress_bar = false"
    assert client(f"{offline}; INSTALL skywatch FROM '{repository[place]}'; LOAD skywatch; {QUERY}") == "4\n"


def test_the_binary_needs_only_the_c_runtime():
    headers = subprocess.run(["readelf", "--dynamic", EXTENSION], capture_output=True, text=True, check=True).stdout
    needed = set(re.findall(r"\(NEEDED\).*\[([\w+-]+)\.so", headers))
    assert {"libc"} <= needed <= {"libc", "libm", "libdl", "libpthread", "librt", "libgcc_s", "ld-linux-x86-64"}
    assert "PATH)" not in headers


def test_the_pipeline_finds_its_targets_and_a_file_that_works(tmp_path):
    """`release` is left out, since it has been run. The folder has no extension-ci-tools."""
    for name in ("Makefile", "Cargo.toml", "scripts", "build"):
        (tmp_path / name).symlink_to(ROOT / name)
    steps = ["set_duckdb_version", "set_duckdb_tag", "configure_ci", "test_release"]
    settings = [f"SKYWATCH_CACHE={CACHE}", f"PYTHON={sys.executable}", "DUCKDB_PLATFORM=linux_amd64"]

    printed = run(tmp_path, "make", *steps, *settings)

    uploaded = "build/release/extension/skywatch/skywatch.duckdb_extension"
    assert printed.splitlines() == [f"{uploaded} works in DuckDB {one} on linux_amd64" for one in DUCKDB_VERSIONS]


def test_the_pipelines_linux_container_skips_the_check_and_says_so(tmp_path):
    (tmp_path / "Makefile").symlink_to(ROOT / "Makefile")

    printed = run(tmp_path, "make", "test_release", "LINUX_CI_IN_DOCKER=1", "PYTHON=false")

    assert "test_release is skipped" in printed


def test_a_build_is_stamped_with_the_platform_that_the_pipeline_names(client, tmp_path):
    (tmp_path / "libskywatch.so").write_bytes(EXTENSION.read_bytes()[:-534])
    package = [sys.executable, ROOT / "scripts/package.py", tmp_path, "skywatch.duckdb_extension"]
    run(tmp_path, "env", "DUCKDB_PLATFORM=osx_arm64", *package)

    with pytest.raises(AssertionError, match="built for the platform 'osx_arm64'"):
        client("LOAD './skywatch.duckdb_extension'")
