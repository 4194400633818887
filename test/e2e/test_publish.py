"""skywatch_publish: the Parquet mirror, in a folder and on S3."""

import os
import threading

import pytest

from support.duck import SqlError, eventually, quote
from support.export_rows import Rows
from support.mirror import COMPARED, TABLES, differences, mirrored, populate, publish

OFTEN, SELDOM = "every := INTERVAL '50 milliseconds'", "every := INTERVAL '1 hour'"


@pytest.fixture
def plain(shell):
    """Another process, without the extension."""
    return shell(database=":memory:", load=False)


def assert_mirrors(db, path="mirror"):
    for table in TABLES:
        columns = ", ".join(f'"{name}"' for name in db.column(f"DESCRIBE FROM {mirrored(table, path)}"))
        assert differences(db, table, mirrored(table, path), columns) == [], table


def download(bucket, folder):
    for key, content in bucket.objects().items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content)


def folders(written):
    return {file.rpartition("/")[0]: rows for file, rows in written.items()}


def stamps(folder):
    return {
        str(path.relative_to(folder)): (path.stat().st_ino, path.stat().st_mtime_ns)
        for path in folder.rglob("*.parquet")
    }


def add_labels(db, count, days):
    """Synthetic rows, spread over so many days."""
    db.sql("CALL skywatch_init()")
    cts = f"TIMESTAMP '2025-01-01' + to_days((range % {days})::INTEGER)"
    db.sql(f"INSERT INTO labels (uri, val, src, cts) SELECT md5(range::TEXT), 'spam', 'x', {cts} FROM range({count})")


@pytest.mark.both_versions
def test_the_mirror_holds_every_row_of_every_table(db, net, labeler):
    populate(net, labeler)
    db.capture(labeler)
    db.sql(f"FROM skywatch_forget({quote(db.value('SELECT min(uri) FROM posts'))})")
    rows = Rows(db)
    rows.event(db.value("SELECT min(uri) FROM posts"), "Comment", comment="synthetic")
    rows.store()

    written = publish(db)

    assert_mirrors(db)
    assert all(db.count(table) for table in TABLES)
    assert sum(written.values()) == sum(db.count(table) for table in TABLES)
    assert db.count("read_parquet('mirror/labels/*/*.parquet') WHERE day <> cts::DATE") == 0


def test_an_empty_table_can_be_read_and_has_its_columns(db, plain):
    written = publish(db)

    assert list(written.values()) == [0] * len(TABLES)
    for table in TABLES:
        assert plain.rows(f"SELECT {COMPARED.get(table, 'subject')} FROM {mirrored(table)}") == []


@pytest.mark.both_versions
def test_only_the_days_that_changed_are_rewritten_even_by_a_new_process(shell, db, net, labeler, tmp_path):
    post = net.post(net.account())
    for day in (1, 2, 3):
        labeler.label(post, f"day-{day}", cts=f"2025-10-0{day}T12:00:00.000Z")
    db.capture(labeler)
    publish(db)
    before = stamps(tmp_path / "mirror")
    assert publish(db) == {}
    db.close()
    db = shell()
    assert publish(db) == {}
    assert stamps(tmp_path / "mirror") == before

    labeler.label(post, "rude", cts="2025-10-02T13:00:00.000Z")
    db.capture(labeler)
    written = publish(db)

    # Each capture reads the labeler's identity anew.
    assert folders(written) == {"labels/day=2025-10-02": 2, "labelers": 1}
    assert {file for file, stamp in stamps(tmp_path / "mirror").items() if stamp != before[file]} == set(written)
    assert_mirrors(db)


def test_an_erasure_reaches_the_mirror_even_when_it_empties_a_day(db, plain, net, labeler):
    old, new = net.post(net.account(), "old"), net.post(net.account(), "new")
    labeler.label(old)
    labeler.label(new)
    db.capture(labeler)
    db.sql("UPDATE posts SET fetched_at = '2025-10-01' WHERE text = 'old'")
    publish(db)

    db.sql(f"FROM skywatch_forget({quote(old['uri'])})")
    written = folders(publish(db))

    assert {name: rows for name, rows in written.items() if name.startswith(("posts", "labels"))} == {
        "posts/day=2025-10-01": 0
    }
    assert plain.column(f"SELECT text FROM {mirrored('posts')}") == ["new"]
    assert plain.column(f"SELECT uri FROM {mirrored('records')}") == [new["uri"]]
    assert_mirrors(db)
    assert publish(db) == {}


def test_a_lost_file_or_manifest_is_made_good(db, tmp_path):
    add_labels(db, 3, days=3)
    publish(db)
    next(tmp_path.glob("mirror/labels/day=2025-01-02/*")).unlink()
    assert folders(publish(db)) == {"labels/day=2025-01-02": 1}

    next(tmp_path.glob("mirror/_manifests/*")).write_text("{ cut")
    db.sql("DELETE FROM labels WHERE cts = '2025-01-03'")
    publish(db)

    assert_mirrors(db)


@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "America/Los_Angeles"])
def test_days_are_in_utc_and_absurd_times_share_one(shell, net, labeler, zone):
    for cts in ("2025-10-01T23:59:59.999Z", "2025-10-02T00:00:00.000Z", "2025-10-02T01:00:00.000+02:00"):
        labeler.label(net.account(), cts=cts)
    for cts in ("1999-01-01T00:00:00.000Z", "9999-12-31T00:00:00.000Z"):
        labeler.label(net.account(), cts=cts)
    db = shell(TZ=zone)
    db.sql(f"SET GLOBAL TimeZone = '{zone}'")
    db.capture(labeler, "hydrate := false")

    days = {name: rows for name, rows in folders(publish(db)).items() if name.startswith("labels/")}

    assert days == {"labels/day=1970-01-01": 2, "labels/day=2025-10-01": 2, "labels/day=2025-10-02": 1}
    assert_mirrors(db)
    db.sql("SET GLOBAL TimeZone = 'UTC'")
    assert publish(db) == {}


def test_a_reader_during_a_capture_meets_only_whole_files(db, plain, labeler, tmp_path):
    labeler.bulk(200, authors=20)
    db.start(labeler)
    publish(db)
    db.sql(f"CALL skywatch_publish('mirror', {OFTEN})")
    done, broken, counts = threading.Event(), [], []

    def read_as_spark_does():
        while not done.wait(0.001):
            for path in tmp_path.glob("mirror/[a-z]*/*/*"):
                if path.suffix != ".parquet" or not path.read_bytes().endswith(b"PAR1"):
                    broken.append(path)

    def has(wanted):
        before = stamps(tmp_path / "mirror/posts")
        try:
            counts.append(plain.value(f"SELECT count(DISTINCT text) FROM {mirrored('posts')}"))
        except SqlError:
            # DuckDB opens a file twice, and can get the old one's footer with the new one's rows.
            assert stamps(tmp_path / "mirror/posts") != before
            return False
        return counts[-1] == wanted

    reader = threading.Thread(target=read_as_spark_does)
    reader.start()
    try:
        for first in range(200, 1200, 200):
            labeler.bulk(200, first=first)
            eventually(lambda wanted=first + 200: has(wanted))
    finally:
        done.set()
        reader.join()

    assert broken == []
    assert counts == sorted(counts)


def test_the_job_shows_in_the_status_runs_once_and_can_be_stopped_alone(db, labeler, tmp_path):
    db.start(labeler)

    [row] = db.sql(f"CALL skywatch_publish('mirror', {SELDOM})")

    assert (row["job"], row["source"]) == ("publish", str(tmp_path / "mirror"))
    assert "only as long as this database stays open" in row["message"]
    eventually(lambda: db.count("skywatch_status() WHERE job = 'publish' AND state = 'live'"))
    for arguments in ("'mirror'", f"'other', {SELDOM}"):
        assert "already running" in db.error(f"CALL skywatch_publish({arguments})")
    assert db.rows("SELECT job, state FROM skywatch_stop('publish')") == [("publish", "stopped")]
    assert db.column("SELECT job FROM skywatch_status() WHERE state <> 'stopped'") == ["capture"]


@pytest.mark.both_versions
def test_stopping_publishes_last_what_the_capture_stored(db, labeler):
    db.sql(f"CALL skywatch_publish('mirror', {SELDOM})")
    eventually(lambda: db.status()["state"] == "live")
    labeler.bulk(3000, authors=20)
    db.start(labeler)
    eventually(lambda: db.count("posts"))

    db.sql("CALL skywatch_stop()")

    assert_mirrors(db)


def test_with_no_path_the_settings_say_where_and_how_often(shell, plain):
    db = shell(SKYWATCH_PUBLISH_PATH="it's a mirror", SKYWATCH_PUBLISH_EVERY="1s")
    db.sql("CALL skywatch_publish()")
    eventually(lambda: db.status()["state"] == "live")

    add_labels(db, 5, days=1)

    eventually(lambda: plain.count(mirrored("labels", "it's a mirror")) == 5)


def test_a_kill_in_the_middle_leaves_whole_files_and_the_next_call_completes_them(shell, db, plain, tmp_path):
    add_labels(db, 600, days=300)
    db.send("CALL skywatch_publish('mirror')")
    while not any(tmp_path.glob("mirror/labels/day=2025-*/*")):
        assert db.process.poll() is None
    db.kill()
    assert plain.count(mirrored("labels")) == 2 * len(list(tmp_path.glob("mirror/labels/day=2025-*/*")))
    db = shell()
    db.sql("DELETE FROM labels WHERE cts < '2025-06-01'")

    publish(db)

    assert_mirrors(db)
    assert {path.name for path in (tmp_path / "mirror").iterdir()} == {*TABLES, "_manifests"}


def test_half_written_files_are_removed_unless_they_may_be_another_writers(db, tmp_path):
    publish(db)
    mirror = tmp_path / "mirror"
    [own] = (path.name for path in mirror.glob("_manifests/*"))
    staying = {"_manifests/busy.json#1", "notes#1"}
    for name in (f"_manifests/{own}#1", "_manifests/dead.json#2", "labels/day=1970-01-01/a.parquet#1", *staying):
        (mirror / name).write_text("half")
    os.utime(mirror / "_manifests/dead.json#2", (0, 0))

    publish(db)

    assert {str(path.relative_to(mirror)) for path in mirror.rglob("*#*")} == staying


def test_on_s3_it_writes_what_changed_erasures_included(shell, net, labeler, bucket, tmp_path):
    post, place = net.post(net.account(), "synthetic"), f"s3://{bucket.name}/a/mirror/"
    labeler.label(post)
    db = shell(AWS_ENDPOINT_URL=bucket.server.url)
    db.capture(labeler)
    publish(db, place)
    download(bucket, tmp_path)
    assert db.column(f"SELECT text FROM {mirrored('posts', 'a/mirror')}") == ["synthetic"]
    assert publish(db, place) == {}

    db.sql(f"FROM skywatch_forget({quote(post['uri'])})")

    assert {file.split("/")[0] for file in publish(db, place)} == {"posts", "records", "hydration", "deletions"}
    download(bucket, tmp_path)
    assert_mirrors(db, "a/mirror")


def test_a_file_from_an_unfinished_pass_does_not_pass_for_the_one_before(shell, bucket):
    db, place = shell(AWS_ENDPOINT_URL=bucket.server.url), f"s3://{bucket.name}/mirror"
    add_labels(db, 1, days=1)
    publish(db, place)
    add_labels(db, 2, days=2)
    bucket.refuse("mirror/labels/day", query="%3D2025-01-02")
    assert f"cannot write to {place}" in db.error(f"CALL skywatch_publish('{place}')")
    bucket.accept("")
    db.sql("DELETE FROM labels WHERE id > (SELECT min(id) FROM labels)")

    assert folders(publish(db, place)) == {"labels/day=2025-01-01": 1}


def test_the_job_reports_a_failing_store_and_outlasts_it(shell, bucket, tmp_path):
    db = shell(AWS_ENDPOINT_URL=bucket.server.url)
    add_labels(db, 5, days=1)
    bucket.refuse("mirror/labels")
    db.sql(f"CALL skywatch_publish('s3://{bucket.name}/mirror', {OFTEN})")
    assert "500" in eventually(lambda: db.status()["last_error"])

    bucket.accept("")

    eventually(lambda: db.count("skywatch_status() WHERE state = 'live' AND last_error IS NULL"))
    download(bucket, tmp_path)
    assert_mirrors(db)


@pytest.mark.both_versions
def test_a_bad_argument_is_named(shell, s3, tmp_path):
    db = shell(AWS_ENDPOINT_URL=s3.url)
    (tmp_path / "file").write_text("mine")
    for arguments, cause in {
        "": "SKYWATCH_PUBLISH_PATH",
        "NULL": "the path is NULL",
        "' '": "the path is empty",
        "['a', 'b']": "not a list",
        "'ftp://127.0.0.1/mirror'": "give a local path or s3://",
        "'file'": f"cannot write to {tmp_path}/file",
        f"'file/mirror', {SELDOM}": f"cannot write to {tmp_path}/file/mirror",
        "'s3://'": "s3:",
        "'s3://absent/mirror'": "cannot write to s3://absent/mirror",
        "'mirror', every := INTERVAL '0 seconds'": "every must be longer than zero",
        "'mirror', database := 'absent'": "no database",
    }.items():
        assert cause in db.error(f"CALL skywatch_publish({arguments})")
    assert (tmp_path / "file").read_text() == "mine"
    assert not (tmp_path / "mirror").exists()


def test_an_exports_folder_is_refused(rows, db, tmp_path):
    rows.crowd(3)
    rows.export()
    before = sorted((tmp_path / "dataset").rglob("*"))

    assert "it holds an export" in db.error("CALL skywatch_publish('dataset')")
    assert sorted((tmp_path / "dataset").rglob("*")) == before
