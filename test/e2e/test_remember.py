"""skywatch_watch(remember := …): labels find their content in what the firehose brought."""

import json

import pytest

from support.duck import eventually, quote
from support.media import hydrate, picture_post
from support.pictures import png
from support.simnet import POST
from support.streams import warnings
from support.watching import ALL, HOUR, START, catch_up, content_requests, start, texts, watch

LABELED = "SELECT text, origin, content_matches FROM labeled_posts ORDER BY text"
REMEMBERED = "SELECT coalesce(value ->> 'text', value ->> 'displayName') FROM remembered ORDER BY 1"


def asked_about(net, did):
    return [one["target"] for one in content_requests(net) if did.split(":")[-1] in one["target"]]


def test_it_keeps_each_version_of_posts_and_profiles_and_nothing_else(db, net, firehose, author):
    post, _ = picture_post(net, png(1), author)
    net.post(author, "first", "edited")
    net.delete(net.post(author, "second", "edited"))
    net.profile(author, displayName="Synthetic")
    net.record(author, "app.bsky.feed.like", {"subject": post})

    watch(db, firehose, START, HOUR, "verify := false")

    assert db.column(REMEMBERED) == ["", "Synthetic", "first", "second"]
    assert db.column("SELECT DISTINCT epoch(expires_at - received_at) FROM remembered") == [3600]
    assert [db.count(table) for table in ("posts", "profiles", "records", "blobs", "accounts", "hydration")] == [0] * 6
    assert len(net.requests()) == 1


@pytest.mark.parametrize("capture", ["at the same time", "later, in another process"])
@pytest.mark.both_versions
def test_a_label_gets_its_very_version_with_no_request(db, shell, net, labeler, firehose, author, capture):
    start(db, firehose, HOUR)
    if capture == "at the same time":
        db.start(labeler)
    posts = [net.post(author, text, text) for text in ("deleted", "edited", "unchanged")]
    net.delete(posts[0])
    net.post(author, "made harmless", "edited")
    net.post(author, "never labeled")
    catch_up(db, firehose)

    labeler.labels([{**post, "val": "spam"} for post in posts])
    if capture == "at the same time":
        eventually(lambda: db.count("posts") == 3)
    else:
        db.close()
        db = shell()
        db.capture(labeler)

    assert db.rows(LABELED) == [(text, "remembered", True) for text in ("deleted", "edited", "unchanged")]
    assert db.sql("SELECT uri, cid FROM records ORDER BY uri") == posts
    assert (db.column("SELECT state FROM hydration"), asked_about(net, author)) == (["ok"] * 3, [])


def test_a_request_for_a_labeled_post_gets_the_labeled_version(db, net, labeler, firehose, author):
    post = net.post(author, "as labeled", "edited")
    labeler.label(post)
    net.post(author, "made harmless", "edited")
    watch(db, firehose, START, HOUR)
    db.capture(labeler, "hydrate := false")

    hydrate(db, post)

    assert db.rows(LABELED) == [("as labeled", "remembered", True)]


def test_a_label_with_no_version_gets_the_latest_and_one_with_an_unseen_version_is_fetched(
    db, net, labeler, firehose, author
):
    labeler.label(net.post(author, "earlier", "a")["uri"])
    net.post(author, "latest", "a")
    net.post(author, "seen", "b")
    labeler.label(net.post(author, "unseen", "b", event={"silent": True}))
    watch(db, firehose, START, HOUR)

    db.capture(labeler)

    assert db.rows(LABELED) == [("latest", "remembered", True), ("unseen", "fetched", True)]


def test_a_remembered_record_is_whole_and_its_image_is_hashed_once_it_is_labeled(db, net, labeler, firehose, author):
    fields = {"extra": {"bytes": {"$bytes": "AAEC"}, "numbers": [-(2**53), 0], "text": "'\0\\\"🦋", "none": None}}
    odd = net.post(author, "odd", **fields)
    picture, _ = picture_post(net, png(1), author)
    watch(db, firehose, START, HOUR)
    net.delete(odd)
    labeler.labels([{**post, "val": "spam"} for post in (odd, picture)])

    db.capture(labeler)

    assert (
        json.loads(db.value(f"SELECT value::VARCHAR FROM records WHERE cid = '{odd['cid']}'"))["extra"]
        == fields["extra"]
    )
    assert db.column("SELECT post_uri FROM blobs WHERE phash NOTNULL") == [picture["uri"]]


def test_a_label_on_an_account_gets_its_latest_profile_and_then_its_handle(db, net, labeler, firehose, author):
    net.profile(author, displayName="Earlier")
    net.delete(net.profile(author, displayName="Latest"))
    watch(db, firehose, START, HOUR)
    labeler.label(author)

    db.start(labeler)

    profile = "SELECT display_name, origin, handle, handle_verified FROM profiles"
    eventually(lambda: db.rows(profile) == [("Latest", "remembered", "author.test", True)])
    assert asked_about(net, author) == []


def test_a_remembered_profile_does_not_blank_a_stored_handle(db, net, labeler, firehose, author):
    hydrate(db, author)
    net.profile(author, displayName="Latest")
    watch(db, firehose, "cursor := 4", HOUR)
    labeler.label(author)

    db.capture(labeler)

    assert db.rows("SELECT display_name, origin, handle FROM profiles") == [("Latest", "remembered", "author.test")]


def test_a_label_on_a_profile_record_gets_its_very_version(db, net, labeler, firehose, author):
    labeled = net.profile(author, displayName="As labeled")
    net.profile(author, displayName="Made harmless")
    watch(db, firehose, START, HOUR)
    labeler.label(labeled)

    db.capture(labeler)

    assert db.rows("SELECT display_name, cid, origin FROM profiles") == [("As labeled", labeled["cid"], "remembered")]
    assert asked_about(net, author) == []


def test_a_post_that_the_firehose_brings_after_its_label_is_still_stored(db, net, labeler, firehose, author):
    post = net.post(author, "quickly deleted")
    net.delete(post)
    labeler.label(post)
    db.start(labeler)
    eventually(lambda: db.count("hydration WHERE state = 'not_found'"))

    start(db, firehose, START, HOUR)

    eventually(lambda: db.rows(LABELED) == [("quickly deleted", "remembered", True)])
    assert db.rows("SELECT state, reason FROM hydration") == [("ok", None)]


def test_a_sampled_post_that_was_erased_is_still_remembered(db, net, labeler, firehose, author):
    deleted, edited = net.post(author, "deleted"), net.post(author, "edited", "edited")
    net.delete(deleted)
    net.post(author, "made harmless", "edited")
    watch(db, firehose, START, HOUR, ALL)
    assert texts(db) == ["made harmless"]
    labeler.labels([{**post, "val": "spam"} for post in (deleted, edited)])

    db.capture(labeler)

    assert db.rows(LABELED) == [("deleted", "remembered", True), ("edited", "remembered", True)]


def test_what_was_not_labeled_expires(db, net, labeler, firehose, author):
    labeled, late = net.post(author, "labeled"), net.post(author, "labeled too late")
    net.commit(author, labeled, late)
    watch(db, firehose, START, HOUR)
    labeler.label(labeled)
    db.capture(labeler)
    db.sql("UPDATE remembered SET expires_at = expires_at - INTERVAL '1 hour'")
    labeler.label(late)

    db.capture(labeler)

    assert (texts(db), db.count("remembered")) == (["labeled"], 0)
    assert db.value(f"SELECT state FROM hydration WHERE subject = '{late['uri']}'") == "not_found"


def test_a_running_watch_removes_what_has_expired(db, net, firehose, author):
    net.post(author, "for an hour")
    watch(db, firehose, START, HOUR)
    start(db, firehose, "remember := INTERVAL '1 second'")

    net.post(author, "for a second")
    catch_up(db, firehose)

    eventually(lambda: db.column(REMEMBERED) == ["for an hour"])


def test_the_limit_drops_the_oldest_first(shell, net, firehose, author):
    db = shell(SKYWATCH_REMEMBER_LIMIT="20KB")
    start(db, firehose, HOUR)
    for number in range(60):
        net.post(author, f"{number:02} " + "x" * 800)
        if number % 20 == 19:
            catch_up(db, firehose)
            assert 17_000 < db.value("SELECT sum(strlen(uri || cid || value))::BIGINT FROM remembered") <= 20_000

    numbers = [int(text[:2]) for text in db.column(REMEMBERED)]
    assert numbers == list(range(60 - len(numbers), 60))
    assert sum("SKYWATCH_REMEMBER_LIMIT" in warning for warning in warnings(db)) == 1


def test_forgetting_covers_what_is_remembered_now_and_later(db, net, labeler, firehose, author):
    post, other = net.post(author, "forgotten post", "forgotten"), net.account()
    net.post(author, "stays")
    net.profile(other, displayName="Forgotten account")
    start(db, firehose, START, HOUR)
    catch_up(db, firehose)

    for subject in (post["uri"], other):
        db.sql(f"CALL skywatch_forget({quote(subject)})")
    assert db.column(REMEMBERED) == ["stays"]
    net.post(author, "edited since", "forgotten")
    net.post(other, "posted since")
    catch_up(db, firehose)
    labeler.label(post)
    db.capture(labeler)

    assert (db.column(REMEMBERED), db.count("posts"), db.count("records")) == (["stays"], 0, 0)


def test_asking_again_for_a_stored_post_goes_to_its_source(db, net, firehose, author):
    post = net.post(author, "remembered", "edited")
    watch(db, firehose, START, HOUR)
    net.record(author, POST, {"text": "current"}, "edited")

    assert (hydrate(db, post), texts(db)) == (("ok", None), ["remembered"])
    assert (hydrate(db, post), texts(db)) == (("ok", None), ["current"])


def test_an_earlier_version_of_a_profile_does_not_undo_an_opt_out(db, net, labeler, firehose, author):
    earlier = net.profile(author, displayName="earlier")
    hidden = {"$type": "com.atproto.label.defs#selfLabels", "values": [{"val": "!no-unauthenticated"}]}
    net.profile(author, displayName="later", labels=hidden)
    watch(db, firehose, START, HOUR)
    labeler.label(earlier)

    db.capture(labeler)

    assert db.rows("SELECT display_name, origin FROM profiles") == [("earlier", "remembered")]
    assert db.column("SELECT hides_from_logged_out FROM accounts") == [True]
    assert db.value("SELECT sum(subjects)::INT FROM skywatch_export('dataset')") in (0, None)
