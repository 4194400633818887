"""A job waits out a shortage of memory, disk space or file descriptors."""

import ctypes
import os
import resource
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from support import watching
from support.duck import SqlError, eventually
from support.live_rules import add_live_rule, settled
from support.ruling import add_counter, add_rule, errors, hits, uris

pytestmark = pytest.mark.new_database

ROUNDS = 4
CLONE_NEWNS, CLONE_NEWUSER = 0x20000, 0x10000000


def survive_the_file_size_limit():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)


@contextmanager
def limited(db, kind, limit):
    before = resource.prlimit(db.process.pid, kind)
    resource.prlimit(db.process.pid, kind, (limit, before[1]))
    yield
    resource.prlimit(db.process.pid, kind, before)


def short_of_disk(db):
    return limited(db, resource.RLIMIT_FSIZE, 1 << 20)


def short_of_descriptors(db):
    return limited(db, resource.RLIMIT_NOFILE, 3)


def despite_shortage(db, sql):
    """A query of the user's can run out of memory too, while the job has the last of it."""

    def attempt():
        with suppress(SqlError):
            return [db.sql(sql)]

    return eventually(attempt)[0]


@contextmanager
def short_of_memory(db, megabytes=2):
    """A table in memory that cannot be moved to disk leaves about that much."""
    db.sql("SET temp_directory = ''; ATTACH ':memory:' AS hog; CREATE TABLE hog.numbers AS FROM range(5_000_000)")
    held = db.value("SELECT sum(memory_usage_bytes)::BIGINT FROM duckdb_memory() WHERE tag = 'IN_MEMORY_TABLE'")
    despite_shortage(db, f"SET memory_limit = '{held + (megabytes << 20)}B'")
    yield
    despite_shortage(db, "SET memory_limit = '1GB'")


def await_waiting(db):
    sql = "FROM skywatch_status() WHERE message LIKE '%trying again until%' OR state = 'failed'"
    [row] = eventually(lambda: despite_shortage(db, sql))
    assert row["state"] != "failed", row["last_error"]
    return row


@pytest.mark.both_versions
@pytest.mark.parametrize(
    ("shortage", "words"), [(short_of_memory, "memory"), (short_of_disk, "disk"), (short_of_descriptors, "descriptors")]
)
def test_a_capture_waits_and_then_stores_everything_once(shell, labeler, shortage, words):
    labeler.bulk(10)
    db = shell(preexec_fn=survive_the_file_size_limit)
    db.start(labeler)
    eventually(lambda: db.count("labeled_posts") == 10 and db.count("labelers"))

    with shortage(db):
        labeler.bulk(3000, first=10, signature="none")
        assert words in await_waiting(db)["message"]

    eventually(lambda: db.count("posts") == 3010)
    assert db.rows("SELECT count(*), count(DISTINCT uri) FROM labels") == [(3010, 3010)]
    eventually(lambda: "trying again" not in db.status()["message"])
    assert any(words in line["message"] and "trying again" in line["message"] for line in db.log())


@pytest.mark.both_versions
def test_jobs_outlast_queries_that_keep_running_out_of_memory(db, net, author, labeler, firehose):
    add_counter(db, "posts", key="did")
    add_rule(db, "last", f"counters.posts.total = {ROUNDS - 1}")
    db.sql("SET memory_limit = '120MB'; SET temp_directory = ''; SET threads = 4")
    db.start(labeler)
    watching.start(db, firehose)
    greedy = "SELECT max(len(texts)) FROM (SELECT list(i::TEXT) AS texts FROM range(50_000_000) t(i) GROUP BY i % 5000)"

    for number in range(ROUNDS):
        db.send(greedy)
        labeler.bulk(100, first=100 * number, signature="none")
        post = net.post(author, str(number))
        with pytest.raises(SqlError, match="Out of Memory"):
            db.result()

    db.sql("SET memory_limit = '1GB'")
    eventually(lambda: db.count("posts") == 100 * ROUNDS or db.count("skywatch_status() WHERE state = 'failed'"))
    assert db.column("SELECT last_error FROM skywatch_status() WHERE state = 'failed'") == []
    watching.catch_up(db, firehose)
    assert (db.count("labels"), hits(db, "last"), errors(db)) == (100 * ROUNDS, uris(post), {})


def test_a_blob_that_finds_no_room_holds_nothing_up_and_loses_no_attempt(shell, net, labeler, author):
    db = shell(preexec_fn=survive_the_file_size_limit, HYDRATE_BLOBS="true")
    db.start(labeler)
    video = net.blob(author, bytes(20 << 20), "video/mp4")

    with limited(db, resource.RLIMIT_FSIZE, 16 << 20):
        labeler.label(net.post(author, embed={"$type": "app.bsky.embed.video", "video": video})["uri"])
        eventually(lambda: db.column("SELECT state FROM blobs") == ["failed"])
        assert "disk space is short" in db.status()["message"]
        assert db.column("SELECT attempts FROM blob_queue") == [0]

    eventually(lambda: db.column("SELECT state FROM blobs") == ["stored"])


def test_a_sync_waits_too(shell, ozone):
    db = shell(preexec_fn=survive_the_file_size_limit, **ozone.admin_settings())
    db.sql("CALL skywatch_ozone_sync()")

    with short_of_disk(db):
        ozone.report(ozone.moderator)
        assert "the disk is full" in await_waiting(db)["last_error"]

    eventually(lambda: db.count("ozone_events") == len(ozone.events()))


@pytest.mark.both_versions
@pytest.mark.parametrize("megabytes", [2, 30], ids=["for the batch", "for the rule"])
def test_rules_miss_no_event_and_count_none_twice(db, net, author, firehose, megabytes):
    add_counter(db, "posts", key="did")
    add_rule(db, "second", "counters.posts.total = 1")
    add_rule(db, "hungry", "(SELECT len(list(number)) FROM range(3_000_000) AS numbers(number)) > length(text)")
    watching.start(db, firehose)

    with short_of_memory(db, megabytes):
        posts = [net.post(author, text) for text in ("one", "two", "three")]
        await_waiting(db)

    watching.catch_up(db, firehose)
    assert (hits(db, "hungry"), hits(db, "second"), errors(db)) == (uris(*posts), uris(posts[1]), {})


@pytest.mark.both_versions
def test_a_rule_that_wants_more_memory_than_there_is_holds_nothing_up(db, net, author, firehose):
    add_rule(db, "greedy", "(SELECT len(list(number)) FROM range(100_000_000) AS numbers(number)) > length(text)")
    add_rule(db, "modest", "true")
    db.sql("SET memory_limit = '100MB'")
    post = net.post(author, "hello")

    watching.watch(db, firehose, watching.START)

    assert (hits(db, "modest"), list(errors(db))) == (uris(post), ["greedy"])


@pytest.mark.parametrize("end", ["timeout", "stop"])
def test_the_wait_ends_and_the_next_call_resumes(shell, labeler, end):
    db = shell(preexec_fn=survive_the_file_size_limit, SKYWATCH_SHORTAGE_TIMEOUT="1s" if end == "timeout" else "1h")
    db.start(labeler)

    with short_of_disk(db):
        labeler.bulk(10)
        if end == "stop":
            await_waiting(db)
        [row] = db.sql("CALL skywatch_wait()" if end == "timeout" else "CALL skywatch_stop()")

    assert row["state"] == "failed" and "the disk is full" in row["last_error"]
    assert ("SKYWATCH_SHORTAGE_TIMEOUT" in row["last_error"]) == (end == "timeout")
    db.capture(labeler)
    assert db.count("labeled_posts") == 10


@pytest.mark.both_versions
@pytest.mark.parametrize("megabytes", [3, 12])
def test_the_closing_checkpoint_waits_for_memory(db, labeler, tmp_path, megabytes):
    labeler.bulk(2000, signature="none")
    db.start(labeler)
    eventually(lambda: db.count("posts") == 2000)

    with short_of_memory(db, megabytes):
        despite_shortage(db, "CALL skywatch_stop()")

    eventually(lambda: not (tmp_path / "test.duckdb.wal").exists())
    assert db.count("labeled_posts") == 2000


def mount_small_disk(folder):
    """Only the calling process sees it, and it ends with that process."""
    libc, user, group = ctypes.CDLL(None), os.getuid(), os.getgid()
    assert libc.unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0
    for name, text in [("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")]:
        Path("/proc/self", name).write_text(text)
    assert libc.mount(b"tmpfs", bytes(folder), b"tmpfs", 0, b"size=32m") == 0


@pytest.mark.both_versions
def test_a_disk_that_another_file_fills_leaves_the_database_usable(shell, labeler, tmp_path):
    (tmp_path / "small").mkdir()
    try:
        db = shell(database="small/test.duckdb", preexec_fn=lambda: mount_small_disk(tmp_path / "small"))
    except subprocess.SubprocessError:
        pytest.skip("this system lets no user mount a tmpfs of their own")
    disk = Path(f"/proc/{db.process.pid}/root{tmp_path}/small")
    labeler.bulk(500)
    db.start(labeler)
    eventually(lambda: db.count("labeled_posts") == 500)
    with pytest.raises(OSError, match="No space"):
        (disk / "other").write_bytes(bytes(33 << 20))

    db.sql("CALL skywatch_stop()")

    assert db.count("labeled_posts") == 500
    assert (disk / "test.duckdb.wal").exists()
    (disk / "other").unlink()
    eventually(lambda: not (disk / "test.duckdb.wal").exists())
    assert db.count("labeled_posts") == 500


def test_an_action_that_a_shortage_has_held_up_passes_the_safeguards_again(as_admin, net, ozone, firehose, author):
    db = as_admin()
    add_live_rule(db, "label", "spam")
    post = net.post(author, "label")
    net.fault(ozone.url, "queryEvents", delay_after_ms=2000, times=1)
    watching.start(db, firehose, watching.START)
    eventually(lambda: net.requests("queryEvents"))

    with short_of_descriptors(db):
        ozone.label(post, "spam")
        ozone.negate(post, "spam")
        # The answer's delay, and then longer than the safeguards' finding holds.
        time.sleep(8)

    [(state, reason)] = settled(db, 1)
    assert (state, "negated" in reason, ozone.labels(post)) == ("skipped", True, [])
