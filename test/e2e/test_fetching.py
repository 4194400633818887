"""Fetching from hosts that fail, crawl, move or limit us, and posts that nobody validated."""

import json
import time

import pytest

from support.duck import eventually
from support.media import cid_of, hydrate, picture_post, sha256
from support.pictures import png
from support.simnet import images

STATES = "SELECT state, count(*) FROM hydration GROUP BY ALL ORDER BY ALL"


def label_hidden_posts(net, labeler, count, author=None):
    """Posts that only their PDS has."""
    author = author or net.account()
    labeler.labels([{**net.post(author, appview="hidden"), "val": "spam"} for _ in range(count)])


def test_transient_failures_are_retried_with_no_new_label(db, net, labeler):
    faults = [
        {"status": 500},
        {"status": 502, "body": "<html>Bad Gateway</html>"},
        {"status": 200, "body": "<html>Log in to this network</html>"},
        {"status": 404, "body": "<html>No such page</html>"},
        {"mangle": "cut"},
    ]
    for number, fault in enumerate(faults):
        author = net.account()
        blob = net.blob(author, png(number))
        labeler.label(net.post(author, rkey=f"post{number}", appview="hidden", embed=images(blob)))
        net.fault(net.pds, f"post{number}", times=1, **fault)
        net.fault(net.pds, cid_of(blob), times=1, **fault)
    unresolved = net.account()
    net.fault(net.plc, unresolved, status=503, times=1)
    labeler.label(unresolved)

    db.start(labeler)

    eventually(lambda: db.count("blobs WHERE phash NOTNULL AND error ISNULL") == 5 and db.count("profiles"))
    assert db.rows("SELECT state, reason, attempts FROM hydration") == [("ok", None, 2)] * 6


def test_retries_survive_a_kill(shell, net, labeler):
    labeler.label(picture_post(net, png(1))[0])
    label_hidden_posts(net, labeler, 1)
    net.set_service(net.pds, down=True)
    db = shell()
    db.capture(labeler)
    assert (db.rows(STATES), db.column("SELECT state FROM blobs")) == ([("failed", 1), ("ok", 1)], ["failed"])
    db.kill()
    net.set_service(net.pds, down=False)

    db = shell()
    db.start(labeler)

    eventually(lambda: db.count("posts") == 2 and db.count("blobs WHERE phash IS NOT NULL"), 60)


def test_the_wait_between_retries_grows_from_seconds_to_a_day(db, net):
    post = net.post(net.account(), appview="hidden")
    net.fault(match="getRecord", status=500)
    hydrate(db, post)
    waits = []

    for _ in range(14):
        waits.append(db.value("SELECT epoch(retry_at - attempted_at) FROM hydration WHERE state = 'failed'"))
        db.sql("CALL skywatch_hydrate()")

    assert 1 <= waits[0] < 10
    assert waits[2:12] == sorted(waits[2:12])
    assert all(86_400 <= wait <= 110_000 for wait in waits[11:])
    assert db.rows("SELECT attempts, reason FROM hydration") == [(15, f"{net.pds} answered HTTP 500")]


def test_what_is_gone_is_named_and_not_retried(db, net, labeler):
    deleted, (post, _) = net.post(net.account()), picture_post(net, png(1), author := net.account())
    net.delete(deleted)
    net.delete_blob(author, net.blob(author, png(1)))
    labeler.label(deleted)
    labeler.label(post)
    for status in ("deactivated", "takendown", "deleted"):
        labeler.label(net.post(net.account(status=status)))

    db.capture(labeler)

    assert db.rows(STATES) == [("account_inactive", 3), ("not_found", 1), ("ok", 1)]
    assert db.column("SELECT reason FROM hydration WHERE state = 'account_inactive' ORDER BY ALL") == [
        f"the account is {status}" for status in ("deactivated", "deleted", "takendown")
    ]
    assert db.rows("SELECT state, sha256 FROM blobs") == [("not_found", sha256(png(1)))]
    assert db.count("hydration WHERE retry_at IS NOT NULL") == db.count("blob_queue") == 0


def test_a_host_that_hangs_holds_up_no_other(shell, net, labeler):
    slow = net.add_pds()
    net.set_service(slow, latency_ms=600_000)
    # Of more than fit in memory at once, so that those behind them must be reached in the database.
    labeler.bulk(1500, authors=5, hosts=[slow], hidden_one_in=1)
    labeler.bulk(1500, first=1500, fresh=True)
    author = net.account()
    for number, cts in enumerate(["2025-01-01T00:00:00Z", "2025-01-02T00:00:00Z"]):
        labeler.label(net.post(author, appview="hidden", embed=images(net.blob(author, png(number)))), cts=cts)
    db = shell(SKYWATCH_REQUEST_TIMEOUT="10m")

    db.start(labeler)

    eventually(lambda: db.count("blobs WHERE phash IS NOT NULL") == 2)
    labeler.bulk(400, first=3000, fresh=True)
    label_hidden_posts(net, labeler, 1)
    eventually(lambda: db.rows(STATES) == [("ok", 3), ("pending", 3400)])
    db.sql("CALL skywatch_stop()")
    net.set_service(slow, latency_ms=0)
    db.sql("SET skywatch_rate_limit = '100000/s'")
    assert db.rows("CALL skywatch_hydrate()") == [("ok", 3400)]


def test_a_host_whose_downloads_hang_holds_up_no_record_and_no_other_host(shell, net, labeler):
    slow = net.add_pds()
    author = net.account(pds=slow)
    net.fault(slow, "getBlob", delay_ms=600_000)
    for post in range(16):
        labeler.label(net.post(author, embed=images(*(net.blob(author, b"%d %d" % (post, n)) for n in range(20)))))
    db = shell(SKYWATCH_REQUEST_TIMEOUT="10m")
    db.start(labeler)
    eventually(lambda: db.count("blobs") == 320)

    label_hidden_posts(net, labeler, 1, author)
    labeler.label(picture_post(net, png(1))[0])

    eventually(lambda: db.count("posts") == 18 and db.count("blobs WHERE phash IS NOT NULL"))


def test_a_blob_that_always_fails_holds_up_neither_its_post_nor_its_neighbours(db, net, labeler):
    author = net.account()
    blobs = [net.blob(author, png(number)) for number in range(4)]
    net.fault(match=cid_of(blobs[0]), status=500)
    labeler.label(net.post(author, embed=images(*blobs)))

    db.capture(labeler)

    assert db.rows(STATES) == [("ok", 1)]
    assert db.count("blobs WHERE phash IS NOT NULL") == 3
    assert db.rows("SELECT blob_cid, sha256, error FROM blobs WHERE phash IS NULL") == [
        (cid_of(blobs[0]), sha256(png(0)), f"{net.pds} answered HTTP 500")
    ]


@pytest.mark.parametrize("fault", [{"status": 500}, {"status": 200, "body": "{}"}])
def test_posts_come_from_their_pds_when_the_appview_fails(db, net, labeler, fault):
    labeler.bulk(60, authors=3)
    net.fault(net.appview, **fault)

    db.capture(labeler)

    assert db.rows(STATES) == [("ok", 60)]


def test_a_post_with_an_absurd_date_is_stored(db, net, labeler):
    dates = {
        "0001-01-01T00:00:00Z": "0001-01-01 00:00:00",
        "9999-12-31T23:59:59Z": "9999-12-31 23:59:59",
        "2025-10-01T12:00:00.123456789Z": "2025-10-01 12:00:00.123456",
        **dict.fromkeys(["2025-02-30T00:00:00Z", "+275760-09-13T00:00:00Z", "yesterday", "infinity", "", 7, None]),
    }
    author = net.account()
    for date in dates:
        labeler.label(net.post(author, repr(date), createdAt=date))

    db.capture(labeler)

    assert dict(db.rows("SELECT text, created_at FROM posts")) == {repr(date): time for date, time in dates.items()}


@pytest.mark.both_versions
def test_a_nul_in_a_post_or_profile_is_stored(db, net, labeler):
    author, text = net.account(), "before\0after"
    net.profile(author, displayName=text)
    labeler.label(net.post(author, text, embed=images(net.blob(author, png(1)), alt=text)))
    labeler.label(author)

    db.capture(labeler)

    columns = "hex(text), hex(alt), hex(display_name), hex(embeds->>'$[0].images[0].alt')"
    assert db.rows(f"SELECT {columns} FROM posts, blobs, profiles") == [(text.encode().hex().upper(),) * 4]


def test_a_post_with_fields_of_the_wrong_type_is_stored_whole(db, net, labeler):
    fields = {"text": 7, "langs": "en", "facets": {}, "tags": [1], "reply": "no", "embed": [None, {"$type": "blob"}]}
    labeler.label(net.record(net.account(), "app.bsky.feed.post", fields))

    db.capture(labeler)

    assert db.rows("SELECT text, created_at, langs::TEXT FROM posts") == [(None, None, '"en"')]
    assert json.loads(db.value("SELECT value::TEXT FROM records")) == {"$type": "app.bsky.feed.post", **fields}


def test_images_are_found_in_any_embed_and_in_legacy_references(db, net, labeler):
    author = net.account()
    blobs = [net.blob(author, png(number)) for number in range(4)]
    embeds = [
        {"$type": "test.example.unknown", "pages": [{"layers": [blobs[0]]}]},
        {"$type": "app.bsky.embed.gallery", "items": [{"image": blobs[1]}, {"image": blobs[1]}]},
        {"$type": "app.bsky.embed.recordWithMedia", "media": images(blobs[2])},
        images({"cid": cid_of(blobs[3]), "mimeType": "image/png"}),
    ]
    for number, embed in enumerate(embeds):
        labeler.label(net.post(author, str(number), embed=embed))

    db.capture(labeler)

    rows = db.rows("SELECT embeds::TEXT, sha256, width FROM posts JOIN blobs ON post_uri = uri ORDER BY text")
    assert [(json.loads(stored), *rest) for stored, *rest in rows] == [
        ([embed], sha256(png(number)), 128) for number, embed in enumerate(embeds)
    ]


@pytest.mark.parametrize("is_old_host_down", [False, True])
def test_an_account_that_moved_is_followed_to_its_new_pds(db, net, labeler, is_old_host_down):
    old = net.add_pds()
    author = net.account(pds=old)
    label_hidden_posts(net, labeler, 1, author)
    db.start(labeler)
    eventually(lambda: db.count("posts"))

    net.set_account(author, pds=net.pds)
    net.set_service(old, down=is_old_host_down)
    # A document from the last second is trusted.
    time.sleep(1)
    label_hidden_posts(net, labeler, 1, author)

    eventually(lambda: db.count("hydration WHERE state NOT IN ('pending', 'failed')") == 2, 60)
    assert db.rows(STATES) == [("ok", 2)]


def test_a_record_is_not_given_up_while_the_directory_cannot_say_whether_its_account_moved(db, net, labeler):
    author = net.account(pds=net.add_pds())
    label_hidden_posts(net, labeler, 1, author)
    db.start(labeler)
    eventually(lambda: db.count("posts"))
    net.set_account(author, pds=net.pds)
    net.fault(net.plc, match=author, status=500, times=1)
    time.sleep(1)

    label_hidden_posts(net, labeler, 1, author)

    eventually(lambda: db.count("hydration WHERE state NOT IN ('pending', 'failed')") == 2, 60)
    assert db.rows(STATES) == [("ok", 2)]


def test_a_handle_that_could_not_be_checked_is_checked_later(db, net, labeler):
    net.fault(match="handle=author.test", status=503, times=1)
    labeler.label(net.account(handle="author.test"))

    db.start(labeler)

    eventually(lambda: db.rows("SELECT handle, handle_verified FROM profiles") == [("author.test", True)])
