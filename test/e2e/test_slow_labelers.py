"""Labelers that block, pause or ignore pings: `until_idle` ends on evidence, and on few connections."""

import time

import pytest

from support.duck import eventually
from support.streams import cursors_asked, emit, follow, warnings
from support.watching import watch

QUICK = ("hydrate := false", "verify := false")


@pytest.mark.parametrize("earlier", [0, 5], ids=["first", "resumed"])
def test_a_labeler_that_blocks_on_its_backlog_is_waited_for_and_asked_for_it_once(db, net, earlier):
    labeler = net.labeler(flavor="skyware")
    if earlier:
        emit(labeler, *map(str, range(earlier)))
        db.capture(labeler, *QUICK)
    labeler.bulk(5000, signature="none")
    labeler.set(block_ms=3000)
    net.clear_requests()

    [summary] = db.capture(labeler, *QUICK)

    assert (summary["stored"], warnings(db)) == (5000, [])
    assert len(cursors_asked(labeler)) <= 4
    assert len([cursor for cursor in cursors_asked(labeler) if cursor is not None and cursor < 3000]) == 1


@pytest.mark.parametrize("flavor", ["ozone", "bsky-watch"])
def test_a_labeler_that_pauses_between_pages_is_read_to_its_end(db, net, flavor):
    labeler = net.labeler(flavor=flavor)
    labeler.bulk(1450, signature="none")
    labeler.set(page=250, page_pause_ms=700)

    [summary] = db.capture(labeler, *QUICK)

    assert (summary["stored"], warnings(db)) == (1450, [])
    assert len(cursors_asked(labeler)) <= 4


@pytest.mark.parametrize("delay_ms", [400, 2000])
def test_a_labeler_that_is_slow_with_each_first_page_is_read_on_few_connections(db, labeler, delay_ms):
    labeler.bulk(5000, signature="none")
    labeler.set(first_page_ms=delay_ms)

    follow(db, labeler, *QUICK)

    eventually(lambda: db.count("labels") == 5000)
    assert len(cursors_asked(labeler)) <= 4


def test_a_labeler_that_may_still_be_loading_its_first_page_is_named_in_the_message(db, labeler):
    labeler.set(flavor="relay")

    [summary] = db.capture(labeler, *QUICK)

    assert "taken to be idle, and may have more" in summary["message"]


def test_pauses_between_pages_cause_no_reconnects_in_the_background(db, labeler):
    labeler.bulk(1450, signature="none")
    labeler.set(page=250, page_pause_ms=700)

    follow(db, labeler, *QUICK)

    assert db.count("labels") == 1450
    assert len(cursors_asked(labeler)) <= 4


@pytest.mark.parametrize("job", ["capture", "watch"])
def test_a_server_that_says_nothing_is_idle_only_after_the_timeout_and_the_call_says_so(shell, net, firehose, job):
    db, labeler = shell(SKYWATCH_STREAM_TIMEOUT="2s"), net.labeler(flavor="bsky-watch")
    firehose.set(flavor="bsky-watch")
    started = time.monotonic()

    summary = db.capture(labeler)[0] if job == "capture" else watch(db, firehose)

    assert time.monotonic() - started >= 2
    assert "answered no ping for 2s (SKYWATCH_STREAM_TIMEOUT)" in summary["message"]


@pytest.mark.parametrize(("flavor", "labels"), [("ozone", 0), ("skyware", 0), ("skyware", 3), ("bsky-watch", 3)])
def test_a_healthy_quiet_labeler_does_not_wait_for_the_timeout(shell, net, flavor, labels):
    db, labeler = shell(SKYWATCH_STREAM_TIMEOUT="1h"), net.labeler(flavor=flavor)
    labeler.bulk(labels)

    [summary] = db.capture(labeler, *QUICK)

    assert (summary["stored"], warnings(db)) == (labels, [])


def test_a_labeler_that_only_sends_pings_and_seldom_is_not_dropped(shell, net):
    db, labeler = shell(SKYWATCH_STREAM_TIMEOUT="500ms"), net.labeler(flavor="bsky-watch", ping_ms=1500)
    db.start(labeler)
    time.sleep(4)

    emit(labeler, "late")

    eventually(lambda: db.count("labels"))
    assert (cursors_asked(labeler), db.status()["last_error"]) == ([0], None)
