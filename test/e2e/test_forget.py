"""skywatch_forget: content goes, labels stay, and nothing brings the content back."""

import pytest

from support.duck import eventually, quote
from support.media import cid_of, hydrate, picture_post, video_post
from support.pictures import png
from support.simnet import images

FETCHES = ("getPosts", "getRecord", "getBlob")
SHOWN_AS = {"blob_references": "blobs", "blob_contents": "blobs", "subject_history": "hydration"}


@pytest.fixture
def db(shell):
    return shell(HYDRATE_BLOBS="true")


class Author:
    """An account with a profile, an avatar, a picture post, a text post and a list, all of them labeled."""

    def __init__(self, net, labeler, name):
        self.did = net.account(handle=f"{name}.test")
        avatar, picture = (net.blob(self.did, png(name + part)) for part in ("avatar", "picture"))
        self.avatar, self.picture = cid_of(avatar), cid_of(picture)
        self.profile = net.profile(self.did, displayName=f"{name}-name", avatar=avatar)
        self.post = net.post(self.did, f"{name}-caption", embed=images(picture, alt=f"{name}-alt"))
        self.other = net.post(self.did, f"{name}-remark")
        self.list = net.record(self.did, "app.bsky.graph.list", {"name": f"{name}-list"})
        for subject in (self.did, self.post, self.other, self.list):
            labeler.label(subject)


def forget(db, subject):
    """Returns how many posts, profiles, records and blob rows went."""
    [row] = db.sql(f"FROM skywatch_forget({quote(subject if isinstance(subject, str) else subject['uri'])})")
    return row["posts"], row["profiles"], row["records"], row["blobs"]


def tables_holding(db, *texts):
    tables = db.column("SELECT table_name FROM duckdb_tables()")
    holds = " OR ".join(f"contains(line::VARCHAR, {quote(text)})" for text in texts)
    found = db.column(" UNION ".join(f"SELECT '{name}' FROM {name} AS line WHERE {holds}" for name in tables))
    return {SHOWN_AS.get(name, name) for name in found}


def fetches_of(net, did):
    targets = [request["target"] for method in FETCHES for request in net.requests(method)]
    return [target for target in targets if did.rpartition(":")[2] in target]


def test_a_post_goes_with_every_version_and_hash_and_its_labels_stay(db, net, labeler, kept):
    ann = Author(net, labeler, "ann")
    db.capture(labeler)
    net.post(ann.did, "ann-edited", rkey=ann.post["uri"].rpartition("/")[2])
    hydrate(db, ann.post)
    labels, [hashes] = db.rows("FROM labels ORDER BY id"), db.rows("SELECT sha256, phash, pdq FROM blobs")
    traces = ("ann-caption", "ann-edited", "ann-alt", ann.picture, *hashes)
    assert tables_holding(db, *traces) == {"posts", "records", "blobs"}

    assert forget(db, ann.post) == (1, 0, 2, 1)

    assert tables_holding(db, *traces) == set()
    assert kept() == {ann.avatar}
    assert db.column("SELECT text FROM posts") == ["ann-remark"]
    assert db.rows("FROM labels ORDER BY id") == labels
    assert db.rows("SELECT subject, reason, erased FROM deletions") == [(ann.post["uri"], "forgotten", True)]
    assert forget(db, ann.post) == (0, 0, 0, 0)
    assert db.count("deletions") == 1


@pytest.mark.both_versions
def test_an_account_goes_whole_and_no_other_is_touched(db, net, labeler, kept):
    ann, bob = Author(net, labeler, "ann"), Author(net, labeler, "bob")
    db.capture(labeler)

    assert forget(db, ann.did) == (2, 1, 4, 2)

    assert tables_holding(db, "ann-", "ann.test", ann.avatar, ann.picture) == set()
    assert tables_holding(db, ann.did) == {"labels", "hydration", "deletions"}
    assert kept() == {bob.avatar, bob.picture}
    assert db.count("labels") == 8
    assert forget(db, bob.did) == (2, 1, 4, 2)


def test_a_profile_goes_without_the_accounts_posts(db, net, labeler, kept):
    ann = Author(net, labeler, "ann")
    db.capture(labeler)

    assert forget(db, ann.profile) == (0, 1, 1, 1)

    labeler.label(ann.did, "rude")
    labeler.label(net.post(ann.did, "later"))
    db.capture(labeler)
    assert (db.count("profiles"), db.count("posts"), kept()) == (0, 3, {ann.picture})


def test_subjects_can_be_typed_as_handles_links_and_lists(db, net, labeler):
    ann, bob = Author(net, labeler, "ann"), Author(net, labeler, "bob")
    db.capture(labeler)
    link = f"https://bsky.app/profile/ann.test/post/{ann.post['uri'].rpartition('/')[2]}"

    [row] = db.sql(f"FROM skywatch_forget([{quote(link)}, '@bob.test'])")

    assert row["subjects"] == [ann.post["uri"], bob.did]
    assert db.column("SELECT text FROM posts") == ["ann-remark"]


def test_a_handle_that_no_longer_resolves_is_found_among_the_stored_profiles(db, net, labeler):
    ann = Author(net, labeler, "ann")
    db.capture(labeler)
    net.change_handle(ann.did, "renamed.test")
    net.fault(match="resolveHandle", status=500)
    assert "give the DID" in db.error("FROM skywatch_forget('ann.test')")
    net.clear_faults()

    assert forget(db, "ann.test") == (2, 1, 4, 2)


@pytest.mark.parametrize("named", ["handle", "did", "account"])
def test_a_post_that_a_label_names_by_handle_goes_and_stays_gone(db, net, labeler, kept, named):
    did = net.account(handle="ann.test")
    post, _ = picture_post(net, png(1), did)
    by_handle = post["uri"].replace(did, "ann.test")
    labeler.label(by_handle)
    db.capture(labeler)

    assert forget(db, {"handle": by_handle, "did": post, "account": did}[named]) == (1, 0, 1, 1)

    labeler.label(by_handle, "rude")
    db.capture(labeler)
    assert (db.count("posts"), db.count("records"), db.count("blobs"), kept()) == (0, 0, 0, set())


def test_a_shared_blob_stays_until_its_last_user_is_forgotten(shell, net, labeler, store):
    (first, cid), (second, _), account = picture_post(net, png(1)), picture_post(net, png(1)), net.account()
    net.profile(account, avatar=net.blob(account, png(1)))
    for subject in (first, second, account):
        labeler.label(subject)
    db = shell(**store.settings)
    db.capture(labeler)

    for subject in (first, second):
        forget(db, subject)
        assert store.objects() == {cid: png(1)}
    assert db.rows("SELECT storage_path, pdq IS NOT NULL FROM profile_blobs") == [(store.path_of(cid), True)]

    forget(db, account)
    assert (store.objects(), db.count("blob_removals")) == ({}, 0)


def test_a_shared_blob_goes_even_if_its_last_user_never_had_its_path(db, net, labeler, kept):
    (first, cid), (second, _) = video_post(net, b"a synthetic video"), video_post(net, b"a synthetic video")
    labeler.label(first)
    db.capture(labeler)
    labeler.label(second)
    db.capture(labeler, "hydrate_blobs := false")
    assert (kept(), db.count("blobs WHERE storage_path IS NULL")) == ({cid}, 1)

    forget(db, first)
    forget(db, second)

    assert kept() == set()


def test_a_blob_that_cannot_be_removed_is_an_error_and_is_removed_later(shell, net, labeler, bucket):
    post, cid = picture_post(net, png(1))
    labeler.label(post)
    db = shell(**bucket.settings)
    db.capture(labeler)
    bucket.refuse(cid, "DELETE")

    error = db.error(f"FROM skywatch_forget({quote(post['uri'])})")

    assert "the rows are erased" in error and bucket.path_of(cid) in error
    assert (db.count("posts"), set(bucket.objects())) == (0, {cid})
    db.kill()
    bucket.accept(cid)
    shell(**bucket.settings).capture(labeler)
    assert bucket.objects() == {}


@pytest.mark.parametrize("whole", [False, True])
def test_no_replay_new_label_or_request_fetches_it_again(shell, db, net, labeler, kept, whole):
    ann = Author(net, labeler, "ann")
    db.capture(labeler)
    forget(db, ann.did if whole else ann.post)
    before = db.count("records"), kept()
    db.kill()
    labeler.label(ann.post, "rude")
    labeler.label(net.post(ann.did, "ann-later") if whole else ann.post, "scam")
    net.clear_requests()
    db = shell(HYDRATE_BLOBS="true")

    db.capture(labeler, "cursor := 'start'")
    db.sql("CALL skywatch_hydrate()")
    state, reason = hydrate(db, ann.post)

    assert state == "refused" and "erased" in reason
    assert (db.count("records"), kept()) == before
    assert db.count("labels") == 6
    # A replayed label on an account is a reason to fetch its profile again.
    assert [target for target in fetches_of(net, ann.did) if whole or "actor.profile" not in target] == []


def test_a_backfill_brings_back_neither_the_post_nor_its_picture(db, net, labeler, kept):
    ann = Author(net, labeler, "ann")
    db.capture(labeler)
    forget(db, ann.post)

    db.sql(f"CALL skywatch_backfill({quote(ann.did)}, all_blobs := true)")

    assert tables_holding(db, "ann-caption", ann.picture) == set()
    assert kept() == {ann.avatar}


def test_what_was_never_stored_can_be_forgotten_beforehand_and_the_ban_lifted(db, net, labeler):
    post = net.post(net.account(), "synthetic")
    assert forget(db, post) == (0, 0, 0, 0)
    labeler.label(post)
    db.capture(labeler)
    assert db.count("posts") == 0

    db.sql(f"DELETE FROM deletions WHERE subject = {quote(post['uri'])}")

    assert hydrate(db, post) == ("ok", None)
    assert db.column("SELECT text FROM labeled_posts") == ["synthetic"]


def test_a_running_capture_goes_on_and_stores_the_same_picture_anew_for_another_post(db, net, labeler, kept):
    post, cid = picture_post(net, png(1))
    labeler.label(post)
    db.start(labeler)
    eventually(lambda: db.count("blobs WHERE state = 'stored'"))

    assert forget(db, post) == (1, 0, 1, 1)
    assert kept() == set()

    other, _ = picture_post(net, png(1))
    labeler.label(post, "rude")
    labeler.label(other)
    eventually(lambda: db.count("blobs WHERE state = 'stored'") and not db.count("hydration WHERE state = 'pending'"))
    assert (db.column("SELECT uri FROM posts"), kept(), db.count("labels")) == ([other["uri"]], {cid}, 3)


@pytest.mark.parametrize("method", ["getPosts", "getBlob"])
def test_a_fetch_that_is_under_way_leaves_nothing(db, net, labeler, kept, method):
    post, _ = picture_post(net, png(1))
    net.fault(match=method, delay_ms=1000)
    labeler.label(post)
    db.start(labeler)
    eventually(lambda: net.requests(method))

    forget(db, post)

    eventually(lambda: db.status()["blobs_fetched" if method == "getBlob" else "subjects_fetched"])
    db.sql("CALL skywatch_stop()")
    assert (db.count("posts"), db.count("records"), db.count("blobs"), kept()) == (0, 0, 0, set())


def test_an_export_leaves_out_what_was_forgotten(db, net, labeler):
    ann, _ = Author(net, labeler, "ann"), Author(net, labeler, "bob")
    db.capture(labeler)
    forget(db, ann.did)

    db.sql("CALL skywatch_export('dataset')")

    assert db.column("SELECT text FROM 'dataset/posts/*.parquet' ORDER BY text") == ["bob-caption", "bob-remark"]
    assert db.column("SELECT display_name FROM 'dataset/profiles/*.parquet'") == ["bob-name"]


def test_a_copy_of_the_database_holds_no_trace_and_carries_on(shell, net, labeler, tmp_path):
    """The steps in docs/training-sets.md. Without compression, the text can be searched for in the files."""
    ann, _ = Author(net, labeler, "ann"), Author(net, labeler, "bob")
    db = shell()
    db.sql("SET force_compression = 'uncompressed'")
    db.capture(labeler)
    forget(db, ann.did)
    db.sql("CHECKPOINT")
    assert b"ann-caption" in (tmp_path / "test.duckdb").read_bytes()

    for statement in ("ATTACH 'clean.duckdb' AS clean", "COPY FROM DATABASE test TO clean", "DETACH clean"):
        db.sql(statement)
    db.close()

    clean = (tmp_path / "clean.duckdb").replace(tmp_path / "test.duckdb").read_bytes()
    assert b"bob-caption" in clean and b"ann-" not in clean
    labeler.label(ann.post, "rude")
    labeler.label(net.post(net.account(), "later"))
    db = shell()
    [summary] = db.capture(labeler)
    assert (summary["stored"], db.value("SELECT count(DISTINCT id) FROM labels")) == (2, 10)
    assert db.column("SELECT text FROM labeled_posts ORDER BY text") == ["bob-caption", "bob-remark", "later"]


@pytest.mark.both_versions
def test_a_bad_argument_is_named_and_nothing_is_erased(db, net, labeler):
    ann = Author(net, labeler, "ann")
    db.capture(labeler)
    for argument, cause in {
        "NULL": "name what to forget",
        "''": "name what to forget",
        "'%'": "is not a record's AT URI",
        quote(f"at://{ann.did}/app.bsky.feed.post"): "is not a record's AT URI",
        quote(f"{ann.did}' OR true --"): "is not a record's AT URI",
        f"[{quote(ann.did)}, 'nobody.test']": "cannot tell whose handle nobody.test is",
        f"{quote(ann.did)}, database := 'absent'": "no database",
    }.items():
        assert cause in db.error(f"FROM skywatch_forget({argument})")
    assert (db.count("records"), db.count("deletions")) == (4, 0)


def test_a_blob_that_a_backfill_found_without_its_post_goes_with_the_post(db, net, kept):
    author = net.account()
    post, cid = picture_post(net, png("forgotten"), author)
    _, other = picture_post(net, png("other"), author)
    net.post(author, "the latest")
    db.sql(f"CALL skywatch_backfill('{author}', latest_posts := 1, all_blobs := true)")
    hydrate(db, post)

    assert forget(db, post) == (1, 0, 1, 2)

    assert (kept(), tables_holding(db, cid)) == ({other}, set())


def test_a_blob_whose_upload_was_never_committed_can_be_forgotten(shell, net, labeler, store):
    post, cid = picture_post(net, png(1))
    labeler.label(post)
    net.fault(match="getBlob", delay_ms=1500)
    db = shell(**store.settings)
    db.start(labeler)
    eventually(lambda: net.requests("getBlob"))
    # An open transaction on the same row keeps the outcome from being committed.
    db.sql("BEGIN")
    db.sql("DELETE FROM blob_queue")
    eventually(lambda: cid in store.objects())
    db.kill()
    db = shell(**store.settings)
    assert db.column("SELECT storage_path FROM blobs") == [None]

    db.sql(f"CALL skywatch_forget('{post['uri']}')")

    assert (store.objects(), db.count("blob_removals")) == ({}, 0)
