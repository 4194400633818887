"""From a labeler to labels, posts, profiles and image hashes."""

import json
import time

import pytest

from support.duck import eventually
from support.media import sha256
from support.pictures import png
from support.reference_hashes import reference_phash
from support.simnet import images


@pytest.mark.both_versions
def test_a_labeled_post_is_stored_with_its_image_hashes(db, net, labeler):
    author, picture = net.account(), png(1)
    embed = images(net.blob(author, picture), alt="a grid")
    post = net.post(author, "hello", embed=embed, langs=["en"], createdAt="2025-10-01T21:00:00+09:00")
    labeler.label(post)

    [summary] = db.capture(labeler)

    assert (summary["source"], summary["cursor"], summary["stored"]) == (labeler.url, 1, 1)
    assert db.rows("SELECT uri, cid, val, neg, src, seq, sig_status FROM labels") == [
        (post["uri"], post["cid"], "spam", False, labeler.did, 1, "valid")
    ]
    assert db.rows("SELECT text, createdAt, is_reply, labels, retracted, content_matches FROM labeled_posts") == [
        ("hello", "2025-10-01 12:00:00", False, ["spam"], [], True)
    ]
    assert json.loads(db.value("SELECT embeds::VARCHAR FROM posts")) == [embed]
    assert db.rows("SELECT sha256, phash, alt, storage_path FROM blobs") == [
        (sha256(picture), reference_phash(picture), "a grid", None)
    ]
    assert db.rows("SELECT subject, state FROM hydration") == [(post["uri"], "ok")]


@pytest.mark.both_versions
def test_a_background_capture_leaves_the_prompt_free(db, net, labeler):
    [row] = db.start(labeler.handle)
    assert "as long as this database stays open" in row["message"]
    author = net.account(handle="author.test")
    net.profile(author, displayName="Author", avatar=net.blob(author, png(2)))

    labeler.label(author)

    eventually(lambda: db.count("profile_blobs WHERE phash IS NOT NULL"))
    assert db.rows("SELECT handle, handle_verified, displayName, labels FROM labeled_profiles") == [
        ("author.test", True, "Author", ["spam"])
    ]
    assert "already running" in db.error(f"CALL skywatch_capture('{labeler.url}')")
    assert db.column("SELECT state FROM skywatch_stop()") == ["stopped"]


@pytest.mark.both_versions
def test_the_next_call_resumes_and_stores_nothing_twice(db, labeler):
    labeler.bulk(3000)
    db.capture(labeler)
    labeler.bulk(2000, first=3000)

    [summary] = db.capture(labeler)

    assert (summary["received"], summary["stored"], summary["cursor"]) == (2000, 2000, 5000)
    assert db.rows("SELECT count(*), count(DISTINCT uri), count(DISTINCT id) FROM labels") == [(5000, 5000, 5000)]
    assert db.count("posts") == db.count("records") == db.count("hydration WHERE state = 'ok'") == 5000


def test_only_the_wanted_values_are_stored_and_fetched(shell, net, labeler):
    author = net.account()
    for val in ("spam", "Spam", "rude", "gore"):
        labeler.label(net.post(author, val), val)
    db = shell(CAPTURE_LABELS="spam , rude")

    [summary] = db.capture(labeler)

    assert (summary["received"], summary["stored"], summary["cursor"]) == (4, 2, 4)
    assert db.rows("SELECT text, labels FROM labeled_posts ORDER BY 1") == [("rude", ["rude"]), ("spam", ["spam"])]
    assert db.count("hydration") == 2


@pytest.mark.both_versions
def test_the_cursor_argument_says_where_to_begin(db, labeler):
    labeler.bulk(10)

    for cursor, first in [("'live'", 11), ("7", 8), ("'4'", 5), ("'start'", 1)]:
        db.capture(labeler, f"cursor := {cursor}", "hydrate := false")
        assert db.column("SELECT seq FROM labels ORDER BY seq") == list(range(first, 11)), cursor


def test_a_live_cursor_stores_new_labels_only(db, labeler):
    labeler.bulk(10)
    db.start(labeler, "cursor := 'live'")

    labeler.bulk(2, first=10, fresh=True)

    eventually(lambda: db.count("labels") >= 2)
    db.sql("CALL skywatch_stop()")
    db.capture(labeler)
    assert db.column("SELECT seq FROM labels ORDER BY seq") == [11, 12]


def test_max_labels_ends_the_call_and_the_next_goes_on_from_there(db, labeler):
    labeler.bulk(1000)

    for total in (25, 50):
        [summary] = db.start(labeler, "max_labels := 25")

        assert (summary["stored"], summary["cursor"]) == (25, total)
        assert db.count("labeled_posts") == db.count("labels") == total


def test_duration_ends_a_call_on_a_stream_that_is_still_busy(db, labeler):
    labeler.set(replay_per_second=20)
    labeler.bulk(5000)

    [summary] = db.start(labeler, "duration := INTERVAL '2 seconds'")

    assert summary["state"] == "stopped"
    # The last stretch is read again at the end, which may bring a few labels from beyond the cursor.
    assert 0 < summary["cursor"] <= summary["stored"] == db.count("labels") < 5000


def test_a_url_needs_no_path_and_a_did_needs_no_url(db, labeler):
    labeler.bulk(3)

    summaries = [db.capture(name)[0] for name in (labeler.service, labeler.service + "/", labeler.did)]

    assert [(summary["source"], summary["stored"]) for summary in summaries] == [(labeler.url, n) for n in (3, 0, 0)]


def test_an_unreachable_source_is_named_with_the_cause(db, net, labeler):
    net.fault(labeler.service, "subscribeLabels", status=404)

    error = db.error(f"CALL skywatch_capture('{labeler.url}')")

    assert labeler.url in error
    assert "404" in error
    assert "nobody.test" in db.error("CALL skywatch_capture('nobody.test')")
    net.clear_faults()
    assert db.capture(labeler)[0]["state"] == "stopped"


@pytest.mark.both_versions
def test_the_status_follows_a_job_through_its_life(db, net, labeler):
    labeler.bulk(40)
    db.start(labeler)
    columns = "job, source, state, cursor, received, stored, subjects_fetched, queue_length, database, last_error"
    live = ("capture", labeler.url, "live", 40, 40, 40, 40, 0, "test", None)
    eventually(lambda: db.rows(f"SELECT {columns} FROM skywatch_status()") == [live])

    net.fault(labeler.service, "subscribeLabels", status=503)
    labeler.drop_connections()
    eventually(lambda: (row := db.status())["state"] == "reconnecting" and "503" in row["last_error"])
    net.clear_faults()
    labeler.bulk(2, first=40)
    eventually(lambda: db.status()["stored"] == 42)

    assert db.sql("CALL skywatch_stop('hydrate')") == []
    assert db.rows("SELECT state, cursor FROM skywatch_stop('capture')") == [("stopped", 42)]
    assert db.rows("SELECT state, cursor FROM skywatch_wait()") == [("stopped", 42)]
    eventually(lambda: labeler.connections() == 0)


@pytest.mark.both_versions
def test_stopping_during_a_replay_stores_all_that_was_received(db, labeler):
    labeler.set(replay_per_second=5000)
    labeler.bulk(50_000, signature="none")
    db.start(labeler, "hydrate := false")
    eventually(lambda: db.status()["received"])

    [summary] = db.sql("CALL skywatch_stop()")

    assert summary["received"] == summary["stored"] == summary["cursor"] == db.count("labels")


@pytest.mark.both_versions
def test_wait_returns_when_another_connection_stops_the_job(python, labeler):
    printed = python(f"""
        import threading
        connection = connect()
        connection.execute("CALL skywatch_capture('{labeler.url}')").fetchall()
        threading.Timer(0.3, connection.cursor().execute, ["CALL skywatch_stop()"]).start()
        print(connection.sql("SELECT state FROM skywatch_wait()").fetchall())
    """)

    assert printed.endswith("[('stopped',)]\n")


def test_a_filter_that_keeps_nothing_says_so(db, net, labeler):
    labeler.label(net.account(), "spam")

    def message(value):
        call = f"skywatch_capture('{labeler.url}', labels := '{value}', cursor := 'start', until_idle := '0.3 seconds')"
        return db.value(f"SELECT message FROM {call}")

    assert "the filter (Spam) kept none of 1 labels" in message("Spam")
    assert "filter" not in message("spam")


def test_a_background_filter_that_keeps_nothing_says_so_once_it_has_caught_up(db, net, labeler):
    labeler.label(net.account(), "spam")

    db.start(labeler, "labels := 'Spam'")

    eventually(lambda: "the filter (Spam) kept none of 1 labels" in db.status()["message"])


def test_a_live_filter_that_keeps_nothing_says_so_after_many_labels(db, labeler):
    db.start(labeler, "labels := 'Spam'", "cursor := 'live'")
    time.sleep(1.5)

    labeler.bulk(100)

    eventually(lambda: "the filter (Spam) kept none of 100 labels" in db.status()["message"])


def test_a_filter_that_has_kept_labels_before_brings_no_warning(db, net, labeler):
    labeler.label(net.account(), "spam")
    db.capture(labeler, "labels := 'spam'")
    labeler.label(net.account(), "rude")

    [summary] = db.capture(labeler, "labels := 'spam'")

    assert (summary["received"], "filter" in summary["message"]) == (1, False)
