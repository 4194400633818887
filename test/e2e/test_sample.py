"""skywatch_watch(sample := …): which posts are stored, and when they are erased."""

import pytest

from support.duck import IDLE, eventually, quote
from support.media import files_in, hydrate, picture_post
from support.pictures import png
from support.simnet import POST, facet, put, self_labels
from support.watching import ALL, START, catch_up, content_requests, start, status, texts, watch

URIS = "SELECT uri FROM posts"


def test_the_sample_is_the_same_everywhere_and_a_larger_one_holds_a_smaller(shell, firehose):
    firehose.bulk(4000, only_posts=True)

    def sample(share, database):
        db = shell(database=database)
        summary = watch(db, firehose, START, f"sample := {share}")
        assert summary["stored"] == db.count("posts")
        return set(db.column(URIS))

    small, large = sample(0.05, "small.duckdb"), sample(0.5, "large.duckdb")

    assert small == sample(0.05, "again.duckdb")
    assert small < large
    assert 150 < len(small) < 250
    assert 1850 < len(large) < 2150


@pytest.mark.both_versions
def test_a_sampled_post_is_stored_as_a_fetched_one_would_be(shell, net, firehose, author):
    parent, _ = picture_post(net, png(1), author)
    tag = facet("tag", 0, 2, tag="é")
    reply = net.post(author, "é'); --\n🦋", reply={"root": parent, "parent": parent}, langs=["fr"], facets=[tag])
    net.record(author, "app.bsky.feed.like", {"subject": parent})
    sampled, fetched = shell(), shell(database="fetched.duckdb")

    watch(sampled, firehose, START, ALL)

    assert content_requests(net) == []
    assert [hydrate(fetched, post) for post in (parent, reply)] == [("ok", None)] * 2
    for rows in (
        "* EXCLUDE (origin, fetched_at) FROM posts",
        "* EXCLUDE (fetched_at) FROM records",
        "* EXCLUDE (captured_at) FROM blobs WHERE phash NOTNULL",
    ):
        assert sampled.sql(f"SELECT {rows} ORDER BY 1") == fetched.sql(f"SELECT {rows} ORDER BY 1") != []
    assert sampled.column("SELECT DISTINCT origin FROM posts") == ["sample"]
    assert (sampled.count("profiles"), sampled.count("labeled_posts"), sampled.count("remembered")) == (0, 0, 0)


@pytest.mark.both_versions
def test_a_deleted_post_is_erased_with_its_image(shell, net, firehose, author, tmp_path):
    db, kept = shell(BLOB_STORAGE_PATH=tmp_path / "kept"), tmp_path / "kept"
    (doomed, _), (other, other_image) = picture_post(net, png(1), author), picture_post(net, png(2), author)
    start(db, firehose, START, ALL, "hydrate_blobs := true")
    eventually(lambda: db.count("blobs WHERE storage_path NOTNULL") == 2)

    net.delete(doomed)

    eventually(lambda: list(files_in(kept)) == [other_image])
    for rows in ("uri FROM posts", "uri FROM records", "post_uri FROM blobs", "subject FROM hydration"):
        assert db.column(f"SELECT {rows}") == [other["uri"]]
    assert (db.count("sample_removals"), db.count("deletions")) == (0, 0)


def test_edits_and_deletions_within_one_replay(db, net, firehose, author):
    net.delete(net.post(author, "deleted"))
    net.post(author, "first", "edited")
    net.post(author, "second", "edited")
    net.delete(net.post(author, "gone", "again"))
    net.post(author, "back", "again")
    net.commit(author, net.post(author, "deleted among others"), put(POST, {"text": "among others"}))

    for _ in range(2):
        watch(db, firehose, START, ALL)
        assert texts(db) == ["among others", "back", "second"]


def test_a_later_watch_erases_too_though_it_takes_no_sample(db, shell, net, firehose, author):
    doomed, leaving = net.post(author, "first", "edited"), net.account()
    net.post(author, "stays")
    net.post(leaving, "of a deleted account")
    watch(db, firehose, START, ALL)
    net.post(author, "second", "edited")
    watch(db, firehose, ALL)
    assert db.count(f"records WHERE uri = '{doomed['uri']}'") == 2
    db.close()
    net.delete(doomed)
    net.set_account(leaving, status="deleted")
    net.post(author, "not sampled")
    later = shell()

    watch(later, firehose)

    assert texts(later) == later.column("SELECT value ->> 'text' FROM records") == ["stays"]


def test_a_labeled_post_outlives_its_deletion_beside_a_running_capture(db, net, labeler, firehose, author):
    db.start(labeler)
    start(db, firehose, ALL)
    labeled, retracted, forged, plain = (net.post(author, text) for text in ("labeled", "retracted", "forged", "plain"))
    catch_up(db, firehose)
    labeler.label(labeled)
    labeler.label(retracted)
    labeler.label(retracted, neg=True)
    labeler.label(forged, signature="forged")
    eventually(lambda: db.count("labels WHERE sig_status <> 'unchecked'") == 4)

    net.commit(author, labeled, retracted, forged, plain)

    eventually(lambda: texts(db) == ["labeled", "retracted"])
    assert db.column("SELECT text FROM labeled_posts WHERE len(labels) = 1 AND content_matches") == ["labeled"]
    assert [one for one in content_requests(net) if POST in one["target"]] == []


def test_an_edit_does_not_replace_what_was_labeled(db, net, labeler, firehose, author):
    labeler.label(net.post(author, "as labeled", "edited"))
    watch(db, firehose, START, ALL)
    db.capture(labeler)
    net.post(author, "made harmless", "edited")

    watch(db, firehose, ALL)

    assert db.rows("SELECT text, content_matches FROM labeled_posts") == [("as labeled", True)]
    assert db.column("SELECT value ->> 'text' FROM records ORDER BY 1") == ["as labeled", "made harmless"]


def test_an_event_in_ozone_makes_a_post_evidence_and_a_forged_label_does_not(as_admin, net, ozone, firehose, author):
    db = as_admin()
    ozone.emit(net.post(author, "as reviewed", "a"), "modEventAcknowledge")
    ozone.labeler.label(net.post(author, "forged", "b"), signature="forged")
    watch(db, firehose, START, ALL)
    db.capture(ozone.labeler)
    db.sql(f"CALL skywatch_ozone_sync({IDLE})")
    assert db.column("SELECT sig_status FROM labels") == ["invalid"]
    for rkey in "ab":
        net.post(author, "edited", rkey)

    watch(db, firehose, ALL)

    assert db.column("SELECT text FROM posts ORDER BY uri") == ["as reviewed", "edited"]


def test_the_version_that_was_labeled_replaces_one_that_was_not(db, net, labeler, firehose, author):
    net.post(author, "harmless", "edited")
    watch(db, firehose, START, ALL)
    labeler.label(net.post(author, "as labeled", "edited"))
    db.capture(labeler, "hydrate := false")

    watch(db, firehose, ALL)

    assert db.rows("SELECT text, content_matches FROM labeled_posts") == [("as labeled", True)]


def test_a_post_that_was_stored_on_request_is_not_the_samples_to_erase(db, net, firehose, author):
    post = net.post(author, "asked for")
    hydrate(db, post)
    watch(db, firehose, START, ALL)
    net.delete(post)

    watch(db, firehose, ALL)

    assert db.rows("SELECT text, origin FROM posts") == [("asked for", "fetched")]


def test_images_are_hashed_before_during_and_after_a_capture(db, net, labeler, firehose, author):
    def is_hashed(number):
        post, _ = picture_post(net, png(number), author)
        return eventually(lambda: db.count(f"blobs WHERE post_uri = '{post['uri']}' AND phash NOTNULL"))

    start(db, firehose, ALL)
    assert is_hashed(1)
    db.start(labeler)
    assert is_hashed(2)
    db.sql("CALL skywatch_stop('capture')")
    assert is_hashed(3)

    assert (db.count("blobs"), status(db)["last_error"]) == (3, None)


def test_what_was_forgotten_is_not_sampled_again(db, net, firehose, author):
    post, other = net.post(author, "forgotten post"), net.account()
    net.post(author, "stays")
    net.post(other, "of a forgotten account")
    watch(db, firehose, START, ALL)
    for subject in (post["uri"], other):
        db.sql(f"CALL skywatch_forget({quote(subject)})")
    net.post(other, "a later one")

    watch(db, firehose, START, ALL)

    assert (texts(db), db.count("records")) == (["stays"], 1)


def test_an_export_has_the_sample_as_presumed_negatives(db, shell, net, labeler, firehose, author):
    leaving = net.account()
    net.post(author, "never labeled")
    net.post(leaving, "of a deactivated account")
    net.delete(net.post(author, "deleted"))
    labeler.label(net.post(author, "labeled"))
    net.set_account(leaving, status="deactivated")
    watch(db, firehose, START, ALL)
    db.close()
    later = shell()
    later.capture(labeler)

    later.sql("CALL skywatch_export('with', presumed_negatives := true)")
    later.sql("CALL skywatch_export('without')")

    rows = "SELECT text, evidence, origin FROM '{}/posts/*.parquet' ORDER BY text"
    labeled = ("labeled", "labeled", "sample")
    assert later.rows(rows.format("with")) == [labeled, ("never labeled", "presumed_negative", "sample")]
    assert later.rows(rows.format("without")) == [labeled]


PROFILES = "SELECT display_name, origin, handle FROM profiles ORDER BY 1"


def test_profiles_are_sampled_by_the_same_share(shell, net, firehose):
    for _ in range(100):
        net.profile(net.account(), displayName="Synthetic")

    def sample(share, database):
        db = shell(database=database)
        assert watch(db, firehose, START, f"sample := {share}")["stored"] == 0
        return set(db.column("SELECT did FROM profiles WHERE origin = 'sample'"))

    small, large = sample(0.2, "small.duckdb"), sample(0.7, "large.duckdb")

    assert small < large
    assert 3 < len(small) < 40 and 50 < len(large) < 90


@pytest.mark.both_versions
def test_a_sampled_profile_costs_no_request_until_it_is_labeled(db, net, labeler, firehose, author):
    net.profile(author, displayName="first")
    net.profile(author, displayName="shown", avatar=net.blob(author, png(1)))
    net.profile(net.account(), displayName="hides", labels=self_labels("!no-unauthenticated"))
    net.clear_requests()
    watch(db, firehose, START, ALL, "verify := false")
    net.change_handle(author, "renamed.test")
    watch(db, firehose, ALL)
    db.sql("CALL skywatch_hydrate()")

    assert db.rows(PROFILES) == [("hides", "sample", None), ("shown", "sample", None)]
    opt_outs = "SELECT hides_from_logged_out FROM profiles JOIN accounts USING (did) ORDER BY display_name"
    assert db.column(opt_outs) == [True, False]
    assert [one for one in net.requests() if "subscribeRepos" not in one["target"]] == []

    labeler.label(author)
    db.capture(labeler)

    assert db.rows(PROFILES)[1] == ("shown", "fetched", "renamed.test")
    assert db.count("profile_blobs WHERE phash NOTNULL") == 1


def test_a_label_on_a_sampled_profile_record_has_it_fetched(db, net, labeler, firehose, author):
    labeler.label(net.profile(author, displayName="labeled"))
    watch(db, firehose, START, ALL)

    db.capture(labeler)

    assert db.rows(PROFILES) == [("labeled", "fetched", "author.test")]


def test_a_sampled_profile_replaces_no_fetched_or_forgotten_one(db, net, firehose, author):
    forgotten = net.account()
    net.profile(author, displayName="as fetched")
    hydrate(db, author)
    db.sql(f"CALL skywatch_forget({quote(forgotten)})")
    for did in (author, forgotten):
        net.profile(did, displayName="later")

    watch(db, firehose, START, ALL)

    assert db.rows(PROFILES) == [("as fetched", "fetched", "author.test")]


def test_a_deleted_profile_is_erased_unless_it_is_evidence(db, net, labeler, firehose, author):
    leaving, labeled = net.account(), net.account()
    doomed = [net.profile(author, displayName="deleted"), net.profile(labeled, displayName="labeled")]
    net.profile(leaving, displayName="of a deleted account")
    watch(db, firehose, START, ALL)
    labeler.label(labeled)
    db.capture(labeler, "hydrate := false")
    net.profile(labeled, displayName="made harmless")
    for profile in doomed:
        net.delete(profile)
    net.set_account(leaving, status="deleted")

    watch(db, firehose, ALL)

    assert db.rows(PROFILES) == [("labeled", "sample", None)]
    assert db.column("SELECT value ->> 'displayName' FROM records WHERE uri LIKE '%profile/self'") == ["labeled"]
    assert db.column("SELECT subject FROM deletions") == [doomed[1]["uri"]]
