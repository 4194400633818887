"""Finding, following and comparing every labeler that a relay lists."""

import re
import resource
from datetime import UTC, datetime, timedelta

import pytest

from support.duck import eventually
from support.media import picture_post
from support.pictures import png
from support.streams import SUBJECT, emit, stored, wait_for, warnings

LISTING = "listReposByCollection"


def listed(net, *values, **traits):
    """A labeler that defines these values, and has given each once."""
    labeler = net.labeler(**traits)
    labeler.declare({"labelValueDefinitions": [{"identifier": value} for value in values]})
    if values:
        emit(labeler, *values)
    return labeler


def with_endpoint(net, url):
    """A listed account whose DID document names this labeling service, or none."""
    did = net.account()
    net.record(did, "app.bsky.labeler.service", {"policies": {}}, "self")
    if url:
        net.set_account(
            did, operations=[{"services": {"atproto_labeler": {"type": "AtprotoLabeler", "endpoint": url}}}]
        )
    return did


@pytest.mark.both_versions
def test_finding_stores_every_declaration_and_says_what_is_missing(db, net):
    first, second, former = listed(net, "a", "b"), listed(net), with_endpoint(net, None)
    unknown = "did:plc:" + "a" * 24
    net.labeler()
    page = {"repos": [{"did": unknown}, {"did": "no DID"}, {"did": first.did}], "cursor": "a"}
    net.fault(net.pds, LISTING, status=200, body=page, times=1)

    found = {did: rest for did, *rest in db.rows("FROM skywatch_find_labelers()")}

    assert "not registered" in found.pop(unknown)[-1] and "names no #atproto_labeler" in found.pop(former)[-1]
    assert found == {
        first.did: [first.handle, first.service, 2, None],
        second.did: [second.handle, second.service, 0, None],
    }
    assert db.rows("SELECT src, val FROM label_definitions ORDER BY val") == [(first.did, "a"), (first.did, "b")]
    assert (db.count("labelers"), net.requests(service=first.service)) == (3, [])


def test_a_relay_that_lists_nothing_is_named_in_the_error(db, net):
    net.fault(net.pds, LISTING, status=404)

    for call in ("skywatch_find_labelers()", "skywatch_capture('all')"):
        assert re.search(f"{net.pds}.*404.*SKYWATCH_RELAY", db.error(f"CALL {call}"))


@pytest.mark.both_versions
def test_all_follows_the_living_and_resumes_each(db, net):
    first, second, down = listed(net, "a"), listed(net, "b", flavor="skyware"), listed(net, "lost")
    net.set_service(down.service, down=True)

    summary = {row["source"]: row for row in db.capture("all")}

    assert {source: row["stored"] for source, row in summary.items()} == {first.url: 1, second.url: 1, down.url: 0}
    assert "refused" in summary[down.url]["last_error"]
    emit(first, "c")
    assert sum(row["received"] for row in db.capture("all")) == 1
    assert (stored(db), db.count("untrusted_labelers")) == (["a", "b", "c"], 3)


def test_a_service_picks_up_new_labelers_and_leaves_the_dead_for_an_hour(shell, net):
    locked = listed(net, "hidden")
    net.fault(locked.service, status=401)
    with_endpoint(net, None)
    db = shell(WSS_URL="all", SKYWATCH_FIND_EVERY="200ms")
    db.sql("CALL skywatch_run()")
    eventually(lambda: db.count("skywatch_status() WHERE state = 'reconnecting'") == 2)

    listed(net, "new")

    wait_for(db, "new")
    for message in db.column("SELECT message FROM skywatch_status() WHERE state = 'reconnecting'"):
        retry_at = datetime.fromisoformat(re.search(r"again at ([^;]+)", message)[1])
        assert retry_at > datetime.now(UTC) + timedelta(hours=1)
    assert len(net.requests(service=locked.service)) == 1
    assert (db.value("SELECT healthy FROM skywatch_health()"), warnings(db)) == (True, [])


def test_a_large_backlog_holds_up_no_small_one(db, net):
    large, small = listed(net), [listed(net, value) for value in "abc"]
    large.bulk(200_000, signature="junk")
    large.set(replay_per_second=20_000)

    db.start("all", "hydrate := false", "verify := false")

    eventually(lambda: db.count(f"labels WHERE src <> '{large.did}'") == len(small) and db.count("labels") > 1000)
    assert db.count("labels") < 200_000


def test_labelers_beyond_the_descriptors_wait_and_say_why(shell, net):
    for number in range(93):
        listed(net, f"value-{number}")
    db = shell(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (160, 160)))

    db.start("all")

    eventually(lambda: db.count("labels") == 90)
    eventually(lambda: db.count("skywatch_status() WHERE last_error LIKE '%ulimit -n%'") == 3)


def test_a_labeler_counts_for_takedowns_and_rules_only_once_it_is_named(shell, net, author, kept):
    db, named, stranger = shell(HYDRATE_BLOBS="true"), listed(net), listed(net)
    post, _ = picture_post(net, png("kept"), author)
    db.sql("CALL skywatch_add_rule('echo', kind := 'label', condition := 'true', action := 'flag', value := 'seen')")
    named.label(post)
    stranger.label(author, "!takedown")

    summary = db.capture(f"all,{named.handle}")

    assert sorted(row["source"] for row in summary) == sorted([named.url, stranger.url])
    assert (stored(db), len(kept())) == (["!takedown", "spam"], 1)
    assert db.column("SELECT subject FROM rule_actions") == [post["uri"]]
    assert db.column("FROM untrusted_labelers") == [stranger.did]
    assert db.value(f"SELECT takendown FROM skywatch_account('{author}')") is False

    db.capture(stranger)
    assert (kept(), db.count("untrusted_labelers")) == (set(), 0)

    stranger.label(net.post(author, "later"))
    db.capture("all")
    assert (db.count("rule_actions"), db.count("untrusted_labelers")) == (2, 0)


def test_an_untrusted_labeler_speaks_for_no_other(db, net):
    honest, forger = listed(net, "genuine"), listed(net, "own")
    forger.label(SUBJECT, "genuine", src=honest.did, neg=True, signature="none")
    forger.label(SUBJECT, "!takedown", src=net.labeler().did, signature="none")
    for _ in range(3):
        with_endpoint(net, honest.service)

    db.capture("all")

    assert db.rows("SELECT val, src FROM labels ORDER BY val") == [("genuine", honest.did), ("own", forger.did)]
    assert db.count("takedowns") == 0


def test_a_listed_endpoint_on_a_private_address_is_not_contacted(shell, net):
    labeler = listed(net, "private")

    [row] = shell(SKYWATCH_ALLOW_PRIVATE_HOSTS="false").capture("all")

    assert ("refused" in row["last_error"], net.requests(service=labeler.service)) == (True, [])


def test_an_untrusted_labeler_is_cut_off_at_its_limit_and_loses_nothing(shell, net):
    db, flood, modest = shell(SKYWATCH_UNTRUSTED_LIMIT="100"), listed(net), listed(net, "modest")
    flood.bulk(3000)

    summary = {row["source"]: row for row in db.capture("all", "hydrate := false")}

    assert "SKYWATCH_UNTRUSTED_LIMIT" in summary[flood.url]["last_error"]
    assert 100 < summary[flood.url]["stored"] < 1000 and summary[modest.url]["stored"] == 1
    db.sql("SET skywatch_untrusted_limit = '1000000'")
    db.capture("all", "hydrate := false")
    assert db.count("labels") == 3001


@pytest.mark.both_versions
def test_the_views_compare_labelers(db):
    db.sql("CALL skywatch_init()")
    db.sql("""
        INSERT INTO labelers (did, handle, handle_verified) VALUES ('a', 'a.test', true), ('silent', 'a.test', false);
        INSERT INTO posts (uri, did, created_at) VALUES ('at://x/c/1', 'x', '2025-01-01');
        INSERT INTO labels (src, uri, val, neg, cts, sig_status) VALUES
            ('a', 'at://x/c/1', 'spam', false, '2025-01-01 00:00:10', 'valid'),
            ('a', 'x', 'spam', false, '2025-01-02', 'valid'),
            ('a', 'y', 'rude', false, '2025-01-02', 'valid'),
            ('a', 'y', 'rude', true, '2025-01-03', 'valid'),
            ('a', 'z', 'rude', true, '2025-01-03', 'valid'),
            ('b', 'at://x/c/1', 'junk', false, '2025-01-01 00:01:00', 'valid'),
            ('b', 'at://x', 'junk', false, '2025-01-03', 'valid'),
            ('b', 'y', 'junk', false, '2025-01-03', 'invalid')""")

    assert db.rows("SELECT * EXCLUDE (src, first_at, last_at) FROM labeler_stats ORDER BY src") == [
        ("a.test", 3, 3, 2, ["spam", "rude"], 10, 2, 0.5, 2),
        ("b", 2, 2, 1, ["junk"], 60, 0, 0, 2),
        ("silent", 0, 0, 0, [], None, 0, None, 0),
    ]
    assert db.rows("FROM labeler_overlap ORDER BY src") == [("a", "b", 2, pytest.approx(2 / 3), 2), ("b", "a", 2, 1, 0)]
