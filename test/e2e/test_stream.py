"""The label stream as real labelers speak it, and its connection going wrong."""

import time

import pytest

from support.duck import eventually
from support.streams import SUBJECT, cursors_asked, emit, follow, stored, wait_for, warnings

FLAVORS = ["ozone", "skyware", "bsky-watch"]


@pytest.mark.parametrize("flavor", FLAVORS)
def test_a_replay_stores_what_the_labeler_still_has(db, net, flavor):
    labeler = net.labeler(flavor=flavor)
    labeler.label(SUBJECT)
    labeler.label(SUBJECT, neg=True)

    db.capture(labeler)

    replayed = [(2, True)] if flavor == "ozone" else [(1, False), (2, True)]
    assert db.rows("SELECT seq, neg FROM labels ORDER BY id") == replayed
    assert db.column("SELECT DISTINCT sig_status FROM labels") == ["valid"]
    assert db.count("active_labels") == 0


def test_a_live_capture_keeps_both_a_label_and_its_negation(db, labeler):
    follow(db, labeler)
    labeler.label(SUBJECT)
    labeler.label(SUBJECT, neg=True)
    wait_for(db, "spam", "spam")
    db.sql("CALL skywatch_stop()")

    db.capture(labeler, "cursor := 'start'")

    assert db.rows("SELECT seq, neg FROM labels ORDER BY id") == [(1, False), (2, True)]


def test_labels_are_the_same_only_if_all_their_fields_are(db, net):
    labeler, base = net.labeler(flavor="skyware"), {"uri": SUBJECT, "val": "spam", "cts": "2025-01-01T00:00:00.000Z"}
    copies = [{}, {}, {"cts": "2025-01-01T09:00:00+09:00"}, {"neg": None, "cid": None, "exp": None}]
    others = [
        {"uri": SUBJECT + "2"},
        {"val": "Spam"},
        {"neg": True},
        {"cid": net.post(net.account())["cid"]},
        {"cts": "2025-01-01T00:00:00.000001Z"},
        {"exp": "2030-01-01T00:00:00Z"},
        {"src": net.account(), "signature": "none"},
    ]
    labeler.labels([base | change for change in copies + others + copies])

    db.capture(labeler)

    assert db.column("SELECT seq FROM labels ORDER BY id") == [1, 5, 6, 7, 8, 9, 10, 11]
    assert db.value("SELECT cts FROM labels WHERE seq = 1") == "2025-01-01 00:00:00"


def test_any_value_and_any_uri_are_kept_as_sent(db, labeler):
    labels = [(SUBJECT, "é" * 64), ("urn:x:'; DROP TABLE labels; --", "a b, 'c'\0"), ("at://", "!hide")]
    labeler.labels([{"uri": uri, "val": val} for uri, val in labels], one_frame=True)

    db.capture(labeler)

    assert db.rows("SELECT uri, hex(val) FROM labels ORDER BY id") == [
        (uri, val.encode().hex().upper()) for uri, val in labels
    ]
    assert db.column("SELECT state FROM hydration") == ["unsupported"] * 3


def test_a_new_version_does_not_keep_a_retracted_label_alive(db, net, labeler):
    author = net.account()
    labeler.label(net.post(author, "first", rkey="same"))
    labeler.label(net.post(author, "second", rkey="same"), neg=True)

    db.capture(labeler)

    assert (db.count("labels"), db.count("active_labels")) == (2, 0)


@pytest.mark.parametrize("inclusive", [False, True])
def test_consumer_too_slow_on_every_replay_is_resumed_at_once(db, labeler, inclusive):
    labeler.bulk(2000)
    # With a back-off that grew, 40 connections would take half an hour.
    labeler.set(too_slow_after=50, inclusive=inclusive)

    [summary] = db.capture(labeler, "hydrate := false")

    assert (summary["cursor"], summary["received"], summary["stored"]) == (2000, 2000, 2000)
    assert db.rows("SELECT count(*), count(DISTINCT seq) FROM labels") == [(2000, 2000)]


def test_an_inclusive_cursor_is_no_duplicate_and_no_rebuild(db, labeler):
    labeler.set(inclusive=True)
    emit(labeler, "a", "b", "c")
    db.capture(labeler)
    emit(labeler, "d")

    [summary] = db.capture(labeler)

    assert (summary["received"], summary["stored"], summary["cursor"]) == (1, 1, 4)
    assert (stored(db), warnings(db)) == (["a", "b", "c", "d"], [])


def test_repeated_out_of_order_and_missing_seq_lose_nothing(db, labeler):
    follow(db, labeler)
    for value, seq in [("a", 1), ("b", 5), ("c", 5), ("d", 3), ("e", 2**40), ("f", 9)]:
        emit(labeler, value, seq=seq)
    wait_for(db, *"abcdef")
    db.sql("CALL skywatch_stop()")

    [summary] = db.capture(labeler)

    assert (summary["stored"], summary["cursor"], warnings(db)) == (0, 2**40, [])
    assert db.column("SELECT seq FROM labels ORDER BY val") == [1, 5, 5, 3, 2**40, 9]


@pytest.mark.parametrize("flavor", ["ozone", "bsky-watch"])
def test_a_dead_but_open_socket_is_replaced(shell, net, flavor):
    db, labeler = shell(SKYWATCH_STREAM_TIMEOUT="1s"), net.labeler(flavor=flavor, ping_ms=300)
    emit(labeler, "before")
    follow(db, labeler)

    labeler.freeze_connections()
    emit(labeler, "after")

    # Only the main connection moves the cursor.
    eventually(lambda: db.status()["cursor"] == 2)
    assert stored(db) == ["after", "before"]
    assert "dead" in warnings(db)[0]


def test_quiet_healthy_streams_stay_connected(shell, net):
    db, labelers = shell(SKYWATCH_STREAM_TIMEOUT="2s"), [net.labeler(flavor=flavor) for flavor in FLAVORS]
    db.start(",".join(labeler.url for labeler in labelers))

    time.sleep(5)

    assert db.rows("SELECT state, last_error FROM skywatch_status()") == [("live", None)] * 3
    assert [cursors_asked(labeler) for labeler in labelers] == [[0]] * 3


def test_a_429_at_the_handshake_is_waited_out(db, net, labeler):
    emit(labeler, "a")
    net.fault(labeler.service, status=429, headers={"retry-after": "2"}, times=1)

    db.capture(labeler)

    refused, accepted, *_ = net.requests(service=labeler.service)
    assert accepted["at"] - refused["at"] >= 1.9
    assert stored(db) == ["a"]


@pytest.mark.parametrize("status", [200, 403, 502])
def test_a_page_from_a_proxy_is_retried_and_shown(db, net, labeler, status):
    emit(labeler, "before")
    follow(db, labeler)

    net.fault(labeler.service, status=status, body="<html><h1>Please wait</h1></html>")
    labeler.drop_connections()
    emit(labeler, "during")

    eventually(lambda: f"HTTP {status}" in (db.status()["last_error"] or ""))
    assert db.status()["state"] == "reconnecting"
    net.clear_faults()
    wait_for(db, "before", "during")


def test_a_labeler_that_wants_a_login_fails_the_call_with_the_cause(db, net, labeler):
    net.fault(labeler.service, status=401, body={"error": "AuthenticationRequired"})

    error = db.error(f"CALL skywatch_capture('{labeler.url}')")

    assert labeler.url in error and "401" in error


@pytest.mark.parametrize("count", [1, 4, 5, 9])
def test_a_rebuilt_labeler_is_replayed_from_the_start(db, labeler, count):
    """Far below the cursor it answers FutureCursor. From there on, only its frame at the cursor gives it away."""
    old, new = [f"old{n}" for n in range(5)], [f"new{n}" for n in range(count)]
    emit(labeler, *old)
    # A cursor that was given leaves no recent stretch that would be read again anyway.
    db.capture(labeler, "cursor := 3")
    labeler.rebuild()
    emit(labeler, *new)

    [summary] = db.capture(labeler)

    assert (stored(db), summary["cursor"]) == (new + old[3:], count)
    [warning] = warnings(db)
    assert "replaying it from the start" in warning and "rebuilt" in summary["message"]


def test_a_labeler_rebuilt_during_a_run_is_followed_again(db, labeler):
    emit(labeler, "a", "b", "c")
    follow(db, labeler)
    wait_for(db, *"abc")

    labeler.rebuild()
    emit(labeler, "d")

    wait_for(db, *"abcd")
    eventually(lambda: db.status()["cursor"] == 1)
    assert "FutureCursor" in db.status()["message"]


def test_a_label_that_ozone_moved_to_a_new_seq_is_no_rebuild(db, labeler):
    emit(labeler, "a", "b")
    db.capture(labeler)
    labeler.label(SUBJECT, "b", neg=True)

    [summary] = db.capture(labeler)

    assert (summary["received"], summary["cursor"], warnings(db)) == (1, 3, [])


def test_an_outdated_cursor_is_a_warning(db, labeler):
    labeler.frame(header={"op": 1, "t": "#info"}, body={"name": "OutdatedCursor", "message": "too old"})
    emit(labeler, "a")

    [summary] = db.capture(labeler)

    assert "OutdatedCursor" in summary["message"] and "OutdatedCursor" in warnings(db)[0]
    assert (stored(db), db.count("rejects")) == (["a"], 0)


def test_unknown_ops_types_and_fields_are_ignored(db, labeler):
    label = {"src": labeler.did, "uri": SUBJECT, "cts": "2025-01-01T00:00:00Z"}
    labeler.frame(header={"op": 2, "t": "#labels"}, body={"seq": 1, "labels": [label | {"val": "unknown-op"}]})
    labeler.frame(header={"op": 1, "t": "#future"}, body={"seq": 2, "labels": [label | {"val": "unknown-type"}]})
    labeler.frame(header={"op": 1, "t": "#info"}, body={"name": "SomethingNew"})
    labeler.frame(
        header={"op": 1, "t": "#labels", "x": 1}, body={"seq": 4, "x": [{}], "labels": [label | {"val": "a"}]}
    )
    labeler.frame(header={"op": 1, "t": "#labels"}, body={"seq": 5, "labels": []})
    labeler.label(SUBJECT, "b", extra={"nested": [1.5]})

    [summary] = db.capture(labeler)

    assert db.rows("SELECT val, sig_status FROM labels ORDER BY id") == [("a", "unsigned"), ("b", "valid")]
    assert (summary["cursor"], summary["rejected"], summary["last_error"]) == (6, 0, None)


def test_a_live_start_leaves_out_earlier_labels(db, labeler):
    emit(labeler, "earlier")
    follow(db, labeler, "cursor := 'live'")
    emit(labeler, "later")
    wait_for(db, "later")
    db.sql("CALL skywatch_stop()")

    db.capture(labeler)

    assert (stored(db), cursors_asked(labeler)[0]) == (["later"], None)


def test_a_live_start_misses_nothing_in_an_outage_before_its_first_label(db, net, labeler):
    labeler.label(SUBJECT, "earlier", cts="2025-01-01T00:00:00Z")
    follow(db, labeler, "cursor := 'live'")

    net.set_service(labeler.service, down=True)
    eventually(lambda: db.status()["state"] == "reconnecting")
    emit(labeler, "during")
    net.set_service(labeler.service, down=False)

    wait_for(db, "during", seconds=15)


def test_widening_the_filter_says_how_to_get_the_earlier_labels(shell, labeler):
    def capture(values, *arguments):
        with shell(CAPTURE_LABELS=values) as db:
            [summary] = db.capture(labeler, *arguments)
            return "cursor := 'start'" in summary["message"], stored(db)

    emit(labeler, "rude", "spam", "scam")

    assert capture("spam") == (False, ["spam"])
    assert capture("spam") == (False, ["spam"])
    emit(labeler, "other")
    assert capture("spam,rude")[0]
    assert capture("spam,rude")[0]
    assert capture("spam,rude", "cursor := 'start'") == (False, ["rude", "spam"])
    assert capture("spam,rude") == (False, ["rude", "spam"])
    assert capture(None)[0]
    assert capture(None, "cursor := 'start'") == (False, ["other", "rude", "scam", "spam"])
