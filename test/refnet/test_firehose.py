"""A watch on the real PDS, with labels from the real Ozone. Each test writes as accounts of its own."""

import json

from support.duck import eventually, quote
from support.media import hydrate
from support.pictures import png
from support.simnet import POST, PROFILE, images
from support.watching import ALL, HOUR, START, start, status

# The PDS looks for new events once a second.
IDLE = "until_idle := INTERVAL '2 seconds'"


def test_a_replay_reads_every_event_and_samples_what_the_pds_serves(shell, reference):
    db = shell(SKYWATCH_HASH_IMAGES="false")

    plain = start(db, reference.pds, START, IDLE)
    assert (plain["rejected"], db.count("records"), db.count("remembered")) == (0, 0, 0)
    assert plain["received"] > len(reference.records)
    start(db, reference.pds, START, ALL, IDLE)

    posts = [record for record in reference.records.values() if f"/{POST}/" in record["uri"]]
    stored = db.rows(
        "SELECT uri, cid, value::VARCHAR FROM records SEMI JOIN posts USING (uri, cid) "
        f"WHERE uri IN ({', '.join(quote(post['uri']) for post in posts)})"
    )
    assert {uri: (cid, json.loads(value)) for uri, cid, value in stored} == {
        post["uri"]: (post["cid"], post["value"])
        for post in posts
        if post["state"] not in ("deleted", "account-deleted")
    }
    states = dict(db.rows("SELECT did, status FROM accounts"))
    assert [states[reference.accounts[name]["did"]] for name in ("dave", "erin")] == ["deactivated", "takendown"]


def test_a_post_that_is_deleted_or_edited_before_its_label_is_stored_as_labeled(shell, reference, author):
    db = shell()
    db.start(reference.ozone, "cursor := 'live'")
    start(db, reference.pds, HOUR)
    deleted, edited = author.post("deleted before its label"), author.post("edited before its label")
    profile = author.put(PROFILE, "self", displayName="As labeled")
    author.delete(deleted)
    author.post("made harmless", replacing=edited)
    author.put(PROFILE, "self", displayName="Made harmless")
    last = author.post("never labeled")
    eventually(lambda: db.count(f"remembered WHERE cid = '{last['cid']}'"))

    for record in (deleted, edited, profile):
        reference.label(record, "spam")

    eventually(lambda: db.count(f"records WHERE contains(uri, '{author.did}')") == 3)
    assert author.rows(db, "text, cid, labels[1], origin, content_matches", "labeled_posts") == [
        ("deleted before its label", deleted["cid"], "spam", "remembered", True),
        ("edited before its label", edited["cid"], "spam", "remembered", True),
    ]
    assert db.count(f"records WHERE cid = '{profile['cid']}' AND (value ->> 'displayName') = 'As labeled'") == 1


def test_a_sampled_post_is_erased_with_its_deletion_unless_it_was_labeled(shell, reference, author):
    db = shell()
    db.start(reference.ozone, "cursor := 'live'")
    start(db, reference.pds, ALL)
    blob = author.ask("repo.uploadBlob", png(author.did), **{"content-type": "image/png"})["blob"]
    labeled, plain = author.post("labeled"), author.post("plain", embed=images(blob))
    author.post("until the account goes")
    eventually(lambda: author.rows(db, "phash NOTNULL", "blobs") == [(True,)])
    reference.label(labeled, "spam")
    eventually(lambda: author.rows(db, "text", "labeled_posts"))

    author.delete(labeled)
    author.delete(plain)
    eventually(lambda: author.rows(db, "text", "posts") == [("labeled",), ("until the account goes",)])
    author.be_deleted()

    eventually(lambda: author.rows(db, "text", "posts") == [("labeled",)])
    assert (author.rows(db, "status", "accounts"), author.rows(db, "phash", "blobs")) == ([("deleted",)], [])


def test_handles_and_account_states_follow_across_a_kill(shell, reference, author):
    db, renamed = shell(), author.handle.replace("watched", "renamed")
    assert hydrate(db, author.did) == ("ok", None)
    start(db, reference.pds)
    eventually(lambda: db.count("cursors"))
    db.kill()
    author.ask("identity.updateHandle", {"handle": renamed})
    author.ask("server.deactivateAccount", {})
    db = shell()

    start(db, reference.pds)
    eventually(lambda: author.rows(db, "status", "accounts") == [("deactivated",)])
    author.ask("server.activateAccount", b"")

    eventually(lambda: author.rows(db, "status", "accounts") == [("active",)])
    eventually(lambda: author.rows(db, "handle, handle_verified", "profiles") == [(renamed, True)])


def test_a_cursor_in_the_future_brings_a_replay(shell, reference):
    db = shell()

    start(db, reference.pds, "cursor := 1000000000")

    eventually(lambda: status(db)["received"] > len(reference.records))
    assert "FutureCursor" in status(db)["message"]
