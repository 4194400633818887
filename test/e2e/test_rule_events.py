"""What rules see: the events of each kind, their columns, and their accounts."""

import json
from datetime import UTC, datetime

import pytest

from support.duck import IDLE
from support.ozone import Ozone
from support.pictures import png
from support.ruling import add_rule, errors, hits, looked_up, uris
from support.simnet import POST, PROFILE, facet, images, put
from support.watching import START, catch_up, start, watch

NOON = {"time": "2025-10-01T12:00:00.000Z"}
LIKE = "app.bsky.feed.like"


def expect_all(db, kind, *conditions):
    """Adds a rule for each condition. Returns a check that each has matched just the given subjects."""
    for condition in conditions:
        add_rule(db, f"{kind}: {condition}"[:200], condition, kind)

    def check(*subjects):
        assert errors(db) == {}
        found = {condition: hits(db, f"{kind}: {condition}"[:200]) for condition in conditions}
        assert found == dict.fromkeys(conditions, list(subjects))

    return check


@pytest.mark.both_versions
def test_each_kind_runs_on_its_own_events_of_the_firehose(db, net, firehose, author):
    for kind in ("post", "profile", "record", "identity", "account", "label", "ozone"):
        add_rule(db, kind, "true", kind)
    add_rule(db, "updated", "op = 'update'", "record")
    add_rule(db, "deleted", "op = 'delete' AND record IS NULL AND cid IS NULL", "record")
    add_rule(db, "renamed", "handle = 'renamed.test' AND uri IS NULL", "identity")
    add_rule(db, "gone", "status = 'deactivated'", "account")
    post, like = net.commit(author, put(POST, {"text": "first"}, "one"), put(LIKE, {}))
    net.post(author, "edited", rkey="one")
    profile = net.profile(author, displayName="Synthetic")
    net.delete(post)
    net.change_handle(author, "renamed.test")
    net.set_account(author, status="deactivated")

    watch(db, firehose, START)

    assert hits(db, "post") == uris(post, post)
    assert hits(db, "profile") == uris(profile)
    assert hits(db, "record") == uris(post, like, post, profile, post)
    assert hits(db, "updated") == hits(db, "deleted") == uris(post)
    assert hits(db, "identity") == hits(db, "account") == [author, author]
    assert hits(db, "renamed") == hits(db, "gone") == [author]
    assert hits(db, "label") == hits(db, "ozone") == []
    targets = "SELECT DISTINCT subject, subject_cid, state FROM rule_actions WHERE rule IN ('profile', 'identity')"
    assert db.rows(targets) == [(author, None, "shadow")]
    assert (db.count("rule_flags"), db.count("posts"), errors(db)) == (0, 0, {})


@pytest.mark.both_versions
def test_the_columns_of_a_post(db, net, firehose, author):
    root, parent = (net.post(author, text, event={"silent": True}) for text in ("root", "parent"))
    picture = net.blob(author, png(1))
    post = net.post(
        author,
        "é @you a.test #tag",
        rkey="self",
        event=NOON,
        createdAt="2025-10-01T13:30:00+02:00",
        langs=["en", "fr"],
        tags=["outer"],
        reply={"root": root, "parent": parent},
        facets=[
            facet("mention", 3, 7, did="did:plc:you"),
            facet("link", 8, 14, uri="https://b.test/x"),
            facet("tag", 15, 19, tag="tag"),
        ],
        embed={
            "$type": "app.bsky.embed.recordWithMedia",
            "record": {"record": root},
            "media": images(picture, alt="a grid"),
        },
    )
    db.sql("SET TimeZone = 'Asia/Tokyo'")
    check = expect_all(
        db,
        "post",
        "event_kind = 'post' AND event_time = TIMESTAMP '2025-10-01 12:00' AND seq = 5 AND op = 'create'",
        f"did = '{author}' AND uri = '{post['uri']}' AND subject = uri",
        f"cid = '{post['cid']}' AND collection = '{POST}' AND rkey = 'self'",
        "text = 'é @you a.test #tag' AND (record ->> '$.langs[1]') = 'fr' AND langs = ['en', 'fr']",
        "created_at = TIMESTAMP '2025-10-01 11:30'",
        f"is_reply AND reply_parent = '{parent['uri']}' AND reply_root = '{root['uri']}'",
        "mentions = ['did:plc:you'] AND links = ['https://b.test/x'] AND tags = ['tag', 'outer']",
        "facets[2] = {'type': 'link', 'value': 'https://b.test/x', 'text': 'a.test'} AND facets[1].text = '@you'",
        f"images = ['{picture['ref']['$link']}'] AND alt_texts = ['a grid']",
        f"pdq_hashes = [skywatch_pdq(unhex('{png(1).hex()}'))]",
        "concat(display_name, description, handle, status, val, neg, src, type, created_by, event) = ''",
    )

    watch(db, firehose, START)

    check(post["uri"])


def test_the_columns_of_other_records(db, net, firehose, author):
    profile = net.profile(author, displayName="Name", description="About")
    listing = net.record(author, "app.bsky.graph.list", {"name": "A list"})
    like = net.record(author, LIKE, {"subject": profile})
    card = net.post(author, embed={"$type": "app.bsky.embed.external", "external": {"uri": "https://card.test"}})
    add_rule(db, "profile", "display_name = 'Name' AND description = 'About' AND text = 'About'", "profile")
    add_rule(db, "list", "display_name = 'A list'", "record")
    add_rule(db, "like", f"record ->> '$.subject.uri' LIKE '%/{PROFILE}/self'", "record")
    add_rule(db, "card", "links = ['https://card.test'] AND tags = [] AND NOT is_reply")

    watch(db, firehose, START)

    found = [hits(db, rule) for rule in ("profile", "list", "like", "card")]
    assert found == [[uri] for uri in uris(profile, listing, like, card)]


def test_malformed_records_stop_nothing(db, net, firehose, author):
    odd = [
        {"text": "coins \0 '); DROP TABLE rules; --", "createdAt": "0000-01-01T00:00:00Z"},
        {"text": "coins", "createdAt": "9999-12-31T23:59:59-23:59", "langs": "en", "tags": [1, None], "facets": {}},
        {"text": "écoins", "createdAt": 7, "facets": [facet("link", 1, 3, uri=5), facet("tag", 9, -1), None]},
        {"text": "coins", "reply": "no", "embed": [], "extra": json.loads("[" * 100 + "]" * 100)},
    ]
    posts = net.commit(author, *(put(POST, value) for value in [*odd, {"text": 5}, {}]))
    check = expect_all(db, "post", "contains(text, 'coins')", "contains(record ->> '$.text', 'coins')")

    assert watch(db, firehose, START)["last_error"] is None

    check(*uris(*posts[: len(odd)]))


@pytest.mark.both_versions
def test_label_rules_run_on_the_labels_that_a_capture_stores_from_then_on(db, net, labeler, author):
    post = net.post(author, "a synthetic post")
    labeler.label(post, "spam")
    db.capture(labeler, "hydrate := false")
    check = expect_all(
        db,
        "label",
        f"val = 'spam' AND NOT neg AND src = '{labeler.did}'",
        f"did = '{author}' AND uri = '{post['uri']}' AND cid = '{post['cid']}'",
        f"event_time = TIMESTAMP '2025-10-01 12:00' AND seq = 2 AND collection = '{POST}'",
    )
    add_rule(db, "negated", "neg AND account.handle = 'author.test'", "label")
    add_rule(db, "content", "true", "record")
    labeler.label(post, "spam", cts=NOON["time"])
    labeler.label(post, "spam", signature="forged", cts="2025-10-02T12:00:00.000Z")
    labeler.label(author, "rude", neg=True)

    db.capture(labeler)
    db.capture(labeler, START)

    check(post["uri"])
    assert (hits(db, "negated"), hits(db, "content")) == ([author], [])


@pytest.mark.both_versions
def test_ozone_rules_run_on_synced_events_but_not_on_those_of_rules(shell, net, author):
    ozone, post = Ozone(net), net.post(author, "a synthetic post")
    db = shell(**ozone.admin_settings())
    check = expect_all(
        db,
        "ozone",
        f"type = 'modEventComment' AND created_by = '{ozone.moderator}'",
        f"(event ->> '$.comment') = 'look' AND did = '{author}' AND cid = '{post['cid']}'",
    )
    ozone.emit(post, "modEventComment", comment="look")
    ozone.emit(post, "modEventComment", comment="look", request={"modTool": {"name": "skywatch"}})
    ozone.emit(author, "modEventEscalate")

    for _ in range(2):
        db.sql(f"CALL skywatch_ozone_sync({IDLE})")

    check(post["uri"])


@pytest.mark.both_versions
def test_the_columns_of_an_account(shell, net, firehose, author):
    ozone = Ozone(net)
    db = shell(**ozone.admin_settings())
    net.set_account(author, created_at="2025-09-29T12:00:00.000Z", followers=3, follows=4, posts=5, labels=["shown"])
    net.profile(author, displayName="Name", description="About", avatar=net.blob(author, png(1)))
    for day, val, more in [
        ("09-01", "kept", {}),
        ("09-01", "expired", {"exp": "2025-09-02T00:00:00.000Z"}),
        ("09-01", "undone", {}),
        ("09-02", "undone", {"neg": True}),
        ("10-02", "later", {}),
    ]:
        ozone.labeler.label(author, val, cts=f"2025-{day}T00:00:00.000Z", **more)
    ozone.add(author, "modEventTakedown", at="2025-09-30T00:00:00.000Z")
    db.capture(ozone.labeler, "hydrate := false")
    db.sql(f"CALL skywatch_ozone_sync({IDLE})")
    db.sql(f"INSERT INTO rule_flags (subject, flag) VALUES ('{author}', 'watched')")
    post = net.post(author, event=NOON)
    net.post(net.account(created_at=None), event=NOON)
    check = expect_all(
        db,
        "post",
        "account.handle = 'author.test' AND account.display_name = 'Name' AND account.description = 'About'",
        "account.has_avatar",
        "account.created_at = TIMESTAMP '2025-09-29 12:00' AND account.age = INTERVAL 2 DAY",
        "account.age < INTERVAL 1 WEEK OR account.age >= INTERVAL 1 WEEK",
        "[account.followers, account.follows, account.posts] = [3, 4, 5]",
        "account.labels = ['kept', 'shown'] AND account.negated_labels = ['undone']",
        "account.flags = ['watched']",
        "account.takendown",
    )

    watch(db, firehose, START)

    check(post["uri"])


def test_accounts_are_fetched_only_where_needed_and_once_until_they_change(db, net, firehose, author):
    bystander = net.account()
    add_rule(db, "lonely", "account.followers < 5 AND (contains(text, 'coins') OR list_contains(tags, 'coins'))")
    add_rule(db, "plain", "true", "record")
    start(db, firehose, START)
    net.post(bystander, "harmless")
    net.record(bystander, LIKE, {"text": "coins"})
    first = net.post(author, "coins")
    catch_up(db, firehose)
    net.set_account(author, followers=10)
    cached = net.post(author, "more coins")
    catch_up(db, firehose)
    assert (looked_up(net).count(author), looked_up(net).count(bystander)) == (1, 0)

    net.profile(author, displayName="Changed")
    net.post(author, "coins again")
    catch_up(db, firehose)

    assert (looked_up(net).count(author), hits(db, "lonely")) == (2, uris(first, cached))


def test_an_account_that_cannot_be_fetched_is_unknown(db, net, firehose, author):
    add_rule(db, "few", "account.followers < 5")
    add_rule(db, "unknown", "account.followers IS NULL AND account.labels IS NULL")
    net.fault(net.appview, "getProfiles", status=400)
    post = net.post(author)

    summary = watch(db, firehose, START)

    assert (hits(db, "few"), hits(db, "unknown")) == ([], uris(post))
    assert "count as unknown" in json.dumps(summary)


def test_a_live_flag_is_set_once_and_seen_by_later_events(db, net, firehose, author):
    add_rule(db, "mark", "text = 'coins'", value="marked", target="account", mode="live")
    add_rule(db, "shadow", "true", value="shadowed", target="account")
    add_rule(db, "on the post", "text = 'after'", value="noted", mode="live")
    add_rule(db, "known", "account.flags = ['marked']")
    _, _, again, after = net.commit(
        author, *(put(POST, {"text": text}) for text in ("before", "coins", "coins", "after"))
    )

    watch(db, firehose, START)

    assert hits(db, "known") == uris(again, after)
    assert db.rows("SELECT subject, flag FROM rule_flags ORDER BY flag") == [
        (author, "marked"),
        (after["uri"], "noted"),
    ]
    assert db.column("SELECT state FROM rule_actions WHERE rule = 'mark' ORDER BY id") == ["applied", "skipped"]
    assert db.count("labels") == 0


def test_a_label_rule_sees_a_label_that_was_first_stored_from_a_forged_copy(db, net, labeler, author):
    add_rule(db, "any", "true", kind="label")
    post, when = net.post(author), datetime.now(UTC).isoformat()
    labeler.label(post, cts=when, signature="forged")
    labeler.label(author)
    db.capture(labeler)
    assert hits(db, "any") == [author]

    labeler.label(post, cts=when)
    db.capture(labeler)

    assert db.rows("SELECT uri, sig_status FROM labels ORDER BY id") == [(author, "valid"), (post["uri"], "valid")]
    assert hits(db, "any") == [author, post["uri"]]
