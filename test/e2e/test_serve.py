"""skywatch_serve: the label stream, label queries, and the port's limits."""

import os
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import websocket

from support.acting import act, act_call, issue, made_up_accounts
from support.consumer import Consumer, is_signed
from support.duck import eventually
from support.own_labeler import ask
from support.watching import status

KILLS = int(os.environ.get("KILLS", "5"))
NO_QUOTA = {"SKYWATCH_QUOTA_LABELS": "10000000"}


def seqs(labels):
    return [seq for seq, _ in labels]


@pytest.mark.both_versions
def test_the_cursor_rules_and_the_signed_form(serving, net, own, author):
    db, post = serving(), net.post(author, "free coins")
    act(db, post, "label", "spam", "expires := INTERVAL 1 DAY")
    issue(db, 2)
    replay, resumed, at_head, live = (Consumer(own.url, cursor) for cursor in (0, 2, 3, None))
    act(db, post, "unlabel")

    labels = replay.take(4)
    assert [seqs(some) for some in (labels, resumed.take(2), at_head.take(1), live.take(1))] == [
        [1, 2, 3, 4],
        [3, 4],
        [4],
        [4],
    ]
    first, negation = labels[0][1], labels[3][1]
    assert set(first) == {"ver", "src", "uri", "cid", "val", "cts", "exp", "sig"}
    assert (first["ver"], first["src"], first["cid"], negation["neg"]) == (1, own.did, post["cid"], True)
    assert all(is_signed(label, own.secret) for _, label in labels)

    future = Consumer(own.url, 5)
    assert future.frame() == [{"op": -1}, {"error": "FutureCursor", "message": "Cursor in the future."}]
    assert (future.frame(), future.close_code) == (None, 1008)
    live.socket.send("ignored")
    live.socket.ping(b"hello")
    assert live.socket.recv_data(control_frame=True) == (websocket.ABNF.OPCODE_PONG, b"hello")
    assert (status(db, "serve")["state"], status(db, "serve")["cursor"]) == ("live", 4)
    db.sql("CALL skywatch_stop('serve')")
    assert (live.frame(), live.close_code) == (None, 1001)


def test_consumers_that_join_while_labels_are_issued_miss_none(serving, own):
    db = serving(**NO_QUOTA)
    issue(db, 5000)
    with ThreadPoolExecutor(4) as threads:
        readers = []
        for first in range(5000, 7000, 500):
            readers.append(threads.submit(lambda: seqs(Consumer(own.url, 0).take(7000))))
            issue(db, 500, first)
        assert [reader.result() == list(range(1, 7001)) for reader in readers] == [True] * 4


def test_a_consumer_that_does_not_read_is_cut_off_and_holds_up_nobody(serving, own):
    db = serving(SKYWATCH_SERVE_CONNECTIONS="3")
    issue(db, 6000)
    stalled = Consumer(own.url, 0, sockopt=[(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)])
    healthy = Consumer(own.url, 0)
    issue(db, 1, first=6000)

    def is_cut_off():
        return any("too slow" in line["message"] for line in db.log())

    assert (len(healthy.take(6001)), is_cut_off()) == (6001, False)
    eventually(is_cut_off)
    *labels, last = iter(stalled.frame, None)
    assert (last[1]["error"], stalled.close_code) == ("ConsumerTooSlow", 1008)
    assert [body["seq"] for _, body in labels] == list(range(1, len(labels) + 1))


@pytest.mark.both_versions
def test_queries_match_patterns_page_and_leave_out_what_is_superseded(serving, net, own, author):
    db, posts = serving(), [net.post(author, str(number))["uri"] for number in range(3)]
    act(db, [*posts, author])
    act(db, posts[0], "unlabel")

    def found(*patterns, **parameters):
        code, answer = own.query(*patterns, **parameters)
        assert (code, all(is_signed(label, own.secret) for label in answer["labels"])) == (200, True)
        return [(label["uri"], label.get("neg")) for label in answer["labels"]], answer.get("cursor")

    assert found(f"at://{author}/*", limit=2) == ([(posts[1], None), (posts[2], None)], "3")
    assert found(f"at://{author}/*", cursor="3") == ([(posts[0], True)], "5")
    assert found(author, posts[1], sources=[own.did, author]) == ([(posts[1], None), (author, None)], "4")
    assert len(found("*")[0]) == 4
    for patterns, more in [
        (["*"], {"cursor": 5}),
        (["*"], {"sources": author}),
        (["at://%*", "_*", "' OR 1=1 --*"], {}),
    ]:
        assert found(*patterns, **more) == ([], None)
    for patterns, more in [
        ([], {}),
        (["a*b"], {}),
        (["*"], {"limit": 251}),
        (["*"], {"limit": 0}),
        (["*"], {"cursor": "x"}),
    ]:
        code, answer = own.query(*patterns, **more)
        assert (code, answer["error"]) == (400, "InvalidRequest")


def test_nothing_on_the_port_writes_a_label_or_shows_the_key(serving, own):
    db = serving(LOG_LEVEL="debug")
    issue(db, 1)
    assert own.get("_health") == (200, {"version": "0.2.0"})
    assert own.get("com.atproto.label.subscribeLabels")[0] == 426
    assert ask(f"{own.service}/xrpc/tools.ozone.moderation.emitEvent", b"{}")[0] == 501
    assert ask(f"{own.service}/xrpc/com.atproto.label.queryLabels", b"{}")[0] == 405
    assert ask(f"{own.service}/metrics")[0] == 404
    assert ask(f"{own.service}/xrpc/com.atproto.moderation.createReport", b" " * 140_000)[0] == 413

    shown = str([db.sql("FROM skywatch_settings()"), db.sql("CALL skywatch_stop()"), db.log()])
    stored = b"".join(file.read_bytes() for file in db.stderr.parent.glob("test.duckdb*"))
    assert (own.secret in shown, own.secret.encode() in stored, bytes.fromhex(own.secret) in stored) == (False,) * 3


def test_connections_and_requests_are_limited(serving, own):
    serving(SKYWATCH_SERVE_CONNECTIONS="3", SKYWATCH_SERVE_RATE="5/h")
    consumers = [Consumer(own.url), Consumer(own.url)]
    with pytest.raises(websocket.WebSocketBadStatusException, match="too many consumers"):
        Consumer(own.url)
    eventually(lambda: own.get("_health")[0] == 200)

    def refusal_beside_an_idle_socket():
        """The socket is itself refused if the last request's has not yet closed."""
        with socket.create_connection(("127.0.0.1", own.port)):
            return own.get("_health")[1].get("message", "")

    eventually(lambda: "too many connections" in refusal_beside_an_idle_socket())

    for consumer in consumers:
        consumer.socket.close()
    eventually(lambda: own.query("*")[1].get("error") == "RateLimitExceeded")
    url = f"{own.service}/xrpc/com.atproto.label.queryLabels?uriPatterns=*"
    assert ask(url, x_forwarded_for="192.0.2.7")[0] == 200


def test_one_address_cannot_take_every_stream(serving, own):
    serving(SKYWATCH_SERVE_CONNECTIONS="20")

    def connect(address):
        return Consumer(own.url, header={"X-Forwarded-For": address})

    held = [connect("192.0.2.1"), connect("192.0.2.1"), connect("192.0.2.2")]
    with pytest.raises(websocket.WebSocketBadStatusException, match="this address has too many streams"):
        connect("192.0.2.1")
    assert all(consumer.socket.connected for consumer in held)


def test_a_server_that_cannot_start_says_why(as_labeler, shell, own):
    db = as_labeler(SKYWATCH_SERVE_ADDRESS=None)
    assert "SKYWATCH_SERVE_ADDRESS" in db.error("CALL skywatch_serve()")
    assert "a port such as" in db.error("CALL skywatch_serve('nowhere')")
    with socket.create_server(("127.0.0.1", own.port)):
        assert f"cannot listen on 127.0.0.1:{own.port}" in db.error(f"CALL skywatch_serve({own.port})")
    [ended] = db.sql("CALL skywatch_serve(0, duration := INTERVAL 1 SECOND)")
    assert (ended["state"], "does not name this signing key" in ended["message"]) == ("stopped", True)

    error = as_labeler(database="other.duckdb", SKYWATCH_SIGNING_KEY=own.secret[1:]).error("CALL skywatch_serve()")
    assert ("SKYWATCH_SIGNING_KEY" in error, own.secret[1:] in error) == (True, False)
    assert "SKYWATCH_LABELER_DID" in shell(database="third.duckdb").error("CALL skywatch_serve(0)")


def read_until_cut(consumer, seen):
    with suppress(OSError, websocket.WebSocketException):
        while True:
            seen.update(consumer.take(1))


@pytest.mark.both_versions
def test_no_label_that_a_consumer_saw_is_lost_or_changed_by_a_kill(serving, own):
    seen, pauses = {}, random.Random(1)
    with ThreadPoolExecutor(1) as thread:
        for kill in range(KILLS):
            db, before = serving(**NO_QUOTA), len(seen)
            reading = thread.submit(read_until_cut, Consumer(own.url, max(seen, default=0)), seen)
            for first in range(kill * 1000, kill * 1000 + 1000, 25):
                db.send(f"SELECT count(*) FROM {act_call(None, query=made_up_accounts(25, first))}")
            eventually(lambda before=before: len(seen) > before)
            time.sleep(pauses.random() * 0.3)
            db.kill()
            reading.result()

    db = serving(**NO_QUOTA)
    eventually(lambda: db.count("rule_actions WHERE state = 'pending'") == 0)
    count = db.count("rule_actions")
    served = dict(Consumer(own.url, 0).take(count))
    assert (list(served), len({label["uri"] for label in served.values()})) == (list(range(1, count + 1)), count)
    assert seen == {seq: served[seq] for seq in range(1, len(seen) + 1)}


def test_after_a_restore_new_labels_skip_what_consumers_have_seen(as_labeler, own):
    db = as_labeler()
    issue(db, 1)
    db.sql("CALL skywatch_serve(last_seq := 70)")
    ahead = Consumer(own.url, 70)
    issue(db, 1, first=1)
    assert (seqs(ahead.take(1)), seqs(Consumer(own.url, 0).take(2))) == ([71], [1, 71])


def test_with_an_ozone_too_the_setting_decides_where_actions_go(as_labeler, ozone, author):
    db = as_labeler(**ozone.admin_settings())
    assert "actions go to Ozone" in db.sql("CALL skywatch_serve()")[0]["message"]
    act(db, author)
    db.sql("SET skywatch_act_through = 'labeler'")
    act(db, author, value="rude")
    assert db.column("SELECT destination FROM rule_actions ORDER BY id") == ["ozone", "labeler"]
    assert db.column("SELECT val FROM issued_labels") == ["rude"]
