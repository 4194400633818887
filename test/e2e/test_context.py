"""SKYWATCH_FETCH_CONTEXT: the parents of labeled posts, and the posts that they quote."""

import pytest

from support.duck import eventually, quote
from support.media import hydrate, picture_post
from support.pictures import png
from support.simnet import POST, images, self_labels
from support.watching import ALL, HOUR, START, texts, watch


@pytest.fixture
def db(shell):
    return shell(SKYWATCH_FETCH_CONTEXT="true")


def reply(net, parent, text="reply", **fields):
    return net.post(net.account(), text, reply={"root": parent, "parent": parent}, **fields)


def quoting(record):
    return {"$type": "app.bsky.embed.record", "record": record}


def origins(db):
    return dict(db.rows("SELECT text, origin FROM posts"))


def label_three_kinds(net, labeler, author):
    """Returns the origins that their context should lead to."""
    parent = reply(net, net.post(author, "grandparent"), "parent")
    with_media = {
        "$type": "app.bsky.embed.recordWithMedia",
        "record": quoting(net.post(author, "quoted with media")),
        "media": images(net.blob(author, png(1))),
    }
    labeler.label(reply(net, parent))
    labeler.label(net.post(author, "quote", embed=quoting(net.post(author, "quoted"))))
    labeler.label(net.post(author, "quote with media", embed=with_media))
    fetched = dict.fromkeys(["reply", "quote", "quote with media"], "fetched")
    return fetched | dict.fromkeys(["parent", "quoted", "quoted with media"], "context")


@pytest.mark.both_versions
def test_parents_and_quoted_posts_are_fetched_one_level_deep(db, net, labeler, author):
    expected = label_three_kinds(net, labeler, author)

    db.capture(labeler)

    assert (origins(db), db.count("labeled_posts")) == (expected, 3)
    assert db.rows("CALL skywatch_hydrate()") == []


@pytest.mark.both_versions
def test_it_is_off_by_default_and_reaches_earlier_posts_once_it_is_on(shell, net, labeler, author):
    db, expected = shell(), label_three_kinds(net, labeler, author)
    db.capture(labeler)
    assert (db.rows("CALL skywatch_hydrate()"), db.count("posts")) == ([], 3)

    db.sql("SET skywatch_fetch_context = 'true'")

    assert (db.rows("CALL skywatch_hydrate()"), origins(db)) == ([("ok", 3)], expected)


def test_only_posts_are_context_and_only_of_what_was_labeled(db, net, labeler, author):
    listing = net.record(author, "app.bsky.graph.list", {"name": "synthetic"})
    labeler.label(net.post(author, "quotes a list", embed=quoting(listing)))
    for uri in ("https://example.test/", author, f"at://{author}/{POST}/a/b", 7):
        labeler.label(reply(net, {"uri": uri, "cid": listing["cid"]}))
    hydrate(db, reply(net, net.post(author, "parent"), "asked for"))

    db.capture(labeler)
    db.sql("CALL skywatch_hydrate()")

    assert (db.count("hydration"), set(origins(db).values())) == (6, {"fetched"})


def test_a_stored_parent_keeps_its_origin_and_a_sampled_reply_gets_context(db, net, labeler, firehose, author):
    labeler.label(reply(net, net.post(author, "sampled")))
    labeler.label(reply(net, net.post(author, "unseen", event={"silent": True})))
    watch(db, firehose, START, ALL)

    db.capture(labeler)

    assert origins(db) == {"sampled": "sample", "reply": "sample", "unseen": "context"}


def test_context_that_is_sampled_later_joins_the_sample(db, net, labeler, firehose, author):
    labeler.label(reply(net, net.post(author, "parent")))
    db.capture(labeler)

    watch(db, firehose, START, ALL)

    assert (origins(db), db.count("records")) == ({"parent": "sample", "reply": "fetched"}, 2)


@pytest.mark.parametrize("how", ["labeled", "asked for"])
def test_images_are_downloaded_only_once_the_post_itself_is_wanted(shell, net, labeler, kept, how):
    db = shell(SKYWATCH_FETCH_CONTEXT="true", HYDRATE_BLOBS="true")
    parent, cid = picture_post(net, png(1))
    labeler.label(reply(net, parent))
    db.capture(labeler)
    db.sql("CALL skywatch_hydrate()")
    assert (origins(db)[""], db.count("blobs"), net.requests("getBlob")) == ("context", 0, [])

    if how == "labeled":
        labeler.label(parent)
        db.capture(labeler)
    else:
        hydrate(db, parent)

    assert (origins(db)[""], kept(), db.column("SELECT state FROM blobs")) == ("fetched", {cid}, ["stored"])
    assert [db.count(table) for table in ("posts", "records", "hydration")] == [2] * 3


def test_context_that_is_labeled_keeps_the_labeled_version_and_gets_its_own(db, net, labeler, author):
    grandparent = net.post(author, "grandparent")
    parent = net.post(author, "as labeled", "edited", reply={"root": grandparent, "parent": grandparent})
    labeler.label(reply(net, parent))
    db.capture(labeler)
    net.post(author, "made harmless", "edited")
    labeler.label(parent)

    db.capture(labeler)

    assert origins(db) == {"reply": "fetched", "as labeled": "fetched", "grandparent": "context"}


def test_context_waits_for_the_labeled_backlog(db, net, labeler, author):
    parent = net.post(author, "parent")
    labeler.label(reply(net, parent), cts="2025-01-01T00:00:00Z")
    labeler.bulk(3000)
    db.capture(labeler, "hydrate := false")

    db.sql("CALL skywatch_hydrate()")

    # Up to a thousand tasks are in memory when the line is empty.
    began = "SELECT attempted_at FROM hydration WHERE priority = 4"
    assert origins(db)["parent"] == "context"
    assert db.count(f"hydration WHERE attempted_at > (SELECT min(attempted_at) FROM ({began}))") <= 1000


def test_queued_context_survives_a_kill(db, shell, net, labeler, author):
    labeler.label(reply(net, net.post(author, "parent", "slow")))
    net.fault(match="slow", delay_ms=60_000)
    db.start(labeler)
    eventually(lambda: db.count("posts"))
    db.kill()
    net.clear_faults()
    later = shell()

    later.sql("CALL skywatch_hydrate()")

    assert origins(later) == {"reply": "fetched", "parent": "context"}


def test_the_opt_outs_of_its_authors_are_looked_up(db, net, labeler, author):
    hiding = net.account()
    net.profile(hiding, labels=self_labels("!no-unauthenticated"))
    for did, text in [(hiding, "hidden"), (author, "shown")]:
        labeler.label(reply(net, net.post(did, text)))

    db.capture(labeler)

    known = "SELECT text, hides_from_logged_out FROM posts JOIN accounts USING (did) WHERE origin = 'context'"
    assert dict(db.rows(known)) == {"hidden": True, "shown": False}


@pytest.mark.parametrize("how", ["watch", "recheck", "forget"])
def test_it_is_erased_and_does_not_come_back(db, net, labeler, firehose, author, how):
    parent = net.post(author, "parent")
    labeler.label(reply(net, parent))
    db.capture(labeler)

    if how == "forget":
        db.sql(f"CALL skywatch_forget({quote(author)})")
    else:
        net.delete(parent)
        if how == "watch":
            watch(db, firehose, START)
        else:
            db.sql("CALL skywatch_recheck(erase := true)")

    assert texts(db) == ["reply"]
    db.sql("CALL skywatch_hydrate()")
    assert (texts(db), db.count("records")) == (["reply"], 1)


def test_a_deleted_parent_is_not_taken_from_what_is_remembered(db, net, labeler, firehose, author):
    parent = net.post(author, "deleted")
    labeler.label(reply(net, parent))
    net.delete(parent)
    watch(db, firehose, START, HOUR)

    db.capture(labeler)
    watch(db, firehose, HOUR)

    assert texts(db) == ["reply"]
    assert db.column("SELECT state FROM hydration WHERE priority = 4") == ["not_found"]
