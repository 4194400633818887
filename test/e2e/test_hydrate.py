"""Fetching subjects: on request, from the queue, and in every state."""

import json

import pytest

from support.duck import eventually, quote
from support.pictures import png
from support.simnet import POST, images


def hydrate(db, *subjects):
    return db.rows(f"SELECT subject, state FROM skywatch_hydrate([{', '.join(map(quote, subjects))}])")


def test_a_subject_can_be_named_in_every_form(db, net):
    author = net.account(handle="author.test")
    net.profile(author, displayName="Author")
    post = net.post(author, "hello", rkey="3k")["uri"]

    for typed, subject in [
        (post, post),
        (f"at://author.test/{POST}/3k", post),
        ("https://bsky.app/profile/author.test/post/3k?ref=share", post),
        (f"https://bsky.app/profile/{author}/post/3k", post),
        (author, author),
        (" @Author.test ", author),
        ("https://bsky.app/profile/author.test", author),
    ]:
        assert db.rows(f"SELECT subject, state FROM skywatch_hydrate({quote(typed)})") == [(subject, "ok")], typed

    assert db.rows("SELECT uri, text FROM posts") == [(post, "hello")]
    assert db.rows("SELECT did, displayName FROM profiles") == [(author, "Author")]
    assert (db.count("hydration"), db.count("records"), db.count("labeled_posts")) == (2, 2, 0)


@pytest.mark.both_versions
def test_a_list_gives_a_row_per_subject_in_order(db, net):
    author = net.account()
    post, missing = net.post(author)["uri"], f"at://{author}/{POST}/none"

    assert hydrate(db, missing, post, "nobody.test", author, post) == [
        (missing, "not_found"),
        (post, "ok"),
        ("nobody.test", "not_found"),
        (author, "ok"),
    ]
    assert hydrate(db) == []


@pytest.mark.both_versions
def test_a_post_is_stored_with_all_its_fields(db, net):
    author = net.account()
    root, parent = net.post(author), net.post(author)
    facets = [{"index": {"byteStart": 0, "byteEnd": 5}, "features": [{"$type": "x.y.z#tag", "tag": "täg"}]}]
    fields = {"facets": facets, "langs": ["ja", "en"], "tags": ["ünï"], "reply": {"root": root, "parent": parent}}
    post = net.post(author, "#täg 🦋 '; --\n", **fields)

    hydrate(db, post["uri"], root["uri"])

    columns = "did, cid, text, is_reply, reply_root, reply_parent, embeds"
    assert db.rows(f"SELECT {columns} FROM posts ORDER BY is_reply") == [
        (author, root["cid"], "", False, None, None, None),
        (author, post["cid"], "#täg 🦋 '; --\n", True, root["uri"], parent["uri"], None),
    ]
    [texts] = db.rows("SELECT facets::VARCHAR, langs::VARCHAR, tags::VARCHAR FROM posts WHERE is_reply")
    assert [json.loads(text) for text in texts] == [facets, ["ja", "en"], ["ünï"]]


def test_every_subject_gets_its_outcome(db, net, labeler):
    author, bare, web = net.account(), net.account(handle="bare.test"), net.account(web=True)
    deleted, broken = net.post(author), net.post(author, rkey="broken", appview="hidden")
    net.delete(deleted)
    net.fault(net.pds, "rkey=broken", status=500)
    other = net.record(author, "com.example.thing", {"any": [1, {"shape": None}]})
    expected = {
        net.post(web, appview="hidden")["uri"]: "ok",
        net.profile(author, displayName="Author")["uri"]: "ok",
        other["uri"]: "ok",
        bare: "ok",
        web: "ok",
        deleted["uri"]: "not_found",
        "did:plc:" + "z" * 24: "not_found",
        broken["uri"]: "failed",
        "https://example.test/page": "unsupported",
        f"at://{author}/{POST}": "unsupported",
        "did:key:zQ3sh": "unsupported",
    }
    for status in ("deactivated", "takendown", "deleted"):
        account = net.account()
        expected |= dict.fromkeys([account, net.post(account)["uri"]], "account_inactive")
        net.set_account(account, status=status)
    labeler.labels([{"uri": uri, "val": "spam"} for uri in expected])

    db.capture(labeler)

    assert dict(db.rows("SELECT subject, state FROM hydration")) == expected
    assert db.count("hydration WHERE (state = 'ok') <> (reason ISNULL)") == 0
    assert dict(db.rows("SELECT did, displayName FROM profiles")) == {author: "Author", bare: None, web: None}
    assert db.column("SELECT did FROM posts") == [web]
    assert json.loads(db.value(f"SELECT value::VARCHAR FROM records WHERE uri = '{other['uri']}'")) == {
        "$type": "com.example.thing",
        "any": [1, {"shape": None}],
    }


def test_each_author_is_resolved_once_and_asked_at_their_own_pds(shell, net, labeler):
    elsewhere = net.add_pds()
    author = net.account(pds=elsewhere)
    labeler.labels([{**net.post(author, str(number)), "val": "spam"} for number in range(30)])

    shell(SKYWATCH_APPVIEW="none").capture(labeler)

    assert len(net.requests(author.split(":")[2], net.plc)) == 1
    assert [request["service"] for request in net.requests(POST)] == [elsewhere] * 30


@pytest.mark.both_versions
def test_hydrate_false_leaves_the_fetching_to_a_later_call(db, net, labeler):
    labeler.bulk(60)
    labeler.label(f"at://{net.account()}/{POST}/none")

    [summary] = db.capture(labeler, "hydrate := false")

    assert (summary["queue_length"], db.count("hydration WHERE state = 'pending'")) == (61, 61)
    assert net.requests(POST) == []
    assert sorted(db.rows("CALL skywatch_hydrate()")) == [("not_found", 1), ("ok", 60)]
    assert db.count("labeled_posts") == 60
    assert db.rows("CALL skywatch_hydrate()") == []


def test_a_named_subject_leaves_the_rest_of_the_queue_alone(db, labeler):
    labeler.bulk(10)
    db.capture(labeler, "hydrate := false")
    uri = db.value("SELECT min(uri) FROM labels")

    assert hydrate(db, uri) == [(uri, "ok")]

    assert db.rows("SELECT state, count(*) FROM hydration GROUP BY 1 ORDER BY 1") == [("ok", 1), ("pending", 9)]


def test_a_failed_subject_is_tried_again_on_request(db, net):
    author = net.account()
    net.fault(net.pds, "getRecord", status=503)
    assert hydrate(db, author) == [(author, "failed")]
    net.clear_faults()

    assert db.rows("CALL skywatch_hydrate()") == [("ok", 1)]


def test_hydrating_works_beside_a_running_capture(db, net, labeler):
    db.start(labeler)
    labeler.bulk(100)
    eventually(lambda: db.count("labels") == 100)
    post = net.post(net.account())["uri"]

    assert hydrate(db, post) == [(post, "ok")]
    db.sql("CALL skywatch_hydrate()")

    assert (db.count("posts"), db.count("hydration"), db.status()["job"]) == (101, 101, "capture")


def test_an_edited_post_keeps_every_version_that_was_fetched(db, net, labeler):
    author = net.account()
    first = net.post(author, "before", rkey="3k")
    labeler.label(first)
    db.capture(labeler)
    second = net.post(author, "after", rkey="3k", appview="stale")

    hydrate(db, first["uri"])

    assert db.rows("SELECT text, cid, content_matches FROM labeled_posts") == [("after", second["cid"], False)]
    assert db.column("SELECT value->>'text' FROM records ORDER BY fetched_at") == ["before", "after"]


def test_a_label_on_a_new_version_fetches_it_past_a_stale_appview(db, net, labeler):
    author = net.account()
    labeler.label(net.post(author, "before", rkey="3k"))
    db.capture(labeler)

    labeler.label(net.post(author, "after", rkey="3k", appview="stale"))
    db.capture(labeler)

    assert db.rows("SELECT text, content_matches FROM labeled_posts") == [("after", True)]


def test_a_stored_post_outlives_its_deletion(db, net):
    post = net.post(net.account(), "evidence")
    hydrate(db, post["uri"])
    net.delete(post)

    assert hydrate(db, post["uri"]) == [(post["uri"], "not_found")]
    assert db.column("SELECT text FROM posts") == ["evidence"]


def test_the_pds_is_asked_only_for_what_the_appview_hides_or_alters(db, net, labeler):
    author = net.account()
    for text in ("shown", "hidden", "genuine"):
        labeler.label(net.post(author, text, rkey=text, appview="hidden" if text == "hidden" else "shown"))
    net.fault(net.appview, "getPosts", mangle="replace", old='"genuine"', new='"altered"')

    db.capture(labeler)

    assert db.column("SELECT text FROM posts ORDER BY 1") == ["genuine", "hidden", "shown"]
    assert sorted(request["target"].split("rkey=")[1] for request in net.requests(POST, net.pds)) == [
        "genuine",
        "hidden",
    ]


def test_an_appview_that_answers_nonsense_loses_no_post(db, net, labeler):
    labeler.bulk(60)
    net.fault(net.appview, "getPosts", status=200, body="<html>Sign in to this network</html>")

    db.capture(labeler)

    assert db.count("posts") == db.count("hydration WHERE state = 'ok'") == 60


def test_checking_a_handle_again_leaves_the_labeled_profile_as_it_was(db, net, labeler):
    did = net.account()
    net.profile(did, description="as labeled")
    net.fault(match="resolveHandle", status=500)
    labeler.label(did)
    db.capture(labeler)
    net.profile(did, description="made harmless")

    for verified in (None, True):
        db.sql("CALL skywatch_hydrate()")
        assert db.rows("SELECT description, handle_verified FROM profiles") == [("as labeled", verified)]
        net.clear_faults()

    assert db.rows("SELECT state, retry_at FROM hydration") == [("ok", None)]


def test_an_edit_of_an_alt_text_reaches_the_blobs_row(db, net):
    did = net.account()
    blob = net.blob(did, png(1))

    for alt in ("first", "it's the second"):
        hydrate(db, net.post(did, "", "edited", embed=images(blob, alt=alt))["uri"])
        assert db.rows("SELECT alt, state FROM blobs") == [(alt, "hashed")]


@pytest.mark.both_versions
def test_callers_who_ask_for_one_post_at_once_all_get_its_outcome(python, net):
    did = net.account()
    uri = net.post(did, embed=images(net.blob(did, png(1))), appview="hidden")["uri"]
    net.set_service(net.pds, latency_ms=300)

    printed = python(f"""
        import time
        from concurrent.futures import ThreadPoolExecutor
        db = connect()
        db.execute("CALL skywatch_init()")
        def ask(number):
            time.sleep(number * 0.1)
            cursor = db.cursor()
            [(state,)] = cursor.execute("SELECT state FROM skywatch_hydrate('{uri}')").fetchall()
            return state, *cursor.execute("SELECT state FROM blobs").fetchall()
        print(set(ThreadPoolExecutor(5).map(ask, range(5))))
    """)

    assert printed == "{('ok', ('hashed',))}\n"


@pytest.mark.parametrize(
    ("method", "message"),
    [("getRecord", "Could not locate record: at://x"), ("getBlob", "No blob found for CID x"), ("getRecord", "Oops")],
)
def test_a_plain_invalid_request_may_say_that_something_is_gone(db, net, method, message):
    did = net.account()
    post = net.post(did, embed=images(net.blob(did, png(1))), appview="hidden")
    net.fault(net.pds, method, status=400, body={"error": "InvalidRequest", "message": message})

    hydrate(db, post["uri"])

    state = db.value(f"SELECT state FROM {'blobs' if method == 'getBlob' else 'hydration'}")
    assert state == ("failed" if message == "Oops" else "not_found")
