"""Records and commits that anyone can write: odd ones lose nothing around them, and costly ones are bounded."""

import base64

import pytest

from support.cars import Car, encode, sign
from support.duck import quote
from support.media import hydrate
from support.paths import ROOT
from support.ruling import add_rule, errors, hits
from support.simnet import POST, facet
from support.watching import ALL, START, texts, watch


def commit(firehose, did, *records):
    """Announces each (path, record) as created. A record is a value, or its block."""
    car = Car()
    links = {id(record): record for _, record in records}
    links = {key: car.add(record) for key, record in links.items()}
    ops = [{"action": "create", "path": path, "cid": links[id(record)]} for path, record in records]
    tree = car.node(*sorted((op["path"], op["cid"]) for op in ops))
    body = {"seq": firehose.head() + 1, "repo": did, "ops": ops, "blocks": car.finish(tree, **sign(did, tree))}
    firehose.frame(encode({"op": 1, "t": "#commit"}) + encode(body))


def links(end, count, uri="https://elsewhere.test/{}"):
    features = [facet("link", 0, end, uri=uri.format(number))["features"][0] for number in range(count)]
    return {"index": {"byteStart": 0, "byteEnd": end}, "features": features}


@pytest.mark.parametrize("appview", ["shown", "hidden"])
def test_a_record_with_floats_matches_its_cid(db, net, author, appview):
    numbers = [1.5, 0.5625, -122.41941550000001, 2.0, 1e21, 5e-324]
    post = net.post(author, "located", appview=appview, numbers=numbers)

    assert hydrate(db, post) == ("ok", None)
    assert db.rows("SELECT cid, (value -> 'numbers')::DOUBLE[] FROM records") == [(post["cid"], numbers)]


def test_an_odd_operation_costs_no_other_in_its_commit(db, firehose, author):
    commit(firehose, author, ("com.example.my-notes/one", {"a": 1}), (f"{POST}/good", {"text": "good"}))

    summary = watch(db, firehose, START, ALL)

    assert (texts(db), summary["rejected"]) == (["good"], 1)
    assert "com.example.my-notes/one" in db.value("SELECT reason FROM rejects")


def test_a_record_that_is_not_utf_8_is_rejected_and_still_judged(db, firehose, author):
    broken = encode({"text": "free coins ??"}).replace(b"??", b"\xff\xfe")
    commit(firehose, author, (f"{POST}/broken", broken), (f"{POST}/good", {"text": "good"}))
    add_rule(db, "coins", "contains(text, 'free coins')")

    watch(db, firehose, START, ALL)

    [(reason, frame)] = db.rows("SELECT reason, to_base64(bytes) FROM rejects")
    assert f"{POST}/broken" in reason and "UTF-8" in reason and broken in base64.b64decode(frame)
    assert (texts(db), hits(db, "coins")) == (["good"], [f"at://{author}/{POST}/broken"])


def test_a_repository_with_an_odd_collection_can_be_backfilled(db, net, author):
    net.record(author, "com.example.my-notes", {"a": 1})
    net.post(author, "good")

    db.sql(f"CALL skywatch_backfill('{author}')")

    assert texts(db) == ["good"]
    assert db.count(f"skywatch_read_repo('{author}')") == 2


@pytest.mark.both_versions
@pytest.mark.parametrize(("length", "features"), [(500_000, 8000), (3000, 15_000)])
def test_a_post_with_thousands_of_features_stops_no_rule(db, net, firehose, author, length, features):
    db.sql(f".output installed.json\n.read {quote(ROOT / 'examples/starter_rules.sql')}\n.output\nSELECT 1")
    add_rule(db, "cut", "len(facets) = 300 AND strlen(text) <= 30000 AND strlen(record ->> 'text') >= 3000")
    misleading = {"text": "bank.example", "facets": [links(12, 1)]}
    before = net.post(author, **misleading)
    commit(firehose, author, (f"{POST}/costly", {"text": "x" * length, "facets": [links(length, features)]}))
    after = net.post(author, **misleading)

    watch(db, firehose, START, ALL)

    assert (errors(db), hits(db, "misleading_link")) == ({}, [before["uri"], after["uri"]])
    assert hits(db, "cut") == [f"at://{author}/{POST}/costly"]
    assert db.value("SELECT sum(strlen(text))::BIGINT FROM post_facets") < 4_000_000
    assert db.value("SELECT max(json_array_length(value, '$.facets[0].features'))::INT FROM records") == features


@pytest.mark.parametrize("feature", [{}, {"tag": ""}], ids=["empty", "tiny"])
def test_many_small_posts_with_many_features_fit_in_little_memory(shell, net, firehose, author, feature):
    db = shell(SKYWATCH_SHORTAGE_TIMEOUT="1s")
    db.sql("SET memory_limit = '200MB'")
    add_rule(db, "coins", "contains(text, 'coins')")
    facets = [{"index": {"byteStart": 0, "byteEnd": 300}, "features": [feature] * 300}]
    for number in range(200):
        commit(firehose, author, (f"{POST}/{number}", {"text": "\x01" * 300, "facets": facets}))
    after = net.post(author, "coins")

    watch(db, firehose, START)

    assert (errors(db), hits(db, "coins")) == ({}, [after["uri"]])


def test_blobs_cannot_multiply_an_alt_text(db, firehose, author):
    blobs = {f"b{number}": {"cid": f"no CID {number}", "mimeType": "image/png"} for number in range(5000)}
    commit(firehose, author, (f"{POST}/costly", {"embed": {"alt": "x" * 500_000, **blobs}}))
    add_rule(db, "cut", "len(images) = 32 AND len(alt_texts) = 1")

    watch(db, firehose, START, ALL)

    assert (db.rows("SELECT count(*), count(alt) FROM blobs"), len(hits(db, "cut"))) == ([(1000, 1)], 1)


def test_operations_cannot_multiply_a_record(db, net, firehose, author):
    large, huge = {"text": "x" * 100_000}, {"text": "x" * (3 << 20)}
    commit(firehose, author, *((f"{POST}/{number}", large) for number in range(150)))
    commit(firehose, author, (f"{POST}/huge", huge), (f"{POST}/beside", {"text": "beside"}))

    watch(db, firehose, START, ALL)

    assert db.rows("SELECT strlen(text), count(*) FROM posts GROUP BY 1 ORDER BY 1") == [(6, 1), (100_000, 5)]
    assert db.count("rejects WHERE reason LIKE '%over the limit%'") == 2
