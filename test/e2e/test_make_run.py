"""What `make run` does once the extension is built."""

import os
import pty
import re
import select
import signal
import subprocess
import sys

import pytest

from support.duck import environment, eventually
from support.entry import Entry
from support.paths import CACHE, ROOT, SIMNET


@pytest.fixture
def run(version, net, tmp_path):
    started = []

    def start(settings, **streams):
        places = {"PYTHONPATH": ROOT / "test", "SKYWATCH_CACHE": CACHE, "CARGO_TARGET_DIR": SIMNET.parents[1]}
        streams = streams or {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = [sys.executable, ROOT / "scripts/run.py", version]
        env = environment(tmp_path, net.settings() | places | settings)
        started.append(subprocess.Popen(command, cwd=tmp_path, env=env, text=True, **streams))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.both_versions
def test_with_no_labeler_the_demo_runs_by_itself_whatever_else_is_set(run, tmp_path):
    (tmp_path / ".env").write_text("BSKY_HANDLE=a.test\nBSKY_PASSWORD=real\nHYDRATE_BLOBS=true\nCAPTURE_LABELS=none\n")

    demo = run({})
    printed = demo.communicate(timeout=60)[0]

    assert demo.returncode == 0, printed
    [advert, copy] = (int(phash, 16) for phash in re.findall(r"advert.*│ ([0-9a-f]{16}) │", printed))
    assert (advert ^ copy).bit_count() <= 4
    expected = ("Neither LABELER nor WSS_URL", "My new quilt", "[rude, spam]", "That was a joke")
    assert re.search(r"my sofa +│ \[\] +│ \[spam\]", printed), printed
    assert [part for part in expected if part not in printed] == []
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["demo.duckdb"]


@pytest.mark.both_versions
def test_without_a_terminal_it_captures_into_db_path_until_interrupted(run, shell, net, labeler, tmp_path):
    (tmp_path / ".env").write_text(f"WSS_URL={labeler.url}\nDB_PATH=new/kept.duckdb # a folder to create\n")
    labeler.label(net.post(net.account(), "kept"))

    capture = run({})
    eventually(lambda: net.requests("getPosts"))
    assert capture.poll() is None
    capture.send_signal(signal.SIGINT)
    capture.communicate(timeout=60)

    assert shell(database="new/kept.duckdb", load=False).column("SELECT val FROM labels") == ["spam"]


def test_a_labeler_that_cannot_be_reached_is_an_error(run):
    capture = run({"LABELER": "nobody.test"})
    printed = capture.communicate(timeout=60)[0]
    assert (capture.returncode, "nobody.test does not resolve" in printed) == (1, True), printed


@pytest.mark.both_versions
def test_on_a_terminal_the_prompt_is_free_while_it_captures(run, net, labeler):
    labeler.label(net.post(net.account(), "seen at the prompt"))
    keyboard, terminal = pty.openpty()
    prompt = run({"LABELER": labeler.handle, "TERM": "dumb"}, stdin=terminal, stdout=terminal, stderr=terminal)
    screen = bytearray()

    def shows(text, typed=b""):
        os.write(keyboard, typed)
        while select.select([keyboard], [], [], 0.3)[0]:
            screen.extend(os.read(keyboard, 1 << 16))
        return text in screen

    eventually(lambda: shows(b"Try:"))
    eventually(lambda: shows(b"seen at the prompt", b"SELECT text FROM labeled_posts;\n"))
    eventually(lambda: shows(b"", b".quit\n") and prompt.poll() is not None)
    assert prompt.returncode == 0


@pytest.mark.parametrize("file", ["memory.duckdb", "temp.db", "it's my.data.duckdb", ".hidden.duckdb"])
@pytest.mark.both_versions
def test_a_file_of_any_name_stays_the_default_database(version, net, labeler, tmp_path, file):
    with Entry(version, tmp_path, net.settings() | {"WSS_URL": labeler.url, "DB_PATH": f"data/{file}"}) as entry:
        entry.capture("run")
        others = "SELECT path, current_setting('temp_directory') FROM duckdb_databases() WHERE NOT internal"
        assert entry.column(others) == [f"{tmp_path}/data/{file}", f"{tmp_path}/data/{file}.tmp"]
        assert entry.column("SELECT count(*) FROM labels") == [0]
