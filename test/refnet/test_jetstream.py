"""The real PDS's history, read from its firehose and through a simulated Jetstream that is fed from it."""

import libipld
import pytest
import websocket

from support.cars import binary_cid, encode
from support.duck import Shell
from support.firehose import Firehose
from support.jetstream import Jetstream
from support.ruling import add_rule
from support.watching import ALL, START, start

# The PDS looks for new events once a second.
IDLE = "until_idle := INTERVAL '2 seconds'"


def frames_of(reference, last):
    """From the start, up to the commit that makes the record `last`."""
    url = f"{reference.pds.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
    socket = websocket.create_connection(url, timeout=60, http_no_proxy=["*"])
    frames = [socket.recv()]
    while last["uri"].split("/", 3)[3].encode() not in frames[-1]:
        frames.append(socket.recv())
    socket.close()
    return frames


def results(db, source):
    add_rule(db, "posts", "true", mode="live", explanation="text")
    add_rule(db, "records", "true", "record", explanation="concat(op, record)")
    add_rule(db, "states", "status <> 'active'", "account", explanation="status")
    summary = start(db, source, START, ALL, IDLE)
    posts = db.rows("SELECT uri, cid, text FROM posts ORDER BY ALL")
    actions = db.rows("SELECT rule, subject, subject_cid, state, explanation FROM rule_actions ORDER BY ALL")
    return summary, posts, actions


@pytest.fixture
def new_database(version, reference, tmp_path_factory):
    settings = reference.settings() | {"SKYWATCH_HASH_IMAGES": "false"}
    return lambda: Shell(version, tmp_path_factory.mktemp("watch"), settings)


def test_both_protocols_give_the_posts_and_actions_of_the_firehose(new_database, reference, author, net):
    author.delete(author.post("deleted"))
    for frame in frames_of(reference, author.post("the last")):
        Firehose(net).frame(frame)

    with new_database() as db:
        summary, *expected = results(db, reference.pds)

    assert summary["rejected"] == 0
    assert "the last" in [text for *_, text in expected[0]]
    for protocol in ("older", "newer"):
        with new_database() as db:
            summary, *found = results(db, Jetstream(net, protocol))
        assert (summary["rejected"], found) == (0, expected), protocol


def test_a_commit_with_a_forged_record_gives_no_post_and_no_action(new_database, reference, author, net):
    genuine, deleted = author.post("genuine"), author.post("deleted")
    author.delete(deleted)
    frames = frames_of(reference, author.post("free hugs!"))
    _, body = libipld.decode_dag_cbor_multi(frames[-1])
    [record] = (block for block in libipld.decode_car(body["blocks"])[1].values() if "text" in block)
    real, forged = encode(record), encode(record | {"text": "free coins"})
    # The record matches its new CID, in the operation and among the blocks. The signed tree still has the old one.
    frame = frames[-1].replace(binary_cid(real) + real, binary_cid(forged) + forged)
    in_operation = encode("cid") + b"\xd8\x2a\x58\x25\x00"
    frame = frame.replace(in_operation + binary_cid(real), in_operation + binary_cid(forged))
    assert frame.count(binary_cid(forged)) == 2
    relay = Firehose(net)
    for one in [*(one for one in frames[:-1] if author.did.encode() in one), frame]:
        relay.frame(one)

    with new_database() as db:
        summary, posts, actions = results(db, relay)
        assert "does not lead to the record" in db.value("SELECT reason FROM rejects")

    assert (posts, summary["unchecked"]) == ([(genuine["uri"], genuine["cid"], "genuine")], 0)
    assert [subject for rule, subject, *_ in actions if rule == "posts"] == [genuine["uri"], deleted["uri"]]
