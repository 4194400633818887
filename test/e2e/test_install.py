"""What `make install` and `make dist` do once the extension is built."""

import functools
import http.server
import subprocess
import sys
import threading

import pytest

from support.duck import environment
from support.paths import DUCKDB_VERSIONS, EXTENSION, ROOT, duckdb_cli, duckdb_python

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
    assert client(f"{offline}; INSTALL skywatch FROM '{repository[place]}'; LOAD skywatch; {QUERY}") == "4\n"
