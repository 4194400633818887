"""Labels that come out of turn: those that Ozone's live stream skips, and live ones during a replay."""

import pytest

from support.duck import eventually
from support.pictures import png
from support.simnet import images
from support.streams import cursors_asked, emit, follow, stored, wait_for


def emit_with_a_skip(labeler, before, skipped, after):
    emit(labeler, before)
    emit(labeler, skipped, skip_live=True)
    emit(labeler, after)


def test_skipped_labels_are_found_again_and_again_on_an_unbroken_connection(db, net, labeler):
    follow(db, labeler)
    emit_with_a_skip(labeler, *"abc")
    wait_for(db, *"abc")

    post = net.post(net.account(), "nearly missed")
    labeler.labels([{**post, "val": "d"}], skip_live=True)
    emit(labeler, "e")

    wait_for(db, *"abcde")
    eventually(lambda: db.column("SELECT text FROM posts") == ["nearly missed"])
    assert (db.status()["stored"], db.status()["last_error"]) == (5, None)


def test_a_skipped_label_is_found_after_a_reconnect(db, labeler):
    follow(db, labeler)
    emit(labeler, "a")
    # A repeated seq leaves no gap that would give the skip away.
    emit(labeler, "b", seq=1, skip_live=True)
    emit(labeler, "c", "d")
    eventually(lambda: db.status()["cursor"] == 3)

    labeler.drop_connections()

    wait_for(db, *"abcd", seconds=15)


@pytest.mark.parametrize("end", ["until_idle := INTERVAL 1 SECOND", "duration := INTERVAL 3 SECONDS"])
def test_skipped_labels_are_found_before_a_waiting_call_ends(db, net, labeler, end):
    post = net.post(net.account(), "the very last")
    db.send(f"CALL skywatch_capture('{labeler.url}', {end})")
    eventually(labeler.connections)
    emit_with_a_skip(labeler, *"abc")
    labeler.labels([{**post, "val": "d"}], skip_live=True)

    [summary] = db.result()

    assert (summary["stored"], stored(db)) == (4, list("abcd"))
    assert db.count(f"hydration WHERE subject = '{post['uri']}'") == 1
    if "until_idle" in end:
        assert db.column("SELECT text FROM posts") == ["the very last"]


def test_a_label_skipped_just_before_a_kill_is_found_behind_the_next_backlog(shell, net, labeler):
    db = shell()
    follow(db, labeler)
    net.fault(labeler.service, status=503)
    emit_with_a_skip(labeler, *"abc")
    emit(labeler, "d")
    wait_for(db, *"acd")
    db.kill()
    net.clear_faults()
    labeler.bulk(3000)

    db = shell()
    db.capture(labeler, "hydrate := false")

    assert (db.count("labels"), db.column("SELECT seq FROM labels WHERE val = 'b'")) == (3004, [2])


@pytest.mark.parametrize("dates", ["fresh", "old"])
def test_a_label_skipped_in_a_live_flood_is_found(db, labeler, dates):
    """Live labels look old if the labeler's clock is behind."""
    follow(db, labeler, "hydrate := false")
    dated = {} if dates == "fresh" else {"cts": "2025-01-01T00:00:00Z"}
    labeler.labels([{"uri": "urn:synthetic:skipped", "val": "skipped", **dated}], skip_live=True)
    labeler.bulk(3000, fresh=dates == "fresh")
    eventually(lambda: db.status()["cursor"] == 3001)
    db.sql("CALL skywatch_stop()")

    db.capture(labeler, "hydrate := false")

    assert (db.count("labels"), db.count("labels WHERE val = 'skipped'")) == (3001, 1)


@pytest.mark.parametrize("too_slow_after", [None, 20], ids=["whole", "cut"])
def test_live_labels_overtake_a_long_replay(db, labeler, too_slow_after):
    backlog = 20_000
    labeler.bulk(backlog, signature="none")
    labeler.set(replay_per_second=200, too_slow_after=too_slow_after)
    db.start(labeler, "hydrate := false")
    eventually(lambda: None in cursors_asked(labeler), 15)

    emit(labeler, "live")

    eventually(lambda: db.count("labels WHERE val = 'live'"))
    assert db.status()["cursor"] < backlog
    db.sql("CALL skywatch_stop()")
    labeler.set(replay_per_second=None, too_slow_after=None)
    db.capture(labeler, "hydrate := false")
    assert db.rows("SELECT count(*), count(DISTINCT seq) FROM labels") == [(backlog + 1, backlog + 1)]


def test_live_content_is_fetched_before_the_backlog(shell, net, labeler):
    db, author = shell(SKYWATCH_APPVIEW="none", SKYWATCH_RATE_LIMIT="20/1s"), net.account()
    post = net.post(author, "live", embed=images(net.blob(author, png(1))))
    labeler.bulk(20_000, signature="none", authors=20)
    labeler.set(replay_per_second=1000)
    db.start(labeler)
    eventually(lambda: None in cursors_asked(labeler) and db.count("hydration WHERE state = 'pending'") > 1500)

    labeler.label(post)

    eventually(lambda: db.count("blobs WHERE phash IS NOT NULL"))
    assert db.count(f"posts WHERE uri = '{post['uri']}'") == 1
    assert db.count("posts") < 1000
