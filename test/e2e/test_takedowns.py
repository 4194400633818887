"""Media of a subject labeled !takedown or !suspend is hashed, but not kept."""

import pytest

from support.duck import eventually
from support.media import cid_of, hydrate, picture_post, video_post
from support.pictures import png

EVERY_BLOB = "(FROM blobs UNION ALL BY NAME FROM profile_blobs)"


@pytest.fixture
def db(shell):
    return shell(HYDRATE_BLOBS="true")


def with_path(db):
    return set(db.column(f"SELECT blob_cid FROM {EVERY_BLOB} WHERE storage_path IS NOT NULL"))


class Cast:
    """Subjects that each have a picture and a label. `take_down` strikes all but `spared`, each in another way."""

    def __init__(self, net, labeler):
        self.labeler, self.targets, self.cids = labeler, [], set()
        for val in ("!takedown", "!suspend"):
            for way in ("post", "did", "at://did", "profile"):
                author = net.account()
                if way != "profile":
                    post, cid = picture_post(net, png(val + way), author)
                    self.add(post, cid)
                if way != "post":
                    avatar = net.blob(author, png(f"avatar {val} {way}"))
                    profile = net.profile(author, avatar=avatar)
                    self.add(author, cid_of(avatar))
                uri = {"did": author, "at://did": f"at://{author}"}.get(way) or (post if way == "post" else profile)
                self.targets.append((uri, val))
        post, self.spared = picture_post(net, png("spared"))
        self.add(post, self.spared)

    def add(self, subject, cid):
        self.labeler.label(subject)
        self.cids.add(cid)

    def take_down(self):
        for target, val in self.targets:
            self.labeler.label(target, val)


@pytest.mark.parametrize("wanted", [None, "spam"])
def test_media_that_is_taken_down_already_is_hashed_but_not_stored(shell, net, labeler, kept, wanted):
    cast, db = Cast(net, labeler), shell(HYDRATE_BLOBS="true", CAPTURE_LABELS=wanted)
    cast.take_down()
    db.capture(labeler, "hydrate := false")

    db.sql("CALL skywatch_hydrate()")

    assert kept() == with_path(db) == {cast.spared}
    assert set(db.column(f"SELECT blob_cid FROM {EVERY_BLOB} WHERE pdq IS NOT NULL")) == cast.cids
    assert not any("removed" in line["message"] for line in db.log())
    assert db.count("labels WHERE val <> 'spam'") == (0 if wanted else 8)


@pytest.mark.parametrize("wanted", [None, "spam"])
def test_a_later_takedown_removes_the_bytes_and_leaves_the_hashes(shell, net, labeler, kept, wanted):
    cast, db = Cast(net, labeler), shell(HYDRATE_BLOBS="true", CAPTURE_LABELS=wanted)
    db.capture(labeler)
    hashes = db.rows(f"SELECT blob_cid, sha256, phash, pdq FROM {EVERY_BLOB} ORDER BY ALL")
    assert kept() == with_path(db) == cast.cids

    cast.take_down()
    db.capture(labeler)

    assert kept() == with_path(db) == {cast.spared}
    assert db.rows(f"SELECT blob_cid, sha256, phash, pdq FROM {EVERY_BLOB} ORDER BY ALL") == hashes


def test_a_background_capture_removes_the_bytes_as_the_takedown_arrives(db, net, labeler, kept):
    post, cid = picture_post(net, png(1))
    labeler.label(post)
    db.start(labeler)
    eventually(lambda: with_path(db) == {cid})

    labeler.label(post, "!takedown")

    eventually(lambda: not with_path(db))
    assert kept() == set()


def test_a_takedown_removes_bytes_even_when_the_call_fetches_and_keeps_none(db, net, labeler, kept):
    post, cid = picture_post(net, png(1))
    hydrate(db, post)
    assert kept() == {cid}
    labeler.label(post, "!takedown")

    db.capture(labeler, "hydrate := false", "hydrate_blobs := false")

    assert kept() == with_path(db) == set()


def test_a_takedown_during_the_download_still_counts(db, net, labeler, kept):
    post, _ = picture_post(net, png(1))
    net.fault(match="getBlob", delay_ms=700)
    labeler.label(post)
    db.start(labeler)
    eventually(lambda: net.requests("getBlob"))

    labeler.label(post, "!takedown")

    eventually(lambda: db.count("blobs WHERE state = 'withheld' AND phash IS NOT NULL"))
    assert kept() == with_path(db) == set()


def test_a_taken_down_video_is_not_even_downloaded(db, net, labeler, kept):
    labeler.label(video_post(net, b"a synthetic video")[0], "!takedown")

    db.capture(labeler)

    assert (net.requests("getBlob"), kept(), db.column("SELECT state FROM blobs")) == ([], set(), ["withheld"])


@pytest.mark.parametrize("is_takedown_first", [True, False])
def test_bytes_that_a_taken_down_post_shares_are_kept_for_no_post(db, net, labeler, kept, is_takedown_first):
    labels = [(picture_post(net, png(1))[0], "!takedown"), (picture_post(net, png(1))[0], "spam")]

    for post, val in labels if is_takedown_first else reversed(labels):
        labeler.label(post, val)
        db.capture(labeler)

    assert kept() == with_path(db) == set()
    assert db.count("blobs WHERE phash IS NOT NULL") == 2


def test_bytes_on_their_way_to_storage_go_when_a_taken_down_post_turns_out_to_share_them(db, net, labeler, kept):
    (clean, _), (down, _) = picture_post(net, png(1)), picture_post(net, png(1))
    labeler.label(clean)
    labeler.label(down, "!takedown")
    net.fault(net.appview, "getPosts", status=503)
    net.fault(match=down["uri"].rsplit("/")[-1], delay_ms=400)
    net.fault(match="getBlob", delay_ms=1200)

    db.capture(labeler)

    assert db.count("blobs WHERE phash IS NOT NULL") == 2
    assert kept() == with_path(db) == set()


@pytest.mark.both_versions
def test_media_is_stored_again_once_every_takedown_is_negated(db, net, labeler, kept):
    (post, cid), other = picture_post(net, png(1)), net.labeler()
    for source in (labeler, other):
        source.label(post, "!takedown", cts="2025-10-01T12:00:00Z")
        db.capture(source)

    for source, expected in [(labeler, set()), (other, {cid})]:
        source.label(post, "!takedown", neg=True, cts="2025-10-02T12:00:00Z")
        db.capture(source)
        db.sql("CALL skywatch_hydrate()")
        assert kept() == with_path(db) == expected


def test_an_expired_or_forged_takedown_removes_nothing(db, net, labeler, kept):
    post, cid = picture_post(net, png(1))
    hydrate(db, post)
    labeler.label(post, "!suspend", cts="2025-01-01T00:00:00Z", exp="2025-01-02T00:00:00Z")
    labeler.label(post, "!takedown", signature="forged")

    db.capture(labeler)

    assert db.column("SELECT sig_status FROM labels ORDER BY seq") == ["valid", "invalid"]
    assert kept() == with_path(db) == {cid}


@pytest.mark.parametrize("signature", ["forged", "none"])
def test_a_forged_negation_lifts_no_takedown(db, net, labeler, kept, signature):
    post, _ = picture_post(net, png(1))
    labeler.label(post, "!takedown", cts="2025-10-01T12:00:00Z")
    labeler.label(post, "!takedown", neg=True, cts="2025-10-02T12:00:00Z", signature=signature)

    db.capture(labeler)
    db.sql("CALL skywatch_hydrate()")

    assert (kept(), db.column("SELECT state FROM blobs")) == (set(), ["withheld"])


def test_a_separate_setting_keeps_taken_down_media_while_it_is_on(db, net, labeler, kept):
    post, cid = picture_post(net, png(1))
    labeler.label(post, "!takedown")

    for setting, expected in [("false", set()), ("true", {cid}), ("false", set())]:
        db.sql(f"SET skywatch_store_takedown_blobs = {setting}")
        db.capture(labeler)
        assert kept() == with_path(db) == expected


def test_a_removal_stays_owed_while_its_folder_is_out_of_reach(shell, db, net, labeler, tmp_path, kept):
    post, cid = picture_post(net, png(1))
    hydrate(db, post)
    db.close()
    (tmp_path / "data/blobs").rename(tmp_path / "unmounted")
    labeler.label(post, "!takedown")
    db = shell()

    db.capture(labeler)
    assert with_path(db) == {cid}
    assert "its folder cannot be found" in db.status()["message"]

    (tmp_path / "unmounted").rename(tmp_path / "data/blobs")
    db.capture(labeler)
    assert (with_path(db), kept()) == (set(), set())


def test_a_removal_stays_owed_while_the_store_lacks_its_bucket(shell, net, labeler, bucket):
    db = shell(**bucket.settings)
    post, cid = picture_post(net, png(1))
    hydrate(db, post)
    bucket.server.refusals["DELETE", cid] = ("404 Not Found", b"<Error><Code>NoSuchBucket</Code></Error>")
    labeler.label(post, "!takedown")

    db.capture(labeler)
    assert with_path(db) == {cid}
    assert "NoSuchBucket" in db.status()["message"]

    bucket.accept(cid)
    db.capture(labeler)
    assert (with_path(db), bucket.objects()) == (set(), {})


@pytest.mark.parametrize("other_comes", ["before", "after"])
def test_erasing_a_taken_down_post_does_not_release_its_bytes(db, net, labeler, kept, other_comes):
    (struck, cid), (other, _) = picture_post(net, png(1)), picture_post(net, png(1))
    labeler.label(struck, "!takedown")
    if other_comes == "before":
        labeler.label(other)
    db.capture(labeler)

    db.sql(f"CALL skywatch_forget('{struck['uri']}')")
    labeler.label(other, "rude")
    db.capture(labeler)
    assert (db.column("SELECT state FROM blobs"), kept()) == (["withheld"], set())

    labeler.label(struck, "!takedown", neg=True)
    for _ in range(2):
        db.capture(labeler)
    assert kept() == {cid}


@pytest.mark.parametrize("keeper", ["stored", "forgotten"])
def test_a_takedown_finds_a_video_that_was_kept_for_another_post(db, net, labeler, kept, keeper):
    (first, cid), (second, _) = video_post(net, b"a synthetic video"), video_post(net, b"a synthetic video")
    hydrate(db, first)
    db.start(labeler, "hydrate_blobs := false")
    if keeper == "forgotten":
        labeler.label(second)
        eventually(lambda: db.count("blobs") == 2)
        db.sql(f"CALL skywatch_forget('{first['uri']}')")
    assert kept() == {cid}
    # The takedown's own purge is then over before the post is known.
    net.fault(net.appview, delay_ms=500)

    labeler.label(second, "!takedown")

    eventually(lambda: kept() == set())


def test_bytes_that_a_running_job_has_removed_are_stored_anew_when_allowed(db, net, labeler, kept):
    (struck, cid), (other, _) = picture_post(net, png(1)), picture_post(net, png(1))
    labeler.label(struck)
    db.start(labeler)
    eventually(lambda: with_path(db))
    labeler.label(struck, "!takedown")
    eventually(lambda: not with_path(db))
    db.sql(f"CALL skywatch_forget('{struck['uri']}')")

    labeler.labels([{**struck, "val": "!takedown", "neg": True}, {**other, "val": "spam"}])

    eventually(lambda: with_path(db))
    assert kept() == {cid}


def test_an_unsigned_copy_that_has_expired_lifts_no_signed_takedown(db, net, labeler, kept):
    post, _ = picture_post(net, png(1))
    labeler.label(post, "!takedown", cts="2025-01-01T00:00:00.000Z")
    labeler.label(post, "!takedown", signature="none", cts="2025-02-01T00:00:00.000Z", exp="2025-02-02T00:00:00.000Z")

    db.capture(labeler)

    assert (db.column("SELECT state FROM blobs"), kept()) == (["withheld"], set())


def test_a_forged_takedown_stays_forged_in_a_replay_that_checks_nothing(db, net, labeler, kept):
    post, cid = picture_post(net, png(1))
    labeler.label(post)
    labeler.label(post, "!takedown", signature="forged")
    db.capture(labeler)

    db.capture(labeler, "verify := false", "cursor := 'start'")

    assert kept() == {cid}


def test_a_forged_copy_does_not_shut_out_a_takedown_that_is_not_checked(db, net, labeler, kept):
    post, _ = picture_post(net, png(1))
    labeler.label(post)
    labeler.label(post, "!takedown", signature="forged", cts="2025-01-01T00:00:00.000Z")
    db.capture(labeler)
    labeler.label(post, "!takedown", cts="2025-01-01T00:00:00.000Z")

    db.capture(labeler, "verify := false")

    assert kept() == set()
