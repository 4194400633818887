"""The blobs of every kind of embed, and where their bytes go."""

import pytest

from support.media import cid_of, files_in, sha256
from support.pictures import png
from support.reference_hashes import reference_phash
from support.simnet import images

VIDEO = b"\0\0\0\x18ftypisom" + bytes(range(256)) * 40


@pytest.fixture
def contents(net, labeler):
    """Labels a record with each kind of embed, and returns the bytes of their blobs by CID."""
    author, by_cid = net.account(), {}

    def blob(content=None, mime="image/png"):
        content = content or png(len(by_cid))
        reference = net.blob(author, content, mime)
        by_cid[cid_of(reference)] = content
        return reference

    quoted = {"$type": "app.bsky.embed.record", "record": net.post(author)}
    for embed in [
        quoted,
        images(blob(), blob()),
        images({"cid": cid_of(blob()), "mimeType": "image/png"}),
        {"$type": "app.bsky.embed.external", "external": {"uri": "https://example.test", "thumb": blob()}},
        {"$type": "app.bsky.embed.recordWithMedia", "record": quoted, "media": images(blob())},
        {"$type": "app.bsky.embed.video", "video": blob(VIDEO, "video/mp4")},
        {"$type": "com.example.carousel", "slides": [{"picture": blob()}]},
    ]:
        labeler.label(net.post(author, embed=embed))
    for collection in ("app.bsky.graph.list", "app.bsky.feed.generator"):
        labeler.label(net.record(author, collection, {"avatar": blob()}))
    net.profile(author, avatar=blob(), banner=blob())
    labeler.label(author)
    return by_cid


@pytest.mark.both_versions
def test_every_blob_is_hashed_and_none_touches_the_disk(db, net, labeler, contents, tmp_path):
    db.capture(labeler)

    rows = db.rows(
        "SELECT blob_cid, sha256, phash, storage_path FROM (FROM blobs UNION ALL BY NAME FROM profile_blobs)"
    )
    assert sorted(rows) == sorted(
        (cid, sha256(content), None if content == VIDEO else reference_phash(content), None)
        for cid, content in contents.items()
    )
    assert len(net.requests("getBlob")) == len(contents) - 1
    db.close()
    assert [file.name for file in tmp_path.iterdir() if file.suffix not in (".stderr", ".wal")] == ["test.duckdb"]
    assert [file.name for file in tmp_path.iterdir() if b"IHDR" in file.read_bytes()] == []


def test_kept_blobs_are_files_named_by_cid(db, labeler, contents, tmp_path):
    db.capture(labeler, "hydrate_blobs := true")

    assert files_in(tmp_path / "data/blobs") == contents
    paths = db.rows("SELECT blob_cid, storage_path FROM blobs UNION SELECT blob_cid, storage_path FROM profile_blobs")
    assert {cid: (tmp_path / path).read_bytes() for cid, path in paths} == contents


def test_without_hashing_nothing_is_downloaded(shell, net, labeler, contents):
    db = shell(SKYWATCH_HASH_IMAGES="false")

    db.capture(labeler)

    assert net.requests("getBlob") == []
    assert set(db.rows("SELECT sha256, phash FROM blobs UNION SELECT sha256, phash FROM profile_blobs")) == {
        (sha256(content), None) for content in contents.values()
    }


@pytest.mark.parametrize("keeps", ["false", "true"])
def test_a_shared_blob_is_fetched_once_across_accounts_and_calls(db, net, labeler, keeps):
    for _ in range(2):
        for author in (net.account(), net.account()):
            embed = images(net.blob(author, png(1)))
            labeler.labels([{**net.post(author, embed=embed), "val": "spam"} for _ in range(10)])
        db.capture(labeler, f"hydrate_blobs := {keeps}")

    assert len(net.requests("getBlob")) == 1
    assert db.rows("SELECT phash, storage_path NOTNULL, count(*) FROM blobs GROUP BY ALL") == [
        (reference_phash(png(1)), keeps == "true", 40)
    ]


def test_a_missing_or_undecodable_image_keeps_its_row_and_its_neighbours(db, net, labeler):
    author = net.account()
    good, gone, garbled = (net.blob(author, content) for content in (png(1), png(2), b"not a picture at all"))
    net.delete_blob(author, gone)
    labeler.label(net.post(author, embed=images(gone, garbled, good, good)))

    db.capture(labeler)

    assert sorted(db.rows("SELECT blob_cid, sha256 NOTNULL, phash, error NOTNULL FROM blobs")) == sorted(
        [
            (cid_of(good), True, reference_phash(png(1)), False),
            (cid_of(gone), True, None, True),
            (cid_of(garbled), True, None, True),
        ]
    )
    assert db.column("SELECT state FROM hydration") == ["ok"]


def test_a_new_avatar_is_added_beside_the_old_one(db, net):
    author = net.account()
    for seed in (1, 1, 2):
        avatar = net.blob(author, png(seed))
        net.profile(author, avatar=avatar)
        db.sql(f"CALL skywatch_hydrate('{author}')")

    assert db.column("SELECT avatar_cid FROM profiles") == [cid_of(avatar)]
    assert db.column("SELECT phash FROM profile_blobs ORDER BY captured_at") == [
        reference_phash(png(1)),
        reference_phash(png(2)),
    ]
