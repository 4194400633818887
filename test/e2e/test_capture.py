"""From a labeler to labels, posts, profiles and image hashes."""

import hashlib
import io
import json

import imagehash
from PIL import Image

from support.duck import eventually
from support.pictures import png
from support.simnet import images


def test_a_labeled_post_is_stored_with_its_image_hashes(db, net, labeler):
    author, picture = net.account(), png(1)
    embed = images(net.blob(author, picture), alt="a grid")
    post = net.post(author, "hello", embed=embed, langs=["en"], createdAt="2025-10-01T21:00:00+09:00")
    labeler.label(post)

    [summary] = db.capture(labeler)

    assert (summary["source"], summary["cursor"], summary["stored"]) == (labeler.url, 1, 1)
    assert db.rows("SELECT uri, cid, val, neg, src, seq, sig_status FROM labels") == [
        (post["uri"], post["cid"], "spam", False, labeler.did, 1, "valid")
    ]
    assert db.rows("SELECT text, createdAt, is_reply, labels, retracted, content_matches FROM labeled_posts") == [
        ("hello", "2025-10-01 12:00:00", False, ["spam"], [], True)
    ]
    assert json.loads(db.value("SELECT embeds::VARCHAR FROM posts")) == [embed]
    assert db.rows("SELECT sha256, phash, alt, storage_path FROM blobs") == [
        (hashlib.sha256(picture).hexdigest(), str(imagehash.phash(Image.open(io.BytesIO(picture)))), "a grid", None)
    ]
    assert db.rows("SELECT subject, state FROM hydration") == [(post["uri"], "ok")]


def test_a_background_capture_leaves_the_prompt_free(db, net, labeler):
    [row] = db.start(labeler.handle)
    assert "as long as this database stays open" in row["message"]
    author = net.account(handle="author.test")
    net.profile(author, displayName="Author", avatar=net.blob(author, png(2)))

    labeler.label(author)

    eventually(lambda: db.count("profile_blobs WHERE phash IS NOT NULL"))
    assert db.rows("SELECT handle, handle_verified, displayName, labels FROM labeled_profiles") == [
        ("author.test", True, "Author", ["spam"])
    ]
    assert "already running" in db.error(f"CALL skywatch_capture('{labeler.url}')")
    assert db.column("SELECT state FROM skywatch_stop()") == ["stopped"]


def test_the_next_call_resumes_and_stores_nothing_twice(db, labeler):
    labeler.bulk(3000)
    db.capture(labeler)
    labeler.bulk(2000, first=3000)

    [summary] = db.capture(labeler)

    assert (summary["received"], summary["stored"], summary["cursor"]) == (2000, 2000, 5000)
    assert db.rows("SELECT count(*), count(DISTINCT uri), count(DISTINCT id) FROM labels") == [(5000, 5000, 5000)]
    assert db.count("posts") == db.count("records") == db.count("hydration WHERE state = 'ok'") == 5000
