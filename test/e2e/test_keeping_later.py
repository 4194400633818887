"""skywatch_hydrate(hydrate_blobs := true) keeps the bytes that earlier runs only hashed."""

import pytest

from support.duck import quote
from support.media import picture_post, video_post
from support.pictures import png

KEEP = "CALL skywatch_hydrate(hydrate_blobs := true)"


@pytest.mark.both_versions
def test_hashed_and_skipped_blobs_are_kept_and_counted(db, net, labeler, kept, author):
    (image, image_cid), (video, video_cid) = picture_post(net, png(1)), video_post(net, b"synthetic video")
    gone, gone_cid = picture_post(net, png(2), author)
    for post in (image, video, gone):
        labeler.label(post)
    db.capture(labeler)
    net.delete_blob(author, {"ref": {"$link": gone_cid}})

    rows = db.rows(KEEP)

    assert (kept(), db.count("blobs WHERE phash NOTNULL")) == ({image_cid, video_cid}, 2)
    assert rows == [("blob_not_found", 1), ("blob_stored", 2)]
    assert db.rows(KEEP) == []


@pytest.mark.both_versions
def test_nothing_of_a_takedown_or_of_erased_content_is_downloaded(db, net, labeler, kept):
    (down, _), (copy, _), (forgotten, _) = (picture_post(net, png(number)) for number in (1, 1, 2))
    video, _ = video_post(net, b"synthetic video")
    for post in (down, copy, forgotten, video):
        labeler.label(post)
    for post in (down, video):
        labeler.label(post, "!takedown")
    db.capture(labeler)
    db.sql(f"CALL skywatch_forget({quote(forgotten['uri'])})")
    net.clear_requests()

    rows = db.rows(KEEP)

    assert (kept(), net.requests("getBlob")) == (set(), [])
    assert db.rows("SELECT state, count(phash), count(*) FROM blobs GROUP BY ALL") == [("withheld", 2, 3)]
    assert rows == [("blob_withheld", 3)]
