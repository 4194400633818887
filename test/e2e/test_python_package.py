"""The package in python/, run from the checkout. test/container/test_pip_install.py tries the wheel."""

import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import tomllib
from contextlib import contextmanager

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from packaging.requirements import Requirement

from support.duck import IDLE, environment, eventually
from support.paths import DUCKDB_VERSIONS, EXTENSION, ROOT, duckdb_cli, duckdb_python

pytestmark = pytest.mark.both_versions

PACKAGE = ROOT / "python/skywatch"
LABELS = 3000
# A slow call would draw one into the output. A notebook without ipywidgets has none, and refuses the setting.
NO_PROGRESS_BAR = """if "get_ipython" not in dir(): db.execute("SET enable_progress_bar = false")"""


@pytest.fixture
def settings(net):
    return net.settings() | {"PYTHONPATH": PACKAGE.parent, "SKYWATCH_EXTENSION": EXTENSION}


@pytest.fixture
def interpreter(version, settings, tmp_path):
    def run(*arguments, **changes):
        env = environment(tmp_path, settings | changes)
        command = [duckdb_python(version), *arguments]
        return subprocess.run(command, cwd=tmp_path, env=env, input="", capture_output=True, text=True, timeout=120)

    return run


@pytest.fixture
def script(interpreter):
    """Returns what it printed. It must succeed, and warn of nothing."""

    def run(code, **changes):
        done = interpreter("-c", "import skywatch\n" + textwrap.dedent(code), LOG_LEVEL="error", **changes)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


@pytest.fixture
def refusal(interpreter):
    def run(code, **changes):
        done = interpreter("-c", f"import duckdb, skywatch; {code}", **changes)
        assert done.returncode == 1, done.stderr
        return done.stderr

    return run


def test_connect_gives_an_ordinary_connection_that_captures(script, net, labeler):
    labeler.label(net.post(net.account(), "seen from Python"))
    printed = script(f"""
        import duckdb
        db = skywatch.connect()
        {NO_PROGRESS_BAR}
        db.execute("CALL skywatch_capture('{labeler.url}', {IDLE})").fetchall()
        print(type(db) is duckdb.DuckDBPyConnection, db.sql("SELECT text, labels FROM labeled_posts").fetchall())
    """)
    assert printed == "True [('seen from Python', ['spam'])]\n"


def test_the_callers_config_is_kept_and_not_changed(script):
    printed = script("""
        config = {"threads": 1}
        print(skywatch.connect(config=config).sql("SELECT current_setting('threads')").fetchall()[0], config)
    """)
    assert printed == "(1,) {'threads': 1}\n"


def test_two_connections_to_one_file_share_its_jobs(script, labeler):
    printed = script(f"""
        from pathlib import Path
        first = skywatch.connect("it's a file.duckdb")
        first.execute("CALL skywatch_capture('{labeler.url}')").fetchall()
        second = skywatch.connect(Path("it's a file.duckdb"))
        first.close()
        print(second.sql("SELECT job FROM skywatch_status() WHERE state <> 'stopped'").fetchall())
    """)
    assert printed == "[('capture',)]\n"


def test_a_file_can_be_opened_read_only_as_soon_as_it_is_closed(script, labeler):
    printed = script(f"""
        db = skywatch.connect("test.duckdb")
        db.execute("CALL skywatch_capture('{labeler.url}')").fetchall()
        db.close()
        db = skywatch.connect("test.duckdb", read_only=True)
        print(db.sql("SELECT current_setting('access_mode'), skywatch_hamming('00', '0f')").fetchall()[0])
    """)
    assert printed == "('read_only', 4)\n"


def test_errors_say_what_to_do(refusal, db):
    assert "ask it with `skywatch query`" in refusal("skywatch.connect('test.duckdb')")
    assert "open them all with skywatch.connect" in refusal("db = duckdb.connect('a.db'); skywatch.connect('a.db')")
    assert "cannot be turned off" in refusal("skywatch.connect(config={'allow_unsigned_extensions': 'false'})")
    assert "absent, which is not a file" in refusal("skywatch.connect()", SKYWATCH_EXTENSION="absent")
    assert "install the wheel" in refusal("skywatch.extension_path()", SKYWATCH_EXTENSION=None)


def test_a_failed_load_leaves_the_file_free(script, tmp_path):
    (tmp_path / "junk.duckdb_extension").write_bytes(bytes(1000))
    code = """
        import duckdb
        try:
            skywatch.connect("test.duckdb")
        except duckdb.Error:
            print(duckdb.connect("test.duckdb").sql("SELECT 1").fetchall()[0])
    """
    assert script(code, SKYWATCH_EXTENSION="junk.duckdb_extension") == "(1,)\n"


def test_it_depends_on_the_duckdb_versions_that_are_tested():
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    allowed = {need.name: need.specifier for need in needs}
    for name in ("duckdb", "duckdb-cli"):
        assert tuple(allowed[name].filter(["1.5.5", "2.0.0", "2.1.0", *DUCKDB_VERSIONS])) == DUCKDB_VERSIONS


@pytest.fixture
def installed(tmp_path):
    """Lays the package out as the wheel does, around a script in place of the command. Returns the settings for it."""

    def install(shell_code):
        bundle = shutil.copytree(PACKAGE, tmp_path / "site/skywatch") / "bin"
        bundle.mkdir()
        (bundle / EXTENSION.name).symlink_to(EXTENSION.resolve())
        (bundle / "skywatch").write_text(f"#!/bin/sh\n{shell_code}\n")
        (bundle / "skywatch").chmod(0o755)
        return {"PYTHONPATH": tmp_path / "site", "SKYWATCH_EXTENSION": None}

    return install


def test_the_bundled_extension_is_the_default(script, installed, tmp_path):
    printed = script("skywatch.connect(); print(skywatch.extension_path())", **installed(""))
    assert printed == f"{tmp_path}/site/skywatch/bin/skywatch.duckdb_extension\n"


def test_the_launcher_becomes_the_command(interpreter, installed, version):
    places = installed('printf "%s\\n" "$PPID" "$SKYWATCH_DUCKDB" "$@"; exit 7')

    done = interpreter("-m", "skywatch", "query", "SELECT 'a  b'", **places)
    assert done.stdout.splitlines() == [str(os.getpid()), str(duckdb_cli(version)), "query", "SELECT 'a  b'"]
    assert (done.returncode, done.stderr) == (7, "")

    assert interpreter("-m", "skywatch", SKYWATCH_DUCKDB="/mine", **places).stdout.splitlines()[1] == "/mine"


def test_the_launcher_imports_no_duckdb_and_lets_a_closed_pipe_end_the_command(interpreter, installed):
    done = interpreter("-X", "importtime", "-m", "skywatch", **installed("kill -PIPE $$"))

    assert done.returncode == -signal.SIGPIPE
    assert "skywatch._installed" in done.stderr and "duckdb" not in done.stderr


def test_the_launcher_names_a_command_that_is_missing(interpreter, installed, tmp_path):
    places = installed("")
    (tmp_path / "site/skywatch/bin/skywatch").unlink()

    done = interpreter("-m", "skywatch", **places)

    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"cannot start {tmp_path}/site/skywatch/bin/skywatch" in done.stderr


def test_the_launcher_runs_the_real_command(interpreter, version):
    sql = "SELECT version(), skywatch_hamming('00', '0f')"
    done = interpreter("-m", "skywatch", "shell", "-csv", "-noheader", "-c", sql)
    assert done.stdout == f"v{version},4\n", done.stderr


def test_two_duckdb_versions_bring_a_warning(interpreter, installed, version, tmp_path):
    places = installed("")
    [other] = set(DUCKDB_VERSIONS) - {version}
    for name in ("duckdb_cli", f"duckdb_cli-{other}.dist-info"):
        (tmp_path / "site" / name).symlink_to(duckdb_cli(other).parents[1] / name)

    for arguments in (["-m", "skywatch"], ["-c", "import skywatch; skywatch.connect()"]):
        done = interpreter(*arguments, **places)
        assert (done.returncode, f"pip install duckdb-cli=={version}" in done.stderr) == (0, True), done.stderr


@pytest.fixture
def replay(labeler):
    """Code that leaves a capture in the middle of a slow replay, and prints how many labels it has stored."""
    labeler.bulk(LABELS)
    labeler.set(replay_per_second=100)
    return textwrap.dedent(f"""
        import skywatch, sys, time
        db = skywatch.connect("test.duckdb")
        {NO_PROGRESS_BAR}
        db.execute("CALL skywatch_capture('{labeler.url}')").fetchall()
        db.execute("CALL skywatch_publish('mirror', every := INTERVAL '1 second')").fetchall()
        while not (stored := db.sql("SELECT count(*) FROM labels").fetchall()[0][0]):
            time.sleep(0.05)
        print(stored)
    """)


def resume(labeler):
    """Code that prints how many labels the file kept, and then how many it has in all and how many differ."""
    labeler.set(replay_per_second=1_000_000)
    return textwrap.dedent(f"""
        import skywatch
        db = skywatch.connect("test.duckdb")
        {NO_PROGRESS_BAR}
        print(*db.sql("SELECT count(*) FROM labels").fetchall()[0])
        db.execute("CALL skywatch_capture('{labeler.url}', hydrate := false, {IDLE})").fetchall()
        print(*db.sql("SELECT count(*), count(DISTINCT seq) FROM labels").fetchall()[0])
    """)


def assert_nothing_is_lost(before, after):
    kept, *in_the_end = map(int, after.split())
    assert int(before) <= kept < LABELS
    assert in_the_end == [LABELS, LABELS]


@pytest.mark.parametrize(("ending", "status"), [("", 0), ("sys.exit(3)", 3), ("raise KeyError('synthetic')", 1)])
def test_a_process_that_exits_while_jobs_run_ends_cleanly(interpreter, script, replay, labeler, ending, status):
    done = interpreter("-c", replay + ending, LOG_LEVEL="warn")

    assert done.returncode == status, done.stderr
    assert done.stderr.splitlines()[-1:] == (["KeyError: 'synthetic'"] if status == 1 else [])
    assert_nothing_is_lost(done.stdout, script(resume(labeler)))


@contextmanager
def notebook(version, folder, settings):
    """The kernel is this environment's, with that version's DuckDB ahead on its path."""
    (folder / "kernels/test").mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernels/test/kernel.json").write_text(json.dumps({"argv": command, "display_name": "test"}))
    manager = KernelManager(
        kernel_name="test",
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[str(folder / "kernels")]),
        connection_file=str(folder / "connection.json"),
        # On a busy machine, the usual 5 s would end in a kill.
        shutdown_wait_time=60,
    )
    path = f"{PACKAGE.parent}:{duckdb_cli(version).parents[1]}"
    manager.start_kernel(cwd=folder, env=environment(folder, settings | {"PYTHONPATH": path, "LOG_LEVEL": "off"}))
    try:
        yield manager
    finally:
        manager.shutdown_kernel(now=True)


def run_cell(manager, code):
    client, messages = manager.client(), []
    client.start_channels()
    try:
        client.wait_for_ready(60)
        reply = client.execute_interactive(code, timeout=90, output_hook=messages.append)["content"]
    finally:
        client.stop_channels()
    assert reply["status"] == "ok", reply
    return "".join(one["content"]["text"] for one in messages if one["content"].get("name") == "stdout")


def test_a_notebook_that_restarts_during_a_capture_resumes_it(version, settings, replay, labeler, tmp_path):
    with notebook(version, tmp_path, settings) as manager:
        assert run_cell(manager, "import duckdb; print(duckdb.__version__)") == f"{version}\n"
        before, first = run_cell(manager, replay), manager.provisioner.process

        manager.restart_kernel()

        assert first.wait(60) == 0
        eventually(lambda: labeler.connections() == 0)
        assert_nothing_is_lost(before, run_cell(manager, resume(labeler)))
