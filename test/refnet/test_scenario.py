"""A capture from the reference services holds all that scenario.mjs put there."""

import hashlib
import json
from collections import Counter
from datetime import datetime

import pytest

from support.duck import Shell, quote
from support.reference_hashes import reference_phash

IDLE = "until_idle := INTERVAL '1 second'"


@pytest.fixture(scope="module", params=["appview", "pds-only"])
def route(request):
    return request.param


@pytest.fixture(scope="module")
def db(route, version, reference, tmp_path_factory):
    """One capture, which the tests only read."""
    settings = reference.settings() | {"SKYWATCH_APPVIEW": reference.appview if route == "appview" else "none"}
    with Shell(version, tmp_path_factory.mktemp("capture"), settings) as shell:
        shell.start(reference.labeler["handle"], IDLE)
        yield shell


@pytest.fixture
def stored(db, route, reference):
    """The labeled records that the capture must hold, by name."""
    records, taken_down = available(reference), reference.records["recordTakenDown"]
    # A PDS tells nobody when it takes a record down, so the AppView goes on serving it.
    if route == "appview" and db.count(f"hydration WHERE subject = '{taken_down['uri']}' AND state = 'ok'"):
        records["recordTakenDown"] = taken_down
    return records


def available(reference):
    return {name: record for name, record in reference.labeled_records().items() if record["state"] in ("ok", "edited")}


def posts_among(records):
    return {name: record for name, record in records.items() if "/app.bsky.feed.post/" in record["uri"]}


def facts_of(reference, name):
    """(CID, SHA-256, type, size, pHash), with the pHash by Python's imagehash."""
    blob = reference.blobs[name]
    is_image = blob["state"] == "ok" and blob["mimeType"].startswith("image/")
    phash = reference_phash(reference.download(blob)) if is_image else None
    return blob["cid"], blob["sha256"], blob["mimeType"], blob["size"], phash


def test_every_label_is_stored_once_with_a_valid_signature(db, reference):
    did = reference.labeler["did"]
    assert db.rows("SELECT uri, cid, val, neg, exp NOTNULL, src, sig_status FROM labels ORDER BY seq") == [
        (one["uri"], one.get("cid"), one["val"], one["neg"], "durationInHours" in one, did, "valid")
        for one in reference.labels
    ]
    assert db.column("SELECT round(epoch(exp - cts) / 3600) FROM labels WHERE exp NOTNULL ORDER BY seq") == [24, -1]
    assert db.count("rejects") == 0


def test_every_subject_has_the_right_state(db, reference, stored):
    expected = {record["uri"]: "not_found" for record in map(reference.records.get, ["deleted", "recordTakenDown"])}
    expected |= {record["uri"]: "ok" for record in stored.values()}
    expected |= {reference.accounts[name]["did"]: "ok" for name in ("alice", "carol", "grace")}
    inactive = {}
    for name, post in [("dave", "byDeactivated"), ("erin", "byTakenDown"), ("frank", "byDeletedAccount")]:
        account = reference.accounts[name]
        inactive |= dict.fromkeys(
            [account["did"], reference.records[post]["uri"]], f"the account is {account['state']}"
        )

    assert dict(db.rows("SELECT subject, state FROM hydration WHERE state <> 'account_inactive'")) == expected
    assert dict(db.rows("SELECT subject, reason FROM hydration WHERE state = 'account_inactive'")) == inactive


def test_every_post_is_stored_as_written(db, reference, stored):
    def expected(record):
        value = record["value"]
        return {
            "did": reference.accounts[record["owner"]]["did"],
            "cid": record["cid"],
            "created_ms": round(datetime.fromisoformat(value["createdAt"]).timestamp() * 1000),
            "embeds": [value["embed"]] if "embed" in value else None,
            "is_reply": "reply" in value,
            "reply_parent": value["reply"]["parent"]["uri"] if "reply" in value else None,
        } | {field: value.get(field) for field in ("text", "facets", "langs", "tags")}

    posts = db.rows(
        "SELECT uri, struct_pack(did, cid, created_ms := epoch_ms(created_at), embeds, is_reply, reply_parent, "
        "text, facets, langs, tags)::JSON::VARCHAR FROM posts"
    )

    assert {uri: json.loads(post) for uri, post in posts} == {
        record["uri"]: expected(record) for record in posts_among(stored).values()
    }


def test_every_record_is_kept_whole(db, reference, stored):
    records = [*stored.values(), *(reference.records[f"{n}Profile"] for n in ("alice", "grace"))]

    rows = db.rows("SELECT uri, cid, value::VARCHAR FROM records ORDER BY uri")

    assert [(uri, cid, json.loads(value)) for uri, cid, value in rows] == sorted(
        (record["uri"], record["cid"], record["value"]) for record in records
    )


def test_the_view_of_posts_shows_negations_expiry_and_edits(db, reference, stored):
    expected = dict.fromkeys(posts_among(stored), (["spam"], [], True)) | {
        "rich": (["rude", "spam", "undeclared-value"], [], True),
        "fourImages": (["gore"], [], True),
        "expiring": (["rude"], [], True),
        "expired": ([], [], True),
        "negated": ([], ["spam"], True),
        "onlyNegated": ([], ["spam"], True),
        "edited": (["spam"], [], False),
        "editedThenNegated": ([], ["spam"], False),
    }
    names = {record["uri"]: name for name, record in reference.records.items()}

    rows = db.rows("SELECT uri, labels, retracted, content_matches FROM labeled_posts")

    assert {names[uri]: tuple(rest) for uri, *rest in rows} == expected


def test_every_profile_is_stored(db, reference):
    cid = {name: blob["cid"] for name, blob in reference.blobs.items()}
    assert db.rows(
        "SELECT handle, handle_verified, displayName, description, avatar_cid, banner_cid, labels, profile_labels "
        "FROM labeled_profiles ORDER BY handle"
    ) == [
        (
            "alice.test",
            True,
            "Alice",
            "Avatar and banner.\nSecond line.",
            cid["aliceAvatar"],
            cid["aliceBanner"],
            ["spam"],
            [],
        ),
        ("bob.test", True, "bob", None, cid["bobAvatar"], None, [], ["impersonation"]),
        ("carol.test", True, None, None, None, None, ["spam"], []),
        ("grace-renamed.test", True, "グレース 🦋", "Ünïcödé, עברית", None, None, ["rude"], []),
    ]
    assert db.count("profiles") == 4


def test_every_blob_has_its_hashes(db, reference, stored):
    owners = [one for one in stored.values() if "app.bsky.actor.profile" not in one["uri"]]
    columns = "blob_cid, sha256, mimetype, size, phash"

    assert Counter(db.rows(f"SELECT post_uri, {columns} FROM blobs")) == Counter(
        (record["uri"], *facts_of(reference, name)) for record in owners for name in record["blobs"]
    )
    assert db.rows("SELECT blob_cid, state FROM blobs WHERE error NOTNULL") == [
        (reference.blobs["blobTakenDownImage"]["cid"], "not_found")
    ]
    assert Counter(db.rows(f"SELECT did, blob_type, {columns} FROM profile_blobs")) == Counter(
        (reference.accounts[owner]["did"], kind, *facts_of(reference, owner + kind.title()))
        for owner, kind in [("alice", "avatar"), ("alice", "banner"), ("bob", "avatar")]
    )
    assert db.value("SELECT count(storage_path) FROM (FROM blobs UNION ALL BY NAME FROM profile_blobs)") == 0


def test_the_labeler_and_its_definitions_are_stored(db, reference):
    did = reference.labeler["did"]
    assert db.rows(
        "SELECT did, handle, handle_verified, rtrim(endpoint, '/'), label_values::VARCHAR[] FROM labelers"
    ) == [(did, reference.labeler["handle"], True, reference.ozone, ["!hide", "spam", "rude", "gore", "impersonation"])]
    assert db.rows(
        "SELECT src, val, severity, blurs, default_setting, name, locales->>'$[1].name' FROM label_definitions "
        "ORDER BY val"
    ) == [
        (did, "gore", "alert", "media", "warn", "gore (en)", "gore (fr)"),
        (did, "impersonation", "inform", "none", "ignore", "impersonation (en)", "impersonation (fr)"),
        (did, "rude", "inform", "none", "warn", "rude (en)", "rude (fr)"),
        (did, "spam", "alert", "content", "hide", "spam (en)", "spam (fr)"),
    ]


def test_a_did_a_url_and_a_handle_name_the_same_stream(shell, reference):
    db, total = shell(), len(reference.labels)
    stream = reference.ozone.replace("http", "ws") + "/xrpc/com.atproto.label.subscribeLabels"
    names = [reference.labeler["did"], reference.ozone, stream, reference.labeler["handle"]]

    summaries = [db.start(name, IDLE, "hydrate := false")[0] for name in names]

    assert [summary["stored"] for summary in summaries] == [total, 0, 0, 0]
    assert db.column("SELECT source FROM cursors") == [stream]
    assert db.count("labels WHERE sig_status = 'valid'") == total


def test_kept_blobs_are_files_named_by_cid(shell, reference, tmp_path):
    db = shell(HYDRATE_BLOBS="true", SKYWATCH_APPVIEW="none")
    names = [name for record in available(reference).values() for name in record["blobs"]]
    blobs = [reference.blobs[name] for name in (*names, "aliceAvatar", "aliceBanner")]

    db.start(reference.ozone, IDLE)

    files = [file for file in (tmp_path / "data/blobs").rglob("*") if file.is_file()]
    assert {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in files} == {
        blob["cid"]: blob["sha256"] for blob in blobs if blob["state"] == "ok"
    }
    paths = db.column("SELECT storage_path FROM blobs UNION SELECT storage_path FROM profile_blobs")
    assert {tmp_path / path for path in paths if path} == set(files)


def test_a_link_from_the_app_is_fetched_on_request(shell, reference):
    db, post = shell(), reference.records["unlabelled"]
    link = "https://bsky.app/profile/alice.test/post/" + post["uri"].rsplit("/", 1)[1]

    assert db.rows(f"SELECT subject, state FROM skywatch_hydrate({quote(link)})") == [(post["uri"], "ok")]
    assert db.column("SELECT text FROM posts") == [post["value"]["text"]]


def test_an_app_password_logs_in(shell, reference):
    moderator = reference.moderator
    db = shell(BSKY_HANDLE=moderator["handle"], BSKY_PASSWORD=moderator["appPassword"], SKYWATCH_APPVIEW="none")

    db.start(reference.ozone, IDLE)

    assert db.count("posts") == 20
    assert db.count("hydration WHERE state IN ('pending', 'failed')") == 0
    assert [line for line in db.log() if line["level"] != "info"] == []


def test_a_wrong_password_is_a_clear_error(shell, reference):
    db = shell(BSKY_HANDLE=reference.moderator["handle"], BSKY_PASSWORD="not-the-one")

    error = db.error(f"CALL skywatch_capture({quote(reference.ozone)}, {IDLE})")

    assert "Invalid identifier or password" in error
    assert "BSKY_PASSWORD" in error
    assert "not-the-one" not in error
