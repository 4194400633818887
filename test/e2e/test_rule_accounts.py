"""What a condition knows of an account beyond its profile: its true age, its host and whom it follows."""

import pytest

from support.firehose import Firehose
from support.ruling import add_rule, errors, hits, rule_call, uris
from support.watching import START, watch

NOON = {"time": "2025-10-01T12:00:00.000Z"}
LONG_AGO, THAT_MORNING = "2020-01-01T00:00:00.000Z", "2025-10-01T09:00:00.000Z"


def follow(net, did, other):
    net.record(did, "app.bsky.graph.follow", {"subject": other, "createdAt": LONG_AGO})


def test_age_comes_from_the_plc_log_and_is_unknown_while_that_is_down(db, net, firehose):
    add_rule(db, "young", "account.age < INTERVAL 1 DAY", explanation="account.age")
    add_rule(db, "unknown", "account.age IS NULL")
    forged, undated, veteran, unasked, web = (
        net.post(net.account(**traits), event=NOON)
        for traits in [
            {"registered_at": THAT_MORNING, "created_at": LONG_AGO},
            {"registered_at": THAT_MORNING, "created_at": None},
            {"registered_at": LONG_AGO, "created_at": THAT_MORNING},
            {"registered_at": LONG_AGO, "created_at": THAT_MORNING},
            {"web": True, "created_at": THAT_MORNING},
        ]
    )
    net.fault(net.plc, f"{unasked['uri'].split('/')[2].removeprefix('did:plc:')}/log/audit", status=500)

    watch(db, firehose, START)

    assert (hits(db, "young"), hits(db, "unknown")) == (uris(forged, undated, web), uris(unasked))
    assert db.column("SELECT DISTINCT explanation FROM rule_actions WHERE rule = 'young'") == ["03:00:00"]
    tried = "SELECT rule FROM skywatch_try_rules('{}')"
    assert [db.column(tried.format(post["uri"])) for post in (forged, veteran)] == [["young"], []]


def test_the_pds_is_the_host_in_the_did_document(db, net, firehose, author):
    other = net.add_pds()
    add_rule(db, "host", "account.pds IS NOT NULL", explanation="account.pds")
    net.post(author)
    net.post(net.account(pds=other))

    for source in (firehose, Firehose(net, other)):
        watch(db, source, START)

    hosts = [url.removeprefix("http://") for url in (net.pds, other)]
    assert db.column("SELECT explanation FROM rule_actions ORDER BY id") == hosts
    assert db.column(f"SELECT explanation FROM skywatch_try_rules('{author}')") == hosts[:1]


@pytest.mark.both_versions
def test_follows_in_either_direction(db, net, firehose, author):
    fan, friend, stranger = (net.account() for _ in range(3))
    add_rule(db, "fan", "account.follows_any(skywatch_set('stars'))")
    add_rule(db, "unvouched", f"text = 'hi' AND NOT account.followed_by_any(['{author}'])")
    add_rule(db, "intrusive", "is_reply AND NOT account.followed_by_any([split_part(reply_parent, '/', 3)])")
    assert "the event alone" in db.error(rule_call("x", "account.follows_any([account.handle])"))
    db.sql("INSERT INTO rule_sets SELECT 'stars', 'did:web:' || range || '.test' FROM range(40)")
    db.sql(f"INSERT INTO rule_sets VALUES ('stars', '{author}')")
    follow(net, fan, author)
    follow(net, author, friend)
    parent = net.post(author)
    posts = [net.post(did, "hi") for did in (fan, friend, stranger)]
    replies = [net.post(did, reply={"parent": parent, "root": parent}) for did in (friend, stranger)]

    watch(db, firehose, START)

    assert errors(db) == {}
    assert [hits(db, rule) for rule in ("fan", "unvouched", "intrusive")] == [
        uris(posts[0]),
        uris(posts[0], posts[2]),
        uris(replies[1]),
    ]


def test_an_exemption_for_follows_holds_when_they_cannot_be_known(db, net, firehose, author):
    friend, unasked = net.account(), net.account()
    follow(net, author, friend)
    add_rule(db, "by did", f"text = 'did' AND NOT account.followed_by_any(['{author}'])")
    add_rule(db, "by handle", "text = 'handle' AND NOT account.followed_by_any(['author.test'])")
    net.fault(net.appview, "getRelationships", status=500)
    net.post(unasked, "did")
    net.post(friend, "handle")

    ended = watch(db, firehose, START)

    assert (hits(db, "by did"), hits(db, "by handle")) == ([], [])
    assert "count as unknown" in ended["last_error"]
