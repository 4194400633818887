"""Keeping blobs, in a folder and in S3."""

import random
import socket

import pytest

from support.duck import IDLE, eventually
from support.media import cid_of, hydrate, picture_post, sha256, video_post
from support.pictures import png

# Two whole parts of an upload, and a bit.
VIDEO = random.Random(1).randbytes(11 << 20)


def digests(store):
    return {name: sha256(content) for name, content in store.objects().items()}


def test_each_blob_is_stored_once_under_its_cid(shell, net, labeler, store):
    (first, cid), (second, _), account = picture_post(net, png(1)), picture_post(net, png(1)), net.account()
    avatar = net.blob(account, png(2))
    net.profile(account, avatar=avatar)
    for subject in (first, second, account):
        labeler.label(subject)
    db = shell(**store.settings)

    db.capture(labeler)

    assert store.objects() == {cid: png(1), cid_of(avatar): png(2)}
    assert db.rows("SELECT storage_path, phash IS NOT NULL FROM blobs") == [(store.path_of(cid), True)] * 2
    assert db.column("SELECT storage_path FROM profile_blobs") == [store.path_of(cid_of(avatar))]


def test_a_failed_upload_is_retried_and_has_no_path_until_then(shell, net, labeler, store):
    post, cid = picture_post(net, png(1))
    labeler.label(post)
    store.refuse(cid)
    db = shell(**store.settings)

    db.start(labeler)

    [(error, path, has_hash)] = eventually(
        lambda: db.rows("SELECT error, storage_path, phash IS NOT NULL FROM blobs WHERE error IS NOT NULL")
    )
    assert "could not be stored" in error
    assert (path, has_hash) == (None, True)
    store.accept(cid)
    eventually(lambda: db.count("blobs WHERE storage_path IS NOT NULL"), 60)
    assert db.rows("SELECT storage_path, error FROM blobs") == [(store.path_of(cid), None)]
    assert store.objects() == {cid: png(1)}


def test_a_video_of_several_parts_is_stored_whole(shell, net, store):
    post, cid = video_post(net, VIDEO)
    db = shell(**store.settings)

    hydrate(db, post)

    assert db.rows("SELECT storage_path, sha256, size, phash, error FROM blobs") == [
        (store.path_of(cid), sha256(VIDEO), len(VIDEO), None, None)
    ]
    assert digests(store) == {cid: sha256(VIDEO)}


@pytest.mark.parametrize(("mangle", "words"), [("flip", "does not match its CID"), ("cut", "127.0.0.1")])
def test_a_spoiled_video_leaves_nothing_in_storage(shell, net, store, mangle, words):
    post, _ = video_post(net, VIDEO)
    net.fault(match="getBlob", mangle=mangle)
    db = shell(**store.settings)

    hydrate(db, post)

    assert db.rows("SELECT storage_path, state FROM blobs") == [(None, "failed")]
    assert words in db.value("SELECT error FROM blobs")
    eventually(lambda: not store.unfinished())
    assert digests(store) == {}


@pytest.mark.parametrize(("method", "query"), [("PUT", "?partNumber=2"), ("POST", "?uploadId")])
def test_an_upload_that_fails_part_way_is_aborted_and_done_again(shell, net, bucket, method, query):
    post, cid = video_post(net, VIDEO)
    bucket.refuse(cid, method, query)
    db = shell(**bucket.settings)

    hydrate(db, post)

    assert (db.rows("SELECT storage_path, state FROM blobs"), digests(bucket)) == ([(None, "failed")], {})
    eventually(lambda: not bucket.unfinished())
    bucket.accept(cid)
    db.sql("CALL skywatch_hydrate()")
    assert (db.value("SELECT storage_path FROM blobs"), digests(bucket)) == (bucket.path_of(cid), {cid: sha256(VIDEO)})


def test_turning_hydrate_blobs_on_later_fetches_what_was_only_hashed(shell, net, labeler, store):
    (picture, picture_cid), (video, video_cid) = picture_post(net, png(1)), video_post(net, VIDEO[:1000])
    labeler.label(picture)
    labeler.label(video)
    db = shell(**store.settings | {"HYDRATE_BLOBS": None})
    db.capture(labeler)
    hashes = db.rows("SELECT blob_cid, sha256, phash, pdq FROM blobs ORDER BY ALL")
    assert (store.objects(), len(net.requests(picture_cid)), net.requests(video_cid)) == ({}, 1, [])

    db.sql("SET skywatch_hydrate_blobs = true")
    db.capture(labeler)

    assert store.objects() == {picture_cid: png(1), video_cid: VIDEO[:1000]}
    assert db.rows("SELECT blob_cid, sha256, phash, pdq FROM blobs WHERE storage_path NOTNULL ORDER BY ALL") == hashes
    net.clear_requests()
    db.capture(labeler)
    assert net.requests("getBlob") == []


def test_a_takedown_removes_the_object(shell, net, labeler, store):
    (post, _), (other, other_cid) = picture_post(net, png(1)), picture_post(net, png(2))
    db = shell(**store.settings)
    hydrate(db, post)
    hydrate(db, other)
    assert len(store.objects()) == 2

    labeler.label(post, "!takedown")
    db.capture(labeler)

    assert list(store.objects()) == [other_cid]


@pytest.mark.parametrize("make_post", [lambda net: picture_post(net, png(1)), lambda net: video_post(net, VIDEO)])
def test_what_killed_writes_left_goes_when_the_blob_is_stored_or_removed(db, net, labeler, kept, tmp_path, make_post):
    (post, cid), folder = make_post(net), tmp_path / "data/blobs"
    folder.mkdir(parents=True)
    for name in (f"{cid}#1", f"{cid}#3", "other#1"):
        (folder / name).write_bytes(b"half")
    db.sql("SET skywatch_hydrate_blobs = true")

    hydrate(db, post)

    assert kept() == {cid, "other#1"}
    (folder / f"{cid}#2").write_bytes(b"half")
    labeler.label(post, "!takedown")
    db.capture(labeler)
    assert kept() == {"other#1"}


def test_a_removal_that_fails_is_reported_and_done_by_the_next_call(shell, net, labeler, bucket):
    post, cid = picture_post(net, png(1))
    db = shell(**bucket.settings)
    hydrate(db, post)
    bucket.refuse(cid, "DELETE")
    labeler.label(post, "!takedown")

    db.capture(labeler)

    assert db.value("SELECT storage_path FROM blobs") == bucket.path_of(cid)
    assert any("could not be removed" in line["message"] for line in db.log())
    bucket.accept(cid)
    db.capture(labeler)
    assert (db.value("SELECT storage_path FROM blobs"), bucket.objects()) == (None, {})


@pytest.mark.parametrize("keep", ["false", "true"])
def test_with_hashing_off_no_image_is_downloaded(shell, net, labeler, keep):
    (post, _), account = picture_post(net, png(1)), net.account()
    net.profile(account, avatar=net.blob(account, png(2)))
    labeler.label(post)
    labeler.label(account)
    db = shell(SKYWATCH_HASH_IMAGES="false", HYDRATE_BLOBS=keep)

    db.capture(labeler)

    assert net.requests("getBlob") == []
    assert db.rows("SELECT sha256, phash, storage_path FROM blobs") == [(sha256(png(1)), None, None)]
    assert db.rows("SELECT sha256, phash, storage_path FROM profile_blobs") == [(sha256(png(2)), None, None)]
    db.sql("SET skywatch_hash_images = true")
    db.capture(labeler)
    assert db.count("blobs WHERE phash IS NOT NULL") == db.count("profile_blobs WHERE phash IS NOT NULL") == 1


def test_a_bucket_may_have_a_prefix(shell, net, bucket):
    post, cid = picture_post(net, png(1))
    db = shell(**bucket.settings | {"S3_BUCKET": f"{bucket.name}/team/media"})

    hydrate(db, post)

    assert db.value("SELECT storage_path FROM blobs") == bucket.path_of(f"team/media/{cid}")
    assert bucket.objects() == {f"team/media/{cid}": png(1)}


def failure_at_the_start(shell, net, labeler, settings):
    labeler.label(picture_post(net, png(1))[0])
    db = shell(**settings)
    errors = {db.error(f"CALL skywatch_capture('{labeler.url}'{end})") for end in ("", f", {IDLE}")}
    assert net.requests("subscribeLabels") == net.requests("getBlob") == []
    return errors


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"S3_BUCKET": None}, "S3_BUCKET"),
        ({"S3_BUCKET": "no-such-bucket"}, "s3://no-such-bucket"),
        ({"S3_BUCKET": "two words"}, "S3_BUCKET"),
        ({"AWS_SECRET_ACCESS_KEY": "two words"}, "AWS_SECRET_ACCESS_KEY"),
        ({"BLOB_STORAGE_TYPE": "tape"}, "BLOB_STORAGE_TYPE"),
        ({"BLOB_STORAGE_TYPE": "local", "BLOB_STORAGE_PATH": "test.duckdb/blobs"}, "BLOB_STORAGE_PATH"),
    ],
)
def test_bad_storage_settings_fail_the_call_at_its_start(shell, net, labeler, bucket, change, words):
    for error in failure_at_the_start(shell, net, labeler, bucket.settings | change):
        assert words in error


def test_a_store_that_is_down_fails_the_call_at_its_start(shell, net, labeler, bucket):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        settings = bucket.settings | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{closed.getsockname()[1]}"}

        for error in failure_at_the_start(shell, net, labeler, settings):
            assert "AWS_ENDPOINT_URL" in error


def test_a_refused_key_fails_the_call_and_is_not_shown(shell, net, labeler, s3, bucket):
    page = b"<Error><Code>InvalidAccessKeyId</Code><Message>synthetic-key-id is unknown</Message></Error>"
    s3.refusals["PUT", bucket.name] = ("403 Forbidden", page)

    for error in failure_at_the_start(shell, net, labeler, bucket.settings):
        assert "InvalidAccessKeyId" in error
        assert "synthetic-key" not in error


def test_an_image_too_large_to_hash_is_fetched_once_bytes_are_kept(shell, net, labeler, kept):
    post, cid = picture_post(net, png(1) + bytes(17 << 20))
    labeler.label(post)
    db = shell()
    db.capture(labeler)
    assert db.column("SELECT state FROM blobs") == ["refused"]

    db.sql("CALL skywatch_hydrate(hydrate_blobs := true)")

    assert (db.column("SELECT state FROM blobs"), kept()) == (["stored"], {cid})
