"""skywatch_export: which rows go out, and with what."""

import pytest

from support.duck import quote
from support.export_rows import LABELER, Rows, did, digest, profile_uri
from support.media import cid_of, sha256
from support.ozone import APPEAL
from support.pictures import png
from support.simnet import images

OTHER = "did:web:other.test"


@pytest.mark.both_versions
def test_a_capture_goes_out_with_its_text_card_hashes_and_paths(shell, net, labeler, tmp_path):
    author = net.account()
    blob, avatar = net.blob(author, png(1)), net.blob(author, png(2))
    card = {"uri": "https://example.test/a", "title": "Synthetic title", "description": "Synthetic summary"}
    link = {"$type": "app.bsky.embed.external", "external": card}
    quoted = {"$type": "app.bsky.embed.recordWithMedia", "media": link, "record": {"record": net.post(author)}}
    posts = [
        net.post(author, "a synthetic post", "picture", embed=images(blob, alt="a grid"), langs=["en"]),
        net.post(author, "", "link", embed=link),
        net.post(author, "", "quote", embed=quoted),
    ]
    net.profile(author, displayName="Synthetic", description="A bio", avatar=avatar)
    for subject in (*posts, author):
        labeler.label(subject, "bot" if subject == author else "spam")
    db = shell(HYDRATE_BLOBS="true", BLOB_STORAGE_PATH=tmp_path / "kept")
    db.capture(labeler)
    rows = Rows(db)

    rows.export()

    found, [profile] = rows.read(), rows.read("profiles").values()
    wanted = {
        **posts[0],
        **{"did": author, "text": "a synthetic post", "langs": ["en"], "alt_text": ["a grid"], "link_uri": None},
        **{"labels": ["spam"], "retracted": [], "account_labels": ["bot"], "labelers": [labeler.did]},
    }
    assert {column: found["picture"][column] for column in wanted} == wanted
    [picture] = found["picture"]["media"]
    assert [(picture["phash"], picture["pdq"])] == db.rows("SELECT phash, pdq FROM blobs")
    assert (picture["sha256"], picture["storage_path"]) == (sha256(png(1)), f"{tmp_path}/kept/{cid_of(blob)}")
    for name in ("link", "quote"):
        assert {field: found[name][f"link_{field}"] for field in card} == card
    assert (profile["did"], profile["text"], profile["labels"]) == (author, "Synthetic\nA bio", ["bot"])
    assert [(one["kind"], one["sha256"]) for one in profile["media"]] == [("avatar", sha256(png(2)))]


def test_only_a_label_in_force_is_a_positive(rows, db):
    rows.post("labeled", "spam", "rude")
    rows.retract(rows.post("retracted", "spam"))
    rows.retract(again := rows.post("again", "spam"))
    rows.label(again, cts="2025-10-03")
    rows.retract(disputed := rows.post("disputed", "spam"))
    rows.label(disputed, src=OTHER)
    rows.retract(rows.post("forged-negation", "spam"), sig_status="invalid")
    rows.label(tied := rows.post("tied"), seq=2, neg=True)
    rows.label(tied, seq=1)
    rows.label(rows.post("expired"), exp="2025-10-02")
    rows.label(rows.post("forged"), sig_status="invalid")
    rows.post("unlabeled")

    rows.export()

    found = rows.read()
    assert {name: (row["evidence"], row["labels"], row["retracted"]) for name, row in found.items()} == {
        "labeled": ("labeled", ["rude", "spam"], []),
        "retracted": ("retracted", [], ["spam"]),
        "again": ("labeled", ["spam"], []),
        "disputed": ("labeled", ["spam"], []),
        "forged-negation": ("labeled", ["spam"], []),
        "tied": ("retracted", [], ["spam"]),
    }
    in_view = db.rows("SELECT uri, labels, retracted FROM labeled_posts WHERE len(labels || retracted) > 0")
    assert sorted((row["uri"], row["labels"], row["retracted"]) for row in found.values()) == sorted(in_view)


def test_a_profile_has_the_labels_of_its_account_and_of_its_record(rows):
    rows.label(profile_uri(rows.profile("both", "bot")), "rude")
    rows.label(f"at://{rows.profile('spelled')}", "bot")
    rows.retract(did("spelled"), "bot")
    rows.retract(rows.profile("retracted", "bot"), "bot")

    rows.export()

    columns = ("labels", "account_labels", "profile_labels", "retracted")
    assert {name: [row[column] for column in columns] for name, row in rows.read("profiles").items()} == {
        "both": [["bot", "rude"], ["bot"], ["rude"], []],
        "spelled": [["bot"], ["bot"], [], []],
        "retracted": [[], [], [], ["bot"]],
    }


def test_labels_and_labelers_can_be_chosen(rows):
    rows.label(rows.post("both", "spam"), "rude", src=OTHER)
    rows.post("rude", "rude")
    rows.post("odd", "it's, odd")
    rows.add("labelers", did=OTHER, handle="other.test", handle_verified=True)

    assert rows.exported("labels", "labels := 'spam'") == {"both": ["spam"]}
    assert rows.exported("labels", "labels := ['spam', 'it''s, odd']") == {"both": ["spam"], "odd": ["it's, odd"]}
    assert rows.exported("labels", f"labelers := '{LABELER}'", "labels := 'rude'") == {"rude": ["rude"]}
    assert rows.exported("labelers", "labelers := '@Other.test'") == {"both": [OTHER]}


@pytest.mark.both_versions
def test_the_time_range_is_of_the_first_label_and_in_utc(rows, db):
    for hour in (9, 10, 11, 12):
        rows.label(uri := rows.post(f"at{hour}", created_at="2001-01-01"), cts=f"2025-09-01 {hour}:00:00")
        rows.label(uri, "rude")
    rows.post("future", created_at="2999-01-01", fetched_at="2025-09-01 10:30:00")
    db.sql("SET TimeZone = 'Asia/Tokyo'")

    span = ("since := TIMESTAMP '2025-09-01 10:00:00'", "until := '2025-09-01T14:00:00+02:00'")

    assert rows.exported("dated_at", *span, "presumed_negatives := true") == {
        "at10": "2025-09-01 10:00:00",
        "future": "2025-09-01 10:30:00",
        "at11": "2025-09-01 11:00:00",
    }


def test_changed_content_is_left_out_unless_asked_for(rows):
    rows.label(rows.post("same"), cid="stored")
    rows.label(edited := rows.post("edited"), cid="earlier")
    rows.label(edited, "rude", cid="stored")
    rows.label(profile_uri(rows.profile("renamed")), cid="earlier")

    assert rows.exported("content_matches") == {"same": True}
    assert rows.read("profiles") == {}
    assert rows.exported("content_matches", "labels := 'rude'") == {"edited": True}
    assert rows.exported("content_matches", "include_changed := true") == {"same": True, "edited": False}
    assert list(rows.read("profiles")) == ["renamed"]


def test_pictures_that_were_replaced_are_not_exported(rows):
    uri = rows.post("edited", "spam", embeds=[images({"ref": {"$link": "new"}})])
    account = rows.profile("restyled", "bot", avatar_cid="new")
    for version in ("old", "new"):
        rows.add("records", uri=uri, cid=version)
        rows.picture(uri, digest(version), blob_cid=version)
        rows.add("profile_blobs", did=account, blob_type="avatar", blob_cid=version)

    for kind in ("posts", "profiles"):
        [media] = rows.exported("media", kind=kind).values()
        assert [one["blob_cid"] for one in media] == ["new"]


def test_accounts_that_opt_out_are_left_out_unless_asked_for(rows):
    names = {"by-profile", "by-appview", "by-label", "changed-mind", "open"}
    for name in names:
        rows.post(name, "spam")
        rows.profile(name, "spam", self_labels=["!no-unauthenticated" if name == "by-profile" else "other"])
    rows.add("accounts", did=did("by-appview"), hides_from_logged_out=True, updated_at="2025-10-01")
    rows.label(profile_uri(did("by-label")), "!no-unauthenticated", src=did("by-label"))
    rows.label(did("changed-mind"), "!no-unauthenticated")
    rows.retract(did("changed-mind"), "!no-unauthenticated")

    assert set(rows.exported("uri", "labels := 'spam'")) == set(rows.read("profiles")) == {"changed-mind", "open"}
    assert set(rows.exported("uri", "include_opted_out := true")) == set(rows.read("profiles")) == names


def test_what_was_deleted_is_always_left_out(rows):
    uris = {name: rows.post(name, "spam") for name in ("post", "account", "profile", "deactivated", "takendown")}
    for name in uris:
        rows.profile(name, "spam")
    for subject in (uris["post"], did("account"), profile_uri(did("profile"))):
        rows.add("deletions", subject=subject, reason="deleted", erased=False, noticed_at="2025-10-02")
    for status in ("deactivated", "takendown"):
        rows.add("accounts", did=did(status), status=status, updated_at="2025-10-02")

    assert set(rows.exported("uri", "include_opted_out := true", "include_changed := true")) == {"profile", "takendown"}
    assert set(rows.read("profiles")) == {"post", "takendown"}


@pytest.mark.both_versions
def test_negatives_are_added_on_request_and_marked(rows):
    rows.post("labeled", "spam")
    rows.post("other-label", "rude")
    rows.post("sampled", origin="sample")
    rows.add("takedowns", src=LABELER, uri=rows.post("taken-down"), val="!takedown", neg=False, cts="2025-10-01")
    rows.event(rows.post("waiting"), "Report")
    for name, cid in (("cleared", "stored"), ("cleared-then-edited", "earlier")):
        rows.event(uri := rows.post(name), "Report", cid)
        rows.event(uri, "Acknowledge", cid)
    spam, presumed, reviewed = "labels := 'spam'", "presumed_negatives := true", "reviewed_negatives := true"

    assert rows.exported("evidence", spam) == {"labeled": "labeled"}
    assert rows.exported("evidence", spam, reviewed) == {"labeled": "labeled", "cleared": "reviewed_negative"}
    assert rows.exported("evidence", spam, presumed) == {"labeled": "labeled", "sampled": "presumed_negative"}
    assert [rows.read()["sampled"][column] for column in ("labels", "origin")] == [[], "sample"]


def test_a_label_that_was_removed_on_appeal_is_marked(rows):
    for name in ("appealed", "withdrawn"):
        rows.retract(uri := rows.post(name, "spam"))
        rows.event(uri, "Label", createLabelVals=["spam"], negateLabelVals=[])
        if name == "appealed":
            rows.event(uri, "Report", reportType=APPEAL)
        rows.event(uri, "Label", createLabelVals=[], negateLabelVals=["spam"])

    assert rows.exported("overturned") == {"appealed": ["spam"], "withdrawn": []}


@pytest.mark.both_versions
def test_it_reads_an_attached_read_only_database(shell):
    rows = Rows(shell(database="other.duckdb"))
    rows.post("one", "spam")
    rows.store()
    rows.db.close()
    db = shell()
    db.sql("ATTACH 'other.duckdb' (READ_ONLY)")

    db.sql("CALL skywatch_export('dataset', database := 'other')")

    assert db.column("SELECT labels FROM 'dataset/posts/*.parquet'") == [["spam"]]
    assert "skywatch_init()" in db.error("CALL skywatch_export('second')")


def test_bad_arguments_are_errors_that_name_the_cause(rows, db, tmp_path):
    rows.post("one", "spam")
    rows.store()

    for arguments, cause in {
        "labels := 'spma'": '"spma"',
        f"labels := [{quote('x' + chr(39) + '); DROP TABLE posts; --')}]": "no stored label",
        "labels := []": "labels is empty",
        "labelers := 'nobody.test'": LABELER,
        "shares := [0.9, 0.1]": "three numbers",
        "shares := [0.8, 0.3, 0.1]": "add up to 1",
        "shares := [1.2, -0.1, -0.1]": "is not a share",
        "shares := 'nan, 0, 1'": "is not a share",
        "split_by := 'author'": "'cluster' or 'time'",
        "since := 'soon'": "since",
        "since := DATE '2025-02-01', until := DATE '2025-01-01'": "earlier than until",
    }.items():
        assert cause in db.error(f"CALL skywatch_export('dataset', {arguments})"), arguments
    assert "NULL" in db.error("CALL skywatch_export(NULL)")
    assert list(tmp_path.glob("*dataset*")) == []
    db.sql("SET enable_external_access = false")
    assert "enable_external_access" in db.error("CALL skywatch_export('dataset')")


@pytest.mark.both_versions
def test_every_spelling_of_a_time_keeps_its_offset(rows, db):
    for hour in (9, 10):
        rows.label(rows.post(f"at{hour}"), cts=f"2025-09-01 {hour}:00:00")
    db.sql("SET TimeZone = 'Asia/Tokyo'")
    for since in (
        "'2025-09-01T10:00:00Z'",
        "'2025-09-01 10:00 UTC'",
        "'2025/09/01 11:00:00+01:00'",
        "'2025-09-01 15:30+0530'",
        "'2025-09-01 05:00:00 -05'",
        "TIMESTAMPTZ '2025-09-01 10:00:00+00'",
    ):
        assert list(rows.exported("text", f"since := {since}")) == ["at10"], since
    for zone in ("+one", " America/New_York", " CET", " PM", " Etc/GMT+5"):
        error = db.error(f"CALL skywatch_export('x', since := '2025-09-01 10:00:00{zone}')")
        assert "since must be a date or a time" in error, zone


def test_a_post_that_is_labeled_by_its_authors_handle_is_no_presumed_negative(rows):
    rows.post("sampled", origin="sample")
    rows.post("twice", origin="backfill")
    by_handle = "at://twice.test/app.bsky.feed.post/twice"
    rows.add("posts", uri=by_handle, did=did("twice"), text="synthetic", fetched_at="2025-10-01")
    rows.label(by_handle)

    assert rows.exported("evidence", "presumed_negatives := true") == {
        "twice": "labeled",
        "sampled": "presumed_negative",
    }
